"""A model's predictions for a table, and their scores."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import metrics
from ..readers import Table
from ..results.fit import Fit
from .matching import Origin, gather


def linear_predictor(fit: Fit, table: Table, origin: Origin) -> Tensor:
    """Return the predictor in float64, on the model's device. Only the support's columns are read."""
    weight, bias = fit.model.weight.detach().double(), fit.model.bias.detach().double()
    X = torch.from_numpy(gather(table, origin, fit.feature_names or ()))
    eta = X.to(weight.device) @ weight + bias
    if origin.offset is not None:
        if (found := table.find(origin.offset)) is None:
            raise ValueError(f"{table.path} lacks the model's offset column {origin.offset!r}")
        offset = torch.tensor(table.as_numbers(found), device=eta.device)
        if offset.ndim > 1 and offset.shape != eta.shape:
            raise ValueError(
                f"the offset has shape {tuple(offset.shape)}, but the predictor {tuple(eta.shape)}"
            )
        eta = eta + (offset[:, None] if offset.ndim < eta.ndim else offset)
    return eta


def mean(fit: Fit, eta: Tensor, table: Table) -> np.ndarray:
    """Return the predicted means, or the class probabilities."""
    values = fit.family.mean(eta).cpu().numpy()
    if not np.isfinite(values).all():
        row = int(np.argwhere(~np.isfinite(values))[0, 0])
        raise ValueError(
            f"{table.where(row)}: the prediction overflows; the row lies far outside the training data"
        )
    return values


def scores(fit: Fit, table: Table, origin: Origin, y: np.ndarray) -> dict[str, Any]:
    """Return the unweighted scores that suit the family. For a classifier, ``y`` holds class positions."""
    eta = linear_predictor(fit, table, origin)
    found: dict[str, Any] = {"rows": len(y)}
    if fit.classes is not None:
        probabilities = mean(fit, eta, table)
        predicted = probabilities.argmax(1)
        found["accuracy"] = metrics.accuracy(y, predicted)
        if len(fit.classes) == 2:
            odds = eta if eta.ndim == 1 else eta[:, 1] - eta[:, 0]
            found |= {"f1": metrics.f1(y, predicted, 1), "auc": metrics.auc(y == 1, odds.cpu().numpy())}
        return found | {"log_loss": metrics.log_loss(y, probabilities)}
    if fit.family.name != "cox":
        predicted = mean(fit, eta, table)
        found |= {"rmse": metrics.rmse(y, predicted), "r2": metrics.r2(y, predicted)}
    try:
        loss = float(fit.family(eta, torch.tensor(y, dtype=eta.dtype, device=eta.device)))
    except ValueError as error:
        raise ValueError(f"{table.path}: {error}") from error
    return found | {"loss": loss if np.isfinite(loss) else None}
