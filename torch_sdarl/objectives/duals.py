"""The dual variables of several objectives over one design matrix, from the same pass."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .base import Dual, Point
from .glm import GLM

# One pass makes at most about this many products, which bounds its memory.
PRODUCTS = 2**23


def set_duals(requests: Sequence[tuple[GLM, Point]], rough: bool = True) -> None:
    """Give each point its dual variable, off the support; if ``rough``, only well enough to rank by."""
    design = requests[0][0].columns.design
    step = max(1, PRODUCTS // (design.n_columns * requests[0][1].coef.shape[1]))
    for first in range(0, len(requests), step):
        batch = requests[first : first + step]
        residuals = [o.columns.on_all_rows(o.local(point)[0] / -o.response.mass) for o, point in batch]
        products = design.transposed_product(torch.cat(residuals), rough).split(list(map(len, residuals)))
        for (objective, point), residual, product in zip(batch, residuals, products, strict=True):
            scaling, (total,) = objective.columns.scaling, design.ranks.sum(residual.sum(1, keepdim=True))
            values = torch.addcmul(product, total, scaling.shift, value=-1).mul_(scaling.factor).T
            point.dual = _dual(objective, values, design.dtype)
        if uneven := [(o, point) for o, point in batch if point.support and _flooded(o)]:
            _weigh_by_curvature(uneven)


def _dual(objective: GLM, values: Tensor, precision: torch.dtype) -> Dual:
    norms = _norms(objective, values)
    if objective.directions is None:
        return Dual(values, norms, norms, precision)
    # A column that may not follow its dual comes after all that may, and the sooner the less it pulls: it may
    # be of use once a member has left.
    values, top = values.clamp(*objective.directions[:, :, None]), norms.max().clamp_min(1e-150)
    allowed = _norms(objective, values)
    return Dual(
        values, allowed, allowed.where(allowed != 0, 1e-12 * top * top / (norms + 1e-3 * top)), precision
    )


def _flooded(objective: GLM) -> bool:
    return objective.refined and objective.n_units > objective.breadth and objective.uneven


def _norms(objective: GLM, values: Tensor) -> Tensor:
    return (
        objective.layout.norms(values)
        .view(objective.supports, -1)
        .masked_fill_(~objective.usable, -1)
        .view(-1)
    )


def _weigh_by_curvature(requests: list[tuple[GLM, Point]]) -> None:
    """Let each column promise its dual over the root of its own curvature, which takes a second pass.

    By the dual alone, the thousands of words that occur in a single badly fitted row would fill the pool.
    """
    design = requests[0][0].columns.design
    weights = torch.cat([o.columns.on_all_rows(o.bends(p)) for o, p in requests])
    (totals,) = design.ranks.sum(weights.sum(1, keepdim=True))
    sums = (each.split(requests[0][0].supports) for each in (totals, *design.power_sums(weights / totals)))
    for (objective, point), total, mean, square in zip(requests, *sums, strict=True):
        assert point.dual is not None
        scaling = objective.columns.scaling
        variance = torch.addcmul(square, mean, mean, value=-1).mul_(scaling.factor.square())
        # Where the squares overflowed, or the mean dwarfs the spread, the column counts as a typical one.
        sure = variance.isfinite() & (variance > 1e-5 * square * scaling.factor.square())
        own = variance.where(sure, scaling.spread.square()) * (total / objective.response.mass) + objective.l2
        promise = _norms(objective, point.dual.values / own.clamp_min_(1e-300).sqrt_().T)
        point.dual = point.dual._replace(promise=promise)
