"""Scores of binary probes on the held-out rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .. import metrics
from ..fitting.inputs import as_array
from ..numerics import index
from ..results.fit import Fit
from .split import Split


class Linear(NamedTuple):
    """A probe's columns in X, its coefficients on them, and its intercept."""

    support: tuple[int, ...]
    weight: np.ndarray
    bias: float

    @classmethod
    def of(cls, fit: Fit, columns: list[int] | None = None) -> "Linear":
        """Return the predictor of a fit on X, or on these ``columns`` of it."""
        support = tuple(j if columns is None else columns[j] for j in fit.support.tolist())
        return cls(support, as_array(fit.model.weight, "coef").astype(np.float64), float(fit.intercept))


class Scorer:
    """Holds the held-out rows of the columns that some probes use, gathered together in one reading of X."""

    def __init__(self, split: Split, probes: Iterable[Linear], offset: Tensor | None) -> None:
        self.used = sorted({column for probe in probes for column in probe.support})
        self.columns = np.empty((0, len(split.rows)))
        if self.used:
            self.columns = as_array(split.design.columns(index(self.used)), "X")[:, split.rows]
        self.offset = 0.0 if offset is None else as_array(offset, "offset")[split.rows]
        self.split = split

    def predictor(self, probe: Linear) -> np.ndarray:
        return probe.weight @ self.columns[np.searchsorted(self.used, probe.support)] + probe.bias

    def dense_predictor(self, weight: Tensor, bias: Tensor) -> np.ndarray:
        return as_array(self.split.design.product(weight[None])[0] + bias, "X")[self.split.rows]

    def scores(self, linear: np.ndarray, codes: np.ndarray) -> dict[str, float | None]:
        """Return each metric of a predictor without its offset, for rows whose classes are ``codes``."""
        eta = linear + self.offset
        predicted = (eta > 0).astype(np.int64)
        # AUC and log loss come from the logits: probabilities would round to 0 and 1, and tie.
        return {
            "accuracy": metrics.accuracy(codes, predicted),
            "f1": metrics.f1(codes, predicted, 1),
            "auc": metrics.auc(codes == 1, eta),
            "log_loss": float(np.logaddexp(0, np.where(codes == 1, -eta, eta)).mean()),
        }
