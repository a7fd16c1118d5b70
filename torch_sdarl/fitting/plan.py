"""The plan at each size: where searches start, under which ridges they run, and whose end is kept.

A single fit is a plan's first size. A path, a fold and a resample each take a plan through several.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..batching import Job, run, together
from ..inputs.options import Options
from ..objectives.base import Point
from ..objectives.filled import Filled
from ..objectives.glm import GLM
from ..objectives.requests import Evaluate
from ..optim.iteration import Progress, iterate
from ..optim.policy import Policy
from ..optim.records import StopReason
from ..optim.search import Move, Quota, Search
from ..optim.solve import solve
from ..optim.tableau import best
from . import policies
from .observer import Recorder
from .ridge import Ridges, Solution

# A held-out loss errs by about the root of the solve's tolerance, and ridges differ by a thousandth.
SCORED = 1e-7


class State(NamedTuple):
    """Where a search stands, under which ridge, and the move that it made last."""

    objective: GLM
    point: Point
    progress: Progress = Progress()
    move: Move | None = None


class End(NamedTuple):
    """A search that has stopped, and its support solved exactly."""

    state: State
    solution: Solution


class Plan:
    """Finds supports of increasing sizes for one objective.

    A ``recorder`` gets each move from the first start. Another start is recorded only if it wins,
    with the line search that it ended on.
    """

    def __init__(self, ridges: Ridges, policy: Policy, options: Options, recorder: Recorder | None) -> None:
        self.ridges = ridges
        self.policy = replace(policy, small_loss=ridges.small_loss)
        self.options = options
        self.recorder = recorder
        # The search that won at the last size, and the last size that had a start from the empty support.
        self.last = State(ridges.search, ridges.null)
        self.fresh_at = 0

    @classmethod
    def of(cls, objective: GLM, options: Options, recorder: Recorder | None = None) -> Job["Plan"]:
        """Return the plan of a fit or, without a ``recorder``, of a fold."""
        # Under a tuned ridge, and for a loss that is its own model, rare columns need no special care.
        rare = False
        if options.l2 != "cv" and not objective.quadratic:
            nonzero_share = yield from Filled(objective)
            rare = nonzero_share < 0.25
        policy = policies.policy_for(objective, options, recorder is None, rare)
        ridges = yield from Ridges.of(objective, options, policy)
        return cls(ridges, policy, options, recorder)

    @property
    def objective(self) -> GLM:
        return self.ridges.search

    def under(self, l2: float) -> "Plan":
        """Return a plan that goes on from here under another ridge."""
        other = copy.copy(self)
        other.ridges = self.ridges.under(l2)
        return other

    def advance(self, size: int) -> Job[Solution]:
        """Return the best end at a size above the last one."""
        size = min(size, self.objective.choices)
        ends = yield from together(self._searches(size))
        ranks = np.array([end.solution.rank for end in ends])
        winner = ends[best(-ranks)]
        self.last, solution = winner
        if winner is not ends[0]:
            self._record([Move(solution.point, "restart")], self.last)
            closing = self.last.move
            if closing is not None and closing.kind == "search":
                self._record([closing._replace(point=solution.point)], self.last)
        elif solution.point is not self.last.point or not size:
            self._record([Move(solution.point, "refit")], self.last)
        return solution

    def refit(self) -> Job[Solution]:
        """Return the last support, solved under this plan's ridge."""
        return self._finish(self.last)

    def _searches(self, size: int) -> Iterator[Job[End]]:
        policy = self.policy
        choosing = 0 < size < self.objective.choices
        if not choosing:
            policy = replace(policy, grows=False, exchanges=False, iterates=True)
        warm = bool(self.last.point.support)
        yield self._continued(size, policy)
        # In the first few sizes, exchanges reach whatever a fresh start would.
        due = size >= policy.fresh_starts * max(self.fresh_at, policy.few // 4)
        if policy.grows and (due or size <= policy.always_fresh or not warm):
            self.fresh_at = size
            empty = State(self.objective, self.ridges.null)
            if warm:
                yield self._search(empty, size, policy)
            if size > 1 and policy.second_start:
                yield self._search(empty, size, replace(policy, grows=False))
        for number in range(self.options.restarts if choosing else 0):
            yield self._restarted(size, number)

    def _continued(self, size: int, policy: Policy) -> Job[End]:
        """Search on from the last size's support."""
        source, point, progress, _ = self.last
        # The search's ridge could pass over a single column with heavy tails.
        objective = self.ridges.light if size == 1 and policy.grows else self.objective
        point = objective.restated(point, source)
        # Growth makes up for a small change of the ridge, but not for the lifting of one that mattered.
        stands = policy.grows and not (self.ridges.automatic and self._weighs(objective, point))
        if source is not objective and not stands:
            point = yield from solve(objective, point.support, point.coef[None], policy.tolerance)
        state = State(objective, point, Progress(step_size=progress.step_size))
        return (yield from self._search(state, size, policy, recorded=True))

    def _restarted(self, size: int, number: int) -> Job[End]:
        """Search from a random support."""
        objective = self.objective
        generator = np.random.default_rng([self.options.seed, size, number])
        usable = np.flatnonzero(objective.usable)
        draws = []
        for quota in self._quotas(size):
            units = generator.choice(usable, size, replace=False)
            draws.append(quota.start + units)
        support = tuple(np.sort(draws, axis=None).tolist())
        start = objective.layout.transfer(self.ridges.null.coef, (), support)
        point = yield from solve(objective, support, start[None], self.policy.tolerance)
        return (yield from self._search(State(objective, point), size, self.policy))

    def _search(self, state: State, size: int, policy: Policy, recorded: bool = False) -> Job[End]:
        """Search under the state's ridge, and then on under the light one."""
        ridges = self.ridges
        last_size = len(state.point.support) // state.objective.supports
        policy = policy.for_step(last_size, size)
        if policy.exchanges and state.objective is not ridges.light:
            growth_only = replace(policy, iterates=False)
            state = yield from self._iterate(state, size, growth_only, recorded)
            if self._weighs(state.objective, state.point):
                state = yield from self._iterate(state, size, policy, recorded)
            state, policy = yield from self._lightened(state, policy)
        state = yield from self._iterate(state, size, policy, recorded)
        solution = yield from self._finish(state)
        return End(state, solution)

    def _lightened(self, state: State, policy: Policy) -> Job[tuple[State, Policy]]:
        """Return the state under the light ridge, and the policy to go on with."""
        point = yield from self.ridges.lighten(state.point, policy.tolerance)
        # Among supports that separate the classes, the heavier ridge has already chosen the widest margin.
        separates = yield from self.ridges.separates(point)
        evidence = max(policy.evidence, policy.light_evidence)
        policy = replace(policy, exchanges=not separates, evidence=evidence)
        progress = replace(state.progress, exchanging=True)
        if progress.stop_reason != StopReason.MAX_ITER:
            progress = replace(progress, stop_reason=None)
        return State(self.ridges.light, point, progress), policy

    def _weighs(self, objective: GLM, point: Point) -> bool:
        """Return whether the objective's ridge may decide between the point's support and another."""
        return objective.ridge_term(point) > self.policy.weighty_ridge * abs(point.loss)

    def _iterate(self, state: State, size: int, policy: Policy, recorded: bool) -> Job[State]:
        """Iterate until the search stops."""
        search = Search(state.objective, self._quotas(size), policy)
        while size and not state.progress.stop_reason:
            if not policy.iterates and not any(search.lacking(state.point)):
                break
            moves, progress = yield from iterate(search, state.point, state.progress)
            last_move = moves[-1]
            state = State(state.objective, last_move.point, progress, last_move)
            if recorded:
                self._record(moves, state)
        return state

    def _finish(self, state: State) -> Job[Solution]:
        reason = StopReason(state.progress.stop_reason or "converged")
        wanted = self.ridges.exact
        if not self.policy.iterates:
            wanted = min(self.policy.tolerance, SCORED)
        done = state.objective is self.ridges.final and self.policy.tolerance <= wanted
        return self.ridges.finish(state.point, reason, None if done else wanted)

    def _quotas(self, size: int) -> list[Quota]:
        count = self.objective.n_units
        starts = [output * count for output in range(self.objective.supports)]
        return [Quota(start, start + count, size) for start in starts]

    def _record(self, moves: list[Move], state: State) -> None:
        if self.recorder is not None:
            for move in moves:
                features = self.objective.features(move.point.support)
                self.recorder.add(features, move, state.progress.step_size)

    def snapshot(self) -> dict[str, Any]:
        """Return the state between two sizes as JSON values."""
        objective, point, progress, _ = self.last
        coef = point.coef.tolist()
        return {
            "point": [point.support, coef, point.loss, point.solved],
            "light": objective is not self.objective,
            "step_size": progress.step_size,
            "fresh_at": self.fresh_at,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        support, coef, loss, solved = snapshot["point"]
        outputs = self.ridges.null.coef.shape[1]
        coef = np.reshape(coef, (-1, outputs))
        objective = self.ridges.light if snapshot["light"] else self.objective
        point = Point(tuple(support), coef, loss, solved)
        self.last = State(objective, point, Progress(step_size=snapshot["step_size"]))
        self.fresh_at = snapshot["fresh_at"]
        if self.recorder is not None:
            self.recorder.support = objective.features(point.support)

    def confirms_last(self) -> bool:
        """Return whether a restored point has its loss on this data too, and take that loss afresh."""
        objective = self.last.objective
        point = self.last.point
        saved = point.loss
        losses = run(Evaluate(objective, point.support, point.coef[None]))
        (point.loss,) = losses.tolist()
        # A ridge is a share of the null model's curvature, which an older file may hold only roughly.
        ridge_leeway = objective.ridge_term(point) / 4
        # A perfect fit's loss is all rounding, so it is judged on the scale of the null model's.
        leeway = ridge_leeway + 1e-9 * abs(self.ridges.null.loss)
        return abs(point.loss - saved) <= 1e-5 * abs(saved) + leeway


class Refits(Plan):
    """A plan that searches for nothing: it fits the support that ``supports`` gives for each size."""

    def __init__(self, plan: Plan, supports: Callable[[int], tuple[int, ...]]) -> None:
        super().__init__(plan.ridges, plan.policy, plan.options, None)
        self.supports = supports

    def advance(self, size: int) -> Job[Solution]:
        objective = self.objective
        last = self.last.point
        support = self.supports(size)
        start = objective.layout.transfer(last.coef, last.support, support)
        point = yield from solve(objective, support, start[None], self.policy.tolerance)
        self.last = State(objective, point)
        return (yield from self.refit())
