"""Minimising a batch of restricted problems with one ``torch.optim.LBFGS``.

LBFGS has absolute tolerances, no convergence flag and no check for NaN. So it runs in short rounds, each in
coordinates where every problem's Hessian is the identity and its gradient has one length. There the problems
are alike, and one step suits them all. Each keeps its own best point, is judged by its own Newton decrement,
which has no scale, and leaves the batch when it is done.
"""

from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import torch

from ..numerics import Array
from ..objectives.base import Objective, Restricted
from .bounds import decoupled, pinned, projected, room
from .linalg import by_hessian, from_hessian, times, transposed, whiten

MAX_ROUNDS = 100
# A problem gives up once Newton's method expects less than this share of the way to its bar.
HOPELESS = 0.2
# Rounding, or a kink in the loss, can stall a descent. It then counts as solved if Newton's method expects to
# gain at most this share of the loss.
ROUNDING = 1e-9
KINK = 1e-2


class Minima(NamedTuple):
    """For each problem: where its descent ended, whether at the minimum, and if its Hessian was singular."""

    coef: Array
    value: Array
    solved: Array
    singular: Array


@dataclass
class _Running:
    """The problems that are still in the batch. Each field has an entry for each."""

    number: Array
    coef: Array
    value: Array
    gradient: Array
    limits: Array | None  # (problems, 2, rows, 1)
    tolerance: Array
    negligible: Array
    bar: Array
    stalls: Array
    # The coordinates of this round, or None if there is no Hessian.
    transform: Array | None = None

    def only(self, kept: Array) -> "_Running":
        parts = {}
        for field in fields(self):
            if (array := getattr(self, field.name)) is not None:
                parts[field.name] = array[kept]
        return replace(self, **parts)

    @property
    def bounds(self) -> Array | None:
        return None if self.limits is None else self.limits.swapaxes(0, 1)


class _EndOfRound(Exception):
    """Stops LBFGS from inside its closure."""


class Descent:
    """Descends from ``start`` (problems, rows, outputs). ``objective`` stands for all of the batch.

    A problem is done when the fall that is still to be had is at most ``tolerance`` times its value, when
    that value is ``negligible``, or when it has no hope of getting below its ``bar``.
    """

    def __init__(
        self,
        objective: Objective,
        problems: Restricted,
        start: Array,
        limits: Array | None,
        tolerance: Array,
        negligible: Array,
        bar: Array,
    ) -> None:
        self.objective = objective
        self.problems = problems
        count = len(start)
        value, gradient = problems.evaluate(start)
        self.running = _Running(
            number=np.arange(count),
            coef=start,
            value=np.where(_finite(value, gradient), value, np.inf),
            gradient=gradient,
            limits=None if limits is None else limits.swapaxes(0, 1),
            tolerance=np.maximum(tolerance, 100 * objective.eps**2),
            negligible=negligible,
            bar=bar,
            stalls=np.zeros(count, dtype=int),
        )
        self.minima = Minima(
            coef=start.copy(),
            value=value.copy(),
            solved=np.zeros(count, bool),
            singular=np.zeros(count, bool),
        )

    def run(self) -> Minima:
        state = self.running
        finite = np.isfinite(state.value)
        at_minimum = self._vanished() | (state.coef.size == 0)
        self._finish(~finite | at_minimum, finite)
        for number in range(MAX_ROUNDS):
            if len(self.running.number):
                self._round(number)
            if not len(self.running.number):
                return self.minima
        unfinished = np.ones(len(self.running.number), bool)
        self._finish(unfinished, ~unfinished)
        return self.minima

    def _finish(self, done: Array, solved: Array) -> None:
        """Record the problems that are ``done``, and go on without them."""
        if not done.any():
            return
        state = self.running
        numbers = state.number[done]
        self.minima.coef[numbers] = state.coef[done]
        self.minima.value[numbers] = state.value[done]
        self.minima.solved[numbers] = solved[done]
        self.running = state.only(~done)
        if not done.all():
            self.problems = self.problems.take(np.flatnonzero(~done))

    def _round(self, number: int) -> None:
        size = self.running.coef[0].size
        # A Hessian costs about an evaluation for every eight coefficients, and the true one far more.
        self._whiten(true_hessian=number >= 3 + size // 100)
        done = self._is_enough(self._decrement(self.running.coef, self.running.gradient))
        self._finish(done, done)
        if done.all():
            return
        before = self.running.value
        converged = self._descend(number, size)
        self._finish_round(before, converged)

    def _descend(self, number: int, size: int) -> Array:
        """Make the moves of round ``number`` on ``size`` coefficients; return which problems converged."""
        if self.running.transform is None:
            return self._careful_round(evaluations=100)
        if self.objective.quadratic:
            return self._direct_round()
        # The dearer a Hessian is, and the more of them have not sufficed, the longer each is used.
        evaluations = min(3 + size // 8 + number, 30)
        return self._whitened_round(evaluations)

    def _finish_round(self, before: Array, converged: Array) -> None:
        """Finish the problems that have ``converged``, or have stalled at their value from ``before``."""
        state = self.running
        # Two rounds in a row without a gain end a descent, at the minimum or not.
        idle = before - state.value <= self._rounding(before)
        state.stalls = np.where(idle, state.stalls + 1, 0)
        converged |= self._vanished()
        stalled = state.stalls == 2
        solved = converged | self._is_near() if stalled.any() else converged
        self._finish(converged | stalled, solved)

    def _rounding(self, value: Array) -> Array:
        """Return the change of ``value`` that a few rounding errors could explain."""
        return 8 * self.objective.eps * np.abs(value)

    def _whiten(self, true_hessian: bool) -> None:
        state = self.running
        hessian = (self.problems.true_hessian if true_hessian else self.problems.hessian)(state.coef)
        if hessian is None:
            return
        if state.bounds is not None:
            hessian = decoupled(hessian, pinned(state.coef, state.gradient, state.bounds))
        gradient = projected(state.coef, state.gradient, state.bounds)
        idle = 1e-11 * np.abs(state.value)
        state.transform, singular = whiten(hessian, gradient, self.objective.hessian_noise, idle)
        self.minima.singular[state.number] = singular

    def _whitened(self, coef: Array, gradient: Array) -> Array:
        """Return a gradient in this round's coordinates, flat for each problem."""
        transform = self.running.transform
        gradient = projected(coef, gradient, self.running.bounds)
        if transform is not None:
            gradient = times(transposed(transform), by_hessian(gradient, transform))
        return gradient.reshape(len(coef), -1)

    def _plain(self, move: Array) -> Array:
        """Return a move in this round's coordinates as a change of the coefficients."""
        state = self.running
        if state.transform is None:
            return move.reshape(state.coef.shape)
        by_block = move.reshape(*state.transform.shape[:3], -1)
        return self.objective.centred(from_hessian(times(state.transform, by_block), state.coef))

    def _newton_step(self) -> Array:
        return -self._plain(self._whitened(self.running.coef, self.running.gradient))

    def _decrement(self, coef: Array, gradient: Array) -> Array:
        """Return the fall that Newton's method expects."""
        return np.square(self._whitened(coef, gradient)).sum(1) / 2

    def _is_enough(self, decrement: Array) -> Array:
        state = self.running
        if state.transform is None:
            return decrement == 0
        gap = np.fmax(state.value - state.bar, 0)
        return decrement <= state.tolerance * np.abs(state.value) + HOPELESS * gap

    def _vanished(self) -> Array:
        return np.abs(self.running.value) <= self.running.negligible

    def _is_near(self) -> Array:
        """Return whether a descent that stalled here would be at its minimum, as far as can be told."""
        state = self.running
        if state.transform is None or self.objective.quadratic:
            return np.ones(len(state.value), bool)
        share = ROUNDING if self.objective.smooth else KINK
        decrement = self._decrement(state.coef, state.gradient)
        little_gain = decrement <= share * np.abs(state.value)
        # Where the loss is itself rounding, only the step tells.
        step = np.abs(self._newton_step()).max((1, 2))
        largest_coef = np.abs(state.coef).max((1, 2))
        short_step = step <= self.objective.eps**0.5 * largest_coef
        return little_gain | short_step

    def _try(self, coef: Array, allowed: Array) -> tuple[Array, Array, Array]:
        """Evaluate ``coef``; return its values, its whitened gradients, and which problems moved there.

        Those that are ``allowed`` to move do, unless it is worse by more than rounding.
        """
        state = self.running
        if state.bounds is not None:
            coef = coef.clip(*state.bounds)
        value, gradient = self.problems.evaluate(coef)
        ceiling = state.value + self._rounding(state.value)
        moved = allowed & (value <= ceiling) & _finite(value, gradient)
        state.value = np.where(moved, value, state.value)
        state.coef = np.where(moved[:, None, None], coef, state.coef)
        state.gradient = np.where(moved[:, None, None], gradient, state.gradient)
        return value, self._whitened(coef, gradient), moved

    def _direct_round(self) -> Array:
        """Solve the normal equations; repeating on the residual recovers the digits that they lose."""
        state = self.running
        converged = np.zeros(len(state.value), bool)
        going = ~converged
        for _ in range(3):
            _, white, moved = self._try(state.coef + self._newton_step(), going)
            converged |= moved & self._is_enough(np.square(white).sum(1) / 2)
            going = moved & ~converged
            if not going.any():
                break
        if state.bounds is not None:
            self._backtrack(~converged)
        return converged

    def _whitened_round(self, evaluations: int) -> Array:
        """Run LBFGS from Newton's step. Whole steps nearly always work, and need no line search."""
        state = self.running
        before = state.value
        # After a long way the Hessian is stale, and only a new one can tell that a problem is solved.
        fresh = self._decrement(state.coef, state.gradient) <= 0.005 * np.abs(before)
        converged = self._lbfgs(np.ones(len(before)), evaluations, line_search=False)
        failed = ~converged & ~(state.value < before)
        if failed.any() and self.objective.smooth:
            self._backtrack(failed)
        elif failed.any():
            self._careful_round(evaluations + 3)
        return converged & fresh

    def _careful_round(self, evaluations: int) -> Array:
        """Run LBFGS with its own line search, which copes with kinks, on a batch of one."""
        state = self.running
        step = np.array([0.5])
        if state.transform is None:
            height = np.fmax(np.abs(state.value), self.objective.eps)
            step = height / (2 * self._decrement(state.coef, state.gradient))
        everyone = np.ones(1, bool)
        step = self._shrunk(self._newton_step(), step, everyone)
        if step.all():
            self._lbfgs(step, evaluations, line_search=True)
        return ~everyone

    def _backtrack(self, wanted: Array) -> None:
        """Move the ``wanted`` problems part of the way along Newton's step."""
        if not wanted.any():
            return
        state = self.running
        direction = self._newton_step()
        step = self._shrunk(direction, np.full(len(wanted), 0.5), wanted)
        if step.any():
            self._try(state.coef + step[:, None, None] * direction, step > 0)

    def _shrunk(self, direction: Array, step: Array, wanted: Array) -> Array:
        """Shrink the ``wanted`` problems' steps until they lower the loss; zero where none does."""
        state = self.running
        rate = -(direction * state.gradient).sum((1, 2))
        shares = 0.25 ** np.arange(self.objective.points_at_once)
        found = np.zeros_like(step)
        rounding = self.objective.eps * np.abs(state.value)
        wanted = wanted & np.isfinite(step * rate)
        while True:
            wanted = wanted & (step * rate > rounding)
            if not wanted.any():
                return found
            steps, values = self._values_along(direction, step, shares)
            lower = wanted & (values.min(1) < state.value)
            found[lower] = steps[lower, values[lower].argmin(1)]
            wanted = wanted & ~lower
            step = step * shares[-1] / 4

    def _values_along(self, direction: Array, step: Array, shares: Array) -> tuple[Array, Array]:
        """Return trial steps (problems, points) at ``shares`` of each ``step``, and the objectives there."""
        state = self.running
        bounds = state.bounds
        steps = step[:, None] * shares
        if bounds is not None:  # A bound that is all but reached would cut every later step short.
            to_bound = np.fmin(room(state.coef, direction, bounds), step)
            steps = np.column_stack([steps, to_bound])
        moves = steps[:, :, None, None] * direction[:, None]  # (problems, points, rows, outputs)
        trials = state.coef[:, None] + moves
        if bounds is not None:
            trials = trials.clip(*bounds[:, :, None])
        return steps, self.problems.values(trials)

    def _lbfgs(self, step: Array, evaluations: int, line_search: bool) -> Array:
        """Run LBFGS, whose first move is ``step`` times Newton's; return whose gradients vanished.

        Without its ``line_search``, a problem sits out the rest of the round after its first rise.
        """
        state = self.running
        origin = state.coef
        first_value = state.value
        first_slope = self._whitened(origin, state.gradient)
        # LBFGS takes its first step whole only if the gradient's entries add up to at most one.
        length = len(step) * np.abs(first_slope).sum(1, keepdims=True)
        stride = step[:, None] * length
        unit = (stride * length)[:, 0]
        # LBFGS moves ``position`` and reads its gradient; these arrays share their memory.
        place = np.zeros(first_slope.shape)
        slope = np.zeros(first_slope.shape)
        position = torch.from_numpy(place.reshape(-1))
        position.grad = torch.from_numpy(slope.reshape(-1))
        converged = np.zeros(len(step), bool)
        going = ~converged

        def closure() -> float:
            if not place.any():
                slope[...] = first_slope / length
                return 0.0
            with torch.no_grad():
                value, white, moved = self._try(origin + self._plain(stride * place), going)
            decrement = np.square(white).sum(1) / 2
            if not line_search:
                converged[moved & self._is_enough(decrement)] = True
                going[~moved | converged] = False
            going[self._vanished() | ~np.isfinite(value + decrement)] = False
            # Those that are done should not be evaluated for the sake of a few slow ones.
            if 2 * going.sum() <= len(going):
                raise _EndOfRound
            slope[...] = np.where(going[:, None], white / length, 0)
            return float(((value - first_value) / unit)[going].sum())

        # Only the line search heeds rounding, and it has a batch of one.
        rounding = self.objective.eps * abs(first_value[0]) / unit[0]
        optimizer = _optimizer(position, evaluations, line_search, rounding)
        # A collapsed bracket divides by zero inside LBFGS's line search; the best point is kept anyway.
        with suppress(_EndOfRound, ZeroDivisionError, OverflowError):
            optimizer.step(closure)
        return converged


def _optimizer(
    position: torch.Tensor,
    evaluations: int,
    line_search: bool,
    rounding: float,
) -> torch.optim.LBFGS:
    """Return LBFGS for one round. With a line search it also stops at a change within ``rounding``."""
    # LBFGS applies this to its steps and slopes too, so it must stay well below one.
    least_change = min(rounding, 1e-3) + 1e-14
    return torch.optim.LBFGS(
        [position],
        max_iter=evaluations + 1,
        max_eval=2 * evaluations + 10,
        tolerance_grad=0.0,
        tolerance_change=least_change if line_search else 0.0,
        history_size=30,
        line_search_fn="strong_wolfe" if line_search else None,
    )


def _finite(value: Array, gradient: Array) -> Array:
    return np.isfinite(value + gradient.sum((1, 2)))
