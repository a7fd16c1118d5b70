"""Least squares."""

import torch
from torch import Tensor

from .base import Loss


class SquaredLoss(Loss):
    name = "squared"
    quadratic = True
    unbounded = False
    unknown_scale = True

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        halves = 0.5 * (eta - y).square()
        return halves if y.ndim == 1 else halves.sum(-1)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        ones = torch.ones_like(eta if y.ndim == 1 else eta[..., 0])
        return ones if weight is None else ones * weight
