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


class Sandwich:
    """The errors of the coefficients of standardised ``columns`` (q, n) at their best predictor ``linear``.

    The plain error is White's (HC0). It is too small where rows have leverage, so the scale divides each
    squared score by one minus that (HC2), and the freedom is the effective number of rows behind it.

    Parameters
    ----------
    clusters : (n,) or None
        Rows with the same label may depend on each other. By default no two observations do.
    stratified : bool
        The loss compares rows only within strata.
    null_curvature : float
    contrasts : (q, q)
        The errors are those of this matrix times the coefficients.
    """

    def __init__(
        self,
        response: Response,
        columns: Tensor,
        linear: Tensor,
        clusters: Array | None,
        stratified: bool,
        null_curvature: float,
        contrasts: Array,
    ) -> None:
        self.response = response
        self.clusters = None
        if clusters is not None:
            labels, numbers = np.unique(clusters, return_inverse=True)
            self.clusters = to_device(numbers, columns.device)
            self.n_clusters = len(labels)
        self.stratified = stratified
        self.null_curvature = null_curvature
        self.scores, hessian, self.curvature = _derivatives(response, columns, linear)
        inverse, flat_directions = self._inverted(hessian)
        # The errors' fourth powers stay in range if each contrast has a size of one.
        self.sizes = np.abs(contrasts).max(1)
        contrasts = contrasts / self.sizes[:, None]
        self.contrasts = to_device(contrasts, columns.device)
        self.inverse = self.contrasts @ inverse
        self.flat = np.square(contrasts @ flat_directions).sum(1) > 1e-6
        self.columns = columns
        self.row_inverse = inverse
        if not response.loss.rowwise:
            # Rows that the loss ties together get the leverage of separate rows, with an intercept.
            ones = columns.new_ones(1, len(self.curvature))
            self.columns = torch.cat([columns, ones])
            self.row_inverse, _ = self._inverted((self.columns * self.curvature) @ self.columns.T)

    def errors(self) -> Errors:
        response = self.response
        # The repeats of a row are separate observations, unless they share a cluster.
        counts = 1 if response.counts is None or self.clusters is not None else response.counts
        weight = 1 if response.weight is None else response.weight
        all_pulls = self.row_inverse @ self.columns
        pulls = self.contrasts @ all_pulls[: len(self.inverse)]
        if self.clusters is None:
            leverage = (all_pulls * self.columns).sum(0) * self.curvature / counts
        else:
            leverage = torch.stack([self._absorbed(pull) for pull in pulls])
        squares = self._by_unit(self.inverse @ self.scores).square() / counts
        # What each unit would add to each variance if the model were right, and its rows erred together.
        row_noise = (self.curvature * weight / counts).sqrt()
        shares = self._by_unit(pulls.abs() * row_noise).square()
        terms = (
            squares,
            squares / (1 - leverage.clamp(max=ALONE)),
            shares,
            shares.square() / counts,
            shares * (leverage >= ALONE),
        )
        sums = response.ranks.sum(*(each.sum(1) for each in terms))
        plain, corrected, total, spread, unchecked = to_host(*sums)
        if self.stratified:
            # In a small stratum the rows' scores go together, and their squares add up to far too little.
            corrected = np.maximum(corrected, self._model_variance())
        lost = self.flat | ~(unchecked < 0.01 * total)
        freedom = np.where(lost, 1, np.maximum(total * total / spread - 1, 1))
        return Errors(np.sqrt(plain) * self.sizes, np.sqrt(corrected) * self.sizes, freedom, lost)

    def _inverted(self, hessian: Tensor) -> tuple[Tensor, Array]:
        """Invert a Hessian summed over the ranks; also return its flat directions, as columns."""
        (summed,) = to_host(*self.response.ranks.sum(hessian))
        decomposition = torch.linalg.eigh(torch.from_numpy(np.nan_to_num(summed)))
        values, vectors = (each.numpy() for each in decomposition)
        flat = values <= FLAT * self.null_curvature * self.response.mass
        bent = vectors[:, ~flat]
        inverse = np.einsum("ik,jk->ij", bent / values[~flat], bent)
        return to_device(inverse, hessian.device), vectors[:, flat]

    def _by_unit(self, terms: Tensor) -> Tensor:
        return terms if self.clusters is None else add_up(terms, self.clusters, self.n_clusters)

    def _absorbed(self, pull: Tensor) -> Tensor:
        """Return the share of each unit's noise, along one coefficient's pull, that the fit takes up."""
        moments = self._by_unit(self.columns * (pull * self.curvature))
        taken = (self.row_inverse @ moments * moments).sum(0)
        return (taken / self._by_unit(pull.square() * self.curvature)).nan_to_num(0)

    def _model_variance(self) -> Array:
        """Return each coefficient's variance if the model is right. Weights that are not counts add to it."""
        response = self.response
        noise = self.curvature if response.weight is None else self.curvature * response.weight
        if response.counts is not None:
            noise = noise / response.counts
        by_contrast = (self.inverse * self.contrasts).sum(1)
        (variance,) = to_host(by_contrast * noise.sum() / self.curvature.sum())
        return variance


def _derivatives(response: Response, columns: Tensor, linear: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's scores (columns, n), the summed Hessian, and each row's curvature."""
    if response.loss.rowwise:
        at = Derivatives(response.total, linear)
        (curvature,) = at.along(linear.new_ones(()))
        return columns * at.slope, (columns * curvature) @ columns.T, curvature
    scores = []
    bends = []
    for column in columns:
        terms_above, slope_above = _terms_and_slope(response, linear + NUDGE * column)
        terms_below, slope_below = _terms_and_slope(response, linear - NUDGE * column)
        scores.append(terms_above - terms_below)
        bends.append(columns @ (slope_above - slope_below))
    hessian = torch.stack(bends) / (2 * NUDGE)
    symmetric = (hessian + hessian.T) / 2
    curvature = response.curvature(linear)[0]
    return torch.stack(scores) / (2 * NUDGE), symmetric, curvature


def _terms_and_slope(response: Response, linear: Tensor) -> tuple[Tensor, Tensor]:
    loss = response.loss
    terms = loss.contributions(response.predictor(linear), response.y, response.weight)
    if terms is None:
        raise ValueError(f"the {loss.name} loss is not a sum over rows, so it has no sandwich errors")
    _, slope = response.total_and_slope(linear)
    return terms, slope[0]
