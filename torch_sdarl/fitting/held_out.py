"""Scoring solutions on the rows that their folds held out."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..batching import Job
from ..losses import Loss
from ..numerics import HOST
from ..objectives.glm import GLM
from ..objectives.requests import Evaluate, Predict
from ..objectives.response import Response
from ..scoring.predictions import Predictions, on_host
from ..scoring.scorers import Scorer
from .folds import Fold
from .ridge import Solution


class HeldOutLoss:
    """The cost of a fold's solutions is their loss on its test rows, and counts by the ``mass`` of those.

    A partial likelihood compares rows, and a few have little of it among themselves. They are scored by what
    they add to that of the training rows, as Verweij and van Houwelingen (1993) propose.
    """

    def __init__(self, fold: Fold, trained: GLM) -> None:
        tested = fold.test.response()
        self.mass = tested.mass
        loss = trained.response.loss

        def objective_on(response: Response) -> GLM:
            return trained.on(replace(response, loss=loss))

        # The score is a sum of these objectives' losses, each with its sign.
        if fold.test.loss.partial:
            both = fold.train.within(fold.train.row_weights + fold.test.row_weights)
            on_both = objective_on(both.response())
            on_train = objective_on(fold.train.response())
            self.parts = [(1, on_both), (-1, on_train)]
        else:
            self.parts = [(1, objective_on(tested))]

    def cost(self, solution: Solution) -> Job[float]:
        """Return the mean loss; infinite, never NaN, if the predictor overflows."""
        point = solution.point
        loss = solution.objective.fitted_loss(point)
        total = 0.0
        for sign, part in self.parts:
            if loss is not part.response.loss:
                part = part.on(replace(part.response, loss=loss))
            (mean,) = yield from Evaluate(part, point.support, point.coef[None])
            total += sign * part.response.mass / self.mass * float(mean)
        return total if math.isfinite(total) else math.inf


class HeldOutScore:
    """The cost is a scorer's, under the rows' own weights and not their classes'. All folds count alike."""

    mass = 1.0

    def __init__(self, fold: Fold, trained: GLM, scorer: Scorer) -> None:
        self.task = task = replace(fold.test, class_weight=None)
        self.scorer = scorer
        response = task.response()
        self.objective = trained.on(replace(response, loss=trained.response.loss))
        rows = task.row_weights > 0
        self.weight = self._from_all_ranks(torch.from_numpy(task.row_weights[rows]))
        self.y = self.truth = self._from_all_ranks(response.y)
        if task.codes is not None:
            self.truth = self._from_all_ranks(torch.from_numpy(task.codes[rows]))
        elif not self.y.is_floating_point():
            self.truth = self.y.double()

    def _from_all_ranks(self, values: Tensor) -> Tensor:
        """Join the rows on the host, since a ranking is no sum over them."""
        parts = self.task.ranks.gather(values.to(HOST).numpy())
        return torch.from_numpy(np.concatenate(parts))

    def cost(self, solution: Solution) -> Job[float]:
        """Return the cost: infinite if the predictions overflow, and NaN if the scorer is undefined."""
        point = solution.point
        linear = yield from Predict(self.objective, point.support, point.coef[None])
        eta = self._from_all_ranks(self.objective.response.predictor(linear))
        return self.cost_of(solution.objective.fitted_loss(point), eta)

    def cost_of(self, loss: Loss, eta: Tensor) -> float:
        found = Predictions(on_host(loss), eta[None], self.truth, self.y)
        if not found.means.isfinite().all():
            return math.inf
        cost = self.scorer.cost(self.scorer.score(found, self.weight, self.task.classes))
        # A function such as a correlation has no value for constant predictions, which is no fault.
        constant = self.scorer.function is not None and bool((eta == eta[:1]).all())
        return math.inf if math.isnan(cost) and constant else cost

    def why_undefined(self) -> str:
        """Return the likely reason, as a clause about the test rows."""
        classes = self.task.classes
        if classes is not None and len(present := self.truth.unique()) == 1:
            return (
                f"have only the class {classes[int(present)].item()!r}; use fewer folds, or stratified ones"
            )
        if self.scorer.function is not None:
            return "make the function return NaN"
        if self.task.loss.partial:
            return "have no event before another row's time; use fewer folds, or keep strata in cv_groups"
        return "are all alike in y; use fewer folds"
