"""``fit`` and ``fit_path``."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn

from .errors import ConvergenceWarning, PathEdgeWarning, warn
from .fitting.lockstep import run_together
from .fitting.observer import Observer, Recorder
from .fitting.paths import advance_walks, check_sizes, start_walks
from .fitting.problem import Problem
from .fitting.solver import Solver
from .numerics import plain_math
from .optim.settings import check_count
from .results.fit import Fit
from .results.path import FitPath

# This many searches share a pass. More would gain little, and each holds its gathered columns.
TOGETHER = 32


def fit(
    X: Any, y: Any, loss: str | nn.Module = "squared", sparsity: int | None = None, **keywords: Any
) -> Fit:
    """Fit the best subset of X's columns."""
    if sparsity is None:
        return _fit_path(X, y, loss, None, keywords).best
    with plain_math():
        problem = Problem(X, loss, keywords)
        with problem.design.ranks.together():
            size = check_count("sparsity", sparsity, 0)
            if problem.context.checkpoint is not None:
                raise ValueError(
                    "checkpoint resumes a path between sizes; use fit_path, or leave sparsity out"
                )
        problem.agree("sparsity", size)
        task = problem.task(y)
        problem.check_memory(min(size, problem.design.n_columns))
        (objective,) = problem.objectives([task])
        problem.check_size(objective, size, "sparsity")
        with _observing(problem) as observers:
            recorder = Recorder(observers)
            for observer in observers:
                observer.begin(problem.names, [size])
            (solution,) = run_together([Solver(objective, problem.options, recorder).single(size)])
            result = problem.result(task, solution, recorder.take())
            for observer in observers:
                observer.finish(result, None)
    _warn_unconverged([result])
    return result


def fit_path(
    X: Any,
    y: Any,
    loss: str | nn.Module = "squared",
    sparsities: Iterable[int] | None = None,
    **keywords: Any,
) -> FitPath:
    """Fit several sizes, each starting from the last, and choose among them."""
    return _fit_path(X, y, loss, sparsities, keywords)


def fit_many(
    X: Any,
    targets: Sequence[Any],
    loss: str | nn.Module = "squared",
    sparsities: Iterable[int] | None = None,
    weights: Sequence[Any] | None = None,
    **keywords: Any,
) -> list[FitPath]:
    """Return the path that :func:`fit_path` would for each of ``targets``, sharing passes over X.

    ``weights`` may give each target its own ``sample_weight``.
    """
    with plain_math():
        problem, sizes = _path_problem(X, loss, sparsities, keywords)
        for name in ("log_dir", "checkpoint"):
            if getattr(problem.context, name) is not None:
                raise ValueError(
                    f"{name} follows a single path; use fit_path for the label that you want to follow"
                )
        weights = [None] * len(targets) if weights is None else weights
        step = max(1, TOGETHER // 6 if problem.options.criterion == "cv" else TOGETHER)
        paths = []
        for first in range(0, len(targets), step):
            batch = zip(targets[first : first + step], weights[first : first + step], strict=True)
            walks = start_walks(problem, [problem.task(y, weight) for y, weight in batch], sizes)
            while advance_walks(walks):
                pass
            paths += [walk.path() for walk in walks]
    _warn_unconverged([each for path in paths for each in path.values()])
    return paths


def _path_problem(
    X: Any, loss: Any, sparsities: Any, keywords: dict[str, Any]
) -> tuple[Problem, list[int] | None]:
    problem = Problem(X, loss, keywords)
    with problem.design.ranks.together():
        sizes = check_sizes(sparsities)
    problem.agree("sparsities", sizes)
    return problem, sizes


def _fit_path(X: Any, y: Any, loss: Any, sparsities: Any, keywords: dict[str, Any]) -> FitPath:
    with plain_math():
        problem, sizes = _path_problem(X, loss, sparsities, keywords)
        task = problem.task(y)
        with _observing(problem) as observers:
            (walk,) = start_walks(problem, [task], sizes, observers)
            for observer in observers:
                observer.begin(problem.names, walk.sizes)
            checkpoint = None
            if problem.context.checkpoint is not None:
                from .fitting.checkpoint import Checkpoint

                checkpoint = Checkpoint(problem.context.checkpoint, walk)
                checkpoint.resume()
            while advance_walks([walk]):
                if checkpoint:
                    checkpoint.save()
            path = walk.path()
            for observer in observers:
                observer.finish(path.best, path)
    _warn_unconverged(list(path.values()))
    if len(path) > 1 and path.best_sparsity == max(path) < walk.usable:
        warn(
            f"{path.criterion} chose the largest size tried ({path.best_sparsity}), so a larger one may be better; "
            f"{'raise max_sparsity' if sizes is None else 'add larger sparsities'}",
            PathEdgeWarning,
        )
    return path


@contextmanager
def _observing(problem: Problem) -> Iterator[list[Observer]]:
    """Open TensorBoard and the progress bar as asked, on the first rank only."""
    context, ranks = problem.context, problem.design.ranks
    terminal = sys.stderr is not None and sys.stderr.isatty()
    observers: list[Observer] = []
    with ExitStack() as stack:
        with ranks.together():
            if ranks.rank == 0 and context.log_dir is not None:
                from .board import TensorBoardLogger

                observers.append(TensorBoardLogger(context.log_dir))
                stack.callback(observers[-1].close)
            if ranks.rank == 0 and (terminal if context.progress is None else context.progress):
                from .progress import ProgressBar

                observers.append(ProgressBar())
                stack.callback(observers[-1].close)
        yield observers


def _warn_unconverged(fits: Sequence[Fit]) -> None:
    failed = [each for each in fits if not each.converged]
    if failed:
        sizes = ", ".join(map(str, sorted({each.sparsity for each in failed})))
        warn(f"the fit did not converge at size {sizes}: {failed[0].stop_reason.advice}", ConvergenceWarning)
