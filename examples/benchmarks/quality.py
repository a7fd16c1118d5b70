"""How good the supports are, with default settings, beside abess on the same data.

TORCH_SDARL_DATA=path/to/data python examples/benchmarks/quality.py [CASE ...] [--quick]
"""

import warnings
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any

import harness
import numpy as np
import problems
import real
import torch
from peers import abess_model, abess_support

import torch_sdarl as ts
from torch_sdarl.datasets import cdr, fdr, make_linear, pdr, relative_error

RHOS = (0.2, 0.5, 0.8)
# Nothing was tuned on the draws from this seed on.
FIRST_SEED = 50_000
DENSE = ("colon-cancer", "duke.tr", "leu", "prostate", "madelon", "splice", "a9a", "sms_minilm", "eyedata")


def seeds(rho: float, draws: int) -> range:
    return range(FIRST_SEED + round(1e4 * rho), FIRST_SEED + round(1e4 * rho) + draws)


def means(title: Any, rows: list[list[float]]) -> None:
    harness.row(title, *(f"{mean:.4g}" for mean in np.mean(rows, 0)))


def table_one(draws: int) -> None:
    harness.header("Table 1, rho", "k=100: PDR", "relative error", "abess PDR", "size unknown: PDR", "FDR")
    for rho in RHOS:
        rows = []
        for seed in seeds(rho, draws):
            X, y, coef = data = make_linear(800, 5000, 100, rho=rho, seed=seed)
            given, chosen = ts.fit(X, y, "squared", 100), ts.fit(X, y, "squared").support
            theirs, truth = abess_support(X.numpy(), y.numpy(), "squared", 100), data.support
            rows.append(
                [
                    pdr(given.support, truth),
                    relative_error(given.coef, coef),
                    pdr(theirs, truth),
                    pdr(chosen, truth),
                    fdr(chosen, truth),
                ]
            )
        means(rho, rows)


def table_two(draws: int) -> None:
    harness.header(
        "Table 2, rho", "k=10: PDR", "accuracy", "abess PDR", "size unknown: CDR", "by HBIC", "abess CDR"
    )
    for rho in RHOS:
        rows = []
        for seed in seeds(rho, draws):
            train, test = problems.table_two(rho, seed)
            X, y, truth = train.X.numpy(), train.y.numpy(), train.support
            fit = ts.fit(X, y, "logistic", 10)
            accuracy = float((fit.predict(test.X) == test.y).double().mean())
            chosen = [
                ts.fit(X, y, "logistic").support,
                ts.fit(X, y, "logistic", criterion="hbic", max_sparsity=14).support,
            ]
            chosen.append(np.flatnonzero(abess_model("logistic", None).fit(X, y).coef_))
            theirs = abess_support(X, y, "logistic", 10)
            rows.append(
                [
                    pdr(fit.support, truth),
                    accuracy,
                    pdr(theirs, truth),
                    *(cdr(each, truth) for each in chosen),
                ]
            )
        means(rho, rows)


def enumerated(draws: int) -> Iterator[tuple[np.ndarray, np.ndarray, list[int]]]:
    """Yield X, y and the best of all subsets of five."""
    subsets = np.array(list(combinations(range(25), 5)))
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(25), range(25))))
    for seed in seeds(0.9, draws):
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
    simulated = {"table1": table_one, "table2": table_two, "enumeration": enumeration}
    measured = {"real": DENSE, "words": (*real.RARE, "review word counts")}
    given = harness.options(__doc__, [*simulated, *measured])
    warnings.simplefilter("ignore", ts.PathEdgeWarning)
    for case in given.cases:
        if case in simulated:
            simulated[case](1 if given.quick else 100)
        elif real.available():
            against_abess(measured[case], [2] if given.quick else [2, 4, 8, 16])
        print()


if __name__ == "__main__":
    main()
