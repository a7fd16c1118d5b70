"""``fit_probes``."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Unpack

from torch import nn

from ..api import fit_paths, observing
from ..design import Collected
from ..errors import naming
from ..fitting.batches import in_batches
from ..fitting.folds import shortfall
from ..fitting.paths import check_sizes
from ..fitting.problem import Problem
from ..inputs.call import Call, Target
from ..inputs.task import Task
from ..keywords import Keywords, spelled_out
from ..numerics import plain_math
from ..results.path import FitPath
from .labels import label_columns
from .records import ProbeScore
from .references import SPARSE_METHODS, scored_probes
from .report import Probes
from .split import Split, as_pair, held_out_truth, own_split, separate_split


@spelled_out
def fit_probes(
    X: Any,
    Y: Any = None,
    sparsities: Iterable[int] | None = (1, 2, 5),
    *,
    loss: str | nn.Module = "logistic",
    held_out: Any = None,
    label_names: Sequence[str] | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    **keywords: Unpack[Keywords],
) -> Probes:
    """Fit sparse probes for many labels, each with its own support at each size, all solved together.

    Each path is the one that :func:`fit_path` returns for that label on the training rows. With ``held_out``,
    every probe is scored beside these references:

    - ``"mean_difference"`` takes as many columns, those with the largest absolute difference of class means
      on the training rows, and refits them in the same way. For a number, it takes the covariance;
    - ``"standardized_mean_difference"`` divides those differences by the columns' standard deviations;
    - ``"shuffled"`` is the same search on labels permuted within the training rows, scored on labels permuted
      within the held-out rows. It shows what chance alone gives;
    - ``"dense"`` uses all columns, under a ridge that is cross-validated whatever ``l2`` is.

    Each score has a standard error, and each probe its difference from the better of the first two.

    ``l2`` then defaults to ``"cv"``, on folds of the n training rows. Under another ``criterion``, or for a
    label with a class too rare for the folds, it defaults to 1 / n. Columns that vary far less than all the
    others, as rounding errors do, are never chosen.

    Parameters
    ----------
    X : (n, p)
        In any storage that :func:`fit` takes. It is not copied.
    Y : (n, labels) or (n,)
        A tensor, an array, a data frame, or a dict from name to vector. By default the labels of
        :class:`Activations`.
    sparsities : iterable of int
        The sizes to fit for each label.
    loss : str or nn.Module
        "multinomial" for labels of more than two classes, and "squared" or another for numbers.
    held_out : float, row numbers, boolean mask or (X, Y), optional
        What to score on. A fraction, of the rows or else of the ``cv_groups``, is drawn by ``seed`` whatever
        their classes. Held-out rows take no part in any encoding, scaling or fit.
        Each counts once in the scores, unless its
        ``sample_weight`` is zero. By default all rows train, and nothing is scored.
    label_names : sequence of str, optional
        By default Y's own, or those of the activations' labels, or else ``y0``, ``y1``, ...
    log_dir : path, optional
        Where TensorBoard finds a summary, and each label's scores against the size in a run for each method.
    **keywords
        As for :func:`fit_path`, but for ``checkpoint``. ``class_weight="balanced"`` weighs
        each label's classes by its own training counts.

    Returns
    -------
    Probes
        A sequence of :class:`FitPath`, also indexed by name, with records in ``scores``. It prints a table.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> X = torch.randn(400, 50, generator=torch.Generator().manual_seed(0))
    >>> Y = {"high": X[:, 3] + X[:, 8] > 0, "low": X[:, 20] - X[:, 41] > 1}
    >>> probes = ts.fit_probes(X, Y, sparsities=[1, 2], held_out=0.25)
    >>> probes["low"][2].support
    tensor([20, 41])
    >>> probes.score("low", 2).auc
    1.0
    """
    with plain_math():
        call = Call(X, loss, keywords)
        with call.ranks.together():
            sizes = check_sizes(sparsities)
            targets = _targets(call, Y, label_names)
            if held_out is not None:
                _check_scorable(call, sizes)
        pair = as_pair(held_out)
        problem = Problem(call, list(targets.values()), None if pair else held_out, screened=True)
        problem.agree("the labels of Y", list(targets))
        problem.design.expect_problems(len(targets))
        split = None
        if held_out is not None:
            split = separate_split(problem, list(targets), *pair) if pair else own_split(problem, targets)
        # Every label is checked before the first is fitted.
        ridges = {}
        for task in _tasks(problem, targets):
            _check(task, split)
            ridges[task.label] = _ridge(problem, split, task, keywords)
        board = None
        with problem.design.ranks.together():
            if log_dir is not None and problem.design.ranks.rank == 0:
                from ..board.probes import ProbeLogger

                board = ProbeLogger(log_dir)
        if split is None:
            paths = fit_paths(problem, _tasks(problem, targets), len(targets), sizes)
            probes = Probes(list(paths), list(targets), [], None)
        else:
            assert sizes is not None
            probes = _scored(problem, split, sizes, targets, ridges)
        if board is not None:
            board.write(probes)
        return probes


def _targets(call: Call, Y: Any, names: Sequence[str] | None) -> dict[str, Target]:
    if Y is None and names is None and isinstance(call.X, Collected):
        names = call.X.label_names
    targets = {}
    for label, y in label_columns(call.labels(Y), "Y", call.n_rows, names).items():
        with naming(label):
            targets[label] = call.target(y)
    return targets


def _tasks(problem: Problem, targets: dict[str, Target]) -> Iterator[Task]:
    """Yield each label's task on the training rows; made as they are needed, they do not pile up."""
    for label, target in targets.items():
        with naming(label):
            task = problem.task(target)
        yield replace(task, label=label)


def _check(task: Task, split: Split | None) -> None:
    """Refuse class weights, or held-out values, that do not suit the label's classes."""
    with naming(task.label):
        task.full_weight()
        if split is not None:
            held_out_truth(split, task)


def _scored(
    problem: Problem,
    split: Split,
    sizes: list[int],
    targets: dict[str, Target],
    ridges: dict[Any, float | str],
) -> Probes:
    results: dict[str | None, tuple[FitPath, list[ProbeScore]]] = {}
    with observing(problem, many=True) as observers:
        for observer in observers:
            observer.begin(problem.names, sizes * 2 * len(targets))
        for l2 in dict.fromkeys(ridges.values()):
            training = problem.under(l2)
            own = {label: y for label, y in targets.items() if ridges[label] == l2}
            for batch in in_batches(training, _tasks(training, own), len(SPARSE_METHODS)):
                scored = scored_probes(training, split, batch, sizes, observers)
                results.update(zip([task.label for task in batch], scored, strict=True))
    paths = [results[label][0] for label in targets]
    records = [record for label in targets for record in results[label][1]]
    rows = split.rows if problem.roles.held_out.any() else None
    return Probes(paths, list(targets), records, rows)


def _ridge(problem: Problem, split: Split | None, task: Task, keywords: Keywords) -> float | str:
    if split is None or "l2" in keywords:
        return problem.options.l2
    if keywords.get("criterion") in (None, "cv") and not shortfall(task, problem.context.cv):
        return "cv"
    return 1 / task.response().count


def _check_scorable(call: Call, sizes: list[int] | None) -> None:
    if not (call.loss.rowwise or call.loss.profiled):
        raise ValueError(
            f"held_out cannot score the {call.loss.name} loss, which ties rows together; "
            "leave held_out out and use criterion='cv'"
        )
    if call.ranks.size > 1:
        raise ValueError(
            "held_out cannot be used with process_group; give those rows a sample_weight of zero"
        )
    if sizes is None:
        raise ValueError("held_out compares methods at given sizes, but sparsities is None; list the sizes")
