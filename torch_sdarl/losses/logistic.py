"""Binary logistic regression."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from .base import Loss
from .checks import refuse_rows, require_vector


def logistic_variance(eta: Tensor) -> Tensor:
    """Return the sigmoid's derivative, from the smaller probability so that both tails keep their digits."""
    tail = eta.detach().abs().neg_().sigmoid_()
    return tail.addcmul_(tail, tail, value=-1)


class LogisticLoss(Loss):
    r"""Logistic regression, :math:`\log(1 + e^\eta) - y \eta` a row for y in {0, 1}.

    Called directly, it takes y (n,) as 0/1, -1/+1 or booleans. ``fit`` takes any two labels, and the
    predictor is the log odds of the one that sorts last. It also takes proportions, weighted by their trials.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.LogisticLoss()(torch.zeros(2), torch.tensor([-1, 1]))
    tensor(0.6931)
    """

    name = "logistic"
    categorical = True
    ratio = "odds ratio"
    _shares = False

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        if self._shares:
            return y * softplus(-eta, threshold=40) + (1 - y) * softplus(eta, threshold=40)
        # Written in the margin, the loss keeps its relative precision on well-classified rows.
        return softplus(eta * torch.rsub(y, 1, alpha=2), threshold=40)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        variance = logistic_variance(eta)
        return variance if weight is None else variance.mul_(weight)

    def takes_shares(self, y: np.ndarray) -> bool:
        return (
            y.dtype.kind == "f"
            and y.ndim == 1
            and not ((y < 0) | (y > 1)).any()
            and len(np.unique(y[y == y])) > 2
        )

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        self._shares = n_classes is None
        if n_classes not in (2, None):
            raise ValueError(
                f"y has {n_classes} classes, but the logistic loss takes two; use loss='multinomial'"
            )
        return y.double()

    def outputs(self, y: Tensor, n_classes: int | None) -> None:
        return None

    def _given(self, eta: Tensor, y: Tensor) -> Tensor:
        require_vector(y, self.name)
        y = y.to(torch.promote_types(eta.dtype, torch.float32))
        if self._shares:
            return y
        negative = -(y == -1).any().to(y.dtype)
        refuse_rows((y != 1) & (y != negative), y, "an unknown label", "give 0/1, -1/+1 or booleans")
        return y.clamp(min=0)

    def mean(self, eta: Tensor) -> Tensor:
        return torch.stack([-eta, eta], -1).sigmoid()

    def log_probabilities(self, eta: Tensor) -> Tensor:
        if type(self).mean is not LogisticLoss.mean:
            return super().log_probabilities(eta)
        return logsigmoid(torch.stack([-eta, eta], -1))
