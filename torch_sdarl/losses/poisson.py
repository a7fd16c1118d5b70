"""Counts."""

import torch
from torch import Tensor

from .base import Loss


class PoissonLoss(Loss):
    r"""Poisson regression with the log link: half the deviance, :math:`\mu - y - y \log(\mu / y)` a row.

    The mean is :math:`\mu = e^\eta`. y (n,) holds counts or rates, none negative.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.PoissonLoss()(torch.zeros(2), torch.tensor([0, 1]))
    tensor(0.5000)
    """

    name = "poisson"
    non_negative = True
    multi_output = False
    rates = True
    ratio = "rate ratio"

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        # In log(mean / y), large counts do not cancel, and an overflow is not subtracted from another.
        zero = y < 1e-100 if y.dtype == torch.float64 else y < 1e-20
        size = y.masked_fill(zero, 1)
        ratio = eta - size.log()
        return size * (ratio.expm1() - ratio.masked_fill(zero, -1))

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        return eta.exp() if weight is None else eta.exp() * weight

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()
