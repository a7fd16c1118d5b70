"""``fit_probes``."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Unpack

import numpy as np
from torch import nn

from ..api import TOGETHER, walk_many
from ..fitting.folds import shortfall
from ..fitting.paths import check_sizes
from ..fitting.problem import Problem
from ..fitting.task import Task
from ..keywords import Keywords, spelled_out
from ..losses import LogisticLoss
from ..numerics import plain_math, to_host
from ..results.path import FitPath
from .baseline import baseline_fits, mean_differences
from .dense import dense_probe
from .labels import label_columns, naming
from .report import METHODS, Probes, ProbeScore
from .scoring import Linear, Scorer
from .split import Split, held_out_codes, make_split


@spelled_out
def fit_probes(
    X: Any,
    Y: Any,
    sparsities: Iterable[int] | None = (1, 2, 5),
    *,
    loss: str | nn.Module = "logistic",
    held_out: Any = None,
    label_names: Sequence[str] | None = None,
    **keywords: Unpack[Keywords],
) -> Probes:
    """Fit sparse probes for many labels, each with its own support at each size, sharing passes over X.

    Each path is the one that :func:`fit_path` returns for that label on the training rows. With ``held_out``,
    every probe is scored beside these references:

    - ``"mean_difference"`` takes as many columns, those with the largest absolute difference of class means
      on the training rows, and refits them in the same way;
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
        A tensor, an array, a data frame, or a dict from name to vector.
    sparsities : iterable of int
    loss : str or nn.Module
    held_out : float, row numbers, boolean mask or (X, Y), optional
        What to score on, for the logistic loss. A fraction is drawn by ``seed``, without reading the labels.
        Held-out rows take no part in any fit or scaling. Each counts once in the scores, unless its
        ``sample_weight`` is zero. By default all rows train, and nothing is scored.
    label_names : sequence of str, optional
        By default Y's own, or ``y0``, ``y1``, ...
    **keywords
        As for :func:`fit_path`, but for ``log_dir`` and ``checkpoint``. ``class_weight="balanced"`` weighs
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
            targets = label_columns(Y, "Y", problem.design.n_rows, label_names)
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
        if split is None:
            return Probes(walk_many(problem, sizes, list(targets.values())), list(targets), [], None)
        paths: dict[str, FitPath] = {}
        scores: list[ProbeScore] = []
        for l2 in dict.fromkeys(ridges.values()):
            own = {**keywords, "l2": l2, "sample_weight": split.weight, "feature_names": problem.names}
            training = Problem(problem.design, loss, own, screened=True)
            labels = [label for label in targets if ridges[label] == l2]
            paths.update(
                zip(labels, walk_many(training, sizes, [targets[each] for each in labels]), strict=True)
            )
            # Each label gathers columns for four methods, and has two classes to average.
            for first in range(0, len(labels), TOGETHER // 2):
                fitted = [
                    (label, targets[label], paths[label]) for label in labels[first : first + TOGETHER // 2]
                ]
                scores += _compare(training, split, fitted)
        order = {label: place for place, label in enumerate(targets)}
        scores.sort(key=lambda record: order[record.label])
        return Probes(
            [paths[label] for label in targets], list(targets), scores, None if split.separate else split.rows
        )


def _ridge(problem: Problem, split: Split | None, task: Task, keywords: Keywords) -> float | str:
    if split is None or "l2" in keywords:
        return problem.options.l2
    if keywords.get("criterion") in (None, "cv") and not shortfall(task, problem.context.cv):
        return "cv"
    return 1 / task.response()[0].count


def _check_scorable(problem: Problem, sizes: list[int] | None) -> None:
    if not isinstance(problem.loss, LogisticLoss):
        raise ValueError(
            f"held_out scores binary probes, but loss is {problem.loss.name!r}; use loss='logistic' with "
            "a column of Y for each class, or leave held_out out and use criterion='cv'"
        )
    if problem.design.ranks.size > 1:
        raise ValueError(
            "held_out cannot be used with process_group; give those rows a sample_weight of zero"
        )
    if sizes is None:
        raise ValueError("held_out compares methods at given sizes, but sparsities is None; list the sizes")


def _checked(problem: Problem, split: Split | None, label: str, y: Any) -> tuple[Task, np.ndarray | None]:
    """Return a label's training task, and the class positions of its held-out rows."""
    with naming(label):
        task = problem.task(y, None if split is None else split.weight)
        task.full_weight()  # Checks class_weight against this label's classes.
        return task, None if split is None or task.classes is None else held_out_codes(
            split, label, task.classes
        )


def _compare(problem: Problem, split: Split, fitted: list[tuple[str, Any, FitPath]]) -> Iterator[ProbeScore]:
    """Fit the references for some labels, and score every method."""
    sizes, seed = list(fitted[0][2]), problem.options.seed
    tasks, truths = zip(*(_checked(problem, split, label, y) for label, y, _ in fitted), strict=True)
    objectives, controls = (
        problem.objectives(tasks),
        walk_many(problem, sizes, [_shuffled(task, seed) for task in tasks]),
    )
    probes = []
    for (_, _, path), control, task, objective, differences in zip(
        fitted, controls, tasks, objectives, mean_differences(problem, tasks), strict=True
    ):
        factor, deviation = to_host(objective.columns.scaling.factor, objective.columns.scaling.deviation)
        plain, scaled = (
            baseline_fits(problem, task, np.where(factor > 0, differences / unit, 0), sizes)
            for unit in (1, deviation)
        )
        probes.append({k: (Linear.of(path[k]), plain[k], Linear.of(control[k]), scaled[k]) for k in sizes})
    scorer = Scorer(split, (each for own in probes for row in own.values() for each in row), tasks[0].offset)
    for (label, _, _), own, truth, task, objective in zip(
        fitted, probes, truths, tasks, objectives, strict=True
    ):
        answers = truth, truth, np.random.default_rng([seed, 2]).permutation(truth), truth
        dense = scorer.scores(scorer.dense_predictor(*dense_probe(objective, task, seed)), truth)
        every = tuple(objective.columns.scaling.factor.nonzero()[:, 0].tolist())
        for size, row in own.items():
            for method, probe, codes in zip(METHODS, row, answers, strict=False):
                yield ProbeScore(
                    label,
                    size,
                    method,
                    **scorer.scores(scorer.predictor(probe), codes),
                    support=probe.support,
                )
            yield ProbeScore(label, size, "dense", **dense, support=every)


def _shuffled(task: Task, seed: int) -> np.ndarray:
    """Return the task's labels, permuted among the training rows alone."""
    assert task.classes is not None and task.codes is not None
    codes = task.codes.copy()
    training = slice(None) if task.weight is None else task.weight > 0
    codes[training] = np.random.default_rng([seed, 1]).permutation(codes[training])
    return task.classes[codes]
