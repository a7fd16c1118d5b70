"""A loss joined to the rows that it is taken over."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..design import Ranks
from ..losses import Loss
from ..numerics import Array, to_host


@dataclass(frozen=True)
class Response:
    """The summed loss of this process's rows, as a function of a ``linear`` part with the rows last.

    That is (..., n), or (..., outputs, n) unless ``outputs`` is None; ``offset`` is laid out likewise.
    ``mass`` is the total weight over all ranks, and ``count`` the sample size that it stands for.
    """

    loss: Loss
    y: Tensor
    weight: Tensor | None
    offset: Tensor | None
    outputs: int | None
    mass: float
    count: float
    ranks: Ranks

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

    def curvature(self, linear: Tensor, shared: bool) -> Tensor:
        """Return (..., n), or (..., n, outputs, outputs) if the outputs interact and ``shared`` is False."""
        curvature = self.loss.curvature(self.predictor(linear), self.y, self.weight)
        if shared and curvature.ndim > linear.ndim:
            return curvature.diagonal(0, -2, -1).mean(-1)
        return curvature
