"""A fit's scores on rows that it has not seen."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..design import Collected
from ..inputs import arrays
from ..inputs.call import Call
from ..inputs.roles import assign_roles
from ..numerics import HOST
from ..scoring.metrics import METRICS, estimate, finite, standard_error, suited
from ..scoring.predictions import Predictions
from ..tables.missing import in_use
from .data import FitData
from .display import Blocks, Displayed, Rows, with_error
from .packing import SavedLoss
from .predictor import linear_predictor


@dataclass(frozen=True, repr=False)
class Scores(Displayed):
    """What :meth:`Fit.score` returns. A metric that does not suit the family, or is undefined, is None.

    Attributes
    ----------
    rows : int
        How many were scored.
    accuracy, f1, auc, average_precision, log_loss : float or None
        For classes. Of two, the later of ``fit.classes`` is positive; of more, F1, AUC and average precision
        are means over them.
    r2, rmse, mae : float or None
        For numbers.
    concordance : float or None
        For Cox: Harrell's share of comparable pairs in which the row that failed first had the higher risk.
    loss : float or None
        The mean of the loss that was fitted.
    standard_errors : dict
        By the name of each metric that suits the family; None where there is none, as for Cox.
    """

    rows: int
    accuracy: float | None = None
    f1: float | None = None
    auc: float | None = None
    average_precision: float | None = None
    log_loss: float | None = None
    r2: float | None = None
    rmse: float | None = None
    mae: float | None = None
    concordance: float | None = None
    loss: float | None = None
    standard_errors: dict[str, float | None] = field(default_factory=dict)

    def to_dict(self) -> dict[str, float | None]:
        """Return the metrics that suit the family, by name."""
        return {name: getattr(self, name) for name in self.standard_errors}

    def _blocks(self) -> Blocks:
        rows = [["metric", "value +/- standard error"]]
        for name, value in self.to_dict().items():
            rows.append([name, with_error(value, self.standard_errors[name])])
        return [f"Scores on {self.rows:,} rows:", Rows(rows, (0, 1))]


def scores_of(
    fit: FitData,
    eta: Tensor,
    truth: np.ndarray,
    weight: np.ndarray | None = None,
    strata: np.ndarray | None = None,
    clusters: np.ndarray | None = None,
) -> Scores:
    """Score a predictor against numbers, or int64 positions among the classes. All rows take part."""
    n_classes = None if fit.classes is None or truth.dtype.kind == "f" else len(fit.classes)
    _check_shape(fit, eta, truth)
    found = Predictions.of(fit.family, eta.to(HOST)[None], torch.from_numpy(truth), n_classes)
    if strata is not None:
        found = replace(found, y=found.loss.stratified(found.y, torch.from_numpy(strata)))
    weights = torch.from_numpy(np.ones(len(truth)) if weight is None else weight)
    values: dict[str, Any] = {}
    errors = {}
    for name in suited(fit.family):
        # A file does not hold the code of a loss of the user's own.
        if name != "loss" or not isinstance(fit.family, SavedLoss):
            (value,), (influence,) = estimate(METRICS[name], found, weights)
            values[name] = finite(value)
            errors[name] = finite(standard_error(influence, clusters))
    return Scores(len(truth), **values, standard_errors=errors)


def _check_shape(fit: FitData, eta: Tensor, truth: np.ndarray) -> None:
    if fit.classes is None and not fit.family.partial and truth.shape != eta.shape:
        raise ValueError(f"y has shape {truth.shape}, but the model predicts {tuple(eta.shape)}")


def score(fit: FitData, X: Any, y: Any, **by_row: Any) -> Scores:
    """Read new rows as a fit reads its own, and score those that take part."""
    call = Call(X, fit.family, by_row | {"missing": fit.options.get("missing", "error")})
    target = call.target(y)
    # Only the support's columns need values, so the predictor is left to find the rows that lack one.
    roles = assign_roles(call, [target], reads_X=False)
    offset = call.context.offset
    if offset is not None:
        offset = in_use(offset, roles.weight)
    eta = linear_predictor(fit, call.table or X, offset, call.drops, ~roles.present)
    lacking = eta.isnan().reshape(len(eta), -1).any(1)
    roles = roles.dropping(lacking.to(HOST).numpy())
    rows = np.flatnonzero(roles.present)
    if not len(rows):
        raise ValueError("no row is left to score: each has a weight of zero, or lacks a value")
    truth = _truth(fit, in_use(target.values, roles.weight))[rows]
    weight = None if roles.weight is None else roles.weight[rows]
    strata = arrays.as_clusters(call.context.strata, "strata", roles.weight)
    texts = X.text if isinstance(X, Collected) else None
    clusters = None if texts is None else arrays.as_clusters(texts[rows], "text", None)
    return scores_of(
        fit, eta.to(HOST)[rows], truth, weight, None if strata is None else strata[rows], clusters
    )


def _truth(fit: FitData, y: np.ndarray) -> np.ndarray:
    if fit.classes is None or fit.family.takes_shares(y):
        return arrays.as_numbers(y, "y")
    return arrays.among_classes(arrays.as_labels(y, "y"), fit.classes, "y has")
