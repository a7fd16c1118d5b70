"""The sampling units of a task: the observations, or groups of them, that folds and resamples keep whole.

A row whose weight counts repeats holds that many observations. So a table of counts gets the very folds and
resamples that its repeated rows would get.
"""

import dataclasses

import numpy as np

from ..inputs import arrays
from ..inputs.task import Task

# About this many observations are listed at most. Beyond that, each stands for several repeats of its row.
LISTED = 2**20


def row_strata(task: Task) -> np.ndarray | None:
    """Return what a sample should spread evenly: each row's class or, for censored data, its event."""
    if task.codes is not None:
        return task.codes
    return arrays.as_array(task.y[:, 1], "y") if task.loss.partial else None


@dataclasses.dataclass(frozen=True, eq=False)
class SamplingUnits:
    """The observations of a task, and the units that they form.

    Attributes
    ----------
    rows, owners : (observations,)
        The row that each is, and the unit that it belongs to.
    strata : (units,)
    shares : (n,)
        The weight of one observation of each row.
    """

    task: Task
    rows: np.ndarray
    owners: np.ndarray
    strata: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, task: Task) -> "SamplingUnits":
        """Return each observation as a unit, or else each cluster, in the stratum of its rarest row."""
        copies = _observations_by_row(task)
        shares = task.row_weights / np.maximum(copies, 1)
        rows = np.arange(len(copies)).repeat(copies)
        all_strata = row_strata(task)
        strata = np.zeros(len(rows)) if all_strata is None else all_strata[rows]
        if task.clusters is None:
            return cls(task, rows, np.arange(len(rows)), strata, shares)
        _, inverse, counts = np.unique(strata, return_inverse=True, return_counts=True)
        rarest_first = counts[inverse].argsort(kind="stable")
        clusters = task.clusters[rows][rarest_first]
        _, first, owners = np.unique(clusters, return_index=True, return_inverse=True)
        row_order = rarest_first.argsort()
        return cls(task, rows, owners[row_order], strata[rarest_first][first], shares)

    @property
    def name(self) -> str:
        return "row" if self.task.clusters is None else "group"

    def unstratified(self) -> "SamplingUnits":
        return dataclasses.replace(self, strata=np.zeros(len(self.strata)))

    def total(self) -> int:
        """Return the number of units on all ranks."""
        return sum(self.task.ranks.gather(len(self.strata)))

    def weights(self, times: np.ndarray) -> np.ndarray:
        """Return the weights of the task's rows, where each observation is taken so many ``times``."""
        return np.bincount(self.rows, times, len(self.shares)) * self.shares

    def deal(self, n_folds: int, seed: int) -> np.ndarray:
        """Return each unit's fold: shuffle them, sort them by stratum, and deal them like cards."""
        ranks = self.task.ranks
        generator = np.random.default_rng([seed, ranks.rank])
        shuffled = generator.permutation(len(self.strata))
        deck = shuffled[self.strata[shuffled].argsort(kind="stable")]
        # Each rank deals on from where the one before it stopped.
        already_dealt = sum(ranks.gather(len(deck))[: ranks.rank])
        return (deck.argsort() + already_dealt) % n_folds

    def draw(self, fraction: float, generator: np.random.Generator, replace: bool = False) -> np.ndarray:
        """Return the weights of the task's rows in a sample of each stratum's units."""
        times_drawn = np.zeros(len(self.strata))
        for stratum in np.unique(self.strata):
            members = np.flatnonzero(self.strata == stratum)
            sample_size = max(1, round(fraction * len(members)))
            sample = generator.choice(members, sample_size, replace)
            np.add.at(times_drawn, sample, 1)
        weights = self.weights(times_drawn[self.owners])
        if self.task.splits_rows:
            # Repeats that were listed as one would vary too much if they went together.
            bundled = self.shares > 1
            counts = self.task.row_weights[bundled].astype(np.int64)
            thinned = (
                generator.poisson(fraction * counts) if replace else generator.binomial(counts, fraction)
            )
            weights[bundled] = thinned
        return weights

    def by_class(self) -> np.ndarray:
        """Return the number of units, on all ranks, that hold each class; without classes, of all units."""
        task = self.task
        n_classes = 1 if task.classes is None else len(task.classes)
        codes = 0 if task.codes is None else task.codes[self.rows]
        # Each pair of a unit and a class gets one number, so that it is counted once.
        pairs = np.unique(self.owners * n_classes + codes)
        counts = np.bincount(pairs % n_classes, minlength=n_classes)
        return np.sum(task.ranks.gather(counts), 0)


def _observations_by_row(task: Task) -> np.ndarray:
    weight = task.row_weights
    if not task.repeated:
        return (weight > 0).astype(np.int64)
    copies = np.ceil(weight)
    if copies.sum() > LISTED:
        copies = np.minimum(copies, 1 + LISTED // np.count_nonzero(copies))
    return copies.astype(np.int64)
