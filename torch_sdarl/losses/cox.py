"""Survival times, some of them censored."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..numerics import HOST
from .base import Loss
from .checks import refuse_rows
from .risk_sets import RiskSets

# What the two columns are usually called.
TIMES = ("time", "duration", "futime")
EVENTS = ("status", "event", "fustat")
# Beyond this predictor, a risk leaves the range of float64.
FARTHEST = 700


def survival_order(names: Sequence[str]) -> list[int] | None:
    """Return the places of the time and the event among two columns that are named so, or None."""
    folded = [name.strip().lower() for name in names]
    if len(names) != 2:
        return None
    for time, event in ((0, 1), (1, 0)):
        if folded[time] in TIMES and folded[event] in EVENTS:
            return [time, event]
    return None


class CoxLoss(Loss):
    r"""Cox's proportional hazards: half the deviance of the partial likelihood.

    y is (n, 2): the time, and 1 for an event or 0 for censoring (or 2 and 1, as in R). With Breslow's ties
    each event i, one of :math:`d_i` at its time, adds :math:`\log \sum_{t_j \ge t_i} e^{\eta_j} - \eta_i -
    \log d_i`; the mean is over all n rows. There is no intercept, and the prediction is the relative risk
    :math:`e^{\eta - \text{centre}}`.

    Parameters
    ----------
    ties : "breslow" or "efron"
        Efron's rule is more accurate where many events share a time.
    centre : float
        ``fit`` sets it to the mean predictor where the risks would otherwise overflow or vanish.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.CoxLoss()(torch.zeros(2), torch.tensor([[3.0, 1.0], [5.0, 0.0]]))
    tensor(0.3466)
    """

    name = "cox"
    shift_invariant = True
    rowwise = False
    partial = True
    ratio = "hazard ratio"
    ties, centre = "breslow", 0.0  # For a subclass, or an old pickle, that sets neither.
    _prepared: RiskSets | None = None

    def __init__(self, ties: str = "breslow", centre: float = 0.0) -> None:
        super().__init__()
        if ties not in ("breslow", "efron"):
            raise ValueError(f"ties must be 'breslow' or 'efron', but is {ties!r}")
        self.ties = ties
        self.centre = float(centre)

    def _risk_sets(self, y: Tensor, weight: Tensor | None) -> RiskSets:
        known = self._prepared
        if known is not None and known.y is y and known.weight is weight:
            return known
        return RiskSets(y, weight, self.ties == "efron")

    def total(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        sets = self._risk_sets(y, weight)
        return sets.deviance(eta.to(HOST)).to(eta)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        # Each row's expected number of events, as in the Poisson model whose profile this likelihood is.
        sets = self._risk_sets(y, weight)
        with torch.enable_grad():
            at = eta.detach().to(HOST).requires_grad_()
            total = (sets.log_risks(at) @ sets.term_mass).sum()
            (expected,) = torch.autograd.grad(total, at)
        return expected.clamp_min_(0).to(eta)

    def contributions(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        # The rows of that Poisson model; their derivatives are Lin and Wei's score residuals.
        surprises = self._risk_sets(y, weight).surprises(eta.to(HOST))
        return self.curvature(eta, y, weight) + surprises.to(eta)

    def from_columns(self, columns: list[tuple[str, np.ndarray]]) -> np.ndarray:
        arrays = [
            column / np.timedelta64(1, "D") if column.dtype.kind == "m" else column for _, column in columns
        ]
        kinds = "".join(column.dtype.kind for _, column in columns)
        # scikit-survival puts the event first.
        event_first = kinds[:1] == "b" and kinds != "bb"
        time_last = kinds[1:] == "m" and kinds != "mm"
        swapped = len(kinds) == 2 and (event_first or time_last)
        by_kind = [1, 0] if swapped else range(len(arrays))
        order = survival_order([name for name, _ in columns]) or by_kind
        return np.column_stack([arrays[place] for place in order])

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        y = self._coded(y)
        remedy = "times start at zero, so this may stand for a missing value"
        refuse_rows(y[:, 0] < 0, y[:, 0], "a negative time", remedy)
        return y

    def _coded(self, y: Tensor) -> Tensor:
        if y.shape[1:] != (2,):
            raise ValueError(f"y has shape {tuple(y.shape)}, but the cox loss takes (n, 2): time, event")
        time, event = y.T
        if (event == 2).any() and ((event == 1) | (event == 2)).all():
            return torch.stack([time, event - 1], 1)
        remedy = "y's columns are the time, then 1 for an event or 0 for censoring (or 2 and 1, as in R)"
        refuse_rows((event != 0) & (event != 1), event, "an unknown event code", remedy)
        return y

    def stratified(self, y: Tensor, strata: Tensor) -> Tensor:
        return torch.column_stack([y, strata.to(y)])

    def _given(self, eta: Tensor, y: Tensor) -> Tensor:
        # Rounded to the predictor's precision, distinct times could tie.
        return self._coded(y)

    def outputs(self, y: Tensor, n_classes: int | None) -> None:
        return None

    def adapted(self, y: Tensor, weight: Tensor | None) -> Self:
        if not y[:, 1].any():
            raise ValueError(
                f"y has no events: all {len(y)} rows being fitted are censored; "
                "the cox loss needs a 1 in y's second column, in every training fold"
            )
        loss = copy.copy(self)
        loss._prepared = RiskSets(y, weight, self.ties == "efron")
        return loss

    def fitted(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Self:
        loss = copy.copy(self)
        loss._prepared = None
        loss.centre = float(eta.mean()) if eta.abs().max() > FARTHEST else 0.0
        return loss

    def mean(self, eta: Tensor) -> Tensor:
        return (eta - self.centre).exp()

    def settings(self) -> dict[str, Any]:
        return {
            key: getattr(self, key)
            for key in ("ties", "centre")
            if getattr(self, key) != getattr(CoxLoss, key)
        }

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r}" for key, value in self.settings().items())
