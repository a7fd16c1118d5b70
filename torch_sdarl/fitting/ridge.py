"""The ridges that a plan searches under, and the exact solve that ends a search.

On separable data the loss has no minimum, every separating support looks perfect, and the solver runs off to
infinity. So ``l2="auto"`` searches under a small ridge, which prefers wide margins, and then lifts it as far
as the data allow. Its ridges are shares of the null model's curvature, on standardised coefficients.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..batching import Job
from ..inputs.options import Options
from ..numerics import Array
from ..objectives.base import Point
from ..objectives.derivatives import Differentiate
from ..objectives.glm import GLM
from ..objectives.requests import Evaluate
from ..optim.linalg import flat_directions
from ..optim.newton import Newton
from ..optim.policy import Policy
from ..optim.records import StopReason
from ..optim.solve import EXACT, solve

# What stays if the support separates every row, and otherwise, as for a word seen in one class alone.
COMPLETE = 4e-6
PARTIAL = 4e-10
# Cross-validation starts from this share.
TRIED_FIRST = 0.03
# Least squares then selects under this many times the ridge that it fits under. A classifier gains nothing by
# that, as its curvature falls while it learns.
SELECTING = 3.0
# With less ridge, separating coefficients mostly just lengthen, so these multiples are tried as starts.
STRETCHES = np.array([1, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3])


class Solution(NamedTuple):
    """The final coefficients at one size, in the search's coordinates, and the problem that they solve.

    ``separable`` says that the unpenalised problem has no minimum. The lowest ``rank`` is the best solution.
    """

    objective: GLM
    point: Point
    separable: bool
    stop_reason: StopReason
    rank: float


def _may_separate(objective: GLM) -> bool:
    return objective.response.loss.unbounded and not objective.quadratic


def _stretched(point: Point) -> Array:
    """Return the starts of a solve under less ridge than ``point`` had."""
    return STRETCHES[:, None, None] * point.coef


def _short_step(objective: GLM, point: Point) -> Job[Array | None]:
    """Return Newton's step on an objective without a ridge if it is short, as it is near a minimum.

    On a tail that decays for ever it moves some row's predictor by about one or more, however far out the
    point already is.
    """
    if not len(point.coef):
        return point.coef
    step = yield from Newton(objective, point.support, point.coef[None])
    return step.change if step.reach <= 0.4 else None


def is_separable(objective: GLM, point: Point) -> Job[bool]:
    """Return whether the objective has no minimum on the support of a point that has been solved for."""
    if not _may_separate(objective) or objective.l2 or not point.coef.size:
        return False
    if (yield from _short_step(objective, point)) is None:
        return True
    # Far out on a tail, the step is lost in rounding. But there a direction has gone flat that was not at
    # zero.
    problem = objective.restrict(point.support)
    here = problem.true_hessian(point.coef[None])
    at_zero = problem.true_hessian(np.zeros_like(point.coef[None]))
    return flat_directions(here, at_zero, 1e-7) > flat_directions(at_zero, at_zero, 1e-4)


@dataclass(frozen=True)
class Ridges:
    """One objective under each of its ridges, which are all the caller's unless that is "auto".

    Attributes
    ----------
    search, light : GLM
        Where a search starts, and where it ends.
    final : GLM
        Where the support is then solved for, unless the ridge is lifted.
    null : Point
        The empty support.
    curvature : float
        That of the model with the intercept alone.
    small_loss : float
        A loss below this is all but gone.
    """

    search: GLM
    light: GLM
    final: GLM
    null: Point
    curvature: float
    small_loss: float
    automatic: bool

    @classmethod
    def of(cls, objective: GLM, options: Options, policy: Policy) -> Job["Ridges"]:
        # The intercept alone gives the scales of the loss and of its curvature.
        bare = objective.without_always()
        outputs = objective.response.outputs or 1
        start = np.zeros((1, objective.layout.free, outputs))
        bare_start = start[:, : bare.layout.free]
        null = yield from solve(bare, (), bare_start, policy.tolerance)
        derivatives = yield from Differentiate(bare, (), null.coef[None])
        curvature = derivatives.mean_curvature
        unbounded = _may_separate(objective)
        small_loss = 0.1 * abs(null.loss) * unbounded
        # A loss that may fall for ever is given up long before one that ends in squared rounding errors.
        negligible_share = 1e-12 if unbounded else 1e-26
        objective = objective.with_negligible(abs(null.loss) * negligible_share)
        automatic = options.l2 == "auto" and unbounded
        if automatic:
            share = max(policy.search_ridge, COMPLETE)
            search = objective.with_ridge(share * curvature, by_spread=True)
            light = objective.with_ridge(COMPLETE * curvature, by_spread=True)
            final = objective.with_ridge(0.0)
        else:
            search = light = final = objective.with_ridge(_given_ridge(objective, options, curvature))
        if objective.structure.always:
            start[0, : len(null.coef)] = null.coef
            null = yield from solve(search, (), start, policy.tolerance)
        return cls(search, light, final, null, curvature, small_loss, automatic)

    @property
    def exact(self) -> float:
        """The tolerance of a result, whose coefficients have X's type; float32 keeps only seven digits."""
        return EXACT if self.final.design.dtype.itemsize == 8 else 1e-15

    def under(self, l2: float) -> "Ridges":
        """Return these with a ridge that cross-validation tries."""
        final = self.search.with_ridge(l2)
        search = final.with_ridge(SELECTING * l2) if final.quadratic else final
        return replace(self, search=search, light=search, final=final)

    def lighten(self, point: Point, tolerance: float) -> Job[Point]:
        return solve(self.light, point.support, _stretched(point), tolerance)

    def separates(self, point: Point) -> Job[bool]:
        """Return whether the loss vanishes far along the ray through ``point``: no row is misclassified."""
        near_and_far = np.stack([point.coef, 1e6 * point.coef])
        ray = self.final.clipped(point.support, near_and_far)
        near, far = yield from Evaluate(self.final, point.support, ray)
        return bool(0 <= far <= 1e-3 * near)

    def finish(self, point: Point, reason: StopReason, tolerance: float | None) -> Job[Solution]:
        """Solve where a search stopped for ``reason``; under a fixed ridge, to any ``tolerance``."""
        if self.automatic:
            objective, point, separable = yield from self._lift(point)
            rank = objective.data_loss(point)
        else:
            objective = self.final
            if tolerance is not None:
                point = yield from solve(objective, point.support, point.coef[None], tolerance)
            separable = yield from is_separable(objective, point)
            rank = point.loss
        if reason is StopReason.CONVERGED and not point.solved:
            reason = StopReason.UNSOLVED
        return Solution(objective, point, separable, reason, rank)

    def _lift(self, point: Point) -> Job[tuple[GLM, Point, bool]]:
        """Return the maximum likelihood estimate on the support of ``point``, or else a ridge estimate."""
        lightest = self.light.with_ridge(PARTIAL * self.curvature, by_spread=True)
        for objective in (self.light, lightest):
            if estimate := (yield from self._maximum_likelihood(point)):
                return self.final, estimate, False
            point = yield from solve(objective, point.support, _stretched(point), 1e-14)
            if (yield from self.separates(point)):
                return objective, point, True
        if estimate := (yield from self._maximum_likelihood(point)):
            return self.final, estimate, False
        return lightest, point, True

    def _maximum_likelihood(self, point: Point) -> Job[Point | None]:
        """Return the minimum without a ridge, if there is one near ``point``."""
        step = yield from _short_step(self.final, point)
        if step is None:
            return None
        start = point.coef + step
        return (yield from solve(self.final, point.support, start[None], self.exact))


def _given_ridge(objective: GLM, options: Options, curvature: float) -> float:
    """Return the caller's ridge, or the first that cross-validation tries."""
    if options.l2 != "cv":
        return 0.0 if options.l2 == "auto" else float(options.l2)
    scale = 1.0 if options.standardize else objective.scaling.typical() ** 2
    l2 = TRIED_FIRST * curvature * scale
    return l2 if 0 < l2 < math.inf else TRIED_FIRST
