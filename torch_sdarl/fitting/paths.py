"""ASDARL: warm-started sizes, each scored by a criterion or by cross-validation."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

from ..batching import Job, together
from ..inputs.task import Task
from ..losses import is_built_in
from ..optim.settings import check_count
from ..results.fit import Fit
from ..results.path import FitPath
from . import criteria
from .criteria import Information
from .observer import Observer
from .plan import Plan, Refits
from .problem import Problem, check_size
from .ridge import Solution
from .validation import Validation
from .zeros import positive_share

# A default path with more sizes than this ends once its criterion has turned.
LONG = 128


def check_sizes(sparsities: Any) -> list[int] | None:
    """Return the sizes asked for, sorted and without repeats."""
    if sparsities is None:
        return None
    if not isinstance(sparsities, Iterable) or getattr(sparsities, "ndim", 1) == 0:
        sparsities = [sparsities]
    sizes = sorted({check_count("each of sparsities", size, 0) for size in sparsities})
    if not sizes:
        raise ValueError("sparsities is empty; give at least one size, or None for the default range")
    return sizes


def _default_limit(n: float) -> int:
    """Return the paper's largest size for ``n`` rows, n / log n, but leave the residuals some freedom."""
    papers_limit = n / math.log(max(n, 3))
    return int(min(papers_limit, max(n - 2, 0)))


class PathSearch:
    """One response's way along its sizes, with its folds in step.

    ``plans`` are those of the task and then of each fold, which ``validation`` judges. ``costs`` are the
    sizes' scores, turned so that the lowest is the best.
    """

    def __init__(
        self,
        problem: Problem,
        task: Task,
        plans: list[Plan],
        validation: Validation | None,
        sizes: list[int] | None,
        observers: Sequence[Observer] = (),
    ) -> None:
        self.problem = problem
        self.task = task
        self.plans = plans
        self.validation = validation
        self.scorer = problem.call.scorer
        self.observers = observers
        self.objective = plans[0].objective
        if sizes is None:
            self.sizes, self.open_ended = self._default_sizes()
        else:
            check_size(task, self.objective, sizes[-1], "sparsities")
            self.sizes = sizes
            self.open_ended = False
        self.information = Information(problem.options.criterion, plans[0].ridges, task)
        self.fits: dict[int, Fit] = {}
        self.costs: dict[int, float] = {}
        self.errors: dict[int, float] = {}

    def refitting(self, supports: Callable[[int], tuple[int, ...]]) -> Self:
        """Before the first size, return the path of given ``supports`` on the same rows and folds."""
        plans: list[Plan] = [Refits(plan, supports) for plan in self.plans]
        kind = type(self)
        return kind(self.problem, self.task, plans, self.validation, self.sizes)

    def _default_sizes(self) -> tuple[list[int], bool]:
        """Return the sizes, and whether they end once the score has turned."""
        options = self.problem.options
        automatic = options.max_sparsity is None
        limit = options.max_sparsity
        if limit is None:
            response = self.objective.response
            # As many features as there are positive amounts would fit them all, whatever the zeros.
            limit = _default_limit(response.count * positive_share(response))
        sizes = list(range(0, limit + 1, options.increment))
        # As in the paper, a coarse path takes one step past its limit rather than stop short of it.
        if sizes[-1] < limit:
            sizes.append(sizes[-1] + options.increment if automatic else limit)
        sizes = sorted({min(size, self.objective.choices) for size in sizes})
        long = sizes[-1] * self.objective.supports > LONG
        return sizes, automatic and long

    @property
    def done(self) -> bool:
        return len(self.fits) == len(self.sizes) or self.turned

    @property
    def turned(self) -> bool:
        return self.open_ended and len(self.costs) > 1 and self._has_turned()

    def _has_turned(self) -> bool:
        # The test for a turn looks back no further than this.
        recent = list(self.fits.items())[-10:]
        noise = {size: self.information.of(fit, "noise") for size, fit in recent}
        return criteria.has_turned(self.costs, noise)

    @property
    def beyond_hope(self) -> bool:
        """Whether even a perfect fit would have lost at the last three sizes, and so at any later."""
        # Only an information criterion has a floor, and only for a loss that is known.
        if self.validation or not is_built_in(self.task.loss):
            return False
        if len(self.costs) < 4:
            return False
        size = list(self.costs)[-3]
        perfect_score = self.information.score(0.0, size, size)
        return perfect_score > min(self.costs.values())

    def step(self) -> Job[None]:
        """Fit and score the next size."""
        size = self._next_size()
        solution, *trained = yield from together(plan.advance(size) for plan in self.plans)
        cost = (yield from self.validation.cost(trained)) if self.validation else ()
        self._record(size, solution, *cost)

    def _next_size(self) -> int:
        size = self.sizes[len(self.fits)]
        if size * self.objective.supports > LONG:
            self.problem.check_memory(self.task, size)
        return size

    def _record(self, size: int, solution: Solution, *held_out: float) -> None:
        recorder = self.plans[0].recorder
        history = [] if recorder is None else recorder.take()
        fit = self.problem.result(self.task, solution, history)
        self.add(size, fit, *held_out)

    def add(self, size: int, fit: Fit, *held_out: float) -> None:
        """Take in a finished size, under cross-validation with its cost and standard error."""
        self.fits[size] = fit
        if held_out:
            self.costs[size], self.errors[size] = held_out
        else:
            self.costs[size] = self.information.follow(fit)
        criterion = self.problem.options.criterion
        score = self.scorer.cost(self.costs[size])
        error = self.errors.get(size)
        for observer in self.observers:
            observer.size_done(fit, criterion, score, error)

    def path(self) -> FitPath:
        options = self.problem.options
        best = criteria.choose(self.costs, self.errors if options.one_standard_error else None)
        fits = dict(self.fits)
        simplest = criteria.choose(self.costs, self.errors or None)
        much_smaller = simplest < best and 2 * simplest <= best
        if much_smaller and math.isfinite(self.errors[best]):
            fits[best] = replace(fits[best], simpler_size=simplest)
        scores = {size: self.scorer.cost(cost) for size, cost in self.costs.items()}
        return FitPath(fits, options.criterion, scores, self.errors or None, best)

    def state(self) -> dict[str, Any]:
        """Return what is needed to go on, apart from the finished sizes, as JSON values."""
        return {"searches": [plan.snapshot() for plan in self.plans]}

    def restore(self, state: dict[str, Any]) -> None:
        for plan, snapshot in zip(self.plans, state["searches"], strict=True):
            plan.restore(snapshot)
