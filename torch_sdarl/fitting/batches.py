"""Paths for many responses on one X: setting them up in batches that fit memory, and running them."""

from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import suppress
from numbers import Integral

from ..batching import Job, T, run, together
from ..errors import ConvergenceWarning, naming, warn
from ..inputs.task import Task
from ..objectives.glm import GLM
from ..results.fit import Fit
from .doubts import warn_of_doubts
from .folds import FOLDS, Fold, make_folds, shortfall
from .observer import Observer, Recorder
from .paths import PathSearch
from .plan import Plan
from .problem import Problem
from .tuning import TunedPathSearch
from .validation import Validation

# The searches that run side by side hold about this many bytes, at this many for each row and column of X.
HELD = 2**28
PER_ENTRY = 64


def in_batches(problem: Problem, tasks: Iterable[Task], paths_each: int = 1) -> Iterator[list[Task]]:
    """Cut ``tasks``, each of which takes ``paths_each`` paths, into batches that fit memory."""
    design = problem.design
    searches = paths_each * (1 + _expected_folds(problem))
    entries = max(design.heights) + design.n_columns
    batch: list[Task] = []
    held = 0
    for task in tasks:
        needed = PER_ENTRY * searches * entries * (task.outputs or 1)
        if batch and held + needed > HELD:
            yield batch
            batch = []
            held = 0
        batch.append(task)
        held += needed
    yield batch


def _expected_folds(problem: Problem) -> int:
    """Return the number of folds of a path, as far as that is known before they are made."""
    if problem.options.criterion != "cv":
        return 0
    cv = problem.context.cv
    if isinstance(cv, Integral):
        return int(cv)
    if isinstance(cv, Sized):
        return len(cv)
    with suppress(AttributeError, TypeError, ValueError):  # Some splitters need the data to tell.
        return int(cv.get_n_splits())
    return FOLDS


def _named(job: Job[T], task: Task) -> Job[T]:
    """Run a job so that its errors name the task's label."""
    with naming(task.label):
        return (yield from job)


def start_paths(
    problem: Problem,
    tasks: Sequence[Task],
    sizes: list[int] | None,
    observers: Sequence[Observer] = (),
) -> list[PathSearch]:
    """Set up a path for each task; one pass over X scales all of them and their folds."""
    problem.design.local.expect_many_passes()
    if problem.options.criterion == "cv" or sizes is None or len(sizes) > 1:
        warn_of_doubts(problem, tasks[0])
    folds_by_task = [_folds(problem, task) for task in tasks]
    widest = max(tasks, key=lambda task: task.outputs or 1)
    problem.check_memory(widest, sizes[-1] if sizes else 0)
    training_tasks = []
    for task, folds in zip(tasks, folds_by_task, strict=True):
        training_tasks.append(task)
        training_tasks.extend(fold.train for fold in folds)
    objectives = iter(problem.objectives(training_tasks))
    jobs = []
    for task, folds in zip(tasks, folds_by_task, strict=True):
        own_objectives = [next(objectives) for _ in range(1 + len(folds))]
        start = _start(problem, task, folds, own_objectives, sizes, observers)
        jobs.append(_named(start, task))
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
    jobs = [Plan.of(whole, options, recorder)]
    jobs += [Plan.of(objective, options) for objective in trained]
    plans = yield from together(jobs)
    validation = Validation(task, folds, trained, problem.call.scorer, options.seed) if folds else None
    kind = TunedPathSearch if options.l2 == "cv" else PathSearch
    return kind(problem, task, plans, validation, sizes, observers)


def advance_paths(paths: Sequence[PathSearch]) -> bool:
    """Take every unfinished path one size on, together; return whether there was any."""
    unfinished = [path for path in paths if not path.done]
    steps = [_named(path.step(), path.task) for path in unfinished]
    run(together(steps))
    return bool(unfinished)


def finish_paths(paths: Sequence[PathSearch]) -> None:
    """Take all paths to their ends, and warn of the fits that did not converge."""
    while advance_paths(paths):
        pass
    by_label: dict[str | None, list[Fit]] = {}
    for path in paths:
        fits = by_label.setdefault(path.task.label, [])
        fits.extend(path.fits.values())
    for label, fits in by_label.items():
        warn_unconverged(fits, label)


def warn_unconverged(fits: Sequence[Fit], label: str | None = None) -> None:
    failed = [fit for fit in fits if not fit.converged]
    if not failed:
        return
    failed_sizes = sorted({fit.sparsity for fit in failed})
    sizes = ", ".join(map(str, failed_sizes))
    advice = failed[0].stop_reason.advice
    warn(f"the fit did not converge at size {sizes}: {advice}", ConvergenceWarning, label)
