"""``infer``: select on one part of the rows, and estimate on the other."""

from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np
import torch
from torch import nn

from ..api import fit_task, sized_problem
from ..errors import warn
from ..fitting.folds import Lots
from ..fitting.problem import Problem
from ..fitting.ridge import Ridges
from ..fitting.task import USUAL, Task, loss_for
from ..fitting.walks import warn_of_survey
from ..keywords import RunKeywords, spelled_out
from ..numerics import HOST, index, plain_math, to_host
from ..objectives.glm import Structure
from ..optim.records import StopReason
from ..optim.solve import EXACT
from ..results.fit import Fit
from . import student
from .report import Inference
from .sandwich import sandwich

# An estimate needs this many observations, and this many for each coefficient. With fewer than the last for
# each, a likelihood is far from normal.
FEWEST, NEEDED, AMPLE = 10, 2, 10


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
        _observations(second, len(problem.structure.always) + (size or 0))
        warn_of_survey(problem, task, "the intervals count", "makes them too narrow")
        chosen = fit_task(problem, first, size)
        rows = [f"{np.sum(task.ranks.gather(len(Lots.of(each).rows))):,}" for each in (first, second)]
        how = (
            f"Selected on {rows[0]} rows, and estimated on {rows[1]} others."
            if not given
            else f"Nothing was left to select, so all {rows[0]} rows served to estimate."
        )
        return _estimate(problem, second, chosen, float(level), [how])


def _with_true_counts(task: Task) -> Task:
    """Return the task, whose weights count no repeats if y is a mean over them: a proportion or a rate."""
    averaged = task.classes is None and (
        task.loss.categorical or (task.loss.rates and bool((task.y % 1).any()))
    )
    return (
        replace(task, counted=False) if task.weight is not None and any(task.ranks.gather(averaged)) else task
    )


def _split(task: Task, fraction: float, seed: int) -> tuple[Task, Task]:
    # The last entry keeps this stream apart from those of folds and resamples.
    generator = np.random.default_rng([seed, task.ranks.rank, 2])
    weight = np.ones(len(task.y)) if task.weight is None else task.weight
    first = weight * Lots.of(task).draw(task, fraction, generator)
    if task.counted and task.clusters is None:  # Each repeat is an observation, and goes its own way.
        first = np.where(weight > 1, generator.binomial(weight.astype(np.int64), fraction), first)
    return replace(task, weight=first), replace(task, weight=weight - first)


def _observations(task: Task, features: int) -> tuple[int, str]:
    """Return the number and the name of the scarcest kind of observation; refuse too few."""
    rows, _, strata = Lots.of(task)
    repeats = task.weight[rows] if task.counted and task.weight is not None else np.ones(len(rows))
    local = {"rows": repeats.sum()} if task.clusters is None else {"cv_groups": len(strata)}
    if task.codes is not None and task.classes is not None:
        sizes = np.sum(task.ranks.gather(np.bincount(task.codes[rows], repeats, len(task.classes))), 0)
        local["rows outside the largest class"] = repeats[task.codes[rows] != sizes.argmax()].sum()
    elif task.loss.partial:
        local["events"] = repeats @ to_host(task.y[:, 1])[0][rows]
    count, kind = min(zip(np.sum(task.ranks.gather(list(local.values())), 0).tolist(), local, strict=True))
    if count < (needed := max(FEWEST, NEEDED * (features + 1))):
        raise ValueError(
            f"too few rows for intervals: the part that estimates has {count:.0f} {kind}, and {features} "
            f"features need {needed}; ask for fewer features, lower fraction, or collect more data"
        )
    return int(count), kind


def _estimate(problem: Problem, task: Task, chosen: Fit, level: float, notes: list[str]) -> Inference:
    """Fit the chosen columns on the task's rows, without a ridge or bounds."""
    support, device = chosen.support.tolist(), problem.design.device
    count, kind = _observations(task, len(support))
    if count < AMPLE * len(support) and not task.loss.quadratic:
        notes.append(
            f"Caution: with only {count} {kind} for {len(support)} features, the intervals are rough."
        )
    problem = problem.under(0.0, None)
    problem.options = replace(problem.options, standardize=True)
    problem.structure = Structure(problem.structure.intercept, tuple(support), None)
    (objective,) = problem.objectives([task])
    ridges, bare = Ridges(objective, problem.options), objective.without_always()
    solution = ridges.finish(ridges.null, StopReason.CONVERGED, EXACT)
    fit = replace(problem.result(task, solution, chosen.history), sparsity=chosen.sparsity)
    weights = np.ones(len(task.y)) if (full := task.full_weight()) is None else full
    if not support:
        none = torch.zeros(0, dtype=torch.float64, device=HOST)
        return Inference(index([]), none, none, none, none, none, level, fit, weights, notes)

    response, point, ones = objective.response, solution.point, int(problem.structure.intercept)
    # An intercept that the loss cannot see is no parameter.
    columns = objective.columns.standardized(support, 0 if response.loss.shift_invariant else ones)
    lots = (
        None
        if task.clusters is None
        else index(Lots.of(replace(task, weight=weights)).owners.tolist(), device)
    )
    bend = bare.mean_curvature(Ridges(bare, problem.options).null)
    errors = sandwich(response, columns, objective.restrict(()).linear(point.coef), lots, bend)
    plain, scale, freedom, lost = (each[-len(support) :] for each in errors)
    (factor,) = to_host(objective.columns.scaling.factor[index(support, device)])
    _check(fit, lost, point.solved, notes)
    coef, freedom = point.coef[ones:, 0], freedom.clip(max=count - len(columns))
    reach = np.where(lost, np.inf, student.critical(level, freedom) * scale * factor)
    p_values = np.where(lost | (coef == 0), 1, student.tails(coef / scale, freedom))
    arrays = (
        np.where(lost, np.nan, coef * factor),
        np.where(lost, np.inf, plain * factor),
        coef * factor - reach,
        coef * factor + reach,
        p_values,
    )
    estimates, plain_errors, lower, upper, p_tensor = map(torch.from_numpy, arrays)
    return Inference(
        index(support), estimates, plain_errors, lower, upper, p_tensor, level, fit, weights, notes
    )


def _check(fit: Fit, lost: np.ndarray, solved: bool, notes: list[str]) -> None:
    """Refuse, or warn of, coefficients that the estimating rows do not determine."""
    cause = "on the rows that estimate, " + (
        "the data are separable"
        if fit.separable
        else "columns are constant, collinear or rest on a single row, or the loss does not bend"
    )
    if lost.all() or (fit.separable and not lost.any()):
        raise ValueError(
            f"{cause}, so no coefficient has an interval; ask for fewer features, or lower fraction"
        )
    if not solved:
        raise ValueError("the estimate did not converge, so it has no intervals; is the loss smooth?")
    if lost.any():
        names = [name for name, gone in zip(fit.features, lost, strict=True) if gone]
        message = (
            f"{cause}, so there is no interval for {', '.join(names[:10])}"
            + f" and {len(names) - 10} more" * (len(names) > 10)
        )
        notes.append(f"Caution: {message}.")
        warn(message)
