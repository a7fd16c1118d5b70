"""``infer``: select on one part of the rows, and estimate on the other."""

from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np
from torch import nn

from ..api import fit_task, sized_task
from ..fitting.doubts import warn_of_survey
from ..fitting.problem import Problem, check_size
from ..fitting.sampling import SamplingUnits
from ..inputs.arrays import as_clusters
from ..inputs.default_loss import USUAL
from ..inputs.task import Task
from ..keywords import RunKeywords, spelled_out
from ..numerics import plain_math
from .estimate import estimate, observations
from .report import Inference


@spelled_out
def infer(
    X: Any,
    y: Any = None,
    loss: str | nn.Module = USUAL,
    sparsity: int | None = None,
    *,
    level: float = 0.95,
    fraction: float = 0.5,
    **keywords: Unpack[RunKeywords],
) -> Inference:
    """Select features on one part of the rows, and give intervals and p-values from the other part.

    They are for the coefficients of the selected model: those that it would get on endless data. The errors
    are sandwich estimates, so that model need not be the true one.

    Parameters
    ----------
    X, y, loss, sparsity
        As for :func:`fit`, with one output. If nothing is left to select, as with ``sparsity=0`` and
        ``always_include``, all rows serve to estimate.
    level : float
        The coverage of each interval.
    fraction : float
        The share of the rows, or of each class, that serves to select.
    **keywords
        As for :func:`fit`. ``seed`` also seeds the split. ``cv_groups`` and small ``strata`` are never
        split, and their rows may depend on each other. ``l2`` and ``bounds`` act on the selection alone.

    Returns
    -------
    Inference
        With ``support``, ``coef``, ``standard_errors``, ``lower``, ``upper`` and ``p_values``.

    Examples
    --------
    >>> import torch_sdarl as ts
    >>> X, y, _ = ts.datasets.make_linear(300, 1000, 3)
    >>> (ts.infer(X, y, sparsity=5).p_values < 1e-6).sum()
    tensor(3)
    """
    with plain_math():
        problem, task, size = sized_task(X, y, loss, sparsity, keywords)
        with task.ranks.together():
            for name, value in (("level", level), ("fraction", fraction)):
                if not (isinstance(value, Real) and 0 < value < 1):
                    raise ValueError(f"{name} must be above 0 and below 1, but is {value!r}")
        if task.outputs is not None:
            raise ValueError(
                f"infer needs a loss with one output, but the {task.loss.name} loss has {task.outputs} for "
                "this y; call it for each target, or for each class against the rest"
            )
        task = replace(task, counted=task.repeated)
        clusters = _clusters(problem, task)
        given = _nothing_to_select(problem, size)
        first, second = (task, task) if given else _split(task, clusters, fraction, problem.options.seed)
        observations(second, len(problem.structure.always) + (size or 0))
        warn_of_survey(problem, task, "the intervals count", "makes them too narrow")
        chosen = fit_task(problem, first, size)
        if size is not None and chosen.sparsity < size:
            check_size(task, problem.objectives([task])[0], size, "sparsity")
        how = f"Selected on {_rows(first):,} rows, and estimated on {_rows(second):,} others."
        if given:
            how = f"Nothing was left to select, so all {_rows(task):,} rows served to estimate."
        return estimate(problem, second, clusters, chosen, float(level), [how])


def _nothing_to_select(problem: Problem, size: int | None) -> bool:
    structure = problem.structure
    every_column = size == problem.design.n_columns - len(structure.always)
    # Bounds select too, since the columns that they hold at zero leave the support.
    return size == 0 or (every_column and structure.bounds is None)


def _clusters(problem: Problem, task: Task) -> np.ndarray | None:
    """Return the rows that go together: ``cv_groups``, or else strata that are small for their number."""
    strata = as_clusters(problem.context.strata, "strata", task.weight)
    if strata is None or task.clusters is not None:
        return task.clusters
    repeats = task.row_weights if task.counted else task.row_weights > 0
    sizes = np.bincount(strata, repeats)
    typical_size = np.average(sizes, weights=sizes)
    return strata if typical_size <= np.count_nonzero(sizes) else None


def _split(task: Task, clusters: np.ndarray | None, fraction: float, seed: int) -> tuple[Task, Task]:
    # The last entry keeps this stream apart from those of folds and resamples.
    generator = np.random.default_rng([seed, task.ranks.rank, 2])
    units = SamplingUnits.of(replace(task, clusters=clusters))
    selecting = units.draw(fraction, generator)
    # Rounding must leave no sliver of a row that has gone to select.
    rest = task.row_weights - selecting
    rest[rest < 1e-9 * task.row_weights] = 0
    return task.within(selecting), task.within(rest)


def _rows(task: Task) -> int:
    """Return the number of rows on all ranks, with their repeats."""
    weight = task.row_weights
    local = weight.sum() if task.counted else np.count_nonzero(weight)
    return round(sum(task.ranks.gather(local)))
