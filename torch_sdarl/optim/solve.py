"""Root finding: the minimum of the objective on a fixed support.

``torch.optim.LBFGS`` has absolute tolerances, no convergence flag and no check for NaN. So it runs in short
rounds, each in coordinates where the Hessian is the identity and the gradient has unit length, and
convergence is judged here by the Newton decrement, which has no scale.
"""

import math
from contextlib import suppress

import numpy as np
import torch

from ..numerics import Array
from ..objectives.base import Objective, Point, Restricted
from .bounds import Holding, pinned
from .linalg import by_hessian, from_hessian, newton_step, times, whiten, without_null_space

# A tolerance bounds the decrease still to be had, as a share of the loss. This one gives about nine digits.
EXACT = 1e-19
MAX_ROUNDS = 100
# After this many rounds, a cheap stand-in for the Hessian gives way to the true one. That is dearer, so
# it waits a round longer for each so many coefficients.
PATIENCE, DEAR = 3, 100
# The most conjugate gradient steps towards Newton's.
CONJUGATE = 50
# A solve that has beaten its rival may leave this share of its lead still to be had, or of a far step, which
# is this share of the loss. One that lags gives up when Newton expects less than this share of the gap.
SPARE, FAR, HOPELESS = 0.01, 0.2, 0.2


class _Interrupt(Exception):
    """Ends a round of LBFGS from inside its closure."""


def solve(
    objective: Objective,
    support: tuple[int, ...],
    starts: Array,
    tolerance: float,
    rival: float | None = None,
) -> Point:
    """Minimise over ``support`` from the best of ``starts`` (choices, rows, outputs).

    Far from a ``rival`` loss, a rougher minimum will do. Of several exact ones, it gives the shortest.
    """
    problem = objective.restrict(support)
    starts, limits = objective.clipped(support, starts), objective.limits(support)
    start = starts[problem.values(starts).argmin() if len(starts) > 1 else 0]
    if limits is not None and start.size:
        return Point(support, *_within(objective, problem, start, limits, tolerance))
    descent = _Descent(objective, problem, objective.centred(start), tolerance, rival)
    solved = not start.size or descent.run()
    if descent.singular and tolerance < 1e-12:
        descent.shorten()
    return Point(support, descent.coef, descent.value, solved)


def _within(
    objective: Objective, problem: Restricted, coef: Array, limits: Array, tolerance: float
) -> tuple[Array, float, bool]:
    """Minimise within bounds by an active set: hold some coefficients, and let LBFGS move the rest."""
    held, lowest = pinned(coef, problem.evaluate(coef)[1], limits), math.inf
    for _ in range(3 * len(coef) + 10):
        descent = _Descent(objective, Holding(problem, held), coef, tolerance, None)
        solved, target = bool(held.all()) or descent.run(), np.where(held, coef, descent.coef)
        nearest = target.clip(*limits)
        if (outside := nearest != target).any():
            # Go as far as the first bound, which lowers a convex loss, unless stopping each at its own is
            # better.
            room = np.where(outside, (nearest - coef) / (target - coef), np.inf)
            trials = np.stack(
                [nearest, np.where(room == room.min(), nearest, coef + room.min() * (target - coef))]
            )
            coef = trials[problem.values(trials).argmin()].clip(*limits)
            held = held | (outside & (coef == nearest))
            continue
        coef, (value, gradient) = target, problem.evaluate(target)
        still = held & pinned(coef, gradient, limits)
        if (still == held).all() or not value < lowest - 4 * objective.eps * abs(value):
            return coef, float(value), solved
        held, lowest = still, float(value)
    return coef, float(problem.values(coef[None])[0]), False


def improves(objective: Objective, point: Point, share: float = 0.0) -> float:
    """Return the loss to get below: a smaller gain could be rounding, and chasing it might never end."""
    return point.loss - max(share, 4 * objective.eps) * abs(point.loss) - objective.negligible


def newton(objective: Objective, point: Point) -> Array:
    """Return Newton's step. Conjugate gradients supply any terms between outputs that the Hessian lacks."""
    problem = objective.restrict(point.support)
    if (limits := objective.limits(point.support)) is not None:
        problem = Holding(problem, pinned(point.coef, problem.evaluate(point.coef)[1], limits))
    gradient, hessian = problem.evaluate(point.coef)[1], problem.true_hessian(point.coef)
    assert hessian is not None
    direction = objective.centred(newton_step(hessian, gradient))
    if len(hessian) == 1:
        return direction
    step, residual = np.zeros_like(gradient), gradient
    first = left = -float((direction * gradient).sum())
    for _ in range(CONJUGATE):
        if not left > 1e-6 * first:
            break
        nudge = 1e-4 / np.abs(direction).max()
        product = (problem.evaluate(point.coef + nudge * direction)[1] - gradient) / nudge
        length = left / max(float((direction * product).sum()), 1e-12 * left)
        step, residual = step + length * direction, residual + length * product
        following = objective.centred(newton_step(hessian, residual))
        before, left = left, -float((following * residual).sum())
        direction = following + left / before * direction
    return step


def _whitened(transform: Array | None, gradient: Array) -> Array:
    return gradient if transform is None else times(transform.swapaxes(1, 2), by_hessian(gradient, transform))


class _Descent:
    """The best point so far of one restricted problem."""

    def __init__(
        self, objective: Objective, problem: Restricted, start: Array, tolerance: float, rival: float | None
    ) -> None:
        self.problem, self.centred, self.rival = problem, objective.centred, rival
        self.eps, self.negligible = objective.eps, objective.negligible
        self.tolerance = max(tolerance, 100 * self.eps**2)
        self.noise = 1e-13 if objective.exact_hessian else 100 * self.eps**0.75
        self.quadratic, self.singular = objective.quadratic, False
        self.value = math.inf
        if not (self._try(start) or self._try(np.zeros_like(start))):
            raise ValueError(
                "the loss or its gradient is not finite with all coefficients at zero; "
                "check y and offset for values too large for this loss"
            )

    def _try(self, coef: Array) -> bool:
        """Evaluate ``coef``, and move there unless it is worse by more than rounding."""
        value, self.last_gradient = self.problem.evaluate(coef)
        self.last_value = float(value)
        good = self.last_value <= self.value + 8 * self.eps * abs(self.value)
        if good and math.isfinite(self.last_value + float(self.last_gradient.sum())):
            self.coef, self.value, self.gradient = coef, self.last_value, self.last_gradient
            return True
        return False

    def _enough(self, slope: float) -> bool:
        """Return whether to stop, given the squared whitened gradient: twice the fall that Newton expects."""
        lead = 0.0 if self.rival is None else self.rival - self.value
        spare = -HOPELESS * lead if lead < 0 else SPARE * min(lead, FAR * abs(self.value))
        return slope / 2 <= self.tolerance * abs(self.value) + spare

    def run(self) -> bool:
        """Descend, and return whether the minimum was reached."""
        if self.quadratic:
            return self._direct()
        stalls = 0
        for done in range(MAX_ROUNDS):
            before = self.value
            if abs(before) <= self.negligible or self._round(slow=done >= PATIENCE + self.coef.size // DEAR):
                return True
            # Rounding, or a kink in the loss, can keep the gradient from vanishing.
            stalls = stalls + 1 if before - self.value <= 8 * self.eps * abs(before) else 0
            if stalls == 2:
                return True
        return False

    def _metric(self, slow: bool = False) -> Array | None:
        hessian = self.problem.true_hessian(self.coef) if slow else self.problem.hessian(self.coef)
        if hessian is None:
            return None
        transform, self.singular = whiten(hessian, self.gradient, self.noise, 1e-11 * abs(self.value))
        return transform

    def _plain(self, transform: Array | None, white: Array) -> Array:
        """Return a move in whitened coordinates as a change of the coefficients."""
        return self.centred(white if transform is None else from_hessian(times(transform, white), self.coef))

    def _direct(self) -> bool:
        """Solve the normal equations; repeating on the residual recovers the digits that they lose."""
        transform = self._metric()
        assert transform is not None
        for _ in range(20):
            white = _whitened(transform, self.gradient)
            if float(np.square(white).sum()) / 2 <= self.tolerance * abs(self.value):
                break
            before = self.value
            if not self._try(self.coef - self._plain(transform, white)) or self.value >= before:
                break
        return True

    def _first_step(self, direction: Array, step: float) -> float:
        """Shrink ``step`` until it lowers the loss along ``direction``; zero if none does."""
        shrink = 0.25 ** np.arange(self.problem.batch)
        for _ in range(0, 64, len(shrink)):
            steps = step * shrink
            values = self.problem.values(self.coef + steps[:, None, None] * direction)
            best = int(values.argmin())
            if values[best] < self.value:
                return float(steps[best])
            step = float(steps[-1]) / 4
            if -step * float((direction * self.gradient).sum()) < self.eps * abs(self.value):
                break
        return 0.0

    def _round(self, slow: bool) -> bool:
        """Run LBFGS in coordinates whitened at the current point; return whether it converged."""
        transform = self._metric(slow)
        white = _whitened(transform, self.gradient)
        slope = float(np.square(white).sum())
        if slope == 0 or (transform is not None and self._enough(slope)):
            return True
        if transform is None:
            step = self._first_step(-white, max(abs(self.value), self.eps) / slope)
            return step == 0 or self._lbfgs(None, white, step, careful=True)
        before = self.value
        # Whole steps nearly always work in these coordinates, and LBFGS is twice as quick without its search.
        if self._lbfgs(transform, white, 1.0, careful=False):
            return slope <= (1e-2 if self.rival is None else FAR) * abs(before)  # Else the Hessian is stale.
        if self.value >= before:
            step = self._first_step(-self._plain(transform, white), 0.5)
            return step == 0 or self._lbfgs(transform, white, step, careful=True)
        return False

    def _lbfgs(self, transform: Array | None, white: Array, step: float, careful: bool) -> bool:
        """Run LBFGS, whose first move is ``step`` times ``-white``; return whether the gradient vanished.

        ``careful`` adds LBFGS's own line search. Without it the run ends at the first rise.
        """
        origin, first_value = self.coef, self.value
        length = float(np.abs(white).sum())
        stride, unit = step * length, step * length**2
        # LBFGS moves ``position`` and reads its gradient; these arrays share their memory.
        place, slope_here = np.zeros(white.shape), np.ascontiguousarray(white / length)
        position = torch.from_numpy(place.reshape(-1))
        position.grad = torch.from_numpy(slope_here.reshape(-1))
        vanished = False

        def closure() -> float:
            nonlocal vanished
            if not place.any():
                slope_here[...] = white / length
                return 0.0
            with torch.no_grad():
                moved = self._try(origin + stride * self._plain(transform, place))
            gradient = _whitened(transform, self.last_gradient)
            slope = float(np.square(gradient).sum())
            vanished = moved and not careful and self._enough(slope)
            lost = not (moved or careful) or not math.isfinite(self.last_value + slope)
            if vanished or lost or abs(self.value) <= self.negligible:
                raise _Interrupt
            slope_here[...] = gradient / length
            return (self.last_value - first_value) / unit

        # A Hessian costs about as much as an evaluation for every eight coefficients.
        iterations = 100 if transform is None else min(6 + len(transform) * transform.shape[1] // 8, 30)
        optimizer = torch.optim.LBFGS(
            [position],
            max_iter=iterations,
            max_eval=2 * iterations + 10,
            tolerance_grad=0.0,
            tolerance_change=min(self.eps * abs(first_value) / unit, 1e-3) + 1e-14 if careful else 0.0,
            history_size=30,
            line_search_fn="strong_wolfe" if careful else None,
        )
        # A collapsed bracket divides by zero inside LBFGS's line search; the best point is kept anyway.
        with suppress(_Interrupt, ZeroDivisionError, OverflowError):
            optimizer.step(closure)
        return vanished

    def shorten(self) -> None:
        """Move to the minimiser of least norm, if the flat directions really leave the loss alone."""
        hessian = self.problem.hessian(self.coef)
        assert hessian is not None
        shortest = without_null_space(hessian, self.coef, self.noise)
        value = float(self.problem.values(shortest[None])[0])
        if value <= self.value + max(100 * self.eps, 1e-9) * abs(self.value) + self.negligible:
            self.coef, self.value = shortest, value
