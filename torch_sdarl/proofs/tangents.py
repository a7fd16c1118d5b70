"""Tangents of a restricted problem that are level in some of its coefficients.

A convex objective lies above each of its tangents, so the height of a level one is a lower bound. It is the
value of a feasible dual point. A solver's point only says where to look for one; its loss, and its claim to
have converged, are never used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array
from ..objectives.gathered import Gathered
from ..objectives.glm import GLM
from ..optim.bounds import pinned
from .basis import Basis

EPS = float(np.finfo(np.float64).eps)
# A slope of at most this share of the rows' own is what rounding leaves of zero.
LEVEL = 1e-11
# Where a loss may fall for ever, what remains of the slope is followed for this many times the predictor.
REACH = 10
# The search for a level tangent takes at most this many steps, each of which draws on this many before.
STEPS = 30
MEMORY = 8
# The ordinal loss solves for its thresholds, whose error may leave this share of slope along a shift.
DRIFT = 1e-7


class Tangent(NamedTuple):
    """The objective is nowhere below ``height`` plus ``gradient`` times the step from ``coef``.

    Attributes
    ----------
    coef, gradient : (rows, outputs)
    height : float
        The objective at ``coef``, less an allowance for rounding.
    steepness : float
        The root mean square of the rows' slopes.
    basis : Basis
        The moves along which it is level.
    curvature : (1, outputs or 1, n)
    """

    coef: Array
    gradient: Array
    height: float
    steepness: float
    basis: Basis
    curvature: Tensor


def lowest_tangent(objective: GLM, units: Sequence[int], coef: Array) -> Tangent | None:
    """Return a tangent near ``coef`` whose height no coefficients on ``units`` get below, if one is found.

    It is level in every coefficient but those at a bound, from which it rises.
    """
    limits = objective.limits(units)
    if limits is None:
        return level_tangent(objective, units, coef, np.ones((len(coef), 1), bool))
    coef = coef.clip(*limits)
    _, (gradient,) = objective.restrict(units).evaluate(coef[None])
    held = pinned(coef, gradient, limits)
    while (tangent := level_tangent(objective, units, coef, ~held)) is not None:
        rising = held & pinned(coef, tangent.gradient, limits)
        if (rising == held).all():
            break
        held = rising
    return tangent


def level_tangent(objective: GLM, units: Sequence[int], coef: Array, free: Array) -> Tangent | None:
    """Move the ``free`` coefficients (rows, outputs or 1) until the slope in them vanishes, if it does."""
    problem = objective.restrict(units)
    lengths = np.hypot(column_sizes(objective, units), np.sqrt(problem.penalty[0]))
    try:
        basis = Basis(problem, free, lengths)
    except FloatingPointError:
        return None
    # The predictor moves in the basis, since large coefficients that cancel would round it anew at each step.
    origin = problem.linear(coef[None])
    linear = origin
    moved = coef
    moves: list[Array] = []
    slopes: list[Array] = []
    for _ in range(STEPS):
        rows = _Rows(problem, linear)
        slope = basis.slope(rows.slopes, moved)
        if not np.isfinite(rows.loss + rows.rounding + slope.sum()):
            return None
        if np.linalg.norm(slope) <= rows.rounding:
            extent = (lengths * np.maximum(abs(coef), abs(moved))).sum()
            allowance = rows.allowance(float(extent), float(np.linalg.norm(slope)))
            return _tangent(problem, basis, moved, rows, allowance)
        moves = moves or [np.zeros_like(slope)]
        slopes.append(slope)
        move, slope = _least_slope(moves[-MEMORY:], slopes[-MEMORY:])
        moves.append(move + basis.newton_step(slope, rows.curvature))
        linear = origin + basis.linear(moves[-1])
        moved = coef + basis.coefficients(moves[-1])
    return None


def column_sizes(objective: GLM, units: Sequence[int]) -> Array:
    """Return the root mean square of the intercept's ones and of each centred column, (rows, 1)."""
    scaling = objective.scaling
    columns = objective.columns(units)
    sizes = scaling.deviation[columns] * scaling.factor[columns]
    return np.append(np.ones(objective.ones), sizes)[:, None]


class _Rows:
    """The mean ``loss`` at a predictor, and its derivatives by row.

    ``rounding`` is the slope along a move of unit length that cannot be told from zero.
    """

    def __init__(self, problem: Gathered, linear: Tensor) -> None:
        responses = problem.responses
        response = responses.response
        total, self.slopes = responses.totals_and_slopes(linear)
        self.curvature = responses.curvatures(linear)
        if response.loss.shift_invariant:
            self.slopes = _without_drift(self.slopes, self.curvature)
        self._has_tails = response.loss.unbounded and not response.loss.quadratic

        size = linear.abs()
        if response.offset is not None:
            size += response.offset.abs()
        # Each of these has its row's weight as a factor.
        weighted = torch.cat([self.slopes, self.curvature * size, responses.weighted(size)])
        squares = weighted.square_()
        if response.weight is not None:
            squares /= response.weight
        (loss,), mean_squares = response.means(total, squares.sum((1, 2)))
        self.loss = float(loss)
        self.steepness, sensitivity, self._size = np.sqrt(mean_squares).tolist()
        self.rounding = LEVEL * self.steepness + 2 * EPS * sensitivity

    def allowance(self, extent: float, slope: float) -> float:
        """Return what rounding may hide, if the predictor's terms add up to ``extent`` in size."""
        of_predictor = 2 * EPS * self.steepness * max(extent, self._size)
        of_slope = self._has_tails * slope * REACH * (1 + self._size)
        return of_predictor + of_slope


def _without_drift(slopes: Tensor, curvature: Tensor) -> Tensor:
    """Take the sum out of slopes that would add up to zero if the loss were computed exactly."""
    drift = slopes.sum()
    slight = drift.abs() <= DRIFT * slopes.abs().sum()
    return slopes - slight * drift * curvature / curvature.sum()


def _tangent(problem: Gathered, basis: Basis, coef: Array, rows: _Rows, allowance: float) -> Tangent:
    (of_loss,) = problem.responses.means(problem.panel.correlate(rows.slopes))
    pull = problem.penalty[0] * coef
    value = rows.loss + float((pull * coef).sum()) / 2
    height = value - 2 * EPS * abs(value) - allowance
    gradient = of_loss[0].T + pull
    return Tangent(coef, gradient, height, rows.steepness, basis, rows.curvature)


def _least_slope(moves: list[Array], slopes: list[Array]) -> tuple[Array, Array]:
    """Return the affine combination of ``moves`` whose interpolated slope is least, and that slope.

    This is Anderson's acceleration. It makes up for a curvature that is only a stand-in, as Cox's is.
    """
    if len(moves) == 1:
        return moves[0], slopes[0]
    steps = np.diff(np.stack(moves, -1))
    changes = np.diff(np.stack(slopes, -1))
    matrix = changes.reshape(slopes[-1].size, -1)
    shares = np.linalg.lstsq(matrix, slopes[-1].ravel(), rcond=None)[0]
    return moves[-1] - steps @ shares, slopes[-1] - changes @ shares
