"""``infer``: select on one part of the rows, and estimate on the other."""

from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np
from torch import nn

from ..api import fit_task, sized_problem
from ..fitting.doubts import warn_of_survey
from ..fitting.sampling import SamplingUnits
from ..inputs.task import USUAL, Task, loss_for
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
        As for :func:`fit`. ``seed`` also seeds the split. ``cv_groups`` are never split, and their rows may
        depend on each other. ``l2`` and ``bounds`` act on the selection alone.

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
        problem, size = sized_problem(X, loss_for(y, loss), sparsity, keywords)
        task = problem.task(y)
        with task.ranks.together():
            for name, value in (("level", level), ("fraction", fraction)):
                if not (isinstance(value, Real) and 0 < value < 1):
                    raise ValueError(f"{name} must be above 0 and below 1, but is {value!r}")
        if task.outputs is not None:
            raise ValueError(
                f"infer needs a loss with one output, but the {task.loss.name} loss has {task.outputs} for "
                "this y; call it for each target, or for each class against the rest"
            )
        task = _with_true_counts(task)
        given = size in (0, problem.design.n_columns - len(problem.structure.always))
        first, second = (task, task) if given else _split(task, fraction, problem.options.seed)
        observations(second, len(problem.structure.always) + (size or 0))
        warn_of_survey(problem, task, "the intervals count", "makes them too narrow")
        chosen = fit_task(problem, first, size)
        local_rows = [len(SamplingUnits.of(each).rows) for each in (first, second)]
        rows = [f"{np.sum(task.ranks.gather(count)):,}" for count in local_rows]
        how = f"Selected on {rows[0]} rows, and estimated on {rows[1]} others."
        if given:
            how = f"Nothing was left to select, so all {rows[0]} rows served to estimate."
        return estimate(problem, second, chosen, float(level), [how])


def _with_true_counts(task: Task) -> Task:
    """Return the task, whose weights count no repeats if y is a mean over them: a proportion or a rate."""
    averaged = task.weight is not None and (
        task.proportions or (task.loss.rates and bool((task.y % 1).any()))
    )
    return replace(task, counted=False) if any(task.ranks.gather(averaged)) else task


def _split(task: Task, fraction: float, seed: int) -> tuple[Task, Task]:
    # The last entry keeps this stream apart from those of folds and resamples.
    generator = np.random.default_rng([seed, task.ranks.rank, 2])
    weight = np.ones(len(task.y)) if task.weight is None else task.weight
    first = weight * SamplingUnits.of(task).draw(task, fraction, generator)
    if task.counted and task.clusters is None:  # Each repeat is an observation, and goes its own way.
        first = np.where(weight > 1, generator.binomial(weight.astype(np.int64), fraction), first)
    return replace(task, weight=first), replace(task, weight=weight - first)
