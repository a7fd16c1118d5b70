"""The cost of a size over all folds, and its standard error."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ..batching import Job, together
from ..inputs.task import Task
from ..objectives.glm import GLM
from ..scoring.scorers import LOSS, Scorer
from .folds import Fold
from .held_out import HeldOutLoss, HeldOutScore
from .ridge import Solution
from .sampling import SamplingUnits

# A jackknife leaves out each of this many parts of a split's test rows.
PARTS = 20

HeldOut = HeldOutLoss | HeldOutScore


class Validation:
    """Judges the solutions of a task's folds, which have the objectives ``trained``.

    The error comes from the spread among the folds. Folds that test the same rows again add no data, so they
    count as the number of disjoint ones that their rows would fill. If that is under two, as for a single
    split, there is no spread to go by, and a jackknife over each split's test rows takes its place.
    """

    def __init__(
        self,
        task: Task,
        folds: Sequence[Fold],
        trained: Sequence[GLM],
        scorer: Scorer,
        seed: int,
    ) -> None:
        self.folds = folds
        self.scorer = scorer
        self._held_out = list(map(self._judge, folds, trained))
        self._disjoint = _disjoint_folds(task, folds)
        self._jackknives = []
        if self._disjoint < 2:
            for fold, objective in zip(folds, trained, strict=True):
                self._jackknives.append([self._judge(part, objective) for part in _jackknife(fold, seed)])

    def _judge(self, fold: Fold, trained: GLM) -> HeldOut:
        if self.scorer.name == LOSS:
            return HeldOutLoss(fold, trained)
        return HeldOutScore(fold, trained, self.scorer)

    def cost(self, solutions: Sequence[Solution]) -> Job[tuple[float, float]]:
        """Return the mean cost of the folds' solutions, and its standard error."""
        pairs = zip(self._held_out, solutions, strict=True)
        costs = yield from together(fold.cost(solution) for fold, solution in pairs)
        self._refuse_undefined(costs)
        if not np.isfinite(costs).all():
            return math.inf, math.inf
        masses = [fold.mass for fold in self._held_out]
        mean = float(np.average(costs, weights=masses))
        if self._jackknives:
            variances = yield from together(map(_variance, self._jackknives, solutions))
            return mean, math.sqrt(np.mean(variances) / self._disjoint)
        spread = np.average(np.square(np.subtract(costs, mean)), weights=masses)
        return mean, math.sqrt(spread / (self._disjoint - 1))

    def _refuse_undefined(self, costs: list[float]) -> None:
        for number, (fold, cost) in enumerate(zip(self._held_out, costs, strict=True)):
            if math.isnan(cost) and isinstance(fold, HeldOutScore):
                raise ValueError(
                    f"scoring {self.scorer.name!r} is undefined on fold {number}, whose {len(fold.y)} test "
                    f"rows {fold.why_undefined()}"
                )

    def fingerprint(self) -> str | None:
        """Return a function's score for some fixed predictions, which tells it from other functions."""
        fold = self._held_out[0]
        if not isinstance(fold, HeldOutScore) or self.scorer.function is None:
            return None
        response = fold.objective.response
        shape = (len(fold.y),) if response.outputs is None else (len(fold.y), response.outputs)
        eta = torch.from_numpy(np.cos(np.arange(math.prod(shape))).reshape(shape))
        return f"{fold.cost_of(response.loss.fitted(eta, fold.y, None), eta):.9g}"


def _disjoint_folds(task: Task, folds: Sequence[Fold]) -> float:
    """Return the number of folds, over the number of times that a tested row is tested."""
    tested = sum(fold.test.row_weights for fold in folds)
    distinct = np.minimum(tested, task.row_weights)
    once, in_all = np.sum(task.ranks.gather([distinct.sum(), np.sum(tested)]), 0)
    return max(1, round(len(folds) * once / in_all, 6))


def _jackknife(fold: Fold, seed: int) -> list[Fold]:
    """Return the fold without each part of its test rows in turn; nothing if those are a single unit."""
    units = SamplingUnits.of(fold.test)
    count = min(PARTS, units.total())
    if count < 2:
        return []
    # Unlike stratified parts, these vary as the rows do.
    part_of_row = units.unstratified().deal(count, seed)[units.owners]
    remainders = (units.weights(part_of_row != part) for part in range(count))
    return [Fold(fold.train, fold.test.within(weight)) for weight in remainders]


def _variance(remainders: list[HeldOut], solution: Solution) -> Job[float]:
    costs = yield from together(each.cost(solution) for each in remainders)
    if not costs or not np.isfinite(costs).all():
        return math.inf
    return (len(costs) - 1) * float(np.var(costs))
