"""Positive amounts whose spread grows with their mean."""

from torch import Tensor

from .base import Loss
from .checks import refuse_rows


class GammaLoss(Loss):
    r"""Gamma regression with the log link: half the deviance, :math:`y / \mu - 1 - \log(y / \mu)` a row.

    The mean is :math:`\mu = e^\eta`. y (n,) is positive.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.GammaLoss()(torch.zeros(2), torch.tensor([0.5, 2.0]))
    tensor(0.2500)
    """

    name = "gamma"
    non_negative = True
    multi_output = False
    unbounded = False
    unknown_scale = True
    ratio = "mean ratio"

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        ratio = y.log() - eta
        return ratio.expm1() - ratio

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        ratio = (y.log() - eta).exp()
        return ratio if weight is None else ratio * weight

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        remedy = "the gamma loss takes positive values; loss='poisson' allows zeros"
        refuse_rows(y <= 0, y, "a non-positive value", remedy)
        return super().target(y, n_classes)

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()
