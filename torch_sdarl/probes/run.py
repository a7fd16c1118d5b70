"""``fit_probes``."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from torch import nn

from ..api import TOGETHER, fit_many
from ..fitting.paths import check_sizes
from ..fitting.problem import Problem
from ..fitting.task import Task
from ..keywords import Keywords, spelled_out
from ..losses import LogisticLoss
from ..numerics import plain_math
from ..results.path import FitPath
from .baseline import baseline_fits, mean_differences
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
    every probe is scored beside two others of its size:

    - ``"mean_difference"`` takes the columns with the largest absolute difference of class means on the
      training rows, and refits them with the same solver;
    - ``"shuffled"`` is the same search on labels permuted within the training rows, scored on labels permuted
      within the held-out rows. It shows what chance alone gives.

    All three then default to ``l2 = 1 / n`` for n training rows, scikit-learn's ``C=1`` on standardised
    columns: the best subset of many nearly separates the classes, and without a ridge it is overconfident.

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
        problem = Problem(X, loss, keywords)
        with problem.design.ranks.together():
            sizes = check_sizes(sparsities)
            targets = label_columns(Y, "Y", problem.design.n_rows, label_names)
        problem.agree("the labels of Y", list(targets))
        split = None
        keywords["feature_names"] = problem.names
        if held_out is not None:
            _check_scorable(problem, sizes)
            split = make_split(problem, targets, held_out)
            keywords["sample_weight"] = split.weight
            keywords.setdefault("l2", 1 / _training_rows(problem, split))
            problem.options = replace(problem.options, l2=keywords["l2"])
        # Every label is checked before the first is fitted.
        for label, y in targets.items():
            _checked(problem, split, label, y)
        paths = fit_many(problem.design, list(targets.values()), loss, sizes, **keywords)
        if split is None:
            return Probes(paths, list(targets), [], None)
        fitted = list(zip(targets, targets.values(), paths, strict=True))
        scores: list[ProbeScore] = []
        # Each label gathers columns for three methods, and has two classes to average.
        for first in range(0, len(fitted), TOGETHER // 2):
            scores += _compare(problem, split, fitted[first : first + TOGETHER // 2], keywords)
        return Probes(paths, list(targets), scores, None if split.separate else split.rows)


def _training_rows(problem: Problem, split: Split) -> float:
    """Return the sample size as the criteria count it: whole weights are repeats."""
    if split.weight is None:
        return problem.design.n_rows
    return float(np.count_nonzero(split.weight) if (split.weight % 1).any() else split.weight.sum())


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


def _compare(
    problem: Problem, split: Split, fitted: list[tuple[str, Any, FitPath]], keywords: Keywords
) -> Iterator[ProbeScore]:
    """Fit the baseline and the control for some labels, and score all three methods."""
    sizes, seed = list(fitted[0][2]), problem.options.seed
    tasks, truths = zip(*(_checked(problem, split, label, y) for label, y, _ in fitted), strict=True)
    # The control reports every size and chooses none, so folds would be wasted on it.
    plain: dict[str, Any] = {**keywords, "criterion": "bic", "one_standard_error": False}
    controls = fit_many(
        problem.design, [_shuffled(task, seed) for task in tasks], problem.loss, sizes, **plain
    )
    baselines = [
        baseline_fits(problem, task, differences, sizes)
        for task, differences in zip(tasks, mean_differences(problem, tasks), strict=True)
    ]
    probes = [
        {size: (Linear.of(path[size]), baseline[size], Linear.of(control[size])) for size in sizes}
        for (_, _, path), baseline, control in zip(fitted, baselines, controls, strict=True)
    ]
    scorer = Scorer(
        split, (probe for own in probes for trio in own.values() for probe in trio), tasks[0].offset
    )
    for (label, _, _), own, truth in zip(fitted, probes, truths, strict=True):
        answers = truth, truth, np.random.default_rng([seed, 2]).permutation(truth)
        for size, trio in own.items():
            for method, probe, codes in zip(METHODS, trio, answers, strict=True):
                yield ProbeScore(label, size, method, **scorer.scores(probe, codes), support=probe.support)


def _shuffled(task: Task, seed: int) -> np.ndarray:
    """Return the task's labels, permuted among the training rows alone."""
    assert task.classes is not None and task.codes is not None
    codes = task.codes.copy()
    training = slice(None) if task.weight is None else task.weight > 0
    codes[training] = np.random.default_rng([seed, 1]).permutation(codes[training])
    return task.classes[codes]
