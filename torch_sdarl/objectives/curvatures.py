"""The second derivatives of generalised linear models along every column of X."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, normalised, to_device
from .base import Point
from .glm import GLM, columns_of

# A row that bends the loss by less than this share of the average is left out, which spares a good classifier
# most of its rows. Together they count as rows on which every column is a typical one.
FLAT_ROW = 0.1


class Curvatures(NamedTuple):
    """Second derivatives at several points, averaged over the outputs."""

    own: Tensor  # (problems, p)
    cross: Tensor  # (problems, rows, p), with each row of the point's coefficients
    hessian: Tensor  # (problems, rows, rows), among those rows


def curvatures(objectives: Sequence[GLM], points: Sequence[Point], cross: bool) -> Curvatures:
    """Return each column's own curvature, and that which it shares with the intercept.

    If ``cross``, also that which it shares with each column of the point. The problems share one pass over X.
    """
    first = objectives[0]
    design = first.design
    shift, factor, spread, ridge = _by_column(objectives)
    weights, total, left_out = _bent_rows(objectives, points)
    shares = normalised(weights, total, design.dtype)

    members = columns_of(objectives, [point.support for point in points])
    members = members if cross else members[:, :0]
    scalings = [each.scaling for each in objectives]
    vectors = first.source.standardized(members, scalings, ones=1, dtype=design.dtype)
    vectors *= shares[:, None]
    local_means = vectors.sum(2, keepdim=True).double()
    (means,) = design.ranks.sum(local_means)

    mean_square = spread.square()
    if first.quadratic and first.scaling.standardized:  # Each row counts as it did for the scaling.
        products = design.transposed_product(vectors.flatten(0, 1).double())
    else:
        products, squares = design.products_and_squares(vectors.flatten(0, 1), shares)
        mean = products[:: vectors.shape[1]]
        variance = squares - mean.square()
        measured = (variance + (mean - shift).square()) * factor.square()
        # Where the squares overflowed, or the mean dwarfs the spread, the column counts as a typical one.
        mean_square = measured.where(variance >= 1e-5 * squares, mean_square)
    own = total * mean_square + left_out * spread.square() + ridge

    shared = products.unflatten(0, vectors.shape[:2])
    shared.addcmul_(means, shift[:, None], value=-1)
    shared *= (total * factor)[:, None]
    hessian = _among_members(shared, total[:, None] * means, ridge, members)
    # The row of ones is always computed, for the centring, but counts only if there is an intercept.
    rows = slice(1 - first.ones, None)
    hessian = hessian[:, rows, rows]
    return Curvatures(own, shared[:, rows], (hessian + hessian.mT) / 2)


def _among_members(shared: Tensor, with_ones: Tensor, ridge: Tensor, members: Array) -> Tensor:
    """Return the Hessian among a row of ones and the ``members``, from what they share with all columns."""
    places = to_device(members, shared.device)
    height = shared.shape[1]
    for_each_row = places[:, None].expand(-1, height, -1)
    among = shared.gather(2, for_each_row)
    diagonal = among[:, 1:].diagonal(0, 1, 2)
    diagonal += ridge.gather(1, places)
    return torch.cat([with_ones, among], 2)


def _by_column(objectives: Sequence[GLM]) -> Tensor:
    """Return the shift, the factor, the spread and the ridge of each column, (4, problems, p)."""
    design = objectives[0].design
    table = np.empty((4, len(objectives), design.n_columns))
    for number, objective in enumerate(objectives):
        scaling = objective.scaling
        table[:3, number] = scaling.shift, scaling.factor, scaling.spread
        table[3, number] = objective.ridge(slice(None))
    return to_device(table, design.device)


def _bent_rows(objectives: Sequence[GLM], points: Sequence[Point]) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's curvature, zero if it is all but flat; their sum; and the sum of those left out."""
    design = objectives[0].design
    weights = torch.stack([point.dual.curvature for point in points]).mean(1)
    sums = np.array([[point.dual.mean_curvature] for point in points])
    average = sums / [[each.response.count] for each in objectives]
    flat = weights < to_device(FLAT_ROW * average, design.device)
    left_out = (weights * flat).sum(1, keepdim=True)
    weights.masked_fill_(flat, 0)
    total, left_out = design.ranks.sum(weights.sum(1, keepdim=True), left_out)
    return weights, total, left_out
