"""Classes that have an order."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..numerics import HOST
from .base import Loss
from .checks import class_positions
from .thresholds import Levels

# The work on the thresholds grows with the rows times the classes.
MOST_CLASSES = 256
# A class that a training fold lacks keeps a sliver of probability, so that held-out scores stay finite.
SLIVER = 1e-6


class OrdinalLoss(Loss):
    r"""The cumulative logit (proportional odds) model, :math:`P(y \le c) = \sigma(t_c - \eta)`.

    The loss is the negative log-likelihood. Called directly, it takes y (n,) as positions; ``fit`` takes any
    labels, in their declared or else sorted order. The thresholds take the intercept's place.

    Parameters
    ----------
    thresholds : sequence of float, optional
        The increasing :math:`t_c`, one fewer than the classes. Without them, each call uses the best ones
        for its predictor. ``fit`` always estimates them, and leaves them in ``fit.family.thresholds``.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.OrdinalLoss([-1.0, 1.0]).mean(torch.zeros(1))
    tensor([[0.2689, 0.4621, 0.2689]])
    """

    name = "ordinal"
    categorical = True
    ordered = True
    ratio = "odds ratio"
    shift_invariant = True
    rowwise = False
    thresholds: Tensor | None
    _prepared: Levels | None = None
    _n_classes = 0

    def __init__(self, thresholds: Sequence[float] | Tensor | None = None) -> None:
        super().__init__()
        fixed = None
        if thresholds is not None:
            fixed = torch.as_tensor(thresholds, dtype=torch.float64, device=HOST).detach().clone()
            finite = fixed.ndim == 1 and len(fixed) and fixed.isfinite().all()
            if not (finite and (fixed.diff() > 0).all()):
                raise ValueError(f"thresholds must be finite and increasing, but are {fixed.tolist()}")
        self.register_buffer("thresholds", fixed)

    def _levels(self, y: Tensor, weight: Tensor | None) -> Levels:
        known = self._prepared
        return known if known is not None and known.y is y and known.weight is weight else Levels(y, weight)

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return each class's lower and upper threshold."""
        if self.thresholds is None:
            raise ValueError("this OrdinalLoss has no thresholds; pass them, or use a fit's own, fit.family")
        thresholds = self.thresholds.to(like.device, torch.float64)
        lower = pad(thresholds, (1, 0), value=-torch.inf)
        upper = pad(thresholds, (0, 1), value=torch.inf)
        return lower, upper

    @staticmethod
    def _log_probability(eta: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        width = (lower - upper).expm1().neg().log()
        return (logsigmoid(upper - eta) + logsigmoid(eta - lower) + width).to(eta.dtype)

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        lower, upper = self._bounds(eta)
        return -self._log_probability(eta, lower[y], upper[y])

    def row_losses(self, eta: Tensor, y: Tensor) -> Tensor | None:
        return None if self.thresholds is None else self.pointwise(eta, y)

    def total(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if self.thresholds is not None:
            return super().total(eta, y, weight)
        # At the best thresholds the loss is flat in them, so its slope in eta need not pass through them.
        levels = self._levels(y, weight)
        wide = eta.double()
        return levels.evaluate(levels.sided(wide), levels.best(wide))[0].to(eta.dtype)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if self.thresholds is not None:
            return super().curvature(eta, y, weight)
        levels = self._levels(y, weight)
        wide = eta.double()
        return levels.curvature(wide, levels.best(wide)).to(eta.dtype)

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        if n_classes is None or n_classes > MOST_CLASSES:
            raise ValueError(
                f"y has {n_classes} classes, but the ordinal loss takes at most {MOST_CLASSES}; "
                "bin y, or use a regression loss"
            )
        self._n_classes = n_classes
        return y

    def _given(self, eta: Tensor, y: Tensor) -> Tensor:
        return class_positions(y, MOST_CLASSES if self.thresholds is None else len(self.thresholds) + 1)

    def outputs(self, y: Tensor, n_classes: int | None) -> None:
        return None

    def _with(self, thresholds: Tensor | None, prepared: Levels | None) -> Self:
        loss = copy.copy(self)
        loss._buffers = {**self._buffers, "thresholds": thresholds}
        loss._prepared = prepared
        return loss

    def adapted(self, y: Tensor, weight: Tensor | None) -> Self:
        if not (y != y[:1]).any():
            raise ValueError("y has only one class in the rows being fitted; every training fold needs two")
        return self._with(None, Levels(y, weight))

    def fitted(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Self:
        levels = self._levels(y, weight)
        found = levels.best(eta.double())
        present = levels.present
        count = max(self._n_classes, int(present[-1]) + 1)
        if len(present) < count:
            beyond = -np.log(SLIVER)
            found = torch.cat([found[:1] - beyond, found, found[-1:] + beyond])
            cuts = torch.arange(count - 1, device=y.device)
            found = found[torch.searchsorted(present, cuts, right=True)] + SLIVER * cuts.double()
        return self._with(found, None)

    def mean(self, eta: Tensor) -> Tensor:
        finite = eta.nan_to_num(torch.nan).unsqueeze(-1)
        return self._log_probability(finite, *self._bounds(eta)).exp()

    def settings(self) -> dict[str, Any]:
        return {} if self.thresholds is None else {"thresholds": self.thresholds.tolist()}

    def extra_repr(self) -> str:
        return (
            "" if self.thresholds is None else f"thresholds={[round(t, 4) for t in self.thresholds.tolist()]}"
        )
