"""Amounts that are often exactly zero."""

from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor

from ..design import Ranks
from .base import Loss
from .checks import require_positive_row


class TweedieLoss(Loss):
    r"""Tweedie regression with the log link, for sums of a random number of positive amounts, such as claims.

    The mean is :math:`\mu = e^\eta`, and the variance is proportional to :math:`\mu^p`. y (n,) is zero or
    positive, in any unit. A row's loss is half its deviance,

    .. math:: \frac{\mu^{2-p} - y^{2-p}}{2-p} - y \frac{\mu^{1-p} - y^{1-p}}{1-p}.

    Parameters
    ----------
    power : float
        :math:`p`, strictly between 1, which is the Poisson loss, and 2, which is the gamma loss.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.TweedieLoss(power=1.5)(torch.zeros(2), torch.tensor([0.0, 9.0]))
    tensor(5.)
    """

    name = "tweedie"
    non_negative = True
    multi_output = False
    unknown_scale = True
    exact_zeros = True
    ratio = "mean ratio"

    def __init__(self, power: float = 1.5) -> None:
        super().__init__()
        if not (isinstance(power, Real) and 1 < float(power) < 2):
            raise ValueError(
                f"power must be a number strictly between 1 and 2, but is {power!r}; "
                "1 is loss='poisson', and 2 is loss='gamma'"
            )
        self.power: float = float(power)

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        rising = 2 - self.power
        falling = 1 - self.power
        zero = y == 0
        size = y.masked_fill(zero, 1)
        # In log(mean / y), nothing large cancels, even for a power near either end.
        ratio = (eta - size.log()).masked_fill(zero, 0)
        above = (rising * ratio).expm1() / rising
        below = (falling * ratio).expm1() / falling
        of_positive = size**rising * (above - below)
        of_zero = (rising * eta).exp() / rising
        return torch.where(zero, of_zero, of_positive)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        rising = 2 - self.power
        falling = 1 - self.power
        above = rising * (rising * eta).exp()
        below = falling * (falling * eta + y.log()).exp()
        return above - below if weight is None else (above - below) * weight

    def across(self, ranks: Ranks, y: Tensor, weight: Tensor | None) -> Self:
        require_positive_row(y, ranks, self.name)
        return self

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def settings(self) -> dict[str, Any]:
        return {"power": self.power}

    def extra_repr(self) -> str:
        return f"power={self.power}"
