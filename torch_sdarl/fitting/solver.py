"""The plan of a search: which starts to try, which sizes to grow through, and how to finish."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics import to_host
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.attached import AttachedSDARL
from ..optim.records import Iteration, StopReason
from ..optim.search import Move
from ..optim.solve import EXACT, solve
from .lockstep import Job
from .options import Options
from .ridge import AutoRidge, Lifted, runs_off, separates

# From this many entries on, X is large enough that growth is worth skipping after a clear result.
LARGE = 2**21


@dataclass(frozen=True)
class Solution:
    """The final coefficients at one size, in the search's coordinates, and the problem that they solve."""

    objective: GLM
    point: Point
    separable: bool
    stop_reason: StopReason


def stages(start: int, size: int) -> list[int]:
    """Return the sizes to grow through between ``start`` and ``size``; each about doubles the last."""
    sizes = [size]
    while start < (smaller := (sizes[-1] + 1) // 2) < sizes[-1]:
        sizes.append(smaller)
    return sizes[:0:-1]


class Solver:
    """Finds supports for one response, at one size or at increasing sizes.

    ``report`` receives each move of the leading start. Another start is reported only if it takes the lead.
    """

    def __init__(
        self, objective: GLM, options: Options, report: Callable[[Iteration], None] | None = None
    ) -> None:
        self.options = options
        self.usable = int(objective.usable.sum())
        response = objective.response
        self.unbounded = response.loss.unbounded and not objective.quadratic
        # Comparing supports needs the loss only to a small part of one row's share. With a step of the
        # caller's own, though, the iterates should be the paper's to the last backtrack.
        rough = min(0.05 / response.count, 5e-4)
        self.tolerance = rough if options.initial_step == "auto" and not objective.quadratic else EXACT

        # The intercept alone gives the scales of the loss and of its curvature.
        bare, start = objective.without_always(), np.zeros((objective.layout.free, response.outputs or 1))
        null = solve(bare, (), start[: bare.layout.free], self.tolerance)
        objective.negligible = abs(null.loss) * (1e-12 if self.unbounded else 1e-26)
        self.ridge = None
        if options.l2 == "auto" and self.unbounded:
            self.ridge = AutoRidge(objective, bare.mean_curvature(null), rough)
        fixed = 0.0 if options.l2 == "auto" else float(options.l2)
        self.objective = self.ridge.search if self.ridge else objective.with_ridge(fixed)
        start[: len(null.coef)] = null.coef
        self.null = null if bare is objective else solve(self.objective, (), start, self.tolerance)
        self.optimizer = self._optimizer(self.null)
        if report is not None:
            self.optimizer.register_iteration_hook(report)

    def single(self, size: int) -> Job[Solution]:
        """Search at one size from scratch, both by SDARL alone and by growth; the better support wins."""
        if not (self.options.refine and 0 < size < self.usable):
            return (yield from self.advance(size))
        lead, rival = self.optimizer, self._optimizer(self.null)
        if self.objective.response.count * self.objective.columns.design.n_columns >= LARGE:
            yield from self._descend(lead, size, refine=False)
            alone = lead.point
            yield from self._descend(lead, size)
            if not lead.is_clear():
                yield from self._grow(rival, size)
                self._challenge(rival)
        else:
            yield from self._grow(lead, size)
            yield from self._descend(rival, size, refine=False)
            alone = rival.point
            # Exchanges are cheap for a quadratic loss; for others they go to a rival that is close.
            close = self.objective.quadratic or alone.loss - lead.point.loss < 0.1 * abs(alone.loss)
            if alone.support != lead.point.support and close:
                yield from self._descend(rival, size)
                self._challenge(rival)
        yield from self._restart(size)
        return (yield from self._finish(size, alone))

    def advance(self, size: int) -> Job[Solution]:
        """Search at a size above the last one, starting from its support."""
        size = min(size, self.usable)
        if size:
            yield from self._grow(self.optimizer, size)
        if 0 < size < self.usable:
            yield from self._restart(size)
        return (yield from self._finish(size))

    def _optimizer(self, point: Point) -> AttachedSDARL:
        return AttachedSDARL(point, len(self.objective.usable), self.options, self.tolerance)

    def _descend(
        self, optimizer: AttachedSDARL, size: int, objective: GLM | None = None, **settings: Any
    ) -> Job[None]:
        objective = objective or self.objective
        optimizer.aim(size, **settings)
        while not optimizer.converged:
            if optimizer.needs_dual:
                yield objective, optimizer.point
            optimizer.step(objective)

    def _grow(self, optimizer: AttachedSDARL, size: int) -> Job[None]:
        if self.options.refine and size < self.usable:
            for stage in stages(len(optimizer.point.support), size):
                # Exchanges on the way add little, so they are made only where they are cheap.
                yield from self._descend(optimizer, stage, max_iter=3 if self.objective.quadratic else 1)
        yield from self._descend(optimizer, size)

    def _restart(self, size: int) -> Job[None]:
        for number in range(self.options.restarts):
            generator = np.random.default_rng([self.options.seed, size, number])
            usable = np.flatnonzero(to_host(self.objective.usable)[0])
            support = tuple(sorted(generator.choice(usable, size, replace=False).tolist()))
            start = self.objective.layout.transfer(self.null.coef, (), support)
            rival = self._optimizer(solve(self.objective, support, start, self.tolerance))
            yield from self._descend(rival, size)
            self._challenge(rival)

    def _challenge(self, rival: AttachedSDARL) -> None:
        ours, theirs = self.optimizer.point, rival.point
        if theirs.support != ours.support and theirs.loss < ours.loss:
            self.optimizer.adopt(self.objective, rival)

    def _lift(self, point: Point) -> Lifted:
        if self.ridge:
            return self.ridge.lift(point)
        if self.tolerance > EXACT:
            point = solve(self.objective, point.support, point.coef, EXACT)
        return Lifted(
            self.objective,
            point,
            self.unbounded and not self.objective.l2 and runs_off(self.objective, point),
        )

    def _finish(self, size: int, alone: Point | None = None) -> Job[Solution]:
        """Solve exactly and without the search's ridge. The optimizer stays where it is, for the next size.

        ``alone`` is where SDARL alone stopped, and the result is no worse than that.
        """
        found, reason = self.optimizer.point, self.optimizer.stop_reason or StopReason.CONVERGED
        # From the same support, finishing from the same point gives exactly what SDARL alone reports.
        best, move = self._lift(alone if alone and alone.support == found.support else found), "refit"
        if self.ridge and self.options.refine and 0 < size < self.usable:
            others, complete = {}, best.separable and separates(best.objective, best.point)
            # Where the ridge weighed on the objective, it may have decided between two supports.
            if (
                not complete
                and found.loss - best.point.loss > 0.002 * abs(found.loss)
                and not self.optimizer.is_clear()
            ):
                rival = self._optimizer(
                    solve(self.ridge.light, found.support, best.point.coef, self.tolerance)
                )
                rival.trail.remembered = self.optimizer.trail.remembered
                yield from self._descend(rival, size, self.ridge.light)
                others["exchange"] = rival.point
            if alone and not (complete and alone.loss > 1.5 * found.loss):
                others["restart"] = alone
            for kind, other in others.items():
                if other.support != found.support and (lifted := self._lift(other)).loss < best.loss:
                    best, move = lifted, kind
        if best.point is not found or not size:
            self.optimizer.report(self.objective, Move(best.point, move))
        if reason is StopReason.CONVERGED and not best.point.solved:
            reason = StopReason.UNSOLVED
        return Solution(*best, reason)
