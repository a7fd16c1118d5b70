"""``l2="cv"``: a path that chooses the ridge at each size by cross-validation.

The best ridge moves slowly with the size. So the folds grow for the ridge that won at the last size, and
are refitted under its neighbours for as long as one of those is better. If the ridge has then moved, they
grow again for it, and so on.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..batching import Job, together
from ..results.data import GridScore
from ..results.path import FitPath
from ..scoring.scorers import LOSS
from .paths import PathSearch
from .plan import Plan
from .ridge import Solution

# Ridges are this far apart.
RATIO = 10**0.5
# A ridge must beat its neighbour by this share of the score, which ends the grid where the score is flat.
FLAT = 1e-3
# A lighter one must also raise the held-out log-likelihood by this much. On a few rows that happen to be
# separable, the score would otherwise fall for ever, and the first mistake on a new row would be ruinous.
EVIDENCE = 1.0
# While predictions overflow, the ridge rises by at most this many levels a size.
CLIMB = 12
# A scoring function may prefer ever more ridge, or ever less, but gets no level beyond this one.
FARTHEST = 60
# The default sizes; beyond the last they double, up to the number of rows or this.
SIZES = (*range(7), 8, 10, 12, 16, 24, 32, 48, 64)
LARGEST = 2048
# They end at one that gains less on a third of its size than this many standard errors, or than this share of
# the score for every 64 features, since larger sizes cost ever more time.
NOISE = 0.5
TURNED = 0.015
# The score may pause before it falls again, so they go on to 64, or to this many on a few rows a feature.
SOONEST = 16
ROWS = 6


class TunedPathSearch(PathSearch):
    """``level`` numbers the ridge that won at the last size, and ``grid`` holds every cost so far."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        ridges = self.plans[0].ridges
        self.level = 0
        self.grid: list[GridScore] = []
        self.first_ridge = ridges.search.l2
        self.by_loss = self.scorer.name == LOSS
        self.small_loss = max(ridges.small_loss, 1e-9 * abs(ridges.null.loss)) if self.by_loss else 0.0

    def _default_sizes(self) -> tuple[list[int], bool]:
        options = self.problem.options
        open_ended = options.max_sparsity is None
        if options.increment > 1:
            return super()._default_sizes()[0], open_ended
        limit = options.max_sparsity
        if limit is None:
            rows = self.objective.response.count
            limit = int(np.clip(rows, SIZES[-1], LARGEST))
        largest = min(self.objective.choices, limit)
        sizes = list(SIZES)
        while sizes[-1] < largest:
            sizes.append(2 * sizes[-1])
        capped = {min(size, largest) for size in sizes}
        return sorted(capped), open_ended

    def _has_turned(self) -> bool:
        size = max(self.costs)
        rows = self.objective.response.count
        if size < np.clip(rows / ROWS, SOONEST, SIZES[-1]):
            return False
        third = max(each for each in self.costs if each <= size // 3)
        before = self.costs[third]
        for_the_time = TURNED * size / SIZES[-1] * max(abs(before), self.small_loss)
        needed = max(NOISE * self.errors[size], for_the_time)
        return not self.costs[size] < before - needed

    def step(self) -> Job[None]:
        size = self._next_size()
        whole, *folds = self.plans
        level = self.level
        grown: dict[int, list[Plan]] = {}
        cells: dict[int, GridScore] = {}
        while level not in grown:
            grown[level] = [plan.under(self._ridge(level)) for plan in folds]
            fits = [plan.advance(size) for plan in grown[level]]
            cells[level] = yield from self._scored(size, level, fits)
            level = yield from self._best_level(size, level, grown, cells)
        self.level = level
        self.plans = [whole.under(self._ridge(level)), *grown[level]]
        self.grid += sorted(cells.values())
        solution = yield from self.plans[0].advance(size)
        chosen = cells[level]
        self._record(size, solution, chosen.score, chosen.standard_error)

    def _best_level(
        self,
        size: int,
        level: int,
        grown: dict[int, list[Plan]],
        cells: dict[int, GridScore],
    ) -> Job[int]:
        """Refit the folds that grew for ``level`` under ever better ridges, and return the last."""
        plans = grown[level]
        scored = set(grown)
        while True:
            neighbours = [each for each in (level - 1, level + 1) if each not in scored]
            jobs = []
            for each in neighbours:
                refits = [plan.under(self._ridge(each)).refit() for plan in plans]
                jobs.append(self._scored(size, each, refits))
            scores = yield from together(jobs)
            cells.update(zip(neighbours, scores, strict=True))
            scored.update(neighbours)
            step = self._direction(cells, level)
            if abs(level + step) > FARTHEST:
                return level
            level += step
            if not step or level in grown:
                return level

    def _scored(self, size: int, level: int, fits: list[Job[Solution]]) -> Job[GridScore]:
        assert self.validation is not None
        trained = yield from together(fits)
        score, error = yield from self.validation.cost(trained)
        return GridScore(size, self._ridge(level), score, error)

    def _direction(self, cells: dict[int, GridScore], level: int) -> int:
        """Return the step to a neighbouring ridge that is clearly better, or zero."""
        lighter = cells[level - 1].score
        score = cells[level].score
        heavier = cells[level + 1].score
        if score == math.inf:  # The predictions overflow.
            return int(level < self.level + CLIMB)
        scale = max(abs(score), self.small_loss)
        nat = self.objective.nat(scale) if self.by_loss else 0.0
        gains = {
            0: 0.0,
            1: score - heavier - FLAT * scale,
            -1: score - lighter - max(FLAT * scale, EVIDENCE * nat),
        }
        return max(gains, key=gains.__getitem__)

    def _ridge(self, level: int) -> float:
        return self.first_ridge * RATIO**level

    def path(self) -> FitPath:
        path = super().path()
        grid = [cell._replace(score=self.scorer.cost(cell.score)) for cell in self.grid]
        fits = {size: replace(fit, grid=grid) for size, fit in path.items()}
        return replace(path, fits=fits)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "level": self.level, "grid": self.grid}

    def restore(self, state: dict[str, Any]) -> None:
        self.level = state["level"]
        self.grid = [GridScore(*cell) for cell in state["grid"]]
        ridge = self._ridge(self.level)
        self.plans = [plan.under(ridge) for plan in self.plans]
        super().restore(state)
