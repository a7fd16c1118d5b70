"""How good the supports are, with default settings, beside abess on the same data.

TORCH_SDARL_DATA=path/to/data python examples/benchmarks/quality.py [CASE ...] [--quick]
"""

import warnings
from collections.abc import Iterable, Iterator
from itertools import combinations

import harness
import numpy as np
import real
import torch
from peers import abess_model, abess_support

import torch_sdarl as ts

# Nothing was tuned on the draws from this seed on.
FIRST_SEED = 59_000
DENSE = ("colon-cancer", "duke.tr", "leu", "prostate", "madelon", "splice", "a9a", "sms_minilm", "eyedata")


def enumerated(draws: int) -> Iterator[tuple[np.ndarray, np.ndarray, list[int]]]:
    """Yield X, y and the best of all subsets of five."""
    subsets = np.array(list(combinations(range(25), 5)))
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(25), range(25))))
    for seed in range(FIRST_SEED, FIRST_SEED + draws):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((60, 25)) @ root.T
        y = X[:, rng.choice(25, 5, replace=False)] @ rng.choice([-1, 1], 5) + rng.standard_normal(60)
        Z = X - X.mean(0)
        gram, pull = (Z.T @ Z)[subsets[:, :, None], subsets[:, None, :]], (Z.T @ y)[subsets]
        yield X, y, subsets[(np.linalg.solve(gram, pull[..., None])[..., 0] * pull).sum(1).argmax()].tolist()


def enumeration(draws: int) -> None:
    hits = []
    for X, y, best in enumerated(draws):
        found = [
            ts.fit(X, y, "squared", 5, **each).support for each in ({}, {"restarts": 4}, {"refine": False})
        ]
        hits.append([each.tolist() == best for each in (*found, abess_support(X, y, "squared", 5))])
    harness.header("n=60, p=25, k=5, rho 0.9", "default", "restarts=4", "refine=False", "abess")
    harness.row(f"optimum found, of {draws}", *np.sum(hits, 0))


def against_abess(names: Iterable[str], sizes: list[int]) -> None:
    harness.header("training loss, ours / abess's", *(f"k={size}" for size in sizes))
    outcomes = []
    for name in names:
        (X, y), loss = real.load(name), "squared" if name == "eyedata" else "logistic"
        X = real.live(X)
        cells, module = [], ts.SquaredLoss() if loss == "squared" else ts.LogisticLoss()
        for size in sizes:
            model, own = abess_model(loss, [size]).fit(X, y), ts.fit(X, y, loss, size).loss
            used = model.coef_ != 0
            eta = X[:, used].astype(np.float64) @ model.coef_[used] + model.intercept_
            theirs = float(module(*map(torch.from_numpy, (eta, y))))
            if loss == "logistic" and max(own, theirs) < real.SEPARATED:
                cells.append("both separate")
                continue
            outcomes.append(own <= theirs * (1 + 1e-8))
            cells.append(f"{own:.4g} / {theirs:.4g}" + ("" if outcomes[-1] else " **lost**"))
        harness.row(name, *cells)
    print(f"\nNo higher than abess's in {sum(outcomes)} of {len(outcomes)} cases.")


def main() -> None:
    measured = {"real": DENSE, "words": (*real.RARE, "review word counts")}
    given = harness.options(__doc__, ["enumeration", *measured])
    warnings.simplefilter("ignore", ts.PathEdgeWarning)
    for case in given.cases:
        if case == "enumeration":
            enumeration(1 if given.quick else 100)
        elif real.available():
            against_abess(measured[case], [2] if given.quick else [2, 4, 8, 16])
        print()


if __name__ == "__main__":
    main()
