"""The metrics by name, and their standard errors.

A metric is a function of the rows' weights. Its derivative in a row's weight is that row's influence, and the
spread of the influences gives the standard error of any metric, and of a difference between two models on the
same rows. For a mean this is the usual formula, and for the AUC it is DeLong's.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..losses import Loss
from . import formulas
from .concordance import concordance
from .predictions import Predictions

# From weights (models, n) to a value for each model.
Part = Callable[[Tensor], Tensor]


class Metric(NamedTuple):
    """The mean of the ``parts`` that are defined, such as one for each class.

    Attributes
    ----------
    heading : str
    suits : callable
        Tells whether it applies to a loss.
    sign : int
        1 if a higher value is better, or else -1.
    """

    heading: str
    suits: Callable[[Loss], bool]
    sign: int
    parts: Callable[[Predictions], Iterator[Part]]


class Estimates(NamedTuple):
    """A metric's value for each model, NaN if undefined, and each row's influence on it, (models, n)."""

    values: np.ndarray
    influence: np.ndarray


def _of_classes(loss: Loss) -> bool:
    return loss.categorical


def _of_means(loss: Loss) -> bool:
    return not loss.categorical and not loss.partial


def _loss(found: Predictions) -> Iterator[Part]:
    loss = found.loss
    losses = found.own_losses or [loss] * len(found.eta)
    rows = [own.row_losses(eta, found.y) for own, eta in zip(losses, found.eta, strict=True)]
    if known := [each.detach() for each in rows if each is not None]:
        yield partial(formulas.mean, torch.stack(known))
        return

    def of_the_whole(weight: Tensor) -> Tensor:
        fixed = weight[0].detach()
        given = None if bool((fixed == 1).all()) else fixed
        totals = [loss.total(eta, found.y, given).detach() for eta in found.eta]
        return torch.stack(totals) / fixed.sum()

    yield of_the_whole


def _log_loss(found: Predictions) -> Iterator[Part]:
    logs = found.log_probabilities
    if found.truth.is_floating_point():
        own = found.share_of(0) * logs[..., 0] + found.share_of(1) * logs[..., 1]
    else:
        own = logs[:, torch.arange(len(found.truth), device=logs.device), found.truth]
    yield partial(formulas.mean, 0 - own)


def _accuracy(found: Predictions) -> Iterator[Part]:
    yield partial(formulas.mean, found.share_of(found.likeliest))


def _f1(found: Predictions) -> Iterator[Part]:
    for position in found.judged_classes():
        yield partial(formulas.f1, found.share_of(position), (found.likeliest == position).double())


def _by_ranking(formula: Callable[..., Tensor], found: Predictions) -> Iterator[Part]:
    for position in found.judged_classes():
        yield partial(formula, found.share_of(position), formulas.Ranking(found.evidence_for(position)))


def _r2(found: Predictions) -> Iterator[Part]:
    truth = found.truth.reshape(found.means.shape[1:])
    for y, predicted in zip(truth.unbind(1), found.means.unbind(2), strict=True):
        yield partial(formulas.r2, y, predicted)


def _rmse(found: Predictions) -> Iterator[Part]:
    yield partial(formulas.root_mean, found.residuals.square().mean(2))


def _mae(found: Predictions) -> Iterator[Part]:
    yield partial(formulas.mean, found.residuals.abs().mean(2))


def _concordance(found: Predictions) -> Iterator[Part]:
    def of_each_model(weight: Tensor) -> Tensor:
        fixed = weight[0].detach().numpy()
        y = found.y.numpy()
        return weight.new_tensor([concordance(eta.numpy(), y, fixed) for eta in found.eta])

    yield of_each_model


METRICS = {
    "accuracy": Metric("accuracy", _of_classes, 1, _accuracy),
    "f1": Metric("F1", _of_classes, 1, _f1),
    "auc": Metric("AUC", _of_classes, 1, partial(_by_ranking, formulas.auc)),
    "average_precision": Metric("AP", _of_classes, 1, partial(_by_ranking, formulas.average_precision)),
    "log_loss": Metric("log loss", _of_classes, -1, _log_loss),
    "r2": Metric("R2", _of_means, 1, _r2),
    "rmse": Metric("RMSE", _of_means, -1, _rmse),
    "mae": Metric("MAE", _of_means, -1, _mae),
    "concordance": Metric("concordance", lambda loss: loss.partial, 1, _concordance),
    "loss": Metric("loss", lambda loss: True, -1, _loss),
}


def suited(loss: Loss) -> list[str]:
    """Return the names of the metrics that apply to a loss."""
    return [name for name, metric in METRICS.items() if metric.suits(loss)]


def estimate(metric: Metric, found: Predictions, weight: Tensor) -> Estimates:
    """Return a metric under positive weights (n,). The influence is NaN where autograd cannot give it."""
    totals = np.zeros(len(found.eta))
    counts = np.zeros(len(found.eta))
    influence = np.zeros(found.eta.shape[:2])
    weights = weight.expand(len(found.eta), -1).clone().requires_grad_()
    for part in metric.parts(found):
        with torch.enable_grad():
            values = part(weights)
            slopes = torch.autograd.grad(values.sum(), weights)[0] if values.requires_grad else math.nan
        defined = values.isfinite().numpy()
        totals[defined] += values.detach().numpy()[defined]
        counts += defined
        influence[defined] += (slopes * weights.detach()).numpy()[defined]
    counts[counts == 0] = math.nan
    return Estimates(totals / counts, influence / counts[:, None])


def standard_error(influence: np.ndarray, clusters: np.ndarray | None) -> float:
    """Return that of one model's value. Rows of one number in ``clusters`` may depend on each other."""
    by_unit = influence if clusters is None else np.bincount(clusters, influence)
    units = len(by_unit)
    return math.sqrt(by_unit @ by_unit * units / (units - 1)) if units > 1 else math.nan


def finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None
