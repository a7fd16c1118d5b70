"""``l2="auto"``: search under a small ridge, then lift it as far as the data allow.

On separable data the loss has no minimum, every separating support looks perfect, and the solver runs off to
infinity. A small ridge prefers wide margins instead. The ridges here are shares of the loss's curvature at
the null model, and act on standardised coefficients.
"""

from typing import NamedTuple

import numpy as np

from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.linalg import newton_step
from ..optim.solve import EXACT, ROUGH, solve
import os
SEARCH = float(os.environ.get("RIDGE", 4e-4))
# What stays when every row is separated, and when only some are, as by a word seen in one class alone.
COMPLETE = 4e-6
PARTIAL = 4e-10


class Lifted(NamedTuple):
    """A solution, the problem that it solves, and whether that one needed a ridge."""

    objective: GLM
    point: Point
    separable: bool


def separates(objective: GLM, point: Point) -> bool:
    """Return whether the loss keeps falling along the ray through ``point``, as when no row is misclassified."""
    near, far = objective.with_ridge(0.0).restrict(point.support).values(point.coef * [[[1.0]], [[1e6]]])
    return bool(far < near * 1e-3) or bool(near == far == 0)


def runs_off(objective: GLM, point: Point) -> bool:
    """Return whether the unpenalised minimum is far from ``point``.

    Near a minimum, Newton's step is short. On a tail that decays for ever it moves some row's predictor by
    at least one, however far out the point already is.
    """
    problem = objective.with_ridge(0.0).restrict(point.support)
    if not len(point.coef):
        return False
    step = newton_step(problem.hessian(point.coef)[None], problem.evaluate(point.coef)[1][None])[0]
    (far,) = objective.response.ranks.sum((problem.linear(step).abs() > 0.4).sum())
    return bool(far)


def lift(objective: GLM, point: Point, curvature: float) -> Lifted:
    """Return the maximum likelihood estimate on the support of ``point``, or failing that a ridge estimate."""

    def under(share: float, start: Point, tolerance: float) -> Lifted:
        lighter = objective.with_ridge(share * curvature, standardized=True)
        coef = start.coef
        if share:
            # With less ridge, separating coefficients mostly just lengthen.
            rays = coef * np.reshape([1, 1.25, 1.5, 1.8, 2.2, 2.7], (-1, 1, 1))
            coef = rays[lighter.restrict(start.support).values(rays).argmin()]
        return Lifted(lighter, solve(lighter, start.support, coef, tolerance), share > 0)

    if separates(objective, point):
        return under(COMPLETE, point, ROUGH)
    if runs_off(objective, point):
        point = under(COMPLETE, point, ROUGH).point
        if not separates(objective, point) and runs_off(objective, point):
            partial = under(PARTIAL, point, 1e-14)
            if not runs_off(objective, partial.point):
                return under(0.0, partial.point, EXACT)
            if not separates(objective, partial.point):
                return partial
        elif not separates(objective, point):
            return under(0.0, point, EXACT)
        return under(COMPLETE, point, ROUGH)
    return under(0.0, point, EXACT)
