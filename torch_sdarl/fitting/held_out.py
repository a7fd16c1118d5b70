"""Scoring solutions on the rows that their folds held out."""

import math
from dataclasses import replace

from ..batching import Job
from ..objectives.glm import GLM
from ..objectives.requests import Evaluate
from ..objectives.response import Response
from .folds import Fold
from .ridge import Solution


class HeldOut:
    """Scores a fold's solutions on its test rows, whose weight is ``mass``.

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

    def loss(self, solution: Solution) -> Job[float]:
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
