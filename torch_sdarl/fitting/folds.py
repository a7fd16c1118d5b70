"""Cross-validation folds as row weights, so that X is never copied."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import warn
from ..inputs.task import Task
from .sampling import SamplingUnits
from .splits import Sides, given_splits

FOLDS = 5


@dataclass(frozen=True)
class Fold:
    """The task on the training rows, and on the held-out ones."""

    train: Task
    test: Task


def make_folds(task: Task, cv: Any, seed: int) -> list[Fold]:
    """Return the folds of the task's training rows, for any kind of ``cv``."""
    if cv is None:
        cv = FOLDS
    if isinstance(cv, Integral):
        splits = _dealt(task, int(cv), seed)
    else:
        splits = _checked(task, given_splits(task, cv))
    # Balanced within one test fold, the classes would not be balanced in the score.
    scored = task.with_fixed_class_weight()
    folds = [Fold(task.within(train), scored.within(test)) for train, test in splits]
    _warn_of_untrained_classes(task, folds)
    return folds


def _dealt(task: Task, n_folds: int, seed: int) -> list[Sides]:
    units = SamplingUnits.of(task)
    total = units.total()
    if not 2 <= n_folds <= total:
        raise ValueError(f"cv must be from 2 to the number of {units.name}s ({total}), but is {n_folds}")
    fold_of_unit = units.deal(n_folds, seed)
    if task.codes is not None and task.classes is not None:
        lone_classes = units.by_class() == 1
        if lone_classes.any():
            # Held out, a class's only unit could not be predicted at all; it stays in every training set.
            lone_rows = lone_classes[task.codes[units.rows]]
            fold_of_unit[units.owners[lone_rows]] = -1
            labels = task.classes[lone_classes].tolist()
            warn(f"the classes {labels} have a single {units.name}, never held out", label=task.label)
    fold_of_row = fold_of_unit[units.owners]
    test_masks = (fold_of_row == number for number in range(n_folds))
    splits = [(units.weights(~test), units.weights(test)) for test in test_masks]
    trains, tests = _have_rows(task, splits).T
    usable = trains & tests
    if not usable.any():
        raise ValueError(f"cross-validation needs a class with at least two {units.name}s")
    return [split for split, keep in zip(splits, usable, strict=True) if keep]


def _checked(task: Task, splits: list[Sides]) -> list[Sides]:
    """Return the caller's splits that test some row."""
    counts = set(task.ranks.gather(len(splits)))
    if len(counts) > 1 or not splits:
        raise ValueError("cv must give at least one split, and as many on every rank")
    trains, tests = _have_rows(task, splits).T
    if not trains.all():
        raise ValueError(f"split {trains.argmin()} of cv has no training rows that take part")
    if not tests.any():
        raise ValueError("cv has no test rows that take part")
    if not tests.all():
        warn(f"split {tests.argmin()} of cv has no test rows that take part; such splits are left out")
    return [split for split, keep in zip(splits, tests, strict=True) if keep]


def _have_rows(task: Task, splits: list[Sides]) -> np.ndarray:
    """Return whether each side of each split has rows, on whichever rank, (splits, 2)."""
    local = [[bool(side.any()) for side in split] for split in splits]
    return np.any(task.ranks.gather(local), axis=0)


def _warn_of_untrained_classes(task: Task, folds: list[Fold]) -> None:
    if task.classes is None:
        return
    untrained = np.zeros(len(task.classes), dtype=bool)
    for fold in folds:
        untrained |= (fold.train.class_masses() == 0) & (fold.test.class_masses() > 0)
    if untrained.any():
        labels = task.classes[untrained].tolist()
        warn(
            f"some folds test the classes {labels!s:.200} without having trained on them, "
            "which swamps the scores; use folds that spread each class",
            label=task.label,
        )


def rarest(task: Task) -> tuple[Any, int]:
    """Return the class in the fewest sampling units and their number; without classes, None and all."""
    counts = SamplingUnits.of(task).by_class()
    fewest = int(counts.min())
    if task.classes is None:
        return None, fewest
    return task.classes[counts.argmin()].item(), fewest


def shortfall(task: Task, cv: Any) -> str | None:
    """Say why there are too few rows to choose a ridge by this many folds, if there are."""
    folds = FOLDS if cv is None else cv
    if not isinstance(folds, Integral):
        return None
    label, available = rarest(task)
    if available >= int(folds):
        return None
    short = ", but there are only" if label is None else f" of each class, but the class {label!r} has only"
    remedy = f"pass cv={available}, or give l2 a number" if available > 1 else "give l2 a number"
    needed = f"{folds} {SamplingUnits.of(task).name}s"
    return f"l2='cv' with {folds} folds needs at least {needed}{short} {available}; {remedy}"
