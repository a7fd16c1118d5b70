"""Held-out loss with ``l2="cv"``, beside adelie's cross-validated lasso and L0Learn's L0L2.

    TORCH_SDARL_DATA=path/to/data python examples/benchmarks/prediction.py [CASE ...] [--quick]

Every method is tuned by five folds of the training rows, and scored on the other 30%, over several splits;
L0L2, which is slow, on the first alone. At a given size the lasso's columns are also refitted under a tuned
ridge.
"""

import statistics
import warnings
from functools import partial
from typing import Any

import harness
import numpy as np
import real
from peers import l0l2_predictor, lasso_predictors, lasso_scores
from scipy.special import log_softmax
from sklearn.linear_model import lasso_path
from sklearn.model_selection import KFold

import torch_sdarl as ts

LARGER = ("review neurons", "SMS neurons", "pcmac", "isolet")
SMALLER = (real.SIMULATED, "prostate", "leukemia", "dorothea", "eyedata")
LOSSES = {"eyedata": "squared", "isolet": "multinomial"}
SIZES = (4, 16, 64)


def mean_loss(loss: str, eta: np.ndarray, y: np.ndarray) -> float:
    if loss == "squared":
        return float(np.mean((eta - y) ** 2) / 2)
    scores = np.c_[0 * eta, eta] if loss == "logistic" else eta
    return float(-log_softmax(scores.astype(np.float64), 1)[np.arange(len(y)), y.astype(int)].mean())


def held_out(quick: bool, names: tuple[str, ...], splits: int, sizes: tuple[int, ...]) -> None:
    at_sizes = (f"at {size}: over the {kind}" for kind in ("lasso's", "refitted lasso's") for size in sizes)
    harness.header(
        "data", "loss", "lasso", "ratio", "features", "lasso", *at_sizes, "over L0L2's", "its features"
    )
    for name in names[-1:] if quick else names:
        loss, rows = LOSSES.get(name, "logistic"), []
        for seed in range(1 if quick else splits):
            (X, y), (X_test, y_test) = real.split(name, seed)
            fits = [ts.fit(X, y, loss, size, l2="cv") for size in (None, *sizes)]
            ours = [mean_loss(loss, fit.decision_function(X_test), y_test) for fit in fits]
            peers = lasso_predictors(X, y, loss, X_test, sizes)
            lasso, *sized = (mean_loss(loss, eta, y_test) for eta, _ in peers)
            for _, chosen in peers[1:]:
                refit = ts.fit(X[:, chosen], y, loss, len(chosen), l2="cv")
                sized.append(mean_loss(loss, refit.decision_function(X_test[:, chosen]), y_test))
            rows.append([ours[0], lasso, fits[0].sparsity, len(peers[0][1]), *np.divide(ours[1:] * 2, sized)])
            if not seed:
                eta, count = l0l2_predictor(X, y, loss, X_test)
                l0l2 = ours[0] / mean_loss(loss, eta, y_test), count
        own, theirs, *rest = np.mean(rows, 0)
        harness.row(name, own, theirs, own / theirs, *rest, *l0l2)


def relaxed_lasso(X: np.ndarray, y: np.ndarray, folds: list[Any]) -> np.ndarray:
    """Return the intercept and coefficients, the best of 50 penalties by 10 blends with least squares."""
    top = np.abs(X.T @ (y - y.mean())).max() / len(y)
    penalties = np.geomspace(top, top * (1e-2 if X.shape[1] > len(y) else 1e-3), 50)

    def candidates(X: np.ndarray, y: np.ndarray) -> np.ndarray:
        Z, centred = X - X.mean(0), y - y.mean()
        lasso = lasso_path(Z, centred, alphas=penalties)[1].T
        refit = np.zeros_like(lasso)
        for row, coef in zip(refit, lasso, strict=True):
            row[coef != 0] = np.linalg.lstsq(Z[:, coef != 0], centred)[0]
        coefs = np.concatenate([share * lasso + (1 - share) * refit for share in np.linspace(0, 1, 10)])
        return np.c_[y.mean() - coefs @ X.mean(0), coefs]

    errors = sum(
        np.square(candidates(X[a], y[a]) @ np.c_[np.ones(len(b)), X[b]].T - y[b]).sum(1) for a, b in folds
    )
    return candidates(X, y)[np.argmin(errors)]


def simulated(quick: bool) -> None:
    """Hastie, Tibshirani and Tibshirani (2020): s leading coefficients of one, and AR(1) 0.35."""
    ratios = np.geomspace(0.05, 6, 10)[: 1 if quick else None]
    harness.header("test error over the relaxed lasso's, by SNR", *(f"{ratio:.2f}" for ratio in ratios))
    for n, p, s in ((500, 100, 5), (100, 1000, 10)):
        sigma, truth = 0.35 ** np.abs(np.subtract.outer(range(p), range(p))), (np.arange(p) < s) * 1.0
        root, errors = np.linalg.cholesky(sigma), np.zeros((2, len(ratios)))
        for place, seed in np.ndindex(len(ratios), 1 if quick else 10):
            rng, noise = np.random.default_rng([place, seed]), truth @ sigma @ truth / ratios[place]
            X = rng.standard_normal((n, p)) @ root.T
            y, folds = X @ truth + noise**0.5 * rng.standard_normal(n), list(KFold(5).split(X))
            fit = ts.fit(X, y, l2="cv", cv=folds)
            for row, coef in zip(
                errors, (np.r_[fit.intercept, fit.coef], relaxed_lasso(X, y, folds)), strict=True
            ):
                row[place] += coef[0] ** 2 + (coef[1:] - truth) @ sigma @ (coef[1:] - truth) + noise
        harness.row(f"n={n}, p={p}, s={s}", *(f"{ratio:.3f}" for ratio in errors[0] / errors[1]))


def speed(quick: bool) -> None:
    X, y = real.split("prostate" if quick else "review neurons")[0]
    Z, calls = (
        np.asfortranarray((X - X.mean(0)) / X.std(0)),
        {"ours": partial(ts.fit, X, y, "logistic", l2="cv")},
    )
    calls |= {str(least): partial(lasso_scores, Z, y, "logistic", least) for least in (0.1, 0.03)}
    ours, *theirs = harness.alternate(calls, 2).values()
    harness.header("seconds", "over cv_grpnet's, to its default of 0.1 of the largest penalty", "to 0.03")
    harness.row(ours.seconds, *(ours.seconds / each.seconds for each in theirs))
    print("\nIts best penalties are at these places of 100:", [each.result.best_idx + 1 for each in theirs])


def weights(quick: bool) -> None:
    harness.header("one true feature among 60", "noise features a fit", "the true one found")
    for loss, kind in (("logistic", "balanced"), ("logistic", "log-normal"), ("squared", "log-normal")):
        supports = []
        for rng in map(np.random.default_rng, range(2 if quick else 40)):
            X = rng.standard_normal((500, 60))
            y = (
                X[:, 0] + rng.standard_normal(500)
                if loss == "squared"
                else 1.5 * X[:, 0] + rng.logistic(size=500) > 3.5 * (kind == "balanced")
            )
            keywords = (
                {"class_weight": kind} if kind == "balanced" else {"sample_weight": rng.lognormal(size=500)}
            )
            supports.append(set(ts.fit(X, y, loss, **keywords).support.tolist()))
        noise = statistics.fmean(len(each - {0}) for each in supports)
        harness.row(f"{loss}, {kind}", noise, f"{sum(0 in each for each in supports)} of {len(supports)}")


def main() -> None:
    cases = {
        "larger": partial(held_out, names=LARGER, splits=3, sizes=SIZES),
        "smaller": partial(held_out, names=SMALLER, splits=5, sizes=()),
        "simulated": simulated,
        "speed": speed,
        "weights": weights,
    }
    given = harness.options(__doc__, cases)
    warnings.simplefilter("ignore")
    for case in given.cases:
        if case in ("simulated", "weights") or real.available():
            cases[case](given.quick)
            print()


if __name__ == "__main__":
    main()
