"""The plan of a search: which starts to try, which sizes to grow through, and how to finish."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..numerics import HOST
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.attached import AttachedSDARL
from ..optim.exchange import Neighbourhood
from ..optim.detect import Quota, outsiders
from ..optim.records import Iteration, StopReason
from ..optim.solve import EXACT, ROUGH, solve
from . import ridge
from .lockstep import Job
from .options import Options
import os
GROWTH = float(os.environ.get("GROWTH", 1.5))
MID = int(os.environ.get("MID", 500))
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
    """Return the sizes to grow through after ``start``, ending with ``size``."""
    sizes = [size]
    while (smaller := min(sizes[-1] - 1, round(sizes[-1] / GROWTH))) > start:
        sizes.append(smaller)
    return sizes[::-1]


class Solver:
    """Finds supports for one response, at one size or at increasing sizes. ``report`` receives each move."""

    def __init__(self, objective: GLM, options: Options, report: Callable[[Iteration], None] | None = None) -> None:
        self.options, self.report = options, report
        self.usable = int(objective.usable.sum())
        response = objective.response
        zero = np.zeros((objective.layout.free, response.outputs or 1))
        self.automatic = options.l2 == "auto" and response.loss.unbounded and not response.loss.quadratic
        self.curvature = self._calibrate(objective, zero)
        if self.automatic:
            self.objective = objective.with_ridge(ridge.SEARCH * self.curvature, standardized=True)
        else:
            self.objective = objective.with_ridge(0.0 if options.l2 == "auto" else float(options.l2))
        # With a step of the caller's own, the iterates should be the paper's to the last backtrack.
        self.tolerance = ROUGH if options.initial_step == "auto" and not objective.quadratic else EXACT
        self.null = solve(self.objective, (), self._intercepts, self.tolerance)
        self.optimizer = self._optimizer(self.null, report)

    def _calibrate(self, objective: GLM, zero: np.ndarray) -> float:
        """Fit the intercept alone, which gives the scales of the loss and of its curvature."""
        bare = objective.without_always()
        point = solve(bare, (), zero[: bare.layout.free], ROUGH)
        self._intercepts = np.concatenate([point.coef, zero[bare.layout.free :]])
        loss = objective.response.loss
        objective.negligible = abs(point.loss) * (1e-12 if loss.unbounded and not loss.quadratic else 1e-26)
        return bare.mean_curvature(point)

    def _optimizer(self, point: Point, report: Callable[[Iteration], None] | None = None) -> AttachedSDARL:
        optimizer = AttachedSDARL(point, len(self.objective.usable), self.options, self.tolerance)
        if report is not None:
            optimizer.register_iteration_hook(report)
        return optimizer

    def _descend(self, optimizer: AttachedSDARL, objective: GLM, size: int, **settings: object) -> Job[None]:
        optimizer.aim(size, **{"refine": self.options.refine, "max_iter": self.options.max_iter, **settings})
        while not optimizer.converged:
            if optimizer.point.dual is None:
                yield objective, optimizer.point
            optimizer.step(objective)

    def _grow(self, optimizer: AttachedSDARL, size: int) -> Job[None]:
        for stage in stages(len(optimizer.point.support), size) if self.options.refine else [size]:
            yield from self._descend(optimizer, self.objective, stage, **({"max_iter": MID} if stage < size else {}))

    def _challenge(self, rival: AttachedSDARL) -> None:
        """Adopt the rival's support if it is the better one."""
        ours, theirs = self.optimizer.point, rival.point
        if theirs.support != ours.support and theirs.loss < ours.loss:
            self.optimizer.adopt(self.objective, rival)

    def _clear(self, point: Point) -> bool:
        """Return whether even the weakest member is worth far more than the best outsider."""
        near = self.optimizer.near
        return near is None or bool(near.table.drop.min() > 2 * near.table.gain.max())

    def _restart(self, size: int) -> Job[None]:
        for number in range(self.options.restarts):
            generator = np.random.default_rng([self.options.seed, size, number])
            usable = self.objective.usable.nonzero()[:, 0].to(HOST).numpy()
            support = tuple(sorted(generator.choice(usable, size, replace=False).tolist()))
            start = self.objective.layout.transfer(self.null.coef, (), support)
            rival = self._optimizer(solve(self.objective, support, start, self.tolerance))
            yield from self._descend(rival, self.objective, size)
            self._challenge(rival)

    def single(self, size: int) -> Job[Solution]:
        """Search at one size from scratch."""
        if not (self.options.refine and 0 < size < self.usable):
            return (yield from self.advance(size))
        large = self.objective.response.count * self.objective.columns.design.n_columns >= LARGE
        plain = self.optimizer if large else self._optimizer(self.null)
        if not large:
            yield from self._grow(self.optimizer, size)
        yield from self._descend(plain, self.objective, size, refine=False)
        alone = plain.point
        if large:
            yield from self._descend(plain, self.objective, size)
            if plain.stop_reason is not StopReason.CONVERGED or not self._clear(plain.point):
                rival = self._optimizer(self.null)
                yield from self._grow(rival, size)
                self._challenge(rival)
        elif alone.support != self.optimizer.point.support and (os.environ.get("ALL") or alone.loss < self.optimizer.point.loss):
            yield from self._descend(plain, self.objective, size)
            self._challenge(plain)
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

    def _lift(self, point: Point) -> ridge.Lifted:
        if self.automatic:
            return ridge.lift(self.objective, point, self.curvature)
        exact = point if self.tolerance == EXACT else solve(self.objective, point.support, point.coef, EXACT)
        loss = self.objective.response.loss
        open_ended = self.options.l2 == 0 and loss.unbounded and not loss.quadratic
        return ridge.Lifted(self.objective, exact, open_ended and ridge.runs_off(self.objective, exact))

    def _finish(self, size: int, alone: Point | None = None) -> Job[Solution]:
        """Solve exactly, on a branch of the search: the next size starts from under the search's ridge."""
        found, reason = self.optimizer.point, self.optimizer.stop_reason or StopReason.CONVERGED
        # From the same support, finishing from the same point gives exactly what SDARL alone reports.
        lifted = self._lift(alone if alone is not None and alone.support == found.support else found)
        branch = self.optimizer.branch(self.report)
        if self.automatic or not size:
            branch.jump(lifted.objective, lifted.point, "refit")
        if self.automatic and self.options.refine and reason is StopReason.CONVERGED and 0 < size < self.usable:
            # Where the ridge weighed on the objective, it may have decided between two supports.
            if found.loss - lifted.point.loss > float(os.environ.get("WEIGH",0.02)) * abs(found.loss) and not ridge.separates(self.objective, lifted.point):
                lighter = self.objective.with_ridge(ridge.COMPLETE * self.curvature, standardized=True)
                rival = self._optimizer(solve(lighter, found.support, lifted.point.coef, self.tolerance))
                yield from self._descend(rival, lighter, size, remembered=self.optimizer.progress.remembered)
                lifted = self._better(branch, lifted, rival.point, "exchange")
        if alone is not None:
            lifted = self._better(branch, lifted, alone, "restart")
        if reason is StopReason.CONVERGED and not lifted.point.solved:
            reason = StopReason.UNSOLVED
        return Solution(*lifted, reason)

    def _better(self, branch: AttachedSDARL, ours: ridge.Lifted, other: Point, kind: str) -> ridge.Lifted:
        """Keep the support with the lower reported loss, which the search's ridge may have hidden."""
        if not self.automatic or other.support == ours.point.support:
            return ours
        if kind == "restart" and other.loss > 1.3 * self.optimizer.point.loss and ours.separable:
            return ours
        theirs = self._lift(other)
        if not theirs.objective.data_loss(theirs.point) < ours.objective.data_loss(ours.point):
            return ours
        branch.jump(theirs.objective, theirs.point, kind)
        return theirs
