"""Training loss and time against abess at the same size, for each family that abess has.

    TORCH_SDARL_DATA=path/to/data python examples/benchmarks/families.py [--quick] [--sizes]

Each library only proposes a support. Both supports are then refitted and scored by one loss, so constants
and signs play no part. abess searches its Gamma model under the inverse link and is scored here under the log
link, which favours torch_sdarl in that row. Cases that both supports separate are left out.

With --sizes it counts instead the true and the noise features that the default size admits, on simulated
overdispersed counts and compound Poisson-gamma amounts, and scores held-out real counts.
"""

import argparse
import itertools
import os
import statistics
import time
import warnings
from pathlib import Path

import abess
import numpy as np
import torch
from scipy import stats

import torch_sdarl as ts

# Each row of the table: our loss, and abess's estimator.
FAMILIES = {
    "linear": ("squared", abess.LinearRegression),
    "logistic": ("logistic", abess.LogisticRegression),
    "multinomial": ("multinomial", abess.MultinomialRegression),
    "multi-target": ("squared", abess.MultiTaskRegression),
    "poisson": ("poisson", abess.PoissonRegression),
    "gamma": ("gamma", abess.GammaRegression),
    "cox": ("cox", abess.CoxPHSurvivalAnalysis),
    "ordinal": ("ordinal", abess.OrdinalRegression),
}
SIZES = (2, 4, 8, 16)
TIE = 1e-6
# For --sizes: the numbers of rows and columns, and the coefficients of the first columns.
SHAPES = ((200, 50), (200, 1000), (1000, 25))
TRUE = np.array([0.6, -0.5, 0.5])


def synthetic(family, seed, n=300, p=300, k=8):
    """Return AR(1) columns, with correlation 0.2, 0.5 or 0.8 by the seed, and a response from the family."""
    rng, rho = np.random.default_rng(seed), (0.2, 0.5, 0.8)[seed % 3]
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    coef = rng.uniform(0.3, 1, (k, 3)) * rng.choice([-1, 1], (k, 3))
    scores = X[:, rng.choice(p, k, replace=False)] @ coef
    eta = scores[:, 0]
    death, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, n)
    responses = {
        "linear": eta + 2 * rng.standard_normal(n),
        "logistic": (eta + rng.logistic(size=n) > 0).astype(int),
        "multinomial": (scores + rng.gumbel(size=(n, 3))).argmax(1),
        "multi-target": scores + 3 * rng.standard_normal((n, 3)),
        "poisson": rng.poisson(np.exp(eta / 2)),
        "gamma": rng.gamma(2, np.exp(eta / 3) / 2),
        "cox": np.column_stack([np.minimum(death, censoring), death <= censoring]),
        "ordinal": np.digitize(eta + rng.logistic(size=n), [-2, 0, 2]),
    }
    return X, responses[family]


def real(family, folder):
    """Return the public sets that suit the family; some responses are derived, by binning for instance."""
    eye, visits, tumours = (np.load(folder / f"{name}.npz") for name in ("eyedata", "physician", "sorlie"))
    eye_X, visits_X, tumours_X = (data["X"].astype(float) for data in (eye, visits, tumours))
    counts, level = visits["y"].astype(float), eye["y"].astype(float)
    # Drop the columns that the one-hot factors make redundant.
    visits_X = visits_X[:, np.abs(np.linalg.qr(visits_X - visits_X.mean(0), mode="r").diagonal()) > 1e-6]
    binned = [
        (eye_X, np.digitize(level, np.quantile(level, [1 / 3, 2 / 3]))),
        (visits_X, np.digitize(counts, [1, 4, 9])),
    ]
    return {
        "linear": [(eye_X, level), (visits_X, counts)],
        "logistic": [(tumours_X, tumours["status"].astype(int)), (visits_X, (counts > 0).astype(int))],
        "multinomial": binned,
        "multi-target": [(X[:, 3:], X[:, :3]) for X in (eye_X, tumours_X)],
        "poisson": [(visits_X, counts)],
        "gamma": [(eye_X, level), (visits_X[counts > 0], counts[counts > 0])],
        "cox": [(tumours_X, np.column_stack([tumours["time"], tumours["status"]]))],
        "ordinal": binned,
    }[family]


def compare(family, X, y, k):
    """Return our loss over abess's and abess's time over ours, or None if both supports separate."""
    loss, estimator = FAMILIES[family]
    start = time.perf_counter()
    ours = ts.fit(X, y, loss, k, progress=False).support.numpy()
    middle = time.perf_counter()
    coef = estimator(support_size=[k], thread=torch.get_num_threads()).fit(X, y).coef_
    speed = (time.perf_counter() - middle) / (middle - start)
    theirs = np.flatnonzero(np.reshape(coef, (X.shape[1], -1)).any(1))
    # abess now and then returns no coefficients at all, which scores as the intercept alone.
    refits = [ts.fit(X, y, loss, 0, always_include=support, progress=False) for support in (ours, theirs[:k])]
    if all(fit.separable and fit.loss < 0.01 for fit in refits):
        return None
    return refits[0].loss / refits[1].loss, speed


def report(family, data, cases):
    results = [compare(family, X, y, k) for X, y, k in cases]
    ratios, speeds = zip(*(result for result in results if result is not None), strict=True)
    lower, higher = sum(r < 1 - TIE for r in ratios), sum(r > 1 + TIE for r in ratios)
    print(
        f"| {family} | {data} | {lower} / {len(ratios) - lower - higher} / {higher} "
        f"| {1 - higher / len(ratios):.0%} | {statistics.geometric_mean(ratios):.3f} | {max(ratios):.4f} "
        f"| {statistics.median(speeds):.2f} |",
        flush=True,
    )


def overdispersed(rng, eta, dispersion, level):
    return rng.poisson(rng.gamma(1 / dispersion, dispersion * level * np.exp(eta)))


def compound(rng, eta, claims, unit):
    """Return sums of exponential amounts, about ``claims`` a row, whose Tweedie power is 1.5."""
    root = np.exp(eta / 2)
    return unit * rng.gamma(rng.poisson(claims * root), root / claims)


def report_sizes(draw, setting, variants, losses, draws):
    """Print a row for each loss: the mean numbers of true and of noise features at the default size."""
    found = {loss: [] for loss in losses}
    zeros = []
    for number, ((n, p), variant, _) in enumerate(itertools.product(SHAPES, variants, range(draws))):
        rng = np.random.default_rng([number, round(100 * setting)])
        X = rng.standard_normal((n, p))
        y = draw(rng, X[:, : len(TRUE)] @ TRUE, setting, variant)
        zeros.append(np.mean(y == 0))
        for loss in losses:
            support = ts.fit(X, y, loss, progress=False).support.numpy()
            true = np.sum(support < len(TRUE))
            found[loss].append((true, len(support) - true))
    for loss, counts in found.items():
        true, noise = np.mean(counts, 0)
        data = f"{draw.__name__} {setting:g} | {np.mean(zeros):.0%}"
        print(f"| {data} | {loss} | {len(counts)} | {true:.2f} | {noise:.2f} |", flush=True)


def report_held_out(folder):
    """Print the mean log-likelihood of the physician visits, each of five folds held out in turn."""
    ((X, y),) = real("poisson", folder)
    folds = np.random.default_rng(0).permutation(len(y)) % 5
    print("\n| Loss | Mean size | Held-out log-likelihood a row |\n|---|---|---|")
    for loss in ("poisson", "negative_binomial"):
        sizes = []
        total = 0.0
        for test in folds == np.arange(5)[:, None]:
            fit = ts.fit(X[~test], y[~test], loss, progress=False)
            mean = fit.predict(X[test])
            law = stats.poisson(mean)
            if dispersion := fit.family.settings().get("dispersion"):
                law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
            sizes.append(fit.sparsity)
            total += law.logpmf(y[test]).sum()
        print(f"| {loss} | {np.mean(sizes):.1f} | {total / len(y):.3f} |", flush=True)


def report_default_sizes(quick, folder):
    draws = 1 if quick else 3
    print("| Data | Zeros | Loss | Fits | True features, of 3 | Noise features |\n|---|---|---|---|---|---|")
    for claims in (0.1, 0.5, 3):
        report_sizes(compound, claims, (1e-6, 1, 1e6), ["tweedie"], draws)
    for dispersion in (0.1, 0.5, 1, 3):
        report_sizes(overdispersed, dispersion, (1, 5, 50), ["negative_binomial", "poisson"], draws)
    if folder:
        report_held_out(Path(folder))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one draw and two sizes")
    parser.add_argument("--sizes", action="store_true", help="the default size on counts and amounts")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments = parser.parse_args()
    draws, sizes = (1, SIZES[:2]) if arguments.quick else (9, SIZES)
    folder = os.environ.get("TORCH_SDARL_DATA")
    warnings.simplefilter("ignore")
    if arguments.sizes:
        report_default_sizes(arguments.quick, folder)
        return
    compare("logistic", *synthetic("logistic", 0), 2)
    print(
        "| Family | Data | Our loss lower / equal / higher | No higher | Loss ratio, mean | Worst "
        "| abess's time over ours |\n|---|---|---|---|---|---|---|"
    )
    for family in arguments.families:
        report(family, "synthetic", [(*synthetic(family, seed), k) for seed in range(draws) for k in sizes])
        if folder:
            cases = [(X, y, k) for X, y in real(family, Path(folder)) for k in sizes if k < X.shape[1]]
            report(family, "real", cases)
    if not folder:
        print("\nSet TORCH_SDARL_DATA to the folder of public data sets to add the real ones.")


if __name__ == "__main__":
    main()
