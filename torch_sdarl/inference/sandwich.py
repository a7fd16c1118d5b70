"""The sandwich estimate of a fit's errors, and what a small sample adds to them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..losses.derivatives import Derivatives
from ..numerics import Array, add_up, to_device, to_host
from ..objectives.response import Response

# The step of central differences, in standard deviations of a column.
NUDGE = 1e-5
# A direction is flat if it bends by less than this share of what the null model does.
FLAT = 1e-7
# A row or a group with this leverage fits itself, and so says nothing about the noise.
ALONE = 0.99


class Errors(NamedTuple):
    """For each coefficient: the plain sandwich error, and the scale and the freedom of its t statistic.

    The data do not determine those that are ``lost``, and their entries mean nothing.
    """

    plain: Array
    scale: Array
    freedom: Array
    lost: Array


def _derivatives(response: Response, columns: Tensor, linear: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's scores (columns, n), the summed Hessian, and each row's curvature."""
    loss, y, weight = response.loss, response.y, response.weight
    if loss.rowwise:
        at = Derivatives(response.total, linear)
        (curvature,) = at.along(linear.new_ones(()))
        return columns * at.slope, (columns * curvature) @ columns.T, curvature
    scores, bends = [], []
    for column in columns:
        ends = linear + NUDGE * column, linear - NUDGE * column
        above, below = (loss.contributions(response.predictor(end), y, weight) for end in ends)
        if above is None or below is None:
            raise ValueError(f"the {loss.name} loss is not a sum over rows, so it has no sandwich errors")
        scores.append(above - below)
        bends.append(columns @ torch.sub(*(response.total_and_slope(end)[1][0] for end in ends)))
    hessian = torch.stack(bends) / (2 * NUDGE)
    return torch.stack(scores) / (2 * NUDGE), (hessian + hessian.T) / 2, response.curvature(linear)[0]


def _inverse(response: Response, hessian: Tensor, bend: float) -> tuple[Tensor, Array]:
    """Invert a Hessian summed over the ranks; also return the coefficients that it leaves undetermined."""
    (summed,) = to_host(*response.ranks.sum(hessian))
    values, vectors = (each.numpy() for each in torch.linalg.eigh(torch.from_numpy(np.nan_to_num(summed))))
    flat = values <= FLAT * bend * response.mass
    inverse = np.einsum("ik,jk->ij", vectors[:, ~flat] / values[~flat], vectors[:, ~flat])
    return to_device(inverse, hessian.device), np.square(vectors[:, flat]).sum(1) > 1e-6


def sandwich(
    response: Response, columns: Tensor, linear: Tensor, units: Tensor | None, bend: float
) -> Errors:
    """Return the errors of the coefficients of standardised ``columns`` (q, n) at their best ``linear``.

    Rows with the same number in ``units`` form a sampling unit, and may depend on each other. ``bend`` is the
    null model's curvature. The plain error is White's (HC0). It is too small where rows have leverage, so the
    scale divides each squared score by one minus that (HC2), and the freedom is the effective number of rows
    behind it.
    """
    ranks, counts = response.ranks, 1 if response.counts is None or units is not None else response.counts
    scores, hessian, curvature = _derivatives(response, columns, linear)
    inverse, flat = _inverse(response, hessian, bend)
    # Rows that the loss ties together get the leverage of separate rows, with an intercept for the baseline.
    separate, spanned = columns, inverse
    if not response.loss.rowwise:
        separate = torch.cat([columns, columns.new_ones(1, len(curvature))])
        spanned = _inverse(response, (separate * curvature) @ separate.T, bend)[0]
    n_units = 0 if units is None else len(units.unique())
    pulls, weight = spanned @ separate, 1 if response.weight is None else response.weight

    def by_unit(terms: Tensor) -> Tensor:
        return terms if units is None else add_up(terms, units, n_units)

    def absorbed(pull: Tensor) -> Tensor:
        """Return the share of each unit's noise, along one coefficient's pull, that the fit takes up."""
        moments = by_unit(separate * (pull * curvature))
        return ((spanned @ moments * moments).sum(0) / by_unit(pull.square() * curvature)).nan_to_num(0)

    if units is None:
        leverage = (pulls * separate).sum(0) * curvature / counts
    else:
        leverage = torch.stack([absorbed(pull) for pull in pulls[: len(columns)]])
    squares = by_unit(inverse @ scores).square() / counts
    # What each sampling unit would add to each variance if the model were right, and its rows erred together.
    shares = by_unit(pulls[: len(columns)].abs() * (curvature * weight / counts).sqrt()).square()
    terms = (
        squares,
        squares / (1 - leverage.clamp(max=ALONE)),
        shares,
        shares.square() / counts,
        shares * (leverage >= ALONE),
    )
    plain, corrected, total, spread, unchecked = to_host(*ranks.sum(*(each.sum(1) for each in terms)))
    lost = flat | ~(unchecked < 0.01 * total)
    freedom = np.where(lost, 1, np.maximum(total * total / spread - 1, 1))
    return Errors(np.sqrt(plain), np.sqrt(corrected), freedom, lost)
