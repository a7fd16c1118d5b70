"""The paper's simulated problems, and its measures of recovery."""

import math
from collections.abc import Iterator, Set
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .errors import suggestion
from .numerics import HOST
from .optim.settings import check_count

__all__ = ["Dataset", "cdr", "fdr", "make_linear", "make_logistic", "pdr", "relative_error"]

# X is drawn this many entries at a time, so that it is the only large array.
_BLOCK = 1 << 20


class Dataset(NamedTuple):
    """A simulated problem: ``X`` (n, p), ``y`` (n,) and the true ``coef`` (p,)."""

    X: Tensor
    y: Tensor
    coef: Tensor

    @property
    def support(self) -> Tensor:
        """The sorted int64 columns whose true coefficient is not zero."""
        return self.coef.nonzero().flatten()


def make_linear(
    n: int,
    p: int,
    k: int,
    *,
    design: str = "neighbour",
    rho: float = 0.2,
    ratio: float = 100.0,
    noise: float = 1.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Dataset:
    """Draw ``y = X @ coef + 1 + noise * e``, with standard normal ``e``.

    Parameters
    ----------
    n, p, k : int
        Rows, columns, and non-zero coefficients. These lie at random columns and are all positive.
    design : {"neighbour", "ar1"}
        ``"neighbour"``, as in the paper's tables: Z has independent normal columns scaled to length
        sqrt(n), and ``X[:, j] = Z[:, j] + rho * (Z[:, j - 1] + Z[:, j + 1])`` but for the first and last
        column, which are Z's. The least coefficient is ``m = 5 * sqrt(2 * log(p) / n)``.
        ``"ar1"``, as in its figures: normal rows with covariance ``rho ** abs(i - j)``, then columns scaled
        to length sqrt(n). The least coefficient is ``m = 1``.
    rho : float
        Between -1 and 1.
    ratio : float
        The paper's R: coefficients are uniform between ``m`` and ``ratio * m``.
    noise : float
        The standard deviation of the noise.
    seed : int
        A seed gives the same problem on every device and, up to rounding, in every dtype. Global random
        state is neither read nor changed.
    dtype, device
        Of the three tensors. The device defaults to the CPU.

    Returns
    -------
    Dataset
        The named tuple ``(X, y, coef)``; its ``support`` holds the true columns.

    Examples
    --------
    >>> X, y, coef = make_linear(50, 200, 3)
    >>> tuple(X.shape), int(coef.count_nonzero())
    ((50, 200), 3)
    """
    _check_number("noise", noise, 0)
    X, coef, signal, rng = _draw(n, p, k, design, rho, ratio, seed, dtype, device)
    return _dataset(X, signal + 1 + noise * rng.standard_normal(len(signal)), coef)


def make_logistic(
    n: int,
    p: int,
    k: int,
    *,
    design: str = "neighbour",
    rho: float = 0.2,
    ratio: float = 100.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Dataset:
    """Draw labels that are 1 with probability ``sigmoid(X @ coef)`` and otherwise 0.

    There is no intercept. The arguments, X and ``coef`` are those of :func:`make_linear`.

    Examples
    --------
    >>> make_logistic(50, 200, 3, design="ar1").y.unique().tolist()
    [0.0, 1.0]
    """
    X, coef, signal, rng = _draw(n, p, k, design, rho, ratio, seed, dtype, device)
    # Logistic noise falls below the signal with exactly that probability, and nothing can overflow.
    return _dataset(X, rng.logistic(size=len(signal)) < signal, coef)


def relative_error(coef: Any, true_coef: Any) -> float:
    """Return ``norm(coef - true_coef) / norm(true_coef)``, for two arrays of one shape.

    Examples
    --------
    >>> relative_error([3.0, 3.0], [3.0, 4.0])
    0.2
    """
    found = _array(coef).astype(np.float64)
    true = _array(true_coef).astype(np.float64)
    if found.shape != true.shape:
        raise ValueError(f"coef has shape {found.shape} but true_coef has {true.shape}; pass both in full")
    for name, values in (("coef", found), ("true_coef", true)):
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, but holds {values[~np.isfinite(values)][0]}")
    if not true.any():
        raise ValueError("true_coef is all zero, so no error is relative to it; use the norm of coef")
    unit = np.abs(true).max()
    error = np.linalg.norm((found - true) / unit)
    length = np.linalg.norm(true / unit)
    return float(error / length)


def pdr(support: Any, true_support: Any) -> float:
    """Return the positive discovery rate: the share of the true columns found, 1 if there are none.

    Both arguments hold column numbers, in any order.

    Examples
    --------
    >>> pdr([0, 1, 7], [0, 1, 2, 3])
    0.5
    """
    found = _columns("support", support)
    true = _columns("true_support", true_support)
    return len(found & true) / len(true) if true else 1.0


def fdr(support: Any, true_support: Any) -> float:
    """Return the false discovery rate: the share of the columns found that are false, 0 if there are none.

    Examples
    --------
    >>> fdr([0, 1, 2, 7], [0, 1, 2])
    0.25
    """
    found = _columns("support", support)
    true = _columns("true_support", true_support)
    return len(found - true) / len(found) if found else 0.0


def cdr(support: Any, true_support: Any) -> float:
    """Return the combined discovery rate ``pdr + 1 - fdr``, which is 2 for exactly the true support.

    Examples
    --------
    >>> cdr([0, 1, 2, 7], [0, 1, 2])
    1.75
    """
    return pdr(support, true_support) + 1 - fdr(support, true_support)


def _draw(
    n: int, p: int, k: int, design: str, rho: float, ratio: float, seed: int, dtype: torch.dtype, device: Any
) -> tuple[Tensor, np.ndarray, np.ndarray, np.random.Generator]:
    """Return X, the coefficients, their product, and the generator for the response."""
    n = check_count("n", n, 1)
    p = check_count("p", p, 1)
    k = check_count("k", k, 0)
    if k > p:
        raise ValueError(f"k must be at most p = {p}, but is {k}")
    designs = {"ar1": _ar1_blocks, "neighbour": _neighbour_blocks}
    if design not in designs:
        raise ValueError(f"unknown design {design!r}; {suggestion(str(design), designs)}")
    _check_number("rho", rho, -1, 1)
    _check_number("ratio", ratio, 1)
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise ValueError(f"dtype must be a floating-point dtype such as torch.float32, but is {dtype!r}")
    rng = np.random.default_rng(check_count("seed", seed, 0))
    X = _allocate(n, p, dtype, HOST if device is None else device)

    noise_level = math.sqrt(2 * math.log(max(p, 2)) / n)
    least = 1.0 if design == "ar1" else 5 * noise_level
    coef = np.zeros(p)
    coef[rng.choice(p, k, replace=False)] = rng.uniform(least, ratio * least, k)
    signal = np.zeros(n)
    first = 0
    for block in designs[design](n, p, float(rho), rng):
        X[:, first : first + len(block)] = torch.from_numpy(block).T
        for j in np.flatnonzero(coef[first : first + len(block)]):
            signal += coef[first + j] * block[j]
        first += len(block)
    return X, coef, signal, rng


def _allocate(n: int, p: int, dtype: torch.dtype, device: Any) -> Tensor:
    try:
        return torch.empty(n, p, dtype=dtype, device=device)
    except (AssertionError, RuntimeError) as error:  # A build without CUDA raises the first.
        raise ValueError(
            f"cannot make a {n} x {p} matrix ({n * p * dtype.itemsize / 1e9:.3g} GB) on device '{device}'; "
            f"choose another device or a smaller n or p ({str(error).splitlines()[0]})"
        ) from error


def _normal_blocks(n: int, p: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield p independent normal columns, a few at a time; here and below a block holds them as rows."""
    width = max(1, _BLOCK // n)
    for first in range(0, p, width):
        yield rng.standard_normal((min(width, p - first), n))


def _normalised(block: np.ndarray) -> np.ndarray:
    return block / np.sqrt(np.square(block).mean(axis=1, keepdims=True))


def _ar1_blocks(n: int, p: int, rho: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    # The recursion gives the covariance without the p x p matrix or its factor.
    previous = None
    for block in _normal_blocks(n, p, rng):
        for column in block:
            if previous is not None:
                column[:] = rho * previous + math.sqrt(1 - rho**2) * column
            previous = column
        yield _normalised(block)


def _neighbour_blocks(n: int, p: int, rho: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    window = _normalised(rng.standard_normal((1, n)))
    yield window
    for block in _normal_blocks(n, p - 1, rng):
        # A column waits for its right neighbour, so two are carried over.
        window = np.concatenate([window[-2:], _normalised(block)])
        yield window[1:-1] + rho * (window[:-2] + window[2:])
    if p > 1:
        yield window[-1:]


def _dataset(X: Tensor, y: np.ndarray, coef: np.ndarray) -> Dataset:
    response, true = (torch.from_numpy(values).to(X.dtype) for values in (y, coef))
    if not (response.isfinite().all() and true.isfinite().all()):
        raise ValueError(f"y or coef overflows {X.dtype}; use a wider dtype, or a smaller ratio or noise")
    return Dataset(X, response.to(X.device), true.to(X.device))


def _check_number(name: str, value: Any, least: float, most: float = math.inf) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most):
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a finite number {limits}, but is {value!r}")


def _array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().to(HOST)
        return (values.double() if values.is_floating_point() else values).numpy()
    return np.asarray(list(values) if isinstance(values, Set) else values)


def _columns(name: str, support: Any) -> set[int]:
    values = _array(support)
    if values.ndim != 1 or (values.size and values.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must be a list of column numbers, but holds {values.dtype} in shape {values.shape}; "
            "for coefficients or a mask, pass .nonzero().flatten()"
        )
    if values.size and values.min() < 0:
        raise ValueError(f"{name} holds column {values.min()}; count columns from 0")
    return set(values.tolist())
