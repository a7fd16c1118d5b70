"""Scores of probes on the held-out rows."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .. import metrics
from ..inputs.arrays import as_array
from ..losses import Loss
from ..numerics import HOST, index, widened
from ..results.fit import Fit
from .split import Split


class Scorer:
    """Holds the held-out rows of the columns that some fits use, on the host, from one reading of X."""

    def __init__(self, split: Split, fits: Iterable[Fit]) -> None:
        self.used = sorted({column for fit in fits for column in fit.support.tolist()})
        self.design = split.design
        self.rows = torch.from_numpy(split.rows)
        columns = self.design.columns(index(self.used)).to(HOST)
        columns = columns[:, self.rows]
        self.columns = columns.double()

    def predictor(self, fit: Fit) -> Tensor:
        """Return the predictor without its offset, (outputs, rows)."""
        places = np.searchsorted(self.used, fit.support.tolist()).tolist()
        bias = widened(fit.intercept, HOST).reshape(-1, 1)
        weight = widened(fit.model.weight, HOST).reshape(len(places), len(bias))
        return weight.T @ self.columns[places] + bias

    def dense_predictors(self, probes: Sequence[tuple[Tensor, Tensor]]) -> Sequence[Tensor]:
        """Return the predictors of several probes' weights (outputs, p) and intercepts, from one pass."""
        weights, biases = zip(*probes, strict=True)
        products = self.design.product(torch.cat(weights).to(self.design.device))
        held_out = products.to(HOST)[:, self.rows]
        predictors = held_out + torch.cat(biases)[:, None]
        return predictors.split(list(map(len, biases)))


def scores(loss: Loss, eta: Tensor, truth: np.ndarray) -> dict[str, float | None]:
    """Return the metrics that suit a loss on the host. ``truth`` holds class positions, or numbers."""
    eta = eta[0] if len(eta) == 1 else eta.T
    mean_loss = float(loss(eta, torch.from_numpy(truth)))
    found = {"loss": metrics.finite(mean_loss)}
    if loss.categorical:
        return found | _class_scores(eta, truth)
    mean = as_array(loss.mean(eta), "the prediction")
    return found | {"rmse": metrics.rmse(truth, mean), "r2": metrics.r2(truth, mean)}


def _class_scores(eta: Tensor, truth: np.ndarray) -> dict[str, float | None]:
    # Everything comes from the logits: probabilities would round to 0 and 1, and tie.
    logits = eta
    if eta.ndim != 2:
        logits = torch.stack([torch.zeros_like(eta), eta], 1)
    logs = as_array(logits.log_softmax(1), "the prediction")
    predicted = as_array(logits.argmax(1), "the prediction")
    if logs.shape[1] == 2:
        odds = logs - logs[:, :1]
        positives = [1]
    else:
        odds = logs
        positives = np.unique([truth, predicted]).tolist()
    logs_of_truth = logs[np.arange(len(truth)), truth]
    return {
        "accuracy": metrics.accuracy(truth, predicted),
        "f1": _mean(metrics.f1(truth, predicted, each) for each in positives),
        "auc": _mean(metrics.auc(truth == each, odds[:, each]) for each in positives),
        "log_loss": float(-logs_of_truth.mean()),
    }


def _mean(values: Iterable[float | None]) -> float | None:
    defined = [value for value in values if value is not None]
    return float(np.mean(defined)) if defined else None
