"""Scores of probes on the held-out rows."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import metrics
from ..fitting.inputs import as_array
from ..losses import Loss
from ..numerics import HOST, index, widened
from ..results.fit import Fit
from .split import Split


class Linear(NamedTuple):
    """A probe's columns in X, its coefficients on them (outputs, columns), and its intercepts."""

    support: tuple[int, ...]
    weight: Tensor
    bias: Tensor

    @classmethod
    def of(cls, fit: Fit, columns: list[int] | None = None) -> "Linear":
        """Return the predictor of a fit on X, or on these ``columns`` of it."""
        support = tuple(j if columns is None else columns[j] for j in fit.support.tolist())
        weight, bias = widened(fit.model.weight, HOST), widened(fit.intercept, HOST).reshape(-1)
        return cls(support, weight.reshape(len(support), len(bias)).T, bias)


class Scorer:
    """Holds the held-out rows of the columns that some probes use, on the host, from one reading of X."""

    def __init__(self, split: Split, probes: Iterable[Linear]) -> None:
        self.used = sorted({column for probe in probes for column in probe.support})
        self.design, self.rows = split.design, torch.from_numpy(split.rows)
        self.columns = widened(self.design.columns(index(self.used)), HOST)[:, self.rows]

    def predictor(self, probe: Linear) -> Tensor:
        """Return the predictor without its offset, (outputs, rows)."""
        return (
            probe.weight @ self.columns[np.searchsorted(self.used, probe.support).tolist()]
            + probe.bias[:, None]
        )

    def dense_predictor(self, weight: Tensor, bias: Tensor) -> Tensor:
        return (
            self.design.product(weight.to(self.design.device)).to(HOST)[:, self.rows] + bias.to(HOST)[:, None]
        )


def scores(loss: Loss, eta: Tensor, truth: np.ndarray) -> dict[str, float | None]:
    """Return the metrics that suit the loss. ``truth`` holds the positions of classes, or numbers."""
    eta = eta[0] if len(eta) == 1 else eta.T
    found = {"loss": metrics.finite(float(copy.deepcopy(loss).to(HOST)(eta, torch.from_numpy(truth))))}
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
