"""``scoring``: what cross-validation compares, by a metric's name or as a function."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import suggestion
from ..losses import Loss
from .metrics import METRICS, estimate, suited
from .predictions import Predictions

LOSS = "loss"
# The name under which a fit's options keep a function.
FUNCTION = "function"
# What other libraries call the metrics.
ELSEWHERE = {
    **dict.fromkeys(("roc_auc", "roc_auc_ovr", "auroc"), "auc"),
    **dict.fromkeys(("ap", "aucpr", "pr_auc"), "average_precision"),
    **dict.fromkeys(("class", "acc"), "accuracy"),
    **dict.fromkeys(("neg_log_loss", "deviance"), LOSS),
    **dict.fromkeys(("mse", "neg_mean_squared_error", "neg_root_mean_squared_error"), "rmse"),
    **dict.fromkeys(("c", "c_index", "cindex", "concordance_index"), "concordance"),
    "neg_mean_absolute_error": "mae",
    "f1_macro": "f1",
}


def metric_named(name: str) -> str | None:
    """Return our name for a metric that goes by this one here or elsewhere."""
    name = name.lower()
    return name if name in METRICS else ELSEWHERE.get(name)


def check_name(name: Any) -> None:
    if not isinstance(name, str):
        raise ValueError(f"scoring must be a metric's name or a function, but is {name!r}")
    if name not in (*METRICS, FUNCTION):
        raise ValueError(f"unknown scoring {name!r}; {suggestion(metric_named(name) or name, METRICS)}")


def is_maximised(name: str) -> bool:
    return name == FUNCTION or METRICS[name].sign > 0


def heading(name: str) -> str:
    return "score" if name == FUNCTION else METRICS[name].heading


@dataclass(frozen=True)
class Scorer:
    """A metric by ``name``, or a ``function`` of y and the predictions whose higher values are better.

    A search over sizes and ridges sees a *cost*: how far the score is from a perfect one, or for a function
    its negative.
    """

    name: str
    function: Callable[..., Any] | None = None

    def check(self, loss: Loss, weighted: bool) -> None:
        """Refuse a scorer that cannot serve this loss, or these weights."""
        if self.function is None:
            if self.name not in suited(loss):
                raise ValueError(
                    f"scoring is {self.name!r}, which does not suit the {loss.name} loss; "
                    f"choose from {', '.join(suited(loss))}, or pass a function"
                )
            return
        if hasattr(self.function, "_score_func"):
            raise ValueError(
                "scoring is a scikit-learn scorer, which takes an estimator; pass the metric itself, such as "
                "sklearn.metrics.roc_auc_score, or its name here, such as 'auc'"
            )
        try:
            inspect.signature(self.function).bind(None, None, **{"sample_weight": None} if weighted else {})
        except TypeError as error:
            wanted = (
                "(y, prediction, sample_weight=...), as there are weights" if weighted else "(y, prediction)"
            )
            raise ValueError(f"the scoring function must take {wanted}: {error}") from error

    def cost(self, score: float) -> float:
        """Turn a score into a cost, or a cost back into a score."""
        if self.function is not None:
            return -score
        return 1 - score if is_maximised(self.name) else score

    def score(self, found: Predictions, weight: Tensor, classes: np.ndarray | None) -> float:
        """Return the score of one model; NaN if it is undefined."""
        if self.function is None:
            return float(estimate(METRICS[self.name], found, weight).values[0])
        y = found.truth.numpy().copy() if classes is None else classes[found.truth.numpy()]
        weighted = bool((weight != 1).any())
        keywords = {"sample_weight": weight.numpy().copy()} if weighted else {}
        prediction = _prediction(found)
        try:
            value = self.function(y, prediction, **keywords)
        except Exception as error:
            kind = "probabilities" if found.loss.categorical else "predictions"
            raise ValueError(
                f"the scoring function failed on y {y.shape} and {kind} {prediction.shape}: {error!r}"
            ) from error
        value = value.item() if getattr(value, "ndim", None) == 0 else value
        if not isinstance(value, Real):
            raise ValueError(f"the scoring function must return one number, but returned {value!r:.80}")
        return float(value)


def _prediction(found: Predictions) -> np.ndarray:
    """Return the means; for a classifier the probabilities, of two classes only the second's."""
    means = found.means[0].numpy()
    if found.loss.categorical:
        return means[:, 1] if means.shape[1] == 2 else means
    return means.reshape(found.eta.shape[1:])
