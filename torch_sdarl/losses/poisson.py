"""Counts."""

import torch
from torch import Tensor

from .base import Loss
from .checks import refuse_rows, require_vector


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

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        require_vector(y, self.name)
        refuse_rows(y < 0, y, "a negative count", "the poisson loss takes values of at least 0")
        return y

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()
