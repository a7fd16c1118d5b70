"""Intervals for given columns, from rows that had no part in choosing them."""

from dataclasses import replace

import numpy as np
import torch

from ..batching import run
from ..errors import warn
from ..fitting.policies import policy_for
from ..fitting.problem import Problem
from ..fitting.ridge import Ridges
from ..inputs.task import Task
from ..numerics import Array, index, to_host
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.records import StopReason
from ..optim.solve import EXACT
from ..results.fit import Fit
from . import student
from .report import COLUMNS, Estimate, Inference
from .sandwich import Errors, Sandwich

# An estimate needs this many observations, and this many for each coefficient. With fewer than the last for
# each, a likelihood is far from normal.
FEWEST = 10
NEEDED_EACH = 2
AMPLE_EACH = 10


def observations(task: Task, features: int) -> tuple[int, str]:
    """Return the number and the name of the scarcest kind of observation; refuse too few."""
    local = _local_observations(task)
    totals = np.sum(task.ranks.gather(list(local.values())), 0)
    count, kind = min(zip(totals.tolist(), local, strict=True))
    needed = max(FEWEST, NEEDED_EACH * (features + 1))
    if count < needed:
        raise ValueError(
            f"too few rows for intervals: the part that estimates has {count:.0f} {kind}, and a size of "
            f"{features} needs {needed}; ask for fewer features, lower fraction, or collect more data"
        )
    return int(count), kind


def _local_observations(task: Task) -> dict[str, float]:
    """Return this process's number of each kind of observation."""
    used = task.row_weights > 0
    repeats = task.row_weights if task.counted else used * 1.0
    found = {"rows": repeats.sum()}
    if task.clusters is not None:
        found = {"cv_groups": len(np.unique(task.clusters[used]))}
    if task.codes is not None:
        largest = task.within(repeats).class_masses().argmax()
        found["rows outside the largest class"] = repeats[task.codes != largest].sum()
    elif task.loss.partial:
        (events,) = to_host(task.y[:, 1])
        found["events"] = repeats @ events
    return found


def estimate(
    problem: Problem,
    task: Task,
    clusters: Array | None,
    chosen: Fit,
    level: float,
    notes: list[str],
) -> Inference:
    """Fit the chosen columns without a ridge or bounds. Rows may depend on others of their ``clusters``."""
    support = chosen.support.tolist()
    count, kind = observations(task, len(support))
    if count < AMPLE_EACH * len(support) and not task.loss.quadratic:
        notes.append(
            f"Caution: with only {count} {kind} for {len(support)} features, the intervals are rough."
        )
    problem = problem.on_columns(support)
    (objective,) = problem.objectives([task])
    policy = policy_for(objective, problem.options)
    ridges = run(Ridges.of(objective, problem.options, policy))
    solution = run(ridges.finish(ridges.null, StopReason.CONVERGED, EXACT))
    point = solution.point
    fit = replace(problem.result(task, solution, chosen.history), sparsity=chosen.sparsity)
    weights = task.full_weight()
    if weights is None:
        weights = task.row_weights
    # An intercept that the loss cannot see is no parameter.
    ones = 0 if task.loss.shift_invariant else objective.ones
    table = np.zeros((len(COLUMNS), 0))
    if ones or support:
        in_use = None if clusters is None else clusters[weights > 0]
        contrasts = _in_own_units(objective, ones)
        stratified = problem.context.strata is not None
        errors = _sandwich(objective, point, in_use, stratified, ridges.curvature, contrasts).errors()
        if support:
            _check(fit, errors.lost[ones:], point.solved, notes)
        errors = errors._replace(freedom=errors.freedom.clip(max=count - len(point.coef)))
        table = _intervals(contrasts @ point.coef[-len(contrasts) :, 0], errors, level)
    intercept = Estimate(*table[:, 0].tolist()) if ones else None
    columns = dict(zip(COLUMNS, torch.from_numpy(table[:, ones:].copy()), strict=True))
    return Inference(
        index(support), **columns, level=level, fit=fit, weights=weights, notes=notes, intercept=intercept
    )


def _in_own_units(objective: GLM, ones: int) -> Array:
    """Return the matrix that takes the standardised coefficients, after any intercept, to X's units."""
    support = list(objective.structure.always)
    scaling = objective.scaling
    # A constant column keeps a unit, and is then found to be undetermined.
    factor = np.where(scaling.factor[support] > 0, scaling.factor[support], 1)
    contrasts = np.diag(np.append(np.ones(ones), factor))
    contrasts[:ones, ones:] = -scaling.shift[support] * scaling.factor[support]
    return contrasts


def _sandwich(
    objective: GLM,
    point: Point,
    clusters: Array | None,
    stratified: bool,
    null_curvature: float,
    contrasts: Array,
) -> Sandwich:
    response = objective.response
    support = np.array([objective.structure.always], dtype=np.int64)
    ones = len(contrasts) - support.size
    rows = None if response.rows is None else response.rows[None]
    (columns,) = objective.source.standardized(support, [objective.scaling], ones, rows)
    linear = objective.linear(point)
    return Sandwich(response, columns, linear, clusters, stratified, null_curvature, contrasts)


def _intervals(coef: Array, errors: Errors, level: float) -> Array:
    """Return a row for each of the report's columns."""
    reach = student.critical(level, errors.freedom) * errors.scale
    p_values = np.where(coef == 0, 1, student.tails(coef / errors.scale, errors.freedom))
    table = np.stack([coef, errors.plain, coef - reach, coef + reach, p_values])
    unknown = np.array([np.nan, np.inf, -np.inf, np.inf, 1])
    table[:, errors.lost] = unknown[:, None]
    return table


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
