"""A model's predictions for a table, and their scores."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import metrics
from ..results import predictor
from ..results.fit import Fit
from ..tables import Table
from .inputs import Test


def linear_predictor(fit: Fit, table: Table, offset: str | None, drop: bool) -> Tensor:
    """Return the predictor in float64. With ``drop``, rows that lack a value count no more in ``table``."""
    found = None
    if (offset := offset or predictor.origin_of(fit).offset) is not None:
        if (found := table.find(offset)) is None:
            raise ValueError(f"{table.path} lacks the model's offset column {offset!r}")
        table.settle_gaps([found], drop)
    return predictor.linear_predictor(fit, table, None if found is None else table.as_numbers(found), drop)


def mean(fit: Fit, eta: Tensor, table: Table) -> np.ndarray:
    """Return the predicted means, or the class probabilities."""
    values = fit.family.mean(eta).cpu().numpy()
    if not np.isfinite(values).all():
        row = int(np.argwhere(~np.isfinite(values))[0, 0])
        raise ValueError(
            f"{table.where(row)}: the prediction overflows; the row lies far outside the training data"
        )
    return values


def scores(fit: Fit, test: Test, arguments: Namespace) -> dict[str, Any]:
    """Return the unweighted scores that suit the family."""
    table = test.table
    eta = linear_predictor(fit, table, None, arguments.missing == "drop")
    used = np.ones(table.n_rows, dtype=bool) if table.used is None else table.used
    eta, y = eta[used], test.truth(fit.classes)[used]
    found: dict[str, Any] = {"rows": len(y)}
    if fit.classes is not None:
        probabilities = mean(fit, eta, table)
        predicted = probabilities.argmax(1)
        found["accuracy"] = metrics.accuracy(y, predicted)
        if len(fit.classes) == 2:
            odds = eta if eta.ndim == 1 else eta[:, 1] - eta[:, 0]
            found["f1"] = metrics.f1(y, predicted, 1)
            found["auc"] = metrics.auc(y == 1, odds.cpu().numpy())
        return found | {"log_loss": metrics.log_loss(y, probabilities)}
    if fit.family.name != "cox":
        predicted = mean(fit, eta, table)
        found |= {"rmse": metrics.rmse(y, predicted), "r2": metrics.r2(y, predicted)}
    try:
        target = fit.family.target(torch.from_numpy(y).to(eta), None)
        for of in table.require(filter(None, [arguments.strata]), "--strata"):
            table.check_readable(of)
            strata = table.spelled(of).codes[used]
            target = fit.family.stratified(target, torch.from_numpy(strata))
        loss = float(fit.family.total(eta, target, None)) / len(y)
    except ValueError as error:
        raise ValueError(f"{table.path}: {error}") from error
    return found | {"loss": loss if np.isfinite(loss) else None}
