"""Binary logistic regression."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .base import Loss


class LogisticLoss(Loss):
    name = "logistic"
    categorical = True

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        # Written in the margin, the loss keeps its relative precision on well-classified rows.
        return softplus(eta * torch.rsub(y, 1, alpha=2), threshold=40)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        tail = eta.abs().neg_().sigmoid_()
        variance = torch.addcmul(tail, tail, tail, value=-1)
        return variance if weight is None else variance * weight

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        if n_classes != 2:
            raise ValueError(f"y has {n_classes} classes, but the logistic loss takes two; use loss='multinomial'")
        return y.double()

    def mean(self, eta: Tensor) -> Tensor:
        return torch.stack([torch.sigmoid(-eta), torch.sigmoid(eta)], -1)
