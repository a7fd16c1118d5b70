"""ASDARL: warm-started sizes, each scored by a criterion or by cross-validation."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from ..losses import FAMILIES
from ..objectives.glm import GLM
from ..optim.settings import check_count
from ..results.fit import Fit
from ..results.path import FitPath
from . import criteria
from .folds import Fold, HeldOut, make_folds, summarise
from .lockstep import Job, run_together
from .observer import Observer, Recorder
from .plan import Plan
from .problem import Problem
from .ridge import Solution
from .task import Task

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


class Walk:
    """One response's way along its sizes, with its folds in step.

    ``objectives`` are those of the task and then of each fold. With ``best_only``, sizes that cannot be
    chosen are left out.
    """

    best_only = False

    def __init__(
        self,
        problem: Problem,
        task: Task,
        folds: list[Fold],
        objectives: list[GLM],
        sizes: list[int] | None,
        observers: Sequence[Observer],
    ) -> None:
        self.problem, self.task, self.observers = problem, task, observers
        objective, options = objectives[0], problem.options
        if sizes is not None:
            problem.check_size(objective, sizes[-1], "sparsities")
            problem.check_memory(sizes[-1], len(objectives))
        self.recorder = Recorder(observers)
        self.usable = int(objective.usable.sum())
        self.sizes = self._default_sizes(objective) if sizes is None else sizes
        self.open_ended = sizes is None and options.max_sparsity is None and self.sizes[-1] > LONG
        self.plans = [
            Plan(objective, options, self.recorder),
            *(Plan(o, options) for o in objectives[1:]),
        ]
        self.held_out = [HeldOut(fold.test) for fold in folds]
        response = objective.response
        null_loss = self.plans[0].null.loss if response.loss.unknown_scale else None
        self.information = criteria.Information(
            options.criterion, response.count, self.usable, response.outputs or 1, null_loss
        )
        self.fits: dict[int, Fit] = {}
        self.scores: dict[int, float] = {}
        self.errors: dict[int, float] = {}

    def _default_sizes(self, objective: GLM) -> list[int]:
        options, n = self.problem.options, objective.response.count
        limit = options.max_sparsity
        if limit is None:
            limit = int(min(n / math.log(max(n, 3)), max(n - 2, 0)))
        sizes = list(range(0, limit + 1, options.increment))
        # As in the paper, a coarse path takes one step past its limit rather than stop short of it.
        if sizes[-1] < limit:
            sizes.append(sizes[-1] + options.increment if options.max_sparsity is None else limit)
        return sorted({min(size, self.usable) for size in sizes})

    @property
    def done(self) -> bool:
        if len(self.fits) == len(self.sizes):
            return True
        if self.best_only and self._beyond_hope():
            return True
        if not (self.open_ended and self.scores):
            return False
        return criteria.has_turned(
            self.scores, {k: self._information(k, "noise") for k in list(self.fits)[-10:]}
        )

    def _beyond_hope(self) -> bool:
        """Return whether even a perfect fit would have lost at the last three sizes, and so at any later."""
        if self.held_out or len(self.scores) < 4 or type(self.task.loss) not in FAMILIES.values():
            return False
        size = list(self.scores)[-3]
        return self.information.score(0.0, size, size) > min(self.scores.values())

    def jobs(self) -> list[Job[Solution]]:
        """Return the searches for the next size."""
        size = self.sizes[len(self.fits)]
        if size > LONG:
            self.problem.check_memory(size)
        return [plan.advance(size) for plan in self.plans]

    def receive(self, solutions: list[Solution]) -> None:
        """Score the next size, given the results of its :meth:`jobs`."""
        size, (solution, *trained) = self.sizes[len(self.fits)], solutions
        fit = self.problem.result(self.task, solution, self.recorder.take())
        self.fits[size] = fit
        if self.held_out:
            losses = [fold.loss(each) for fold, each in zip(self.held_out, trained, strict=True)]
            self.scores[size], self.errors[size] = summarise(
                losses, [fold.response.mass for fold in self.held_out]
            )
        else:
            self.scores[size] = self._information(size)
        self.announce(size)

    def _information(self, size: int, criterion: str | None = None) -> float:
        fit, task = self.fits[size], self.task
        columns = len(fit.support) - len(self.problem.structure.always)
        # The scores of classes are determined only up to a common shift.
        outputs = (task.outputs or 1) - (task.outputs is not None and task.classes is not None)
        return self.information.score(fit.loss, size, columns * outputs, criterion)

    def announce(self, size: int) -> None:
        for observer in self.observers:
            observer.size_done(self.fits[size], self.problem.options.criterion, self.scores[size])

    def path(self) -> FitPath:
        options = self.problem.options
        best = criteria.choose(self.scores, self.errors if options.one_standard_error else None)
        return FitPath(self.fits, options.criterion, self.scores, self.errors or None, best)


def start_walks(
    problem: Problem, tasks: Sequence[Task], sizes: list[int] | None, observers: Sequence[Observer] = ()
) -> list[Walk]:
    """Set up a walk for each task; one pass over X scales all of them and their folds."""
    options = problem.options
    problem.design.local.expect_many_passes()
    folds = [
        make_folds(task, problem.context.cv, options.seed) if options.criterion == "cv" else []
        for task in tasks
    ]
    families = [[task, *(fold.train for fold in own)] for task, own in zip(tasks, folds, strict=True)]
    objectives = iter(problem.objectives([task for family in families for task in family]))
    return [
        Walk(problem, family[0], own, [next(objectives) for _ in family], sizes, observers)
        for family, own in zip(families, folds, strict=True)
    ]


def advance_walks(walks: Sequence[Walk]) -> bool:
    """Take every unfinished walk one size on, sharing passes; return whether there was any."""
    jobs = {walk: walk.jobs() for walk in walks if not walk.done}
    solutions = iter(run_together([job for own in jobs.values() for job in own]))
    for walk, own in jobs.items():
        walk.receive([next(solutions) for _ in own])
    return bool(jobs)
