"""The usual sparse probe: take the k largest differences of class means, and refit."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..api import walk_many
from ..fitting.inputs import as_array
from ..fitting.problem import Problem
from ..fitting.task import Task
from ..numerics import index, to_device
from .scoring import Linear


def mean_differences(problem: Problem, task: Task) -> np.ndarray:
    """Return each class's mean less that of all rows, or each target's covariance, (p, classes or targets).

    They are in X's own units, up to a common factor.
    """
    weight = np.ones(len(task.y)) if task.weight is None else task.weight
    if task.codes is None:
        targets = as_array(task.y, "y").reshape(len(weight), -1)
    else:
        masses = np.bincount(task.codes, weight)
        targets = (task.codes[:, None] == np.arange(len(masses))) / masses
    contrasts = (targets - np.average(targets, 0, weight)).T * weight
    return as_array(problem.design.transposed_product(to_device(contrasts, problem.design.device)), "X").T


def baseline_fits(
    problem: Problem, task: Task, y: Any, differences: np.ndarray, sizes: list[int]
) -> dict[int, Linear]:
    """Refit the leading columns at each size, under the weights and options that the probes have."""
    always, owner = list(problem.structure.always), problem.structure.owner
    if owner is None:
        owner = np.arange(len(differences))
        owner[always] = -1
    squares = differences**2 if problem.options.per_output else np.square(differences).sum(1, keepdims=True)
    squares = np.nan_to_num(squares, nan=-1e-300)  # An unusable column ranks last.
    groups, members = np.unique(owner[owner >= 0], return_inverse=True)
    # A group ranks by the norm of its differences.
    ranked = np.array(
        [groups[np.argsort(-np.bincount(members, own[owner >= 0]), kind="stable")] for own in squares.T]
    )
    # A fit needs a column even for the intercept alone.
    widest = np.flatnonzero((owner < 0) | np.isin(owner, ranked[:, : max(sizes[-1], 1)]))
    context = problem.context
    keywords = {
        **asdict(problem.options),
        **{name: getattr(context, name) for name in ("class_weight", "offset", "cv", "cv_groups")},
        "always_include": np.flatnonzero(owner[widest] < 0),
        "groups": owner[widest] if problem.structure.owner is not None else None,
        "bounds": None if context.bounds is None else context.bounds[:, widest],
        "sample_weight": task.weight,
        "progress": False,
    }
    gathered, fits = problem.design.columns(index(widest.tolist())).T, {}
    for size in sizes:
        refit = Problem(gathered, problem.loss, keywords)
        chosen = np.array([np.isin(owner[widest], own[:size]) for own in ranked]).T
        refit.structure = replace(refit.structure, allowed=chosen)
        fits[size] = Linear.of(walk_many(refit, [size], [y])[0][size], widest.tolist())
    return fits
