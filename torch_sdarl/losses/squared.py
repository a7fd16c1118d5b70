"""Least squares."""

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from .base import Loss


class SquaredLoss(Loss):
    r"""Least squares, :math:`(\eta - y)^2 / 2` a row. y is (n,), or (n, outputs), which are summed.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.SquaredLoss()(torch.tensor([1.0, 2.0]), torch.tensor([1.0, 4.0]))
    tensor(1.)
    """

    name = "squared"
    quadratic = True
    unbounded = False
    unknown_scale = True

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        halves = 0.5 * (eta - y).square()
        return halves if y.ndim == 1 else halves.sum(-1)

    def total(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        # The fused operator halves autograd's work; a subclass may have changed the formula.
        if weight is None and eta.ndim == y.ndim and type(self) is SquaredLoss:
            return 0.5 * mse_loss(eta, y, reduction="sum")
        return super().total(eta, y, weight)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        ones = torch.ones_like(eta if y.ndim == 1 else eta[..., 0])
        return ones if weight is None else ones.mul_(weight)
