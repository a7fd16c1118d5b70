"""The score of a size over all folds, and its standard error."""

import math
from collections.abc import Sequence

import numpy as np

from ..batching import Job, together
from ..inputs.task import Task
from ..objectives.glm import GLM
from .folds import Fold
from .held_out import HeldOut
from .ridge import Solution
from .sampling import SamplingUnits

# A jackknife leaves out each of this many parts of a split's test rows.
PARTS = 20


class Validation:
    """Scores the solutions of a task's folds, which have the objectives ``trained``.

    The error comes from the spread among the folds. Folds that test the same rows again add no data, so they
    count as the number of disjoint ones that their rows would fill. If that is under two, as for a single
    split, there is no spread to go by, and a jackknife over each split's test rows takes its place.
    """

    def __init__(self, task: Task, folds: Sequence[Fold], trained: Sequence[GLM], seed: int) -> None:
        self.folds = folds
        self._held_out = list(map(HeldOut, folds, trained))
        self._disjoint = _disjoint_folds(task, folds)
        self._jackknives = []
        if self._disjoint < 2:
            for fold, objective in zip(folds, trained, strict=True):
                self._jackknives.append([HeldOut(part, objective) for part in _jackknife(fold, seed)])

    def score(self, solutions: Sequence[Solution]) -> Job[tuple[float, float]]:
        """Return the mean held-out loss, in which each fold counts by its weight, and its standard error."""
        losses = yield from together(map(HeldOut.loss, self._held_out, solutions))
        if not np.isfinite(losses).all():
            return math.inf, math.inf
        masses = [fold.mass for fold in self._held_out]
        mean = float(np.average(losses, weights=masses))
        if self._jackknives:
            variances = yield from together(map(_variance, self._jackknives, solutions))
            return mean, math.sqrt(np.mean(variances) / self._disjoint)
        spread = np.average(np.square(np.subtract(losses, mean)), weights=masses)
        return mean, math.sqrt(spread / (self._disjoint - 1))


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
    if not remainders:
        return math.inf
    losses = yield from together(each.loss(solution) for each in remainders)
    return (len(losses) - 1) * float(np.var(losses))
