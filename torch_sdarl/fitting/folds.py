"""Cross-validation folds as row weights, so that X is never copied, and their held-out scores."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..batching import Job
from ..errors import warn
from ..inputs import arrays
from ..inputs.task import Task
from ..objectives.glm import GLM
from ..objectives.requests import Evaluate
from .ridge import Solution

FOLDS = 5


@dataclass(frozen=True)
class Fold:
    """The task on the training rows, and on the held-out ones."""

    train: Task
    test: Task


class Lots(NamedTuple):
    """The ``rows`` in use, the lot that each belongs to, and each lot's stratum. A lot is never split."""

    rows: np.ndarray
    owners: np.ndarray
    strata: np.ndarray

    @classmethod
    def of(cls, task: Task) -> "Lots":
        """Return each row as a lot, or each of its ``cv_groups``, in the stratum of the rarest row there."""
        rows = np.arange(len(task.y)) if task.weight is None else np.flatnonzero(task.weight)
        strata = np.zeros(len(rows)) if (found := _strata(task)) is None else found[rows]
        if task.clusters is None:
            return cls(rows, np.arange(len(rows)), strata)
        _, inverse, counts = np.unique(strata, return_inverse=True, return_counts=True)
        order = counts[inverse].argsort(kind="stable")
        _, first, owners = np.unique(task.clusters[rows][order], return_index=True, return_inverse=True)
        return cls(rows, owners[order.argsort()], strata[order][first])

    def draw(
        self, task: Task, fraction: float, generator: np.random.Generator, replace: bool = False
    ) -> np.ndarray:
        """Return how often each of the task's rows is in a sample of each stratum's lots."""
        drawn, repeats = np.zeros(len(self.strata)), np.zeros(len(task.y))
        for stratum in np.unique(self.strata):
            own = np.flatnonzero(self.strata == stratum)
            np.add.at(drawn, generator.choice(own, max(1, round(fraction * len(own))), replace), 1)
        repeats[self.rows] = drawn[self.owners]
        return repeats

    def by_class(self, task: Task) -> np.ndarray:
        """Return the number of lots, on all ranks, that hold each class; without classes, of all lots."""
        count = 1 if task.classes is None else len(task.classes)
        pairs = np.unique(self.owners * count + (0 if task.codes is None else task.codes[self.rows]))
        return np.sum(task.ranks.gather(np.bincount(pairs % count, minlength=count)), 0)


def _kind(task: Task) -> str:
    return "row" if task.clusters is None else "group"


def _dealt(task: Task, count: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Shuffle the lots, sort them by stratum, and deal them round the folds like cards."""
    rows, owners, strata = lots = Lots.of(task)
    available = task.ranks.gather(len(strata))
    if not 2 <= count <= sum(available):
        raise ValueError(
            f"cv must be from 2 to the number of {_kind(task)}s ({sum(available)}), but is {count}"
        )
    order = np.random.default_rng([seed, task.ranks.rank]).permutation(len(strata))
    fold = (order[strata[order].argsort(kind="stable")].argsort() + sum(available[: task.ranks.rank])) % count
    if task.codes is not None and task.classes is not None and (lone := lots.by_class(task) == 1).any():
        # Held out, a class's only lot could not be predicted at all; it stays in every training set.
        fold[owners[lone[task.codes[rows]]]] = -1
        warn(f"the classes {task.classes[lone].tolist()} have a single {_kind(task)}, never held out")
    return [(rows[fold[owners] != number], rows[fold[owners] == number]) for number in range(count)]


def _strata(task: Task) -> np.ndarray | None:
    if task.codes is not None:
        return task.codes
    # Censored data: spread the events evenly.
    return arrays.as_array(task.y[:, 1], "y") if task.outputs is None and task.y.ndim == 2 else None


def _repeats(rows: Any, n_rows: int, number: int) -> np.ndarray:
    rows = arrays.as_array(rows, "cv")
    if rows.dtype == bool and rows.shape == (n_rows,):
        return rows.astype(np.float64)
    if rows.size and (
        rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n_rows
    ):
        raise ValueError(f"split {number} of cv must hold row numbers from 0 to {n_rows - 1}, or a mask")
    return np.bincount(rows.astype(np.int64), minlength=n_rows).astype(np.float64)


def rarest(task: Task) -> tuple[Any, int]:
    """Return the class in the fewest lots and their number; without classes, None and that of all lots."""
    counts = Lots.of(task).by_class(task)
    return None if task.classes is None else task.classes[counts.argmin()].item(), int(counts.min())


def shortfall(task: Task, cv: Any) -> str | None:
    """Say why there are too few rows to choose a ridge by this many folds, if there are."""
    (label, rows), folds = rarest(task), FOLDS if cv is None else cv
    if not (isinstance(folds, Integral) and rows < int(folds)):
        return None
    short = ", but there are only" if label is None else f" of each class, but the class {label!r} has only"
    remedy = f"pass cv={rows}, or give l2 a number" if rows > 1 else "give l2 a number"
    return f"l2='cv' with {folds} folds needs at least {folds} {_kind(task)}s{short} {rows}; {remedy}"


def make_folds(task: Task, cv: Any, seed: int) -> list[Fold]:
    """Return the folds for a count, a list of (train, test) rows, or a scikit-learn splitter."""
    n_rows, ranks, cv = len(task.y), task.ranks, FOLDS if cv is None else cv
    own = not isinstance(cv, Integral)
    splits = cv if own else _dealt(task, int(cv), seed)
    with ranks.together():
        if hasattr(splits, "split") and not isinstance(splits, str):
            groups = () if task.clusters is None else (task.clusters,)
            try:
                splits = list(splits.split(np.empty((n_rows, 0)), _strata(task), *groups))
            except ValueError as error:
                hint = " Pass each row's group as cv_groups, or cv=splitter.split(X, y, groups)"
                raise ValueError(
                    f"the splitter failed: {error}{hint * ('groups' in str(error) and not groups)}"
                ) from error
        if isinstance(splits, str) or not isinstance(splits, Iterable):
            raise ValueError(
                f"cv must be a number of folds, (train, test) pairs or a splitter, but is {cv!r}"
            )
        folds = []
        for number, split in enumerate(splits):
            if not hasattr(split, "__len__") or len(split) != 2:
                raise ValueError(f"split {number} of cv is not a pair of training and test rows")
            folds.append(Fold(*(task.within(_repeats(rows, n_rows, number)) for rows in split)))
    if len(set(ranks.gather(len(folds)))) > 1 or not folds:
        raise ValueError("cv must give at least one split, and as many on every rank")
    present = [[t.weight is None or bool(t.weight.any()) for t in (fold.train, fold.test)] for fold in folds]
    used = np.any(ranks.gather(present), 0).all(1)
    if own and not used.all():
        raise ValueError(
            f"split {used.argmin()} of cv has no training rows or no test rows of positive weight"
        )
    if not used.any():
        raise ValueError(f"cross-validation needs a class with at least two {_kind(task)}s")
    return [fold for fold, keep in zip(folds, used, strict=True) if keep]


class HeldOut:
    """Scores a fold's solutions on its test rows, whose weight is ``mass``.

    A partial likelihood compares rows, and a few have little of it among themselves. They are scored by what
    they add to that of the training rows, as Verweij and van Houwelingen (1993) propose.
    """

    def __init__(self, fold: Fold, trained: GLM) -> None:
        tested = fold.test.response()
        self.mass = tested.mass
        signed = [(1, tested)]
        if fold.test.loss.partial:
            assert fold.train.weight is not None
            both = replace(fold.train, weight=fold.train.weight + fold.test.weight)
            signed = [(1, both.response()), (-1, fold.train.response())]
        loss = trained.response.loss
        self.parts = [(sign, trained.on(replace(response, loss=loss))) for sign, response in signed]

    def loss(self, solution: Solution) -> Job[float]:
        """Return the mean loss; infinite, never NaN, if the predictor overflows."""
        point = solution.point
        loss = solution.objective.fitted_loss(point)
        total = 0.0
        for sign, part in self.parts:
            if loss is not part.response.loss:
                part = part.on(replace(part.response, loss=loss))
            (mean,) = yield from Evaluate(part, point.support, point.coef[None])
            total += sign * part.response.mass / self.mass * float(mean)
        return total if math.isfinite(total) else math.inf


def summarise(losses: Sequence[float], masses: Sequence[float]) -> tuple[float, float]:
    """Return the mean of the folds' losses, weighted by their sizes, and its standard error."""
    if not np.isfinite(losses).all():
        return math.inf, math.inf
    mean = float(np.average(losses, weights=masses))
    variance = float(np.average((np.array(losses) - mean) ** 2, weights=masses))
    return mean, math.sqrt(variance / max(len(losses) - 1, 1))
