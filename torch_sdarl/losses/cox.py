"""Survival times, some of them censored."""

import copy
from typing import Self

import torch
from torch import Tensor

from .base import Loss
from .checks import refuse_rows


class RiskSets:
    """The rows from the latest time to the earliest, so that those at risk at any time come first."""

    def __init__(self, y: Tensor, weight: Tensor | None, dtype: torch.dtype) -> None:
        self.y, self.weight = y, weight
        times, self.order = torch.sort(y[:, 0], descending=True, stable=True)
        self.inverse = self.order.argsort()
        self.log_weight = None if weight is None else weight[self.order].log()
        events = y[self.order, 1].to(dtype)
        events = events if weight is None else events * weight[self.order]
        _, tie, counts = times.unique_consecutive(return_inverse=True, return_counts=True)
        # The rows with an event, each one's weight, and the last row that is at risk with it.
        self.died = events.nonzero()[:, 0]
        self.events = events[self.died]
        self.last = (counts.cumsum(0) - 1)[tie[self.died]]
        tied = torch.segment_reduce(events, "sum", lengths=counts) if len(y) else events
        self.log_tied = tied[tie[self.died]].log()
        # The first event at whose time each row is at risk; one past the end if there is none.
        self.first = torch.searchsorted(self.last, torch.arange(len(y), device=y.device))

    def log_risks(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sorted predictor, that plus the log weight, and the log of each event's total risk."""
        eta = eta.index_select(-1, self.order)
        own = eta if self.log_weight is None else eta + self.log_weight
        return eta, own, own.logcumsumexp(-1).index_select(-1, self.last)


class CoxLoss(Loss):
    r"""Cox's proportional hazards: half the deviance of the partial likelihood, with Breslow's ties.

    y is (n, 2): the time, and 1 for an event or 0 for censoring. Each event i, one of :math:`d_i` at its
    time, adds :math:`\log \sum_{t_j \ge t_i} e^{\eta_j} - \eta_i - \log d_i`; the mean is over all n rows.
    There is no intercept, and the prediction is the relative risk :math:`e^\eta`.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> ts.CoxLoss()(torch.zeros(2), torch.tensor([[3.0, 1.0], [5.0, 0.0]]))
    tensor(0.3466)
    """

    name = "cox"
    shift_invariant = True
    rowwise = False
    _prepared: RiskSets | None = None

    def _risk_sets(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> RiskSets:
        known = self._prepared
        if known is not None and known.y is y and known.weight is weight:
            return known
        return RiskSets(y, weight, eta.dtype)

    def total(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        sets = self._risk_sets(eta, y, weight)
        eta, _, at_risk = sets.log_risks(eta)
        return (at_risk - eta.index_select(-1, sets.died) - sets.log_tied) @ sets.events

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        # Each row's expected number of events, as in the Poisson model whose profile this likelihood is.
        sets = self._risk_sets(eta, y, weight)
        _, own, at_risk = sets.log_risks(eta)
        log_hazard = (sets.events.log() - at_risk).flip(-1).logcumsumexp(-1).flip(-1)
        log_hazard = torch.nn.functional.pad(log_hazard, (0, 1), value=-torch.inf)
        return (own + log_hazard.index_select(-1, sets.first)).exp().index_select(-1, sets.inverse)

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        if y.shape[1:] != (2,):
            raise ValueError(f"y has shape {tuple(y.shape)}, but the cox loss takes (n, 2): time, event")
        event = y[:, 1]
        remedy = "y's columns are the time, then 1 for an event or 0 for censoring"
        refuse_rows((event != 0) & (event != 1), event, "an unknown event code", remedy)
        return y

    def _given(self, eta: Tensor, y: Tensor) -> Tensor:
        # Rounded to the predictor's precision, distinct times could tie.
        return self.target(y, None)

    def outputs(self, y: Tensor, n_classes: int | None) -> None:
        return None

    def adapted(self, y: Tensor, weight: Tensor | None) -> Self:
        if not y[:, 1].any():
            raise ValueError(
                f"y has no events: all {len(y)} rows being fitted are censored; "
                "the cox loss needs a 1 in y's second column, in every training fold"
            )
        loss = copy.copy(self)
        loss._prepared = RiskSets(y, weight, y.dtype)
        return loss

    def fitted(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Self:
        loss = copy.copy(self)
        loss._prepared = None
        return loss

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()
