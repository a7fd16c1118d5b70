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
        self.columns = self.design.columns(index(self.used)).to(HOST)[:, self.rows].double()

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
        predictors = products.to(HOST)[:, self.rows] + torch.cat(biases)[:, None]
        return predictors.split(list(map(len, biases)))


def scores(loss: Loss, eta: Tensor, truth: np.ndarray) -> dict[str, float | None]:
    """Return the metrics that suit a loss on the host. ``truth`` holds the positions of classes, or numbers."""
    eta = eta[0] if len(eta) == 1 else eta.T
    found = {"loss": metrics.finite(float(loss(eta, torch.from_numpy(truth))))}
    if not loss.categorical:
        mean = as_array(loss.mean(eta), "the prediction")
        return found | {"rmse": metrics.rmse(truth, mean), "r2": metrics.r2(truth, mean)}
    # Everything comes from the logits: probabilities would round to 0 and 1, and tie.
    logits = eta if eta.ndim == 2 else torch.stack([torch.zeros_like(eta), eta], 1)
    logs, predicted = (as_array(each, "the prediction") for each in (logits.log_softmax(1), logits.argmax(1)))
    binary = logs.shape[1] == 2
    odds, positives = (logs - logs[:, :1], [1]) if binary else (logs, np.unique([truth, predicted]).tolist())
    return found | {
        "accuracy": metrics.accuracy(truth, predicted),
        "f1": _mean(metrics.f1(truth, predicted, each) for each in positives),
        "auc": _mean(metrics.auc(truth == each, odds[:, each]) for each in positives),
        "log_loss": float(-logs[np.arange(len(truth)), truth].mean()),
    }


def _mean(values: Iterable[float | None]) -> float | None:
    defined = [value for value in values if value is not None]
    return float(np.mean(defined)) if defined else None
