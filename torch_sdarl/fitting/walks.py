"""Setting up the walks of a call, and running them side by side."""

from collections.abc import Sequence

import numpy as np

from ..errors import warn
from .folds import FOLDS, make_folds, shortfall
from .lockstep import run, together
from .observer import Observer
from .paths import Walk
from .problem import Problem
from .task import Task
from .tuning import TunedWalk

# Whole weights of this mean or more look like a survey's, and not like counts of repeated rows.
SURVEY = 10


def start_walks(
    problem: Problem, tasks: Sequence[Task], sizes: list[int] | None, observers: Sequence[Observer] = ()
) -> list[Walk]:
    """Set up a walk for each task; one pass over X scales all of them and their folds."""
    options, cv = problem.options, problem.context.cv
    problem.design.local.expect_many_passes()
    for task in tasks if options.l2 == "cv" else ():
        if reason := shortfall(task, cv):
            raise ValueError(reason)
    if options.criterion != "cv" and (sizes is None or len(sizes) > 1):
        _warn_of_doubts(problem, tasks[0])
    folds = [make_folds(task, cv, options.seed) if options.criterion == "cv" else [] for task in tasks]
    families = [[task, *(fold.train for fold in own)] for task, own in zip(tasks, folds, strict=True)]
    problem.check_memory(tasks[0], sizes[-1] if sizes else 0, sum(map(len, families)))
    objectives = iter(problem.objectives([task for family in families for task in family]))
    kind = TunedWalk if options.l2 == "cv" else Walk
    return [
        kind(problem, family[0], own, [next(objectives) for _ in family], sizes, observers)
        for family, own in zip(families, folds, strict=True)
    ]


def advance_walks(walks: Sequence[Walk]) -> bool:
    """Take every unfinished walk one size on, sharing passes; return whether there was any."""
    return bool(run(together(walk.step() for walk in walks if not walk.done)))


def _warn_of_doubts(problem: Problem, task: Task) -> None:
    """Warn of what an information criterion is about to ignore, or may misread."""
    options, cv = problem.options, problem.context.cv
    if cv is not None and not (isinstance(cv, int) and cv == FOLDS):
        warn(
            f"cv is ignored, since criterion is {options.criterion!r}; leave criterion out to cross-validate"
        )
    warn_of_survey(problem, task, f"{options.criterion} counts", "selects noise")


def warn_of_survey(problem: Problem, task: Task, who: str, harm: str) -> None:
    """Warn if the weights were taken for counts, but do not look like them."""
    if (
        task.weight is not None
        and task.counted
        and problem.options.weight_kind == "auto"
        and not task.proportions
    ):
        total, rows = np.sum(task.ranks.gather((task.weight.sum(), np.count_nonzero(task.weight))), 0)
        if total >= SURVEY * rows:
            warn(
                f"sample_weight holds whole numbers, so {who} {total:,.0f} rows and not {rows:,.0f}. If "
                f"these are survey weights or exposures, that {harm}; pass weight_kind='importance'. If "
                "they do count repeated rows, pass weight_kind='counts'"
            )
