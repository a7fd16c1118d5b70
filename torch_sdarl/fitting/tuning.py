"""``l2="cv"``: a walk that chooses the ridge at each size by cross-validation.

The best ridge moves slowly with the size. So the folds grow for the ridge that won at the last size, and
are refitted under its two neighbours. If one of those is better, they grow again for it, and so on.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..objectives.glm import GLM
from ..results.data import GridScore
from ..results.path import FitPath
from .lockstep import Job, together
from .paths import Walk
from .plan import Plan

# Ridges are this far apart.
RATIO = 10**0.5
# A ridge must beat its neighbour by this share of the score, which ends the grid where the score is flat.
FLAT = 1e-3
# A lighter one must also raise the held-out log-likelihood by this much. On a few rows that happen to be
# separable, the score would otherwise fall for ever, and the first mistake on a new row would be ruinous.
EVIDENCE = 1.0
# While predictions overflow, the ridge rises by at most this many levels a size.
CLIMB = 12
# The default sizes; beyond the last they double, up to the number of rows or this.
SIZES, LARGEST = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64), 2048
# They end at one that gains less on a third of its size than this many standard errors, or than this share of
# the score for every 64 features, since larger sizes cost ever more time.
NOISE, TURNED = 0.5, 0.015
# The score may pause before it falls again, so they go on to 64, or to this many on a few rows a feature.
SOONEST, ROWS = 16, 6


class TunedWalk(Walk):
    """``level`` numbers the ridge that won at the last size, and ``grid`` holds every score so far."""

    level = 0

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.grid: list[GridScore] = []
        first = self.plans[0]
        self.unit, self.floor = first.objective.l2, max(first.objective.floor, 1e-9 * abs(first.null.loss))

    def _default_sizes(self, objective: GLM) -> tuple[list[int], bool]:
        options = self.problem.options
        if options.increment > 1:
            return super()._default_sizes(objective)[0], options.max_sparsity is None
        limit = options.max_sparsity
        limit = int(np.clip(objective.response.count, SIZES[-1], LARGEST)) if limit is None else limit
        doubled = [SIZES[-1] * 2**power for power in range(1, limit.bit_length())]
        largest = min(self.usable, limit)
        return sorted({min(size, largest) for size in (*SIZES, *doubled)}), options.max_sparsity is None

    def _has_turned(self) -> bool:
        size, scores = max(self.scores), self.scores
        if size < np.clip(self.plans[0].objective.response.count / ROWS, SOONEST, SIZES[-1]):
            return False
        before = scores[max(each for each in scores if each <= size // 3)]
        needed = max(NOISE * self.errors[size], TURNED * size / SIZES[-1] * max(abs(before), self.floor))
        return not scores[size] < before - needed

    def step(self) -> Job[None]:
        size, level = self._next_size(), self.level
        grown: dict[int, list[Plan]] = {}
        cells: dict[int, GridScore] = {}

        def score(plans: list[Plan], level: int) -> Job[list[Plan]]:
            plans = [plan.under(self._ridge(level)) for plan in plans]
            trained = yield from together(plan.advance(size) for plan in plans)
            cells[level] = GridScore(size, self._ridge(level), *self._held_out(trained))
            return plans

        while level not in grown:
            grown[level] = yield from score(self.plans[1:], level)
            yield from together(
                score(grown[level], each) for each in (level - 1, level + 1) if each not in grown
            )
            level += self._direction(cells, level)
        self.level, self.plans = level, [self.plans[0].under(self._ridge(level)), *grown[level]]
        self.grid += sorted(cells.values())
        solution = yield from self.plans[0].advance(size)
        self._record(size, solution, *cells[level][2:])

    def _direction(self, cells: dict[int, GridScore], level: int) -> int:
        """Return the step to a neighbouring ridge that is clearly better, or zero."""
        lighter, score, heavier = (cells[level + step].score for step in (-1, 0, 1))
        if score == math.inf:  # The predictions overflow.
            return int(level < self.level + CLIMB)
        scale = max(abs(score), self.floor)
        nat = self.plans[0].objective.response.nat(scale)
        gains = {
            0: 0.0,
            1: score - heavier - FLAT * scale,
            -1: score - lighter - max(FLAT * scale, EVIDENCE * nat),
        }
        return max(gains, key=gains.__getitem__)

    def _ridge(self, level: int) -> float:
        return self.unit * RATIO**level

    def path(self) -> FitPath:
        path = super().path()
        return replace(path, fits={size: replace(fit, grid=self.grid) for size, fit in path.items()})

    def state(self) -> dict[str, Any]:
        return {**super().state(), "level": self.level, "grid": self.grid}

    def restore(self, state: dict[str, Any]) -> None:
        self.level, self.grid = state["level"], [GridScore(*cell) for cell in state["grid"]]
        self.plans = [plan.under(self._ridge(self.level)) for plan in self.plans]
        super().restore(state)
