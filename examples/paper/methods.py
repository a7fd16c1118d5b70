"""The methods that the paper compares. Each returns the coefficients, the intercept and its iterations."""

import warnings
from typing import Any

import numpy as np

import torch_sdarl as ts

Result = tuple[np.ndarray, float, int]
PENALISED = ("LASSO", "MCP", "SCAD")
PEERS = (*PENALISED, "abess", "abess, size unknown")
PRINTED = {"initial_step": 1, "refine": False, "standardize": False, "l2": 0}


def run(method: str, X: np.ndarray, y: np.ndarray, loss: str, size: int, increment: int) -> Result:
    # Cycles of the fixed step, and peers that stop early, are among the results.
    with warnings.catch_warnings(action="ignore"):
        if method in PENALISED:
            return _cross_validated(method, X, y, loss)
        name, _, variant = method.partition(", ")
        if name == "abess":
            return _abess(X, y, loss, None if variant else size)
        # The paper's logistic model has no intercept.
        keywords: dict[str, Any] = (
            {} if name == "default" else {**PRINTED, "fit_intercept": loss == "squared"}
        )
        if variant == "step n":
            keywords["initial_step"] = len(y)
        if name in ("SDAR", "GSDAR"):
            keywords |= {"line_search": False, "max_iter": 30}
        if name == "ASDARL":
            keywords |= {"criterion": "hbic", "increment": increment}
        if variant == "size by HBIC":
            keywords |= {"criterion": "hbic", "max_sparsity": size + 4}
        unknown = name == "ASDARL" or variant.startswith("size")
        fit = ts.fit(X, y, loss, None if unknown else size, progress=False, **keywords)
    return fit.coef.numpy(), float(fit.intercept), len(fit.history) - 1


def _abess(X: np.ndarray, y: np.ndarray, loss: str, size: int | None) -> Result:
    import abess

    estimator = abess.LinearRegression if loss == "squared" else abess.LogisticRegression
    model = estimator(support_size=None if size is None else [size]).fit(X, y)
    return model.coef_, float(model.intercept_), 0


def _path(method: str, X: np.ndarray, y: np.ndarray, loss: str, alphas: np.ndarray) -> np.ndarray:
    """Return skglm's warm-started solutions, (alphas, columns + intercept)."""
    from skglm import datafits, penalties, solvers

    # ncvreg measures concavity against the loss's curvature, which for the logistic loss is at most 1/4.
    bend = 1 if loss == "squared" else 4
    datafit, y = (datafits.Quadratic(), y) if loss == "squared" else (datafits.Logistic(), 2 * y - 1)
    strategy = "subdiff" if method == "LASSO" else "fixpoint"
    solver = solvers.AndersonCD(max_iter=5, max_epochs=40, tol=0.05 * alphas[-1], ws_strategy=strategy)
    penalty = {
        "LASSO": penalties.L1(1.0),
        "MCP": penalties.MCPenalty(1.0, 3.0 * bend),
        "SCAD": penalties.SCAD(1.0, 3.7 * bend),
    }
    return solver.path(np.asfortranarray(X), y, *map(_compiled, (datafit, penalty[method])), alphas)[1].T


def _compiled(part: Any) -> Any:
    from skglm.utils.jit_compilation import compiled_clone

    return compiled_clone(part)


def _cross_validated(method: str, X: np.ndarray, y: np.ndarray, loss: str) -> Result:
    """Choose by 10-fold CV among 20 penalties, over ncvreg's default range."""
    mean, scale = X.mean(0), np.where(X.std(0) > 0, X.std(0), 1)
    Z, fold = (X - mean) / scale, np.random.default_rng(0).permutation(len(y)) % 10
    alphas = (
        np.abs(Z.T @ (y - y.mean())).max()
        / len(y)
        * np.geomspace(1, 0.05 if len(y) < X.shape[1] else 1e-3, 20)
    )
    errors = np.zeros(len(alphas))
    for held in (fold == number for number in range(10)):
        path = _path(method, Z[~held], y[~held], loss, alphas)
        eta, truth = Z[held] @ path[:, :-1].T + path[:, -1], y[held, None]
        errors += ((eta - truth) ** 2 if loss == "squared" else np.logaddexp(0, eta) - truth * eta).sum(0)
    best = _path(method, Z, y, loss, alphas)[errors.argmin()]
    return best[:-1] / scale, float(best[-1] - best[:-1] / scale @ mean), 0
