"""Paths for many responses on one X: setting them up in batches that fit memory, and running them."""

from collections.abc import Iterable, Iterator, Sequence

from ..batching import Job, T, run, together
from ..errors import ConvergenceWarning, naming, warn
from ..inputs.task import Task
from ..objectives.glm import GLM
from ..results.fit import Fit
from .doubts import warn_of_doubts
from .folds import FOLDS, Fold, HeldOut, make_folds, shortfall
from .observer import Observer, Recorder
from .paths import PathSearch
from .plan import Plan
from .problem import Problem
from .tuning import TunedPathSearch

# The searches that run side by side hold about this many bytes, at this many for each row and column of X.
HELD, PER_ENTRY = 2**29, 64


def in_batches(problem: Problem, tasks: Iterable[Task], paths_each: int = 1) -> Iterator[list[Task]]:
    """Cut ``tasks``, each of which takes ``paths_each`` paths, into batches that fit memory."""
    design = problem.design
    cv = problem.context.cv
    searches = paths_each
    if problem.options.criterion == "cv":
        searches *= 1 + (cv if isinstance(cv, int) else len(cv) if isinstance(cv, list) else FOLDS)
    entries = max(design.heights) + design.n_columns
    batch: list[Task] = []
    held = 0
    for task in tasks:
        needed = PER_ENTRY * searches * entries * (task.outputs or 1)
        if batch and held + needed > HELD:
            yield batch
            batch, held = [], 0
        batch.append(task)
        held += needed
    yield batch


def _named(job: Job[T], task: Task) -> Job[T]:
    with naming(task.label):
        return (yield from job)


def start_paths(
    problem: Problem, tasks: Sequence[Task], sizes: list[int] | None, observers: Sequence[Observer] = ()
) -> list[PathSearch]:
    """Set up a path for each task; one pass over X scales all of them and their folds."""
    options = problem.options
    problem.design.local.expect_many_passes()
    if options.criterion != "cv" and (sizes is None or len(sizes) > 1):
        warn_of_doubts(problem, tasks[0])
    folds = [_folds(problem, task) for task in tasks]
    trained = [[task, *(fold.train for fold in own)] for task, own in zip(tasks, folds, strict=True)]
    problem.check_memory(tasks[0], sizes[-1] if sizes else 0)
    objectives = iter(problem.objectives([task for own in trained for task in own]))
    jobs = []
    for task, own in zip(tasks, folds, strict=True):
        family = [next(objectives) for _ in range(1 + len(own))]
        jobs.append(_named(_start(problem, task, own, family, sizes, observers), task))
    return run(together(jobs))


def _folds(problem: Problem, task: Task) -> list[Fold]:
    options = problem.options
    cv = problem.context.cv
    with naming(task.label):
        if options.l2 == "cv" and (reason := shortfall(task, cv)):
            raise ValueError(reason)
        return make_folds(task, cv, options.seed) if options.criterion == "cv" else []


def _start(
    problem: Problem,
    task: Task,
    folds: list[Fold],
    objectives: list[GLM],
    sizes: list[int] | None,
    observers: Sequence[Observer],
) -> Job[PathSearch]:
    options = problem.options
    whole, *trained = objectives
    recorder = Recorder(whole.features(()), observers)
    jobs = [Plan.of(whole, options, recorder), *(Plan.of(objective, options) for objective in trained)]
    plans = yield from together(jobs)
    held_out = list(map(HeldOut, folds, trained))
    kind = TunedPathSearch if options.l2 == "cv" else PathSearch
    return kind(problem, task, plans, held_out, sizes, observers)


def advance_paths(paths: Sequence[PathSearch]) -> bool:
    """Take every unfinished path one size on, together; return whether there was any."""
    return bool(run(together(_named(path.step(), path.task) for path in paths if not path.done)))


def finish_paths(paths: Sequence[PathSearch]) -> None:
    """Take all paths to their ends, and warn of the fits that did not converge."""
    while advance_paths(paths):
        pass
    by_label: dict[str | None, list[Fit]] = {}
    for path in paths:
        by_label.setdefault(path.task.label, []).extend(path.fits.values())
    for label, fits in by_label.items():
        warn_unconverged(fits, label)


def warn_unconverged(fits: Sequence[Fit], label: str | None = None) -> None:
    if failed := [each for each in fits if not each.converged]:
        sizes = ", ".join(map(str, sorted({each.sparsity for each in failed})))
        who = "" if label is None else f"label {label!r}: "
        advice = failed[0].stop_reason.advice
        warn(f"{who}the fit did not converge at size {sizes}: {advice}", ConvergenceWarning)
