"""Column means and standard deviations.

One pass gives the sums of x and x**2, which is enough for most columns. It is not where the mean dwarfs the
spread, or the squares leave the floating-point range. If there are many such columns a second pass shifts
and scales them; those that are still in doubt are gathered, and done exactly.
"""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .base import Design, binary_unit
from .ranks import Ranks

# Mean square over variance: the factor by which the subtraction may magnify rounding errors.
CANCELLATION = {torch.float32: 64.0, torch.float64: 256.0}
# Below this mean square, the squares may have underflowed.
TINY = {torch.float32: 2.0**-100, torch.float64: 2.0**-900}
# Empty columns are common in sparse data, whose sums are in float64. No square of a float32 underflows there,
# and beside a mean square of this size, a column whose squares do is as good as empty.
ORDINARY = 2.0**-600
# This lifts the least positive number to where its square is safe.
LIFT = {torch.float32: 2.0**100, torch.float64: 2.0**700}
# Mean over deviation, beyond which a product with a centred vector loses too many digits.
FAR = {torch.float32: 2.0**6, torch.float64: 2.0**26}
# Entries gathered at a time.
BATCH = 2**21


def column_moments(design: Design, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return weighted means and (population) standard deviations, each (r, p) float64.

    ``weights`` is (r, n) float64 at any scale, or None for one row of ones. A column that is constant
    over the rows of positive weight has a deviation of exactly zero. NaN or infinity in X raises a
    ValueError that names the row and the columns, unless that row is excused.
    """
    with design.ranks.together():
        mean, deviation = _local_moments(design.local, weights)
    if design.ranks.size > 1:
        mass = mean.new_full((1, 1), design.n_rows)
        if weights is not None:
            mass = weights.sum(1, keepdim=True)
        mean, deviation = _pooled(design.ranks, mass, mean, deviation)
    far = (mean / deviation).abs_().nan_to_num_(0, 0).amax(0)
    if float(far.max()) > FAR[design.dtype]:
        design.local.centre_products(far > FAR[design.dtype], mean[0])
    return mean, deviation


def filled_shares(design: Design, weights: Tensor | None) -> Tensor:
    """Return the weighted share of rows on which each column is not zero, (r, p); ``weights`` as above."""
    if weights is None:
        weights = torch.ones(1, design.n_rows, dtype=torch.float64, device=design.device)
    weights = weights / design.ranks.sum(weights.sum(1, keepdim=True))[0]
    (shares,) = design.ranks.sum(design.nonzero_sums(weights))
    # A full column's sum is one only up to rounding.
    return shares.masked_fill_(shares > 1 - 1e-5, 1)


def _local_moments(design: Design, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    if not design.n_rows:
        shape = 2, 1 if weights is None else len(weights), design.n_columns
        mean, deviation = torch.zeros(shape, dtype=torch.float64, device=design.device)
        return mean, deviation
    if weights is not None:
        weights = weights / binary_unit(weights.amax(1, keepdim=True))
    mean, square = _averages(design, weights)
    deviation, sure = _deviation(mean, square, design.dtype)
    if design.is_sparse and (design.dtype == torch.float32 or float(square.max()) > ORDINARY):
        sure |= square == 0
    if bool(sure.all()):
        return mean, deviation
    if _excuse_flaws(design, square):
        return _local_moments(design, weights)
    mendable = (~sure & square.isfinite()).any(0)
    few = max(8, min(design.n_columns // 64, 256))
    if int(mendable.sum()) > few:
        _shifted_pass(design, weights, mean, square, deviation, sure)
    doubtful = (~sure).any(0).nonzero()[:, 0]
    for index in doubtful.split(max(1, BATCH // design.n_rows)) if len(doubtful) else ():
        mean[:, index], deviation[:, index] = _exact(design, weights, index.cpu())
    return mean, deviation


def _mass(design: Design, weights: Tensor | None) -> Tensor | int:
    # One rank's rows may all have weight zero.
    return design.n_rows if weights is None else weights.sum(1, keepdim=True).clamp_min_(2.0**-1000)


def _averages(design: Design, weights: Tensor | None, *change: Tensor | None) -> tuple[Tensor, Tensor]:
    sums, squares = design.power_sums(weights, *change)
    mass = _mass(design, weights)
    return sums.div_(mass), squares.div_(mass)


def _deviation(mean: Tensor, square: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the deviation, and where it can be trusted; that is never where the sums are not finite."""
    variance = torch.addcmul(square, mean, mean, value=-1)
    sure = torch.add(variance, square, alpha=-1 / CANCELLATION[dtype]) > TINY[dtype]
    return variance.sqrt_(), sure


def _shifted_pass(
    design: Design, weights: Tensor | None, mean: Tensor, square: Tensor, deviation: Tensor, sure: Tensor
) -> None:
    """Mend ``mean``, ``deviation`` and ``sure`` in place, by sums of differences from an actual row.

    Such differences are of the size of the spread, and exactly zero in a constant column.
    """
    shift = design.reference(0 if weights is None else int(weights.sum(0).argmax()))
    size = square.amax(0)
    scale = binary_unit(size.sqrt()).reciprocal_()
    scale.masked_fill_(size < TINY[design.dtype], LIFT[design.dtype])
    offset, spread = _averages(design, weights, shift, scale.to(design.dtype))
    better, settled = _deviation(offset, spread, design.dtype)
    settled |= (spread == 0) & (offset == 0)
    settled &= ~sure & size.isfinite()
    offset.div_(scale).add_(0 if shift is None else shift)
    torch.where(settled, offset, mean, out=mean)
    torch.where(settled, better.div_(scale), deviation, out=deviation)
    sure |= settled


def _exact(design: Design, weights: Tensor | None, index: Tensor) -> tuple[Tensor, Tensor]:
    """Return the moments (r, q) of a few columns, by two passes in float64."""
    columns = design.columns(index).double()
    means = []
    deviations = []
    for weight in columns.new_ones(1, design.n_rows) if weights is None else weights:
        share = weight / _mass(design, weight[None])
        values = columns.masked_fill(weight == 0, 0)
        unit = binary_unit(values.abs().amax(1))
        anchor = values.div_(unit[:, None]).index_select(1, weight.argmax()[None])
        offset = values.sub_(anchor).mul(share).sum(1)
        variance = values.sub_(offset[:, None]).square_().mul_(share).sum(1)
        means.append((anchor[:, 0] + offset) * unit)
        deviations.append(variance.sqrt_() * unit)
    return torch.stack(means), torch.stack(deviations)


def _suspects(design: Design, square: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield, a few at a time, the numbers and the values of the columns whose sums are not finite."""
    suspects = (~square.isfinite()).any(0).nonzero()[:, 0].cpu()
    for index in suspects.split(max(1, BATCH // design.n_rows)) if len(suspects) else ():
        yield index, design.columns(index).cpu()


def missing_rows(design: Design) -> np.ndarray:
    """Return a mask of this process's rows that hold NaN."""
    masks = (
        columns.isnan().any(0).numpy()
        for _, columns in _suspects(design.local, design.local.power_sums(None)[1])
    )
    return reduce(np.logical_or, masks, np.zeros(design.n_rows, dtype=bool))


def _excuse_flaws(design: Design, square: Tensor) -> bool:
    """Refuse NaN and infinity in rows that count. Return whether others have any, which then read as zero."""
    found = []
    flawed = False
    for index, columns in _suspects(design, square):
        values = columns.numpy()
        bad = ~np.isfinite(values)
        flawed = flawed or bad.any()
        if design.excused is not None:
            bad &= ~design.excused
        found += [
            (int(index[at]), row, values[at, row])
            for at in np.flatnonzero(bad.any(1))
            for row in [bad[at].argmax()]
        ]
    if found:
        column, row, value = found[0]
        listed = ", ".join(str(each[0]) for each in found[:200])
        raise ValueError(
            f"X has {'NaN' if math.isnan(value) else f'infinity ({value})'} at row {row}, column {column}, "
            f"counting from 0. {len(found):,} of its columns have values that are not finite: {listed}. "
            "Fill them in, or leave out the rows with NaN by missing='drop' (--missing drop)"
        )
    if flawed:
        design.ignore_flaws()
    return bool(flawed)


def _pooled(ranks: Ranks, mass: Tensor, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Combine each rank's moments, as differences from one rank's mean, so that constants stay exact."""
    present = mass > 0
    (anchor,) = ranks.max(mean.masked_fill(~present, -math.inf))
    gap = (mean - anchor).masked_fill_(~present, 0)
    deviation = deviation.masked_fill(~present, 0)
    unit = binary_unit(ranks.max(torch.maximum(gap.abs(), deviation))[0])
    share = mass / ranks.sum(mass)[0]
    (offset,) = ranks.sum(gap.div_(unit) * share)
    within = (deviation / unit).square_()
    between = (gap - offset).square_()
    (variance,) = ranks.sum((within + between) * share)
    return anchor + offset * unit, variance.sqrt_() * unit
