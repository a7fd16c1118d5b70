"""Regression that outliers do not drag along."""

import math
from numbers import Real
from typing import Any

from torch import Tensor
from torch.nn.functional import huber_loss

from .base import Loss


class HuberLoss(Loss):
    r"""Huber regression: :math:`r^2 / 2` for :math:`|r| \le \delta`, else :math:`\delta (|r| - \delta / 2)`.

    The residual is :math:`r = \eta - y`. y is (n,), or (n, outputs), which are summed.

    Parameters
    ----------
    delta : float
        Where the loss turns linear, in y's own units, as in ``nn.HuberLoss``.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.HuberLoss(delta=2.0)(torch.zeros(2), torch.tensor([1.0, 10.0]))
    tensor(9.2500)
    """

    name = "huber"
    unbounded = False
    unknown_scale = True

    def __init__(self, delta: float = 1.0) -> None:
        super().__init__()
        if not (isinstance(delta, Real) and 0 < float(delta) < math.inf):
            raise ValueError(f"delta must be a finite number above 0, but is {delta!r}")
        self.delta: float = float(delta)

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        losses = huber_loss(eta, y.expand_as(eta), reduction="none", delta=self.delta)
        return losses if y.ndim == 1 else losses.sum(-1)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        # The weights of iteratively reweighted least squares: the second derivative can be zero on all rows.
        shares = self.delta / (eta - y).abs().clamp(min=self.delta)
        shares = shares if y.ndim == 1 else shares.mean(-1)
        return shares if weight is None else shares * weight

    def settings(self) -> dict[str, Any]:
        return {"delta": self.delta}

    def extra_repr(self) -> str:
        return f"delta={self.delta}"
