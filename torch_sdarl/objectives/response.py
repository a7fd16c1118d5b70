"""A loss joined to the rows that it is taken over."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..design import Ranks
from ..losses import Loss
from ..losses.derivatives import cautious
from ..numerics import Array, to_host


@dataclass(frozen=True, eq=False)
class Response:
    """The summed loss of this process's rows, as a function of a ``linear`` part (..., outputs or 1, n).

    Attributes
    ----------
    rows : (n,) or None
        Those of X's ``all_rows`` that take part; None for all.
    offset : (n,), (outputs, n) or None
    outputs : int or None
        None if the loss takes its predictor as a vector.
    mass, count : float
        The total weight over all ranks, and the sample size that it stands for.
    on_every_rank : bool
        No rank is without a row of it.
    counts : (n,) or None
        How often each row was seen, None for once. It is ``weight`` itself if that says no more.
    """

    loss: Loss
    rows: Tensor | None
    all_rows: int
    y: Tensor
    weight: Tensor | None
    offset: Tensor | None
    outputs: int | None
    mass: float
    count: float
    ranks: Ranks
    on_every_rank: bool
    counts: Tensor | None

    def means(self, *sums: Tensor) -> list[Array]:
        """Turn sums over this process's rows into means over all rows, on the host."""
        totals = to_host(*self.ranks.sum(*sums))
        return [total / self.mass for total in totals]

    def predictor(self, linear: Tensor) -> Tensor:
        """Return the predictor with its offset, shaped as the loss takes it."""
        if self.offset is not None:
            linear = linear + self.offset
        return linear.squeeze(-2) if self.outputs is None else linear.mT

    def by_output(self, values: Tensor) -> Tensor:
        """Return values that are shaped as the predictor in the shape of the linear part."""
        return values.unsqueeze(-2) if self.outputs is None else values.mT

    def total(self, linear: Tensor) -> Tensor:
        return self.loss.total(self.predictor(linear), self.y, self.weight)

    def total_and_slope(self, linear: Tensor) -> tuple[Tensor, Tensor]:
        """Return the summed loss and, by autograd, its derivative in ``linear``."""
        eta = self.predictor(linear).detach().requires_grad_()
        with torch.enable_grad():
            total = self.loss.total(eta, self.y, self.weight)
            scalar = total.sum() if total.ndim else total
            (slope,) = torch.autograd.grad(scalar, eta)
        return total.detach(), self.by_output(slope)

    def curvature(self, linear: Tensor) -> Tensor:
        """Return the second derivative in each output, (..., outputs, n); (..., 1, n) if they share it."""
        each = self.loss.output_curvature(self.predictor(linear), self.y, self.weight)
        return each.mT if each.ndim == linear.ndim else each.unsqueeze(-2)

    def coupling(self, linear: Tensor) -> Tensor | None:
        """Return the second derivative in each pair of outputs, (..., outputs², n), if they interact."""
        blocks = self.loss.curvature(self.predictor(linear), self.y, self.weight)
        return blocks.flatten(-2).mT if blocks.ndim > linear.ndim else None

    def cautious(self, linear: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
        """Return the ``curvature``, raised where a parabola would promise a row far more than its loss."""
        if self.loss.quadratic:
            return curvature
        losses = self.loss.row_losses(self.predictor(linear), self.y)
        return curvature if losses is None else cautious(curvature, slope, losses, self.weight)

    def nat(self, loss: float) -> float:
        """Return the fall from a mean ``loss`` that raises the log-likelihood of all rows by one."""
        if not self.loss.unknown_scale:
            return 1 / self.count
        variance = 2 * abs(loss) / (self.outputs or 1)
        return variance / self.count

    def effective_share(self, linear: Tensor) -> float | None:
        """Return the effective number of rows over ``count``, by the residuals; None if those vanish.

        A column of noise gains in proportion to the squared weighted slopes, where a criterion expects the
        weighted squared slopes. For rates it expects the curvature, in which the exposure's unit cancels.
        """
        _, slope = self.total_and_slope(linear)
        squares = slope.square().sum(0)
        if self.loss.rates:
            expected = self.curvature(linear)
        else:
            expected = squares if self.weight is None else squares / self.weight
        observed = squares if self.counts is None else squares / self.counts
        usual, found = self.means(expected.sum(), observed.sum())
        share = float(self.mass * usual / found / self.count)
        return share if 0 < share < math.inf else None
