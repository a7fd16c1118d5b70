"""Other libraries, each asked for a support of a given size.

They come with the ``bench`` extra, but for adelie, which declares numpy<2: ``pip install --no-deps adelie``.
FasterRisk pins old releases too: ``pip install --no-deps fasterrisk && pip install requests``.
"""

import os
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.special import log_softmax
from sklearn.model_selection import StratifiedKFold

# Otherwise adelie pins every thread to one core, and may hang beside torch.
os.environ["OMP_PROC_BIND"] = "FALSE"


def abess_model(loss: str, sizes: list[int] | None) -> Any:
    import abess

    estimator = abess.LinearRegression if loss == "squared" else abess.LogisticRegression
    return estimator(support_size=sizes, thread=torch.get_num_threads())


def abess_support(X: Any, y: np.ndarray, loss: str, size: int) -> np.ndarray:
    return np.flatnonzero(abess_model(loss, [size]).fit(X, y).coef_)


def _by_columns(X: Any, dtype: Any) -> Any:
    return sparse.csc_matrix(X, dtype=dtype) if sparse.issparse(X) else np.asfortranarray(X, dtype=dtype)


def _largest(coef: np.ndarray, size: int) -> np.ndarray:
    order = np.argsort(-np.abs(coef), kind="stable")[:size]
    return np.sort(order[coef[order] != 0])


def l0learn_support(X: Any, y: np.ndarray, loss: str, size: int) -> np.ndarray:
    """L0Learn's path until it passes the size; the first model that large is cut to it."""
    import fastsparsegams

    name, target = ("SquaredError", y) if loss == "squared" else ("Logistic", 2.0 * y - 1)
    with warnings.catch_warnings(action="ignore"):
        fit = fastsparsegams.fit(
            _by_columns(X, np.float64),
            target.astype(np.float64),
            loss=name,
            penalty="L0",
            max_support_size=size,
        )
    sizes = np.array(fit.support_size[0])
    place = int(np.argmax(sizes >= size)) if sizes.max() >= size else int(sizes.argmax())
    return _largest(fit.coeffs[0][:, [place]].toarray().ravel(), size)


def skglm_support(X: Any, y: np.ndarray, loss: str, size: int) -> np.ndarray:
    """A warm-started lasso, its penalty falling by 30% a step until the size is reached, then cut to it."""
    from skglm import Lasso, SparseLogisticRegression

    X = _by_columns(X, X.dtype)
    y = y.astype(X.dtype)
    model = (Lasso if loss == "squared" else SparseLogisticRegression)(warm_start=True)
    top = np.abs(X.T @ (y - y.mean())).max() / len(y)
    with warnings.catch_warnings(action="ignore"):
        for step in range(1, 30):
            if np.count_nonzero(model.set_params(alpha=top * 0.7**step).fit(X, y).coef_) >= size:
                break
    return _largest(model.coef_.ravel(), size)


def _family(y: np.ndarray, loss: str, dtype: np.dtype) -> Any:
    from adelie import glm

    family = {"squared": glm.gaussian, "logistic": glm.binomial, "multinomial": glm.multinomial}[loss]
    return family(
        (y[:, None] == np.unique(y) if loss == "multinomial" else y).astype(dtype), dtype=dtype.type
    )


def adelie_support(X: np.ndarray, y: np.ndarray, loss: str, size: int) -> np.ndarray:
    """The lasso's default path until it reaches the size, then cut to it. X should be in column order."""
    import adelie

    state = adelie.grpnet(
        X,
        _family(y, loss, X.dtype),
        n_threads=torch.get_num_threads(),
        exit_cond=lambda state: state.active_set_size >= size,
        progress_bar=False,
    )
    return _largest(state.betas[-1].toarray().ravel(), size)


def fasterrisk_support(X: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    """FasterRisk's beam search for the logistic loss, with its box on the coefficients out of reach."""
    from fasterrisk.sparseBeamSearch import sparseLogRegModel

    signs = 2 * y - 1
    model = sparseLogRegModel(X.astype(np.float64), signs, original_lb=-1e4, original_ub=1e4)
    with np.errstate(over="ignore"):
        model.get_sparse_sol_via_OMP(size)
    _, coef = model.get_beta0_betas()
    return np.flatnonzero(coef)


def _standardized(X: Any, X_test: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both dense and scaled by the first, which is in column order, and their live columns."""
    X, X_test = (each.toarray() if sparse.issparse(each) else each for each in (X, X_test))
    mean, deviation = X.mean(0), X.std(0)
    live = np.flatnonzero(deviation > 1e-20)
    Z, Z_test = ((each - mean)[:, live] / deviation[live] for each in (X, X_test))
    return np.asfortranarray(Z), Z_test, live


def lasso_scores(Z: np.ndarray, y: np.ndarray, loss: str, least: float) -> Any:
    """adelie's five-fold scores, down to the share ``least`` of the largest penalty."""
    import adelie

    family, threads = _family(y, loss, Z.dtype), torch.get_num_threads()
    return adelie.cv_grpnet(Z, family, n_threads=threads, min_ratio=least, seed=0, progress_bar=False)


def lasso_predictors(
    X: Any, y: np.ndarray, loss: str, X_test: Any, sizes: Any
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the test predictor and support of the cross-validated lasso, and of the first at each size."""
    import adelie

    Z, Z_test, live = _standardized(X, X_test)
    Z = Z.astype(np.float64) if loss == "multinomial" else Z
    solve = partial(adelie.grpnet, Z, early_exit=False, n_threads=torch.get_num_threads(), progress_bar=False)
    if loss == "multinomial":  # cv_grpnet fails on it.
        path, scores = solve(_family(y, loss, Z.dtype), min_ratio=0.003, lmda_path_size=30), np.zeros(30)
        for _, rows in StratifiedKFold(5, shuffle=True, random_state=0).split(Z, y):
            weights = np.isin(range(len(y)), rows, invert=True) / (len(y) - len(rows))
            fold = solve(_family(y, loss, Z.dtype).reweight(weights), lmda_path=path.lmdas)
            etas = Z[rows] @ fold.betas.toarray().reshape(30, Z.shape[1], -1) + fold.intercepts[:, None]
            scores -= log_softmax(etas, 2)[:, range(len(rows)), y[rows].astype(int)].sum(1)
        best = scores.argmin()
    else:
        found = lasso_scores(Z, y, loss, 0.01)
        path, best = solve(_family(y, loss, Z.dtype), lmda_path=found.lmdas), found.best_idx
    coefs = path.betas.toarray().reshape(len(path.lmdas), Z.shape[1], -1)
    used = coefs.any(2).sum(1)
    places = [best, *(np.argmax(used >= min(size, used.max())) for size in sizes)]
    return [
        ((Z_test @ coefs[place] + path.intercepts[place]).squeeze(), live[coefs[place].any(1)])
        for place in places
    ]


def l0l2_predictor(X: Any, y: np.ndarray, loss: str, X_test: Any) -> tuple[np.ndarray, float]:
    """The same for L0Learn's L0L2, with four ridges and up to 128 features. It has no softmax."""
    import fastsparsegams

    if loss == "multinomial":
        return np.full((X_test.shape[0], len(np.unique(y))), np.nan), np.nan
    if sparse.issparse(
        X
    ):  # Its cvfit runs out of memory on sparse X, so it gets the commoner columns, dense.
        X, X_test = (each[:, X.getnnz(0) >= 5] for each in (X, X_test))
    Z, Z_test, _ = _standardized(X, X_test)
    name, target = ("SquaredError", y) if loss == "squared" else ("Logistic", 2.0 * y - 1)
    grid = {"num_gamma": 4, "gamma_min": 1e-3, "gamma_max": 1.0, "num_lambda": 20, "scale_down_factor": 0.6}
    limits = {"max_support_size": 128, "rtol": 1e-4, "max_iter": 50, "num_folds": 5, "seed": 1}
    fit = fastsparsegams.cvfit(_by_columns(Z, np.float64), target, name, "L0L2", **grid, **limits)
    ridge = int(np.argmin([np.min(means) for means in fit.cv_means]))
    place = int(np.argmin(fit.cv_means[ridge]))
    coef = fit.coeffs[ridge][:, [place]].toarray().ravel()
    return Z_test @ coef + fit.intercepts[ridge][place], np.count_nonzero(coef)


PEERS = {"abess": abess_support, "L0Learn": l0learn_support, "skglm": skglm_support}
