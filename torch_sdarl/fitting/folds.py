"""Cross-validation folds as row weights, so that X is never copied."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import warn
from ..inputs import arrays
from ..inputs.task import Task
from .sampling import SamplingUnits, row_strata

FOLDS = 5


@dataclass(frozen=True)
class Fold:
    """The task on the training rows, and on the held-out ones."""

    train: Task
    test: Task


def make_folds(task: Task, cv: Any, seed: int) -> list[Fold]:
    """Return the folds for a count, a list of (train, test) rows, or a scikit-learn splitter."""
    ranks = task.ranks
    if cv is None:
        cv = FOLDS
    given = not isinstance(cv, Integral)
    splits = cv if given else _stratified_splits(task, int(cv), seed)
    with ranks.together():
        folds = _as_folds(task, splits)
    fold_counts = set(ranks.gather(len(folds)))
    if len(fold_counts) > 1 or not folds:
        raise ValueError("cv must give at least one split, and as many on every rank")
    usable = _have_both_sides(task, folds)
    if given and not usable.all():
        raise ValueError(
            f"split {usable.argmin()} of cv has no training rows or no test rows of positive weight"
        )
    if not usable.any():
        raise ValueError(f"cross-validation needs a class with at least two {_unit_name(task)}s")
    return [fold for fold, keep in zip(folds, usable, strict=True) if keep]


def _unit_name(task: Task) -> str:
    return "row" if task.clusters is None else "group"


def _stratified_splits(task: Task, n_folds: int, seed: int) -> list[tuple[np.ndarray, ...]]:
    """Return the training and the test rows of each fold."""
    units = SamplingUnits.of(task)
    fold_of_unit = _deal(task, units.strata, n_folds, seed)
    if task.codes is not None and task.classes is not None:
        lone_classes = units.by_class(task) == 1
        if lone_classes.any():
            # Held out, a class's only unit could not be predicted at all; it stays in every training set.
            lone_rows = lone_classes[task.codes[units.rows]]
            fold_of_unit[units.owners[lone_rows]] = -1
            labels = task.classes[lone_classes].tolist()
            warn(f"the classes {labels} have a single {_unit_name(task)}, never held out", label=task.label)
    fold_of_row = fold_of_unit[units.owners]
    test_masks = (fold_of_row == number for number in range(n_folds))
    return [(units.rows[~test], units.rows[test]) for test in test_masks]


def _deal(task: Task, strata: np.ndarray, n_folds: int, seed: int) -> np.ndarray:
    """Return each sampling unit's fold: shuffle them, sort them by stratum, and deal them like cards."""
    rank = task.ranks.rank
    units_by_rank = task.ranks.gather(len(strata))
    total = sum(units_by_rank)
    if not 2 <= n_folds <= total:
        raise ValueError(
            f"cv must be from 2 to the number of {_unit_name(task)}s ({total}), but is {n_folds}"
        )
    generator = np.random.default_rng([seed, rank])
    shuffled = generator.permutation(len(strata))
    deck = shuffled[strata[shuffled].argsort(kind="stable")]
    # Each rank deals on from where the one before it stopped.
    already_dealt = sum(units_by_rank[:rank])
    return (deck.argsort() + already_dealt) % n_folds


def _as_folds(task: Task, splits: Any) -> list[Fold]:
    """Return a fold for each (train, test) pair, which a splitter may have yet to make."""
    if hasattr(splits, "split") and not isinstance(splits, str):
        splits = _run_splitter(task, splits)
    if isinstance(splits, str) or not isinstance(splits, Iterable):
        raise ValueError(
            f"cv must be a number of folds, (train, test) pairs or a splitter, but is {splits!r}"
        )
    n_rows = len(task.y)
    folds = []
    for number, split in enumerate(splits):
        if not hasattr(split, "__len__") or len(split) != 2:
            raise ValueError(f"split {number} of cv is not a pair of training and test rows")
        train, test = (_repeats(rows, n_rows, number) for rows in split)
        folds.append(Fold(task.within(train), task.within(test)))
    return folds


def _run_splitter(task: Task, splitter: Any) -> list[Any]:
    # A splitter reads only the number of rows from X.
    placeholder = np.empty((len(task.y), 0))
    groups = () if task.clusters is None else (task.clusters,)
    try:
        return list(splitter.split(placeholder, row_strata(task), *groups))
    except ValueError as error:
        hint = ""
        if "groups" in str(error) and not groups:
            hint = " Pass each row's group as cv_groups, or cv=splitter.split(X, y, groups)"
        raise ValueError(f"the splitter failed: {error}{hint}") from error


def _repeats(rows: Any, n_rows: int, number: int) -> np.ndarray:
    """Return how often each row is among ``rows``, which are one side of the split ``number``."""
    rows = arrays.as_array(rows, "cv")
    if rows.dtype == bool and rows.shape == (n_rows,):
        return rows.astype(np.float64)
    if rows.size and not _are_row_numbers(rows, n_rows):
        raise ValueError(f"split {number} of cv must hold row numbers from 0 to {n_rows - 1}, or a mask")
    counts = np.bincount(rows.astype(np.int64), minlength=n_rows)
    return counts.astype(np.float64)


def _are_row_numbers(rows: np.ndarray, n_rows: int) -> bool:
    if rows.ndim != 1 or rows.dtype.kind not in "iu":
        return False
    return rows.min() >= 0 and rows.max() < n_rows


def _have_both_sides(task: Task, folds: list[Fold]) -> np.ndarray:
    """Return whether each fold has training rows and test rows, on whichever ranks."""
    local = [[_has_rows(fold.train), _has_rows(fold.test)] for fold in folds]
    anywhere = np.any(task.ranks.gather(local), axis=0)
    return anywhere.all(axis=1)


def _has_rows(task: Task) -> bool:
    return task.weight is None or bool(task.weight.any())


def rarest(task: Task) -> tuple[Any, int]:
    """Return the class in the fewest sampling units and their number; without classes, None and all."""
    counts = SamplingUnits.of(task).by_class(task)
    fewest = int(counts.min())
    if task.classes is None:
        return None, fewest
    return task.classes[counts.argmin()].item(), fewest


def shortfall(task: Task, cv: Any) -> str | None:
    """Say why there are too few rows to choose a ridge by this many folds, if there are."""
    label, available = rarest(task)
    folds = FOLDS if cv is None else cv
    if not isinstance(folds, Integral) or available >= int(folds):
        return None
    short = ", but there are only" if label is None else f" of each class, but the class {label!r} has only"
    remedy = f"pass cv={available}, or give l2 a number" if available > 1 else "give l2 a number"
    needed = f"{folds} {_unit_name(task)}s"
    return f"l2='cv' with {folds} folds needs at least {needed}{short} {available}; {remedy}"
