"""Other libraries, each asked for a support of a given size.

They come with the ``bench`` extra, but for adelie, which declares numpy<2: ``pip install --no-deps adelie``.
"""

import os
import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse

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


def adelie_support(X: np.ndarray, y: np.ndarray, loss: str, size: int) -> np.ndarray:
    """The lasso's default path until it reaches the size, then cut to it. X should be in column order."""
    import adelie

    family = adelie.glm.gaussian if loss == "squared" else adelie.glm.binomial
    state = adelie.grpnet(
        X,
        family(y.astype(X.dtype), dtype=X.dtype.type),
        n_threads=torch.get_num_threads(),
        exit_cond=lambda state: state.active_set_size >= size,
        progress_bar=False,
    )
    return _largest(state.betas[-1].toarray().ravel(), size)


PEERS = {"abess": abess_support, "L0Learn": l0learn_support, "skglm": skglm_support}
