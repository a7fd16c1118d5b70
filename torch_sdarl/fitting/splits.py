"""The caller's own folds: a label for each row, (train, test) pairs, or a scikit-learn splitter."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import warn
from ..inputs import arrays
from ..inputs.call import FoldLabels
from ..inputs.task import Task
from ..tables.missing import in_use
from .sampling import SamplingUnits, row_strata

# The weights of a task's rows in training, and in the test.
Sides = tuple[np.ndarray, np.ndarray]


def is_splitter(cv: Any) -> bool:
    return hasattr(cv, "split") and not isinstance(cv, str) and not hasattr(cv, "shape")


def given_splits(task: Task, cv: Any) -> list[Sides]:
    if isinstance(cv, FoldLabels):
        return _by_label(task, cv.labels)
    with task.ranks.together():
        if is_splitter(cv):
            return _by_splitter(task, cv)
        if isinstance(cv, str) or not isinstance(cv, Iterable):
            raise ValueError(
                "cv must be a number of folds, a fold for each row, (train, test) pairs or a splitter, "
                f"but is {cv!r}"
            )
        return _by_row_numbers(task, cv)


def _by_label(task: Task, labels: np.ndarray) -> list[Sides]:
    weight = task.row_weights
    with task.ranks.together():
        labels = arrays.as_labels(in_use(labels, task.weight), "cv")
    own = set(labels[weight > 0].tolist())
    # As in scikit-learn's PredefinedSplit, rows in the fold -1 always train.
    tested = set().union(*task.ranks.gather(own)) - {-1}
    return [(weight * (labels != label), weight * (labels == label)) for label in sorted(tested)]


def _by_row_numbers(task: Task, pairs: Iterable[Any]) -> list[Sides]:
    weight = task.row_weights
    return [(train * weight, test * weight) for train, test in _counted(pairs, len(weight))]


def _counted(pairs: Iterable[Any], n_rows: int) -> Iterator[Sides]:
    """Yield how often each pair has each row among its training rows, and among its test rows."""
    for number, pair in enumerate(pairs):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"split {number} of cv is not a pair of training and test rows")
        train, test = (arrays.times_listed(arrays.as_array(rows, "cv"), n_rows) for rows in pair)
        if train is None or test is None:
            raise ValueError(f"split {number} of cv must hold row numbers from 0 to {n_rows - 1}, or a mask")
        yield train, test


def _by_splitter(task: Task, splitter: Any) -> list[Sides]:
    """Let the splitter deal the observations that take part, unless it holds row numbers of its own."""
    units = SamplingUnits.of(task)
    if task.splits_rows and _has_a_split_for_each_row(splitter):
        warn("cv has a split for each row, which holds out all of its repeats; to part them, pass a number")
        units = SamplingUnits.of(replace(task, counted=False))
    every_row = np.arange(len(task.y))
    if np.array_equal(units.rows, every_row) or not _follows_the_rows(task, splitter, units.rows):
        return _by_row_numbers(task, run_splitter(task, splitter, every_row))
    pairs = run_splitter(task, splitter, units.rows)
    return [(units.weights(train), units.weights(test)) for train, test in _counted(pairs, len(units.rows))]


def run_splitter(task: Task, splitter: Any, rows: np.ndarray) -> Iterator[Any]:
    """Yield the splitter's pairs of positions among ``rows``."""
    # A splitter reads only the number of rows from X.
    placeholder = np.empty((len(rows), 0))
    strata = row_strata(task)
    groups = () if task.clusters is None else (task.clusters[rows],)
    try:
        yield from splitter.split(placeholder, None if strata is None else strata[rows], *groups)
    except ValueError as error:
        hint = ""
        if "groups" in str(error) and not groups:
            hint = " Pass each row's group as cv_groups, or cv=splitter.split(X, y, groups)"
        raise ValueError(f"the splitter failed: {error}{hint}") from error


def _follows_the_rows(task: Task, splitter: Any, rows: np.ndarray) -> bool:
    """Tell whether the splitter splits whatever rows it is given, as ``PredefinedSplit`` does not."""
    try:
        # A copy leaves the state of the caller's random generator alone.
        once = next(run_splitter(task, copy.deepcopy(splitter), rows))
        twice = next(run_splitter(task, copy.deepcopy(splitter), np.tile(rows, 2)))
    except (ValueError, LookupError, AssertionError, StopIteration):
        return False
    return not all(map(np.array_equal, once, twice))


def _has_a_split_for_each_row(splitter: Any) -> bool:
    try:
        fewer, more = (splitter.get_n_splits(np.empty((count, 0))) for count in (100, 101))
    except (AttributeError, TypeError, ValueError):
        return False
    return fewer != more
