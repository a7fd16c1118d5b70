"""The usual sparse probe: take the k largest differences of class means, and refit."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import torch

from ..api import fit
from ..design import column_moments
from ..fitting.problem import Problem
from ..fitting.task import Task
from ..numerics import HOST, index
from .scoring import Linear


def mean_differences(problem: Problem, tasks: Sequence[Task]) -> np.ndarray:
    """Return the absolute difference of the two classes' means in X's own units, (tasks, p), in one pass."""
    weights = [
        (task.codes == code) * (1.0 if task.weight is None else task.weight)
        for task in tasks
        for code in (0, 1)
    ]
    means, _ = column_moments(problem.design, torch.from_numpy(np.stack(weights)).to(problem.design.device))
    return (means[1::2] - means[::2]).abs().to(HOST).numpy()


def baseline_fits(
    problem: Problem, task: Task, differences: np.ndarray, sizes: list[int]
) -> dict[int, Linear]:
    """Refit the leading columns at each size, under the weights and options that the probes have."""
    assert task.classes is not None
    supports = _leading(problem, differences, sizes)
    # fit needs a column even for the intercept alone.
    widest = supports[sizes[-1]] or [0]
    gathered = problem.design.columns(index(widest)).T
    keywords = {
        **asdict(problem.options),
        "class_weight": task.class_weight,
        "offset": problem.context.offset,
        "cv": problem.context.cv,
    }
    y, fits = task.classes[task.codes], {}
    for size, support in supports.items():
        kept = np.searchsorted(widest, support).tolist()
        refit = fit(
            gathered,
            y,
            problem.loss,
            0,
            always_include=kept,
            sample_weight=task.weight,
            progress=False,
            **keywords,
        )
        fits[size] = Linear.of(refit, widest)
    return fits


def _leading(problem: Problem, differences: np.ndarray, sizes: list[int]) -> dict[int, list[int]]:
    """Return the sorted columns for each size. A group ranks by the norm of its differences."""
    always, owner = list(problem.structure.always), problem.structure.owner
    if owner is None:
        owner = np.arange(len(differences))
        owner[always] = -1
    optional = owner >= 0
    groups, members = np.unique(owner[optional], return_inverse=True)
    ranked = groups[np.argsort(-np.bincount(members, differences[optional] ** 2), kind="stable")]
    return {size: np.flatnonzero(~optional | np.isin(owner, ranked[:size])).tolist() for size in sizes}
