"""``l2="auto"``: search under a small ridge, then lift it as far as the data allow.

On separable data the loss has no minimum, every separating support looks perfect, and the solver runs off to
infinity. A small ridge prefers wide margins instead. The ridges here are shares of the loss's curvature at
the null model, and act on standardised coefficients.
"""

from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.linalg import newton_step
from ..optim.solve import EXACT, solve

# The search's share is this over n: a normal prior with a deviation near three, for balanced classes.
PRIOR = 0.5
# What stays if that leaves every row separated, and otherwise, as for a word seen in one class alone.
COMPLETE = 4e-6
PARTIAL = 4e-10
# With less ridge, separating coefficients mostly just lengthen, so these multiples are tried as starts.
STRETCHES = np.array([1, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3]).reshape(-1, 1, 1)


class Lifted(NamedTuple):
    """A solution, the problem that it solves, and whether the unpenalised problem has no minimum."""

    objective: GLM
    point: Point
    separable: bool

    @property
    def loss(self) -> float:
        return self.objective.data_loss(self.point)


def separates(objective: GLM, point: Point) -> bool:
    """Return whether the loss vanishes far along the ray through ``point``: no row is misclassified."""
    near, far = objective.with_ridge(0.0).restrict(point.support).values(point.coef * [[[1.0]], [[1e6]]])
    return bool(0 <= far <= 1e-3 * near)


def runs_off(objective: GLM, point: Point) -> bool:
    """Return whether the unpenalised minimum is far from ``point``, or does not exist."""
    return _short_step(objective, point) is None


def _short_step(objective: GLM, point: Point) -> Array | None:
    """Return Newton's step towards the unpenalised minimum if it is short, as it is near one.

    On a tail that decays for ever it moves some row's predictor by about one or more, however far out the
    point already is.
    """
    if not len(point.coef):
        return point.coef
    problem = objective.with_ridge(0.0).restrict(point.support)
    step = newton_step(problem.true_hessian(point.coef)[None], problem.evaluate(point.coef)[1][None])[0]
    return None if objective.response.ranks.sum((problem.linear(step).abs() > 0.4).sum())[0] else step


class AutoRidge:
    """The ridges for one objective, given its ``curvature`` at the null model."""

    def __init__(self, objective: GLM, curvature: float, tolerance: float) -> None:
        self.tolerance = tolerance
        # float32 coefficients keep seven digits at most.
        self.exact = EXACT if objective.columns.design.dtype.itemsize == 8 else 1e-14
        self.search, self.light, self.faint, self.none = (
            objective.with_ridge(share * curvature, standardized=True)
            for share in (max(PRIOR / objective.response.count, COMPLETE), COMPLETE, PARTIAL, 0.0)
        )

    def lift(self, point: Point) -> Lifted:
        """Return the maximum likelihood estimate on the support of ``point``, or else a ridge estimate."""
        for objective, tolerance in ((self.light, self.tolerance), (self.faint, 1e-14), (None, 0.0)):
            if (step := _short_step(self.none, point)) is not None:
                return Lifted(
                    self.none, solve(self.none, point.support, point.coef + step, self.exact), False
                )
            if objective is None:
                break
            point = self._stretch(objective, point, tolerance)
            if separates(self.none, point):
                return Lifted(objective, point, True)
        return Lifted(self.faint, point, True)

    @staticmethod
    def _stretch(objective: GLM, point: Point, tolerance: float) -> Point:
        starts = STRETCHES * point.coef
        return solve(
            objective,
            point.support,
            starts[objective.restrict(point.support).values(starts).argmin()],
            tolerance,
        )
