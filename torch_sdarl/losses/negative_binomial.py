"""Counts that scatter more than Poisson's law allows."""

import copy
import math
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor

from ..design import Ranks
from .base import Loss
from .checks import require_positive_row
from .dispersion import TINY, Counts, half_deviance, normaliser, second_derivative


class NegativeBinomialLoss(Loss):
    r"""Negative binomial (NB2) regression with the log link, for overdispersed counts.

    The mean is :math:`\mu = e^\eta`, and the variance :math:`\mu + \alpha \mu^2`. y (n,) holds counts, none
    negative. A row's loss is its negative log-likelihood, measured from the same zero as the Poisson loss,

    .. math:: \log \mathrm{Poisson}(y \mid y) - \log \mathrm{NB}(y \mid \mu, \alpha).

    So it is never negative, equals the Poisson loss at :math:`\alpha = 0`, and compares across dispersions.

    Parameters
    ----------
    dispersion : float, optional
        :math:`\alpha`, at least 0. Without it, each call uses the one of greatest likelihood for its
        predictor, and ``fit`` leaves its estimate in ``fit.family.dispersion``.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.NegativeBinomialLoss(dispersion=1.0)(torch.zeros(2), torch.tensor([0, 1]))
    tensor(0.5397)
    """

    name = "negative_binomial"
    non_negative = True
    multi_output = False
    ratio = "rate ratio"
    _prepared: Counts | None = None

    def __init__(self, dispersion: float | None = None) -> None:
        super().__init__()
        valid = isinstance(dispersion, Real) and 0 <= float(dispersion) < math.inf
        if not (valid or dispersion is None):
            raise ValueError(
                "dispersion must be a finite number of at least 0, or None to estimate it, "
                f"but is {dispersion!r}"
            )
        self._hold(None if dispersion is None else float(dispersion))

    def _hold(self, dispersion: float | None) -> None:
        self.dispersion = dispersion
        self.profiled = dispersion is None
        self.rowwise = not self.profiled

    def _counts(self, y: Tensor, weight: Tensor | None) -> Counts:
        known = self._prepared
        if known is not None and known.y is y and known.weight is weight:
            return known
        return Counts(y, weight, Ranks())

    def _dispersion_at(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """Return the given dispersion, or else the best for each predictor, as a positive float64."""
        if self.dispersion is None:
            return self._counts(y, weight).best(eta.double())
        return eta.new_full((1,), max(self.dispersion, TINY), dtype=torch.float64)

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        if self.profiled:
            raise ValueError("this loss has no dispersion; pass one, or use a fit's own, fit.family")
        dispersion = self._dispersion_at(eta, y, None)
        counts = y.double()
        losses = half_deviance(eta.double(), counts, dispersion) + normaliser(counts, dispersion)
        return losses.to(eta.dtype)

    def row_losses(self, eta: Tensor, y: Tensor) -> Tensor | None:
        return None if self.profiled else self.pointwise(eta, y)

    def total(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if not self.profiled:
            return super().total(eta, y, weight)
        # At the best dispersion the loss is flat in it, so its slope in eta need not pass through it.
        counts = self._counts(y, weight)
        wide = eta.double()
        return counts.total(wide, counts.best(wide)).to(eta.dtype)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        dispersion = self._dispersion_at(eta, y, weight)
        second = second_derivative(eta.double(), y.double(), dispersion).to(eta.dtype)
        return second if weight is None else second * weight

    def across(self, ranks: Ranks, y: Tensor, weight: Tensor | None) -> Self:
        require_positive_row(y, ranks, self.name)
        if not self.profiled:
            return self
        loss = copy.copy(self)
        loss._prepared = Counts(y, weight, ranks)
        return loss

    def fitted(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Self:
        if not self.profiled:
            return self
        dispersion = float(self._dispersion_at(eta, y, weight))
        loss = copy.copy(self)
        loss._prepared = None
        loss._hold(dispersion if dispersion > TINY else 0.0)
        return loss

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def settings(self) -> dict[str, Any]:
        return {} if self.profiled else {"dispersion": self.dispersion}

    def extra_repr(self) -> str:
        return "" if self.profiled else f"dispersion={self.dispersion:.6g}"
