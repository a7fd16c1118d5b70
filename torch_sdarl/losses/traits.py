"""Finding out, by calling it, what kind of loss a module is."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .derivatives import Derivatives, noise

Call = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Traits:
    """What held at every predictor tried.

    ``reduction`` is "mean" or "sum" over rows, or None if the loss is neither. ``local``: a row's slope
    depends on its own predictor alone. ``residual``: the loss depends on ``eta - y`` alone. ``maps_rows``:
    ``vmap`` gives the loss of each row.
    """

    reduction: str | None = None
    local: bool = False
    quadratic: bool = False
    residual: bool = False
    maps_rows: bool = False


def each_row(call: Call, eta: Tensor, y: Tensor) -> Tensor:
    """Return the loss of each row taken alone, (n,)."""
    return torch.vmap(call)(eta.unsqueeze(1), y.unsqueeze(1))


def close(found: Tensor, expected: Tensor) -> bool:
    """Return whether two results differ by no more than rounding."""
    tolerance = 1e-9 if found.dtype == torch.float64 else 1e-5
    allowed = tolerance * expected.abs().max()
    within = (found - expected).abs() <= allowed
    return bool(within.all() & expected.isfinite().all())


def holds(test: Callable[[], bool]) -> bool:
    """Return the test's answer. A module may refuse a trial in any way, and then the answer is no."""
    try:
        with warnings.catch_warnings(action="error"):
            return test()
    except Exception:
        return False


def examine(call: Call, zero: Tensor, y: Tensor) -> Traits:
    """Try ``call`` on y and on predictors shaped as ``zero``, which has at least three rows."""
    largest = float(y.abs().max()) if y.is_floating_point() else 1.0
    size = largest or 1.0
    near = [0.1 * noise(zero, 1), noise(zero, 2) + 0.5]
    reductions = (each for each in ("mean", "sum") if holds(partial(_splits, call, near, y, each)))
    reduction = next(reductions, None)
    local = reduction is not None or holds(lambda: _local(call, near[1], y))
    return Traits(
        reduction,
        local,
        quadratic=local and holds(lambda: _quadratic(call, zero, y, size)),
        residual=y.shape == zero.shape and holds(lambda: _residual(call, near[1], y, size)),
        maps_rows=reduction is not None and holds(lambda: _maps_rows(call, near[1], y, reduction)),
    )


def _splits(call: Call, trials: list[Tensor], y: Tensor, reduction: str) -> bool:
    """Whether the loss of all rows follows from those of uneven parts, a single row among them."""
    cuts = [1, len(y) // 3 + 1]
    for eta in trials:
        terms = []
        for eta_part, y_part in zip(eta.tensor_split(cuts), y.tensor_split(cuts), strict=True):
            share = len(y_part) / len(y) if reduction == "mean" else 1
            terms.append(share * call(eta_part, y_part))
        joined = torch.stack(terms).sum()
        if not close(joined, call(eta, y)):
            return False
    return True


def _slope(call: Call, eta: Tensor, y: Tensor) -> Tensor:
    return Derivatives(lambda at: call(at, y), eta).slope


def _local(call: Call, eta: Tensor, y: Tensor) -> bool:
    moved = eta.clone()
    moved[::2] += noise(moved[::2], 3)
    before = _slope(call, eta, y)
    after = _slope(call, moved, y)
    return close(after[1::2], before[1::2])


def _quadratic(call: Call, zero: Tensor, y: Tensor, size: float) -> bool:
    """Whether the slope is a line, near y and so far away that any bend such as Huber's would show."""
    at = Derivatives(lambda eta: call(eta, y), zero)
    second = at.along(zero.new_ones(()))
    second = second if zero.ndim == 1 else second[:, :1]
    if not (second > 0).all():
        return False
    scales = (size, 1e4 * size, 1e12 * max(size, 1.0))
    trials = (scale * noise(zero, 4) for scale in scales)
    return all(close(_slope(call, eta, y), at.slope + second * eta) for eta in trials)


def _residual(call: Call, eta: Tensor, y: Tensor, size: float) -> bool:
    eta = y + size * eta
    return close(call(eta + size, y + size), call(eta, y))


def _maps_rows(call: Call, eta: Tensor, y: Tensor, reduction: str | None) -> bool:
    def joined(at: Tensor, y: Tensor) -> Tensor:
        rows = each_row(call, at, y)
        return rows.mean() if reduction == "mean" else rows.sum()

    same_value = close(joined(eta, y), call(eta, y))
    return same_value and close(_slope(joined, eta, y), _slope(call, eta, y))
