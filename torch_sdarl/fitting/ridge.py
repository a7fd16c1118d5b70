"""The ridges that a plan searches under, and the exact solve that ends a search.

On separable data the loss has no minimum, every separating support looks perfect, and the solver runs off to
infinity. So ``l2="auto"`` searches under a small ridge, which prefers wide margins, and then lifts it as far
as the data allow. Its ridges are shares of the null model's curvature, on standardised coefficients.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.linalg import flat_directions
from ..optim.records import StopReason
from ..optim.solve import EXACT, newton, solve
from .options import Options

# The search's share is this over n: a normal prior with a deviation near three, for balanced classes.
PRIOR = 0.5
# With a support for each output, each rests on few rows. The share is then this, or the search fits noise.
BY_OUTPUT = 0.1
# What stays if that leaves every row separated, and otherwise, as for a word seen in one class alone.
COMPLETE = 4e-6
PARTIAL = 4e-10
# Cross-validation starts from this share.
TRIED_FIRST = 0.03
# Least squares then selects under this many times the ridge that it fits under. A classifier gains nothing by
# that, as its curvature falls while it learns.
SELECTING = 3.0
# A ridge that is this share of the objective may have decided between two supports.
WEIGHTY = 0.002
# A loss below this share of the null model's is all but gone.
FLOOR = 0.1
# With less ridge, separating coefficients mostly just lengthen, so these multiples are tried as starts.
STRETCHES = np.array([1, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3]).reshape(-1, 1, 1)


class Solution(NamedTuple):
    """The final coefficients at one size, in the search's coordinates, and the problem that they solve.

    ``separable`` says that the unpenalised problem has no minimum. The lowest ``rank`` is the best solution.
    """

    objective: GLM
    point: Point
    separable: bool
    stop_reason: StopReason
    rank: float


def _short_step(objective: GLM, point: Point) -> Array | None:
    """Return Newton's step on an objective without a ridge if it is short, as it is near one.

    On a tail that decays for ever it moves some row's predictor by about one or more, however far out the
    point already is.
    """
    if not len(point.coef):
        return point.coef
    step = newton(objective, point)
    far = (~(objective.restrict(point.support).linear(step).abs() <= 0.4)).sum()
    return None if objective.response.ranks.sum(far)[0] else step


def is_separable(objective: GLM, point: Point) -> bool:
    """Return whether the objective has no minimum on the support of a point that has been solved for."""
    unbounded = objective.response.loss.unbounded and not objective.quadratic
    if not unbounded or objective.l2 or not point.coef.size:
        return False
    if _short_step(objective, point) is None:
        return True
    # Far out on a tail, the step is lost in rounding. But there a direction has gone flat that was not at
    # zero.
    here, zero = map(objective.restrict(point.support).true_hessian, (point.coef, 0 * point.coef))
    return flat_directions(here, zero, 1e-7) > flat_directions(zero, zero, 1e-4)


class Ridges:
    """One objective under each of its ridges, which are all the caller's unless that is "auto".

    Attributes
    ----------
    search, light : GLM
        Where a search starts, and where it goes on if that ridge :meth:`weighs`.
    final : GLM
        Where it is finished, unless the ridge is lifted.
    null : Point
        The empty support.
    tolerance : float
        For the solves during a search.
    """

    def __init__(self, objective: GLM, options: Options) -> None:
        response = objective.response
        self.unbounded = response.loss.unbounded and not objective.quadratic
        self.auto = options.l2 == "auto" and self.unbounded
        # Comparing supports needs the loss only to a small part of one row's share. With a step of the
        # caller's own, though, the iterates should be the paper's to the last backtrack.
        self._rough = min(0.05 / response.count, 5e-4)
        self.tolerance = self._rough if options.initial_step == "auto" and not objective.quadratic else EXACT

        # The intercept alone gives the scales of the loss and of its curvature.
        bare, start = objective.without_always(), np.zeros((1, objective.layout.free, response.outputs or 1))
        null = solve(bare, (), start[:, : bare.layout.free], self.tolerance)
        objective.negligible = abs(null.loss) * (1e-12 if self.unbounded else 1e-26)
        objective.floor = FLOOR * abs(null.loss) * self.unbounded
        if self.auto:
            first = max(PRIOR / response.count, COMPLETE) if objective.supports == 1 else BY_OUTPUT
            self.search, self.light, self._faint, self._none = (
                objective.with_ridge(share * bare.mean_curvature(null), standardized=True)
                for share in (first, COMPLETE, PARTIAL, 0.0)
            )
            self.light.wary = objective.supports > 1 and objective.large
        else:
            l2, scaling = 0.0 if isinstance(options.l2, str) else float(options.l2), objective.columns.scaling
            if options.l2 == "cv":
                scale = 1.0 if options.standardize else scaling.typical() ** 2
                l2 = TRIED_FIRST * bare.mean_curvature(null) * scale
                l2 = l2 if 0 < l2 < math.inf else TRIED_FIRST
            self.search = self.light = self.final = objective.with_ridge(l2)
        start[0, : len(null.coef)] = null.coef
        self.null = null if bare is objective else solve(self.search, (), start, self.tolerance)

    def under(self, l2: float) -> "Ridges":
        """Return these with a ridge that cross-validation tries."""
        other = copy.copy(self)
        other.final = final = self.search.with_ridge(l2)
        other.search = other.light = final.with_ridge(SELECTING * l2) if final.quadratic else final
        return other

    def finish(self, point: Point, reason: StopReason, tolerance: float) -> Solution:
        """Solve where a search stopped for ``reason``; under a fixed ridge, to ``tolerance``."""
        if self.auto:
            objective, point, separable = self._lift(point)
        else:
            objective = self.final
            if objective is not self.search or max(self.tolerance, tolerance) > EXACT:
                point = solve(objective, point.support, point.coef[None], tolerance)
            separable = is_separable(objective, point)
        if reason is StopReason.CONVERGED and not point.solved:
            reason = StopReason.UNSOLVED
        return Solution(
            objective, point, separable, reason, objective.data_loss(point) if self.auto else point.loss
        )

    def weighs(self, point: Point) -> bool:
        """Return whether the search's ridge may have decided on the support of ``point``."""
        return point.loss - self.search.data_loss(point) > WEIGHTY * abs(point.loss)

    def lighten(self, point: Point) -> Point:
        return solve(self.light, point.support, STRETCHES * point.coef, self.tolerance)

    def separates(self, point: Point) -> bool:
        """Return whether the loss vanishes far along the ray through ``point``: no row is misclassified."""
        ray = self._none.clipped(point.support, point.coef * [[[1.0]], [[1e6]]])
        near, far = self._none.restrict(point.support).values(ray)
        return bool(0 <= far <= 1e-3 * near)

    def _lift(self, point: Point) -> tuple[GLM, Point, bool]:
        """Return the maximum likelihood estimate on the support of ``point``, or else a ridge estimate."""
        # float32 coefficients keep seven digits at most.
        none, exact = self._none, EXACT if self._none.columns.design.dtype.itemsize == 8 else 1e-14
        for objective, tolerance in ((self.light, self._rough), (self._faint, 1e-14), (None, 0.0)):
            if (step := _short_step(none, point)) is not None:
                return none, solve(none, point.support, (point.coef + step)[None], exact), False
            if objective is None:
                break
            point = solve(objective, point.support, STRETCHES * point.coef, tolerance)
            if self.separates(point):
                return objective, point, True
        return self._faint, point, True
