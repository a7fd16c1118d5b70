"""``fit`` and ``fit_path``."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, Unpack

from torch import nn

from .batching import run
from .errors import PathEdgeWarning, warn
from .fitting.batches import advance_paths, finish_paths, in_batches, start_paths, warn_unconverged
from .fitting.checkpoint import Checkpoint
from .fitting.doubts import warn_of_choice
from .fitting.observer import Observer, Recorder
from .fitting.paths import check_sizes
from .fitting.plan import Plan
from .fitting.problem import Problem, check_size, single_task
from .inputs.call import Call
from .inputs.default_loss import USUAL, loss_for
from .inputs.task import Task
from .keywords import RunKeywords, spelled_out
from .numerics import plain_math
from .optim.settings import check_count
from .results.fit import Fit
from .results.path import FitPath
from .scoring.scorers import LOSS


@spelled_out
def fit(
    X: Any,
    y: Any = None,
    loss: str | nn.Module = USUAL,
    sparsity: int | None = None,
    **keywords: Unpack[RunKeywords],
) -> Fit:
    r"""Find the ``sparsity`` columns of X on which a generalised linear model fits y best.

    It minimises :math:`\frac1n \sum_i \ell(b + x_i^\top \beta, y_i)` subject to
    :math:`\|\beta\|_0 \le` ``sparsity``, by local search. X is neither copied nor changed.

    Parameters
    ----------
    X : (n, p)
        A tensor, an array or a data frame (pandas, polars, Arrow), dense or sparse; a memory map or a file's
        path; or a list of shards. :class:`Activations` bring their own names, labels and ``cv_groups``.
    y : (n,) or (n, outputs)
        Labels of any kind for a classifier. For Cox, a time and an event. For the logistic loss also
        proportions, with the trials as ``sample_weight``.
    loss : str or nn.Module
        "squared", "huber", "logistic", "multinomial", "ordinal", "poisson", "negative_binomial", "tweedie",
        "gamma" or "cox"; or any module that maps (linear predictor, y) to a scalar. The default is least
        squares, but a classifier for text.
    sparsity : int, optional
        How many features (or groups) to choose. Without it, the best size on :func:`fit_path`'s default path.

    Other Parameters
    ----------------
    per_output : bool, default False
        Give each class or target ``sparsity`` features of its own. The support is then their union.
    fit_intercept : bool, default True
        The intercept is never penalised, and never counted.
    standardize : bool, default True
        Search as if the columns were centred and scaled. Results are in X's own units.
    l2 : float, "auto" or "cv", default "auto"
        Adds ``l2 / 2`` times the squared (standardised) coefficients. "auto" recovers a support: it gives the
        maximum likelihood estimate where that exists, and leaves a small ridge on separable data. "cv"
        predicts new rows: it chooses the ridge by cross-validation, and the size too if none is given.
    refine : bool, default True
        Grow from small sizes, and make exchanges after SDARL stops. False is SDARL alone.
    restarts, seed : int, default 0
        Further random starts, of which the best is kept; the seed of those and of the folds.
    initial_step, line_search, nu, sigma, max_iter
        As for :class:`SDARL`.
    sample_weight, offset : (n,), optional
        The offset is added to the predictor.
    weight_kind : {"auto", "counts", "importance"}, default "auto"
        Whether the weights count repeated rows, or say how much each matters, as survey weights and exposures
        do. It decides how strict a criterion is. "auto" takes whole numbers as counts.
    class_weight : "balanced" or dict, optional
        A weight for each class, by label; "balanced" gives every class the same total weight.
    strata : (n,), optional
        For Cox: rows that share a label share a baseline hazard.
    missing : {"error", "drop"}, default "error"
        Whether to refuse rows with a missing value, or to leave them out. Rows of weight zero may hold
        anything.
    bounds : (lower, upper), optional
        On the coefficients, in X's units; ``(0, None)`` keeps them non-negative. Each is None, a number, one
        for each column, or a dict by name. A column that they hold at zero is left out of the support.
    groups : (p,) or dict, optional
        A label for each column; a group is chosen whole, and counts once. A frame's text column is one.
    always_include : columns or names, optional
        These are not counted in ``sparsity``.
    feature_names : sequence of str, optional
        By default a data frame's own.
    device : torch.device or str, default X's
        Where to fit. An X that does not fit there comfortably is streamed through it.
    process_group : optional
        A ``torch.distributed`` group, of which each rank passes its own rows.
    log_dir : path, optional
        Where to write TensorBoard events.
    progress : bool, optional
        Show a progress bar; by default on a terminal only.
    criterion, cv, cv_groups, scoring, one_standard_error, max_sparsity, increment, checkpoint
        Without ``sparsity``, as for :func:`fit_path`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import torch_sdarl as ts
    >>> data = ts.datasets.make_linear(200, 1000, 3)
    >>> ts.fit(data.X, data.y, sparsity=3).support.tolist() == data.support.tolist()
    True
    """
    with plain_math():
        return fit_task(*sized_task(X, y, loss, sparsity, keywords))


def sized_task(
    X: Any, y: Any, loss: Any, sparsity: Any, keywords: Mapping[str, Any]
) -> tuple[Problem, Task, int | None]:
    """Check the arguments of :func:`fit`."""
    call = Call(X, loss_for(y, loss), keywords)
    with call.ranks.together():
        size = None if sparsity is None else check_count("sparsity", sparsity, 0)
        if size is not None and call.options.l2 != "cv" and call.context.checkpoint is not None:
            raise ValueError("checkpoint resumes a path between sizes; use fit_path, or leave sparsity out")
    problem, task = single_task(call, y)
    problem.agree("sparsity", size)
    return problem, task, size


def fit_task(problem: Problem, task: Task, size: int | None) -> Fit:
    """Do what :func:`fit` does, on a checked problem."""
    if size is None or problem.options.l2 == "cv":
        return _one_path(problem, task, None if size is None else [size], best_only=size is None).best
    if problem.options.scoring != LOSS:
        warn("scoring is ignored, since with a sparsity and without l2='cv' there is nothing to choose")
    problem.check_memory(task, size)
    (objective,) = problem.objectives([task])
    check_size(task, objective, size, "sparsity")
    with observing(problem) as observers:
        recorder = Recorder(objective.features(()), observers)
        for observer in observers:
            observer.begin(problem.names, [size])
        plan = run(Plan.of(objective, problem.options, recorder))
        solution = run(plan.advance(size))
        result = problem.result(task, solution, recorder.take())
        for observer in observers:
            observer.finish(result, None)
    warn_of_choice(problem, objective.scaling, [result])
    warn_unconverged([result])
    return result


@spelled_out
def fit_path(
    X: Any,
    y: Any = None,
    loss: str | nn.Module = USUAL,
    sparsities: Iterable[int] | None = None,
    **keywords: Unpack[RunKeywords],
) -> FitPath:
    """Fit several sizes, each starting from the last, and choose among them (the paper's ASDARL).

    Parameters
    ----------
    X, y, loss, **keywords
        As for :func:`fit`.
    sparsities : iterable of int, optional
        By default 0 to n / log n; where that is above 128, only until the criterion has clearly turned.
        With ``l2="cv"`` they grow geometrically until the score has turned.

    Other Parameters
    ----------------
    criterion : {"ebic", "hbic", "bic", "aic", "cv"}
        By default "ebic", or "cv" if ``cv`` or ``scoring`` is given or ``l2`` is "cv". The formulas
        are in docs/algorithm.md.
    cv : int, (n,), (train, test) pairs or a splitter, optional
        The folds, five by default. A number gives shuffled folds, stratified for classes. A vector names
        each row's fold; rows in the fold -1 always train.
    cv_groups : (n,), optional
        A label for each row, such as its patient or its text. Rows that share one stay in the same fold.
    scoring : str or callable, default "loss"
        What the folds compare: "loss", "auc", "average_precision", "accuracy", "f1", "log_loss", "mae",
        "rmse", "r2" or "concordance". A function gets y and the predictions (for classes, probabilities; of
        two, the second's), and ``sample_weight`` if there are weights. Its highest value is the best.
    one_standard_error : bool, default False
        Under "cv", choose the smallest size within one standard error of the best.
    max_sparsity, increment : int, optional
        The end and the step (the paper's alpha) of the default sizes.
    checkpoint : path, optional
        A file that is written after each size, and from which the same call resumes.

    Returns
    -------
    FitPath
        A mapping from size to :class:`Fit`, with ``best`` and ``scores``.

    Examples
    --------
    >>> import torch_sdarl as ts
    >>> X, y, _ = ts.datasets.make_linear(200, 1000, 4)
    >>> ts.fit_path(X, y, sparsities=[1, 2, 4, 8]).best.sparsity
    4
    """
    with plain_math():
        call = Call(X, loss_for(y, loss), keywords)
        with call.ranks.together():
            sizes = check_sizes(sparsities)
        problem, task = single_task(call, y)
        problem.agree("sparsities", sizes)
        return _one_path(problem, task, sizes)


def fit_paths(
    problem: Problem, tasks: Iterable[Task], count: int, sizes: list[int] | None
) -> Iterator[FitPath]:
    """Yield the path that :func:`fit_path` would give each of ``count`` tasks, which are solved together."""
    with observing(problem, many=True) as observers:
        for number, batch in enumerate(in_batches(problem, tasks)):
            searches = start_paths(problem, batch, sizes, observers)
            for observer in observers if not number else ():
                observer.begin(problem.names, searches[0].sizes * count)
            finish_paths(searches)
            paths = [search.path() for search in searches]
            del searches  # They would be held while the next batch is set up.
            yield from paths


def _one_path(problem: Problem, task: Task, sizes: list[int] | None, best_only: bool = False) -> FitPath:
    """Return one task's path; with ``best_only``, sizes that cannot be chosen are left out."""
    checkpoint = None
    if problem.context.checkpoint is not None:
        checkpoint = Checkpoint(problem.context.checkpoint, task.ranks)
        problem = checkpoint.with_its_folds(problem, task)
    with observing(problem) as observers:
        (search,) = start_paths(problem, [task], sizes, observers)
        for observer in observers:
            observer.begin(problem.names, search.sizes)
        if checkpoint:
            checkpoint.resume(search)
        with checkpoint.telling() if checkpoint else nullcontext():
            while not (best_only and search.beyond_hope) and advance_paths([search]):
                if checkpoint:
                    checkpoint.save(search)
        path = search.path()
        for observer in observers:
            observer.finish(path.best, path)
    warn_of_choice(problem, search.objective.scaling, [path.best] if best_only else list(path.values()))
    warn_unconverged(list(path.values()))
    if len(path) > 1 and path.best_sparsity == max(path) < search.objective.choices and not search.turned:
        warn(
            f"{path.criterion} chose the largest size tried ({path.best_sparsity}), but more may be better; "
            f"{'raise max_sparsity' if sizes is None else 'add larger sparsities'}",
            PathEdgeWarning,
        )
    return path


@contextmanager
def observing(problem: Problem, many: bool = False) -> Iterator[list[Observer]]:
    """Open TensorBoard and the progress bar as asked, on the first rank only. ``many`` paths share a bar."""
    context = problem.context
    ranks = problem.design.ranks
    for name in ("log_dir", "checkpoint") if many else ():
        if getattr(context, name) is not None:
            raise ValueError(
                f"{name} follows a single path; use fit_path for the label that you want to follow"
            )
    observers: list[Observer] = []
    with ExitStack() as stack:
        with ranks.together():
            if ranks.rank == 0 and context.log_dir is not None:
                from .board import TensorBoardLogger

                observers.append(TensorBoardLogger(context.log_dir))
                stack.callback(observers[-1].close)
            if problem.shows_progress:
                from .progress import ProgressBar

                observers.append(ProgressBar())
                stack.callback(observers[-1].close)
        yield observers
