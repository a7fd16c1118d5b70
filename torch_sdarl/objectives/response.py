"""A loss joined to the rows that it is taken over."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..design import Ranks
from ..losses import Loss
from ..losses.derivatives import cautious
from ..numerics import Array, to_host


@dataclass(frozen=True)
class Response:
    """The summed loss of this process's rows, as a function of a ``linear`` part with the rows last.

    That is (..., n), or (..., outputs, n) unless ``outputs`` is None; ``offset`` is laid out likewise.
    ``mass`` is the total weight over all ranks, and ``count`` the sample size that it stands for.
    ``counts`` is how often each row was seen, None for once; it is ``weight`` itself if that says no more.
    """

    loss: Loss
    y: Tensor
    weight: Tensor | None
    offset: Tensor | None
    outputs: int | None
    mass: float
    count: float
    ranks: Ranks
    counts: Tensor | None

    def means(self, *sums: Tensor) -> list[Array]:
        """Turn sums over this process's rows into means over all rows, on the host."""
        return [total / self.mass for total in to_host(*self.ranks.sum(*sums))]

    def predictor(self, linear: Tensor) -> Tensor:
        """Return the predictor with its offset, shaped as the loss takes it."""
        if self.offset is not None:
            linear = linear + self.offset
        return linear if self.outputs is None else linear.mT

    def total(self, linear: Tensor) -> Tensor:
        return self.loss.total(self.predictor(linear), self.y, self.weight)

    def total_and_slope(self, linear: Tensor) -> tuple[Tensor, Tensor]:
        """Return the summed loss and, by autograd, its derivative in ``linear``, which it takes over."""
        eta = self.predictor(linear).requires_grad_()
        with torch.enable_grad():
            total = self.loss.total(eta, self.y, self.weight)
            (slope,) = torch.autograd.grad(total.sum() if total.ndim else total, eta)
        return total.detach(), slope if self.outputs is None else slope.mT

    def nat(self, loss: float) -> float:
        """Return the fall from a mean ``loss`` that raises the log-likelihood of all rows by one."""
        return (2 * abs(loss) / (self.outputs or 1) if self.loss.unknown_scale else 1) / self.count

    def worth(self, linear: Tensor) -> float | None:
        """Return the effective number of rows over ``count``, by the residuals; None if those vanish.

        A column of noise gains in proportion to the squared weighted slopes, where a criterion expects the
        weighted squared slopes. For rates it expects the curvature, in which the exposure's unit cancels.
        """
        squares = torch.atleast_2d(self.total_and_slope(linear.detach())[1]).square().sum(0)
        expected = (
            self.curvature(linear)
            if self.loss.rates
            else squares / (1 if self.weight is None else self.weight)
        )
        usual, found = self.means(
            expected.sum(), (squares if self.counts is None else squares / self.counts).sum()
        )
        share = float(self.mass * usual / found / self.count)
        return share if 0 < share < math.inf else None

    def curvature(self, linear: Tensor, slope: Tensor | None = None) -> Tensor:
        """Return the second derivative in each output, (..., outputs, n); (..., 1, n) if they share it.

        Given the ``slope`` (outputs, n), it is made :func:`cautious`.
        """
        eta = self.predictor(linear)
        each = self.loss.output_curvature(eta, self.y, self.weight)
        each = each.mT if self.outputs is not None and each.ndim == linear.ndim else each.unsqueeze(-2)
        losses = None if slope is None or self.loss.quadratic else self.loss.row_losses(eta, self.y)
        return each if slope is None or losses is None else cautious(each, slope, losses, self.weight)
