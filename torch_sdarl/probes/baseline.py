"""The usual sparse probe: take the k largest differences of class means, and refit."""

from collections.abc import Callable

import numpy as np

from ..batching import Job
from ..inputs.arrays import as_array
from ..inputs.task import Task
from ..numerics import Array, to_device
from ..objectives.derivatives import Multiply
from ..objectives.glm import GLM


def mean_differences(objective: GLM, task: Task) -> Job[Array]:
    """Return each class's mean less that of all rows, or each target's covariance, (p, classes or targets).

    They are in X's own units, up to a common factor.
    """
    weight = np.ones(len(task.y)) if task.weight is None else task.weight
    if task.codes is None:
        targets = as_array(task.y, "y").reshape(len(weight), -1)
    else:
        masses = np.bincount(task.codes, weight)
        one_hot = task.codes[:, None] == np.arange(len(masses))
        targets = one_hot / masses
    centred = targets - np.average(targets, 0, weight)
    contrasts = to_device(centred.T * weight, objective.design.device)
    products, _ = yield from Multiply(objective.design, contrasts, rough=False)
    return products.T


def leading_units(objective: GLM, differences: Array) -> Callable[[int], tuple[int, ...]]:
    """Return the function from a size to the support with the largest ``differences``.

    A group ranks by their norm, and so does a column that several outputs share.
    """
    live = objective.scaling.factor[:, None] > 0
    norms = objective.layout.norms(np.where(live, differences, 0))
    by_support = norms.reshape(objective.supports, -1)
    merits = np.where(objective.usable, by_support, -1)
    ranked = np.argsort(-merits, axis=1, kind="stable")
    # With a support for each output, the units are numbered output by output.
    ranked += objective.n_units * np.arange(objective.supports)[:, None]

    def leading(size: int) -> tuple[int, ...]:
        units = np.sort(ranked[:, :size], axis=None)
        return tuple(units.tolist())

    return leading
