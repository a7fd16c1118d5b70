"""Logistic regression for several classes."""

import torch
from torch import Tensor

from .base import Loss


class MultinomialLoss(Loss):
    r"""Softmax regression, :math:`\log \sum_c e^{\eta_c} - \eta_y` a row.

    The predictor is (n, classes). Called directly, it takes y (n,) as positions; ``fit`` takes any labels.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.MultinomialLoss()(torch.zeros(2, 3), torch.tensor([0, 2]))
    tensor(1.0986)
    """

    name = "multinomial"
    categorical = True
    relative = True

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        # With the rows last, the softmax is vectorised over them and not over a few classes.
        chosen = y.expand(*eta.shape[:-2], 1, -1)
        return -eta.mT.log_softmax(-2).gather(-2, chosen).squeeze(-2)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        classes = eta.shape[-1]
        p = eta.detach().mT.softmax(-2)
        weighted = p if weight is None else p * weight
        blocks = weighted.neg().unsqueeze(-2) * p.unsqueeze(-3)
        # Each row of a block sums to zero, which gives p (1 - p) without cancellation.
        diagonal = blocks.diagonal(0, -3, -2).zero_()
        variances = blocks.sum(-2).neg_()
        diagonal.copy_(variances.mT)
        # The loss is flat along a common shift of the scores, and its slope never points that way. Giving
        # that direction the mean curvature of the others changes no step and makes the Hessian regular.
        common = variances.sum(-2) / (classes * (classes - 1))
        blocks += common[..., None, None, :]
        return torch.movedim(blocks, -1, -3)

    def output_curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        classes = eta.shape[-1]
        p = eta.detach().mT.softmax(-2)
        # A move that sums to zero over the classes bends the loss by this much more than the diagonal says.
        variance = (1 - p).clamp_min_(1e-16).mul_(p).mul_(classes / (classes - 1))
        return (variance if weight is None else variance.mul_(weight)).mT

    def outputs(self, y: Tensor, n_classes: int | None) -> int | None:
        return n_classes

    def mean(self, eta: Tensor) -> Tensor:
        return eta.softmax(-1)

    def log_probabilities(self, eta: Tensor) -> Tensor:
        if type(self).mean is not MultinomialLoss.mean:
            return super().log_probabilities(eta)
        return eta.log_softmax(-1)
