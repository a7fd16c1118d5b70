"""The sampling units of a task: the rows, or ``cv_groups`` of rows, that folds and resamples keep whole."""

from typing import NamedTuple

import numpy as np

from ..inputs import arrays
from ..inputs.task import Task


def row_strata(task: Task) -> np.ndarray | None:
    """Return what a sample should spread evenly: each row's class or, for censored data, its event."""
    if task.codes is not None:
        return task.codes
    censored = task.outputs is None and task.y.ndim == 2
    return arrays.as_array(task.y[:, 1], "y") if censored else None


class SamplingUnits(NamedTuple):
    """The ``rows`` in use, the unit that owns each of them, and each unit's stratum."""

    rows: np.ndarray
    owners: np.ndarray
    strata: np.ndarray

    @classmethod
    def of(cls, task: Task) -> "SamplingUnits":
        """Return each row as a unit, or each of its ``cv_groups``, in the stratum of the rarest row there."""
        rows = np.arange(len(task.y))
        if task.weight is not None:
            rows = np.flatnonzero(task.weight)
        all_strata = row_strata(task)
        strata = np.zeros(len(rows)) if all_strata is None else all_strata[rows]
        if task.clusters is None:
            return cls(rows, np.arange(len(rows)), strata)
        _, inverse, counts = np.unique(strata, return_inverse=True, return_counts=True)
        rarest_first = counts[inverse].argsort(kind="stable")
        clusters = task.clusters[rows][rarest_first]
        _, first, owners = np.unique(clusters, return_index=True, return_inverse=True)
        row_order = rarest_first.argsort()
        return cls(rows, owners[row_order], strata[rarest_first][first])

    def draw(
        self,
        task: Task,
        fraction: float,
        generator: np.random.Generator,
        replace: bool = False,
    ) -> np.ndarray:
        """Return how often each of the task's rows is in a sample of each stratum's units."""
        times_drawn = np.zeros(len(self.strata))
        for stratum in np.unique(self.strata):
            members = np.flatnonzero(self.strata == stratum)
            sample_size = max(1, round(fraction * len(members)))
            sample = generator.choice(members, sample_size, replace)
            np.add.at(times_drawn, sample, 1)
        repeats = np.zeros(len(task.y))
        repeats[self.rows] = times_drawn[self.owners]
        return repeats

    def by_class(self, task: Task) -> np.ndarray:
        """Return the number of units, on all ranks, that hold each class; without classes, of all units."""
        n_classes = 1 if task.classes is None else len(task.classes)
        codes = 0 if task.codes is None else task.codes[self.rows]
        # Each pair of a unit and a class gets one number, so that it is counted once.
        pairs = np.unique(self.owners * n_classes + codes)
        counts = np.bincount(pairs % n_classes, minlength=n_classes)
        return np.sum(task.ranks.gather(counts), 0)
