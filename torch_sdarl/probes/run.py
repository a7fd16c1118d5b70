"""``fit_probes``."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Unpack

import numpy as np
from torch import nn

from ..api import TOGETHER, walk_many
from ..fitting.folds import shortfall
from ..fitting.inputs import by_row
from ..fitting.paths import check_sizes
from ..fitting.problem import Problem
from ..fitting.task import Task, read_response
from ..keywords import Keywords, spelled_out
from ..numerics import plain_math, to_host
from ..results.path import FitPath
from ..tables.frames import declared_order
from .baseline import baseline_fits, mean_differences
from .dense import dense_probe
from .labels import label_columns, naming
from .report import METHODS, Probes, ProbeScore
from .scoring import Linear, Scorer, scores
from .split import Split, held_out_truth, make_split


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
    """Fit sparse probes for many labels, each with its own support at each size, sharing passes over X.

    Each path is the one that :func:`fit_path` returns for that label on the training rows. With ``held_out``,
    every probe is scored beside these references:

    - ``"mean_difference"`` takes as many columns, those with the largest absolute difference of class means
      on the training rows, and refits them in the same way. For a number, it takes the covariance;
    - ``"standardized_mean_difference"`` divides those differences by the columns' standard deviations;
    - ``"shuffled"`` is the same search on labels permuted within the training rows, scored on labels permuted
      within the held-out rows. It shows what chance alone gives;
    - ``"dense"`` uses all columns, under a ridge that is cross-validated whatever ``l2`` is.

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
    loss : str or nn.Module
        "multinomial" for labels of more than two classes, and "squared" or another for numbers.
    held_out : float, row numbers, boolean mask or (X, Y), optional
        What to score on. A fraction, of the rows or else of the ``cv_groups``, is drawn by ``seed`` without
        reading the labels.
        Held-out rows take no part in any fit or scaling. Each counts once in the scores, unless its
        ``sample_weight`` is zero. By default all rows train, and nothing is scored.
    label_names : sequence of str, optional
        By default Y's own, or ``y0``, ``y1``, ...
    log_dir : path, optional
        Where TensorBoard finds each label's scores against the size, with a run for each method.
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
        problem = Problem(X, loss, keywords, screened=True)
        with problem.design.ranks.together():
            sizes = check_sizes(sparsities)
            targets = label_columns(problem.labels(Y), "Y", problem.design.n_rows, label_names)
            for label, y in targets.items():
                with naming(label):
                    targets[label] = _lined_up(problem, y)
        problem.agree("the labels of Y", list(targets))
        split = None
        if held_out is not None:
            _check_scorable(problem, sizes)
            split = make_split(problem, targets, held_out)
        # Every label is checked before the first is fitted.
        ridges = {
            label: _ridge(problem, split, _checked(problem, split, label, y)[0], keywords)
            for label, y in targets.items()
        }
        board = None
        with problem.design.ranks.together():
            if log_dir is not None and problem.design.ranks.rank == 0:
                from ..board.probes import ProbeLogger

                board = ProbeLogger(log_dir)
        if split is None:
            probes = Probes(walk_many(problem, sizes, list(targets.values())), list(targets), [], None)
        else:
            probes = _scored(problem, split, sizes, targets, ridges)
        if board is not None:
            board.write(probes)
        return probes


def _lined_up(problem: Problem, y: Any) -> Any:
    """Return a label as an array in X's order, unless it declares an order of its classes."""
    return y if declared_order(y) else read_response(problem.data, y, problem.loss)


def _scored(
    problem: Problem,
    split: Split,
    sizes: list[int] | None,
    targets: dict[str, Any],
    ridges: dict[str, float | str],
) -> Probes:
    paths: dict[str, FitPath] = {}
    records: list[ProbeScore] = []
    for l2 in dict.fromkeys(ridges.values()):
        training = problem.under(l2, split.weight)
        labels = [label for label in targets if ridges[label] == l2]
        paths.update(zip(labels, walk_many(training, sizes, [targets[each] for each in labels]), strict=True))
        # Each label gathers columns for four methods.
        for first in range(0, len(labels), TOGETHER // 2):
            fitted = [
                (label, targets[label], paths[label]) for label in labels[first : first + TOGETHER // 2]
            ]
            records += _compare(training, split, fitted)
    order = {label: place for place, label in enumerate(targets)}
    records.sort(key=lambda record: order[record.label])
    return Probes(
        [paths[label] for label in targets], list(targets), records, None if split.separate else split.rows
    )


def _ridge(problem: Problem, split: Split | None, task: Task, keywords: Keywords) -> float | str:
    if split is None or "l2" in keywords:
        return problem.options.l2
    if keywords.get("criterion") in (None, "cv") and not shortfall(task, problem.context.cv):
        return "cv"
    return 1 / task.response()[0].count


def _check_scorable(problem: Problem, sizes: list[int] | None) -> None:
    if not problem.loss.rowwise:
        raise ValueError(
            f"held_out cannot score the {problem.loss.name} loss, which ties rows together; "
            "leave held_out out and use criterion='cv'"
        )
    if problem.design.ranks.size > 1:
        raise ValueError(
            "held_out cannot be used with process_group; give those rows a sample_weight of zero"
        )
    if sizes is None:
        raise ValueError("held_out compares methods at given sizes, but sparsities is None; list the sizes")


def _checked(problem: Problem, split: Split | None, label: str, y: Any) -> tuple[Task, np.ndarray | None]:
    """Return a label's training task, and the truth on its held-out rows."""
    with naming(label):
        task = problem.task(y, None if split is None else split.weight)
        task.full_weight()  # Checks class_weight against this label's classes.
        return task, None if split is None else held_out_truth(split, label, task)


def _compare(problem: Problem, split: Split, fitted: list[tuple[str, Any, FitPath]]) -> Iterator[ProbeScore]:
    """Fit the references for some labels, and score every method."""
    sizes, seed = list(fitted[0][2]), problem.options.seed
    tasks, truths = zip(*(_checked(problem, split, label, y) for label, y, _ in fitted), strict=True)
    objectives = problem.objectives(tasks)
    controls = walk_many(
        problem, sizes, [_shuffled(y, t, seed) for (_, y, _), t in zip(fitted, tasks, strict=True)]
    )
    probes = []
    for (_, y, path), control, task, objective in zip(fitted, controls, tasks, objectives, strict=True):
        factor, deviation = to_host(objective.columns.scaling.factor, objective.columns.scaling.deviation)
        differences = mean_differences(problem, task)
        plain, scaled = (
            baseline_fits(problem, task, y, np.where(factor > 0, differences.T / unit, np.nan).T, sizes)
            for unit in (1, deviation)
        )
        probes.append({k: (Linear.of(path[k]), plain[k], Linear.of(control[k]), scaled[k]) for k in sizes})
    scorer = Scorer(split, (each for own in probes for row in own.values() for each in row))
    for (label, _, _), own, truth, task, objective in zip(
        fitted, probes, truths, tasks, objectives, strict=True
    ):
        loss, offset = (
            objective.response.loss,
            0 if task.offset is None else task.offset.cpu()[..., scorer.rows],
        )
        answers = truth, truth, np.random.default_rng([seed, 2]).permutation(truth), truth
        dense = scores(loss, scorer.dense_predictor(*dense_probe(objective, task, seed)) + offset, truth)
        every = tuple(objective.columns.scaling.factor.nonzero()[:, 0].tolist())
        for size, row in own.items():
            for method, probe, answer in zip(METHODS, row, answers, strict=False):
                found = scores(loss, scorer.predictor(probe) + offset, answer)
                yield ProbeScore(label, size, method, support=probe.support, **found)
            yield ProbeScore(label, size, "dense", support=every, **dense)


def _shuffled(y: Any, task: Task, seed: int) -> np.ndarray:
    """Return the labels, permuted among the training rows alone."""
    values, training = (
        by_row(y, "y", len(task.y)).copy(),
        slice(None) if task.weight is None else task.weight > 0,
    )
    values[training] = np.random.default_rng([seed, 1]).permutation(values[training])
    return values
