"""Scores of probes on the held-out rows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..inputs.task import Task
from ..losses import Loss
from ..numerics import HOST, index, widened
from ..results.fit import Fit
from ..scoring.metrics import METRICS, Estimates, estimate, finite, standard_error, suited
from ..scoring.predictions import Predictions, on_host
from .records import Difference, ProbeScore
from .split import Split, Truth

# A probe is compared with the better of the references that have as many columns.
RIVALS = ("mean_difference", "standardized_mean_difference")


class HeldOutColumns:
    """The held-out rows of the columns that some fits use, on the host, from one reading of X."""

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


class Scored:
    """Every metric of several of a task's models, whose predictors (outputs, rows) are given by method.

    ``losses`` has each method's as it was fitted.
    """

    def __init__(
        self, task: Task, losses: dict[str, Loss], predictors: dict[str, Tensor], truth: Truth
    ) -> None:
        self.label = str(task.label)
        self.methods = list(predictors)
        self.clusters = truth.clusters
        linear = torch.stack(list(predictors.values()))[..., truth.places]
        eta = linear[:, 0] if task.outputs is None else linear.mT
        n_classes = None if task.classes is None else len(task.classes)
        loss = losses[self.methods[0]]
        found = Predictions.of(loss, eta, torch.from_numpy(truth.values), n_classes)
        if task.loss.profiled:
            found = replace(found, own_losses=tuple(on_host(losses[method]) for method in self.methods))
        weight = eta.new_ones(len(truth.values))
        self.estimates = {name: estimate(METRICS[name], found, weight) for name in suited(loss)}

    def record(self, method: str, size: int, support: tuple[int, ...]) -> ProbeScore:
        place = self.methods.index(method)
        values = {}
        errors = {}
        for name, (by_model, influence) in self.estimates.items():
            values[name] = finite(by_model[place])
            errors[name] = finite(standard_error(influence[place], self.clusters))
        differences = None
        if method == "sdarl":
            differences = {name: self._difference(name, each) for name, each in self.estimates.items()}
        return ProbeScore(
            self.label,
            size,
            method,
            support=support,
            standard_errors=errors,
            differences=differences,
            **values,
        )

    def _difference(self, name: str, estimates: Estimates) -> Difference:
        """Return how far the probe is above the rival that is best by this metric."""
        values, influence = estimates
        own = self.methods.index("sdarl")
        rivals = [self.methods.index(method) for method in RIVALS]
        merits = np.nan_to_num(METRICS[name].sign * values[rivals], nan=-np.inf)
        best = rivals[merits.argmax()]
        error = standard_error(influence[own] - influence[best], self.clusters)
        return Difference(self.methods[best], finite(values[own] - values[best]), finite(error))
