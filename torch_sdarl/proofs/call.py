"""``certify``."""

import math
import time
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np
from torch import nn
from tqdm import tqdm

from ..api import fit_task, sized_task
from ..batching import run
from ..design import column_moments
from ..errors import warn
from ..fitting.policies import policy_for
from ..fitting.problem import Problem
from ..fitting.ridge import Ridges, Solution, is_separable
from ..inputs.default_loss import USUAL
from ..inputs.task import Task
from ..keywords import RunKeywords, spelled_out
from ..losses import is_built_in
from ..losses.derivatives import noise
from ..numerics import HOST, Array, plain_math, to_device, to_host, widened
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.records import Iteration, StopReason
from ..optim.solve import EXACT, solve
from ..results.fit import Fit
from .report import ADVICE, CLOSED, Proof
from .tree import Tree


@spelled_out
def certify(
    X: Any,
    y: Any = None,
    loss: str | nn.Module = USUAL,
    sparsity: int | None = None,
    *,
    time_limit: float | None = 60.0,
    **keywords: Unpack[RunKeywords],
) -> Proof:
    """Prove that a fit is the best of its size, or say how far from that it may be.

    It starts from :func:`fit`'s answer, and improves it if it can. The objective is the mean loss plus the
    ridge term under that fit's ``l2``. Beyond a few dozen columns a proof needs a ridge, or least squares on
    more rows than columns. At the time limit, or on Ctrl-C, it returns the gap that it has reached.

    Parameters
    ----------
    X, y, loss, sparsity, **keywords
        As for :func:`fit`, but for ``per_output``. The loss must be smooth and convex in the predictor.
    time_limit : float or None
        Seconds for the whole call. The first fit is always finished.

    Returns
    -------
    Proof
        With ``fit``, ``lower_bound``, ``upper_bound``, ``gap`` and ``optimal``.

    Examples
    --------
    >>> import torch_sdarl as ts
    >>> X, y, _ = ts.datasets.make_linear(500, 100, 3)
    >>> ts.certify(X, y, sparsity=3, l2=0.01).optimal
    True
    """
    started = time.monotonic()
    with plain_math():
        problem, task, size = sized_task(X, y, loss, sparsity, keywords)
        with problem.design.ranks.together():
            if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
                raise ValueError(f"time_limit must be a number of seconds or None, but is {time_limit!r}")
            if problem.options.per_output:
                raise ValueError("certify cannot bound per_output fits; certify each target on its own")
            if task.loss.profiled:
                raise ValueError(
                    f"certify needs a convex loss, which the {task.loss.name} loss is only at a fixed "
                    "dispersion; give it one, or pass loss=fit.family to hold a fit's estimate"
                )
        fit = fit_task(problem, task, size)
        objective, start = _restated(problem, task, fit)
        deadline = started + (math.inf if time_limit is None else time_limit)
        tree, reason = _search(problem, objective, start, fit, deadline)
        improved = tree.best.support != start.support
        # The first fit may also have stalled on the right support.
        if improved or _falls_short(fit, objective, tree.best):
            fit = _improved(problem, task, fit, objective, tree.best)
    if reason == "hopeless":
        warn(ADVICE[reason])
    bounds = float(tree.lower), tree.best.loss, tree.gap
    return Proof(fit, *bounds, reason, improved, tree.visited, time.monotonic() - started)


def _search(
    problem: Problem,
    objective: GLM,
    start: Point,
    fit: Fit,
    deadline: float,
) -> tuple[Tree, str]:
    """Return the tree as far as it got, and why it ended."""
    if not (built_in := is_built_in(objective.response.loss)):
        _require_convex(objective, start)

    def tick() -> None:
        bar.set_postfix_str(f"gap {tree.gap:.2%}, best {tree.best.loss:.6g}", refresh=not tree.visited)
        bar.update(tree.visited - bar.n)
        if any(problem.design.ranks.gather(time.monotonic() > deadline)):
            raise TimeoutError

    # The ridge that "auto" leaves is too small to be of use.
    ridge = 0.0 if problem.options.l2 == "auto" else fit.l2
    tree = Tree(objective, start, fit.sparsity, ridge, 0.0 if built_in else -math.inf, tick)
    with tqdm(
        desc="certify", unit=" nodes", leave=False, miniters=0, disable=not problem.shows_progress
    ) as bar:
        try:
            reason = tree.search()
        except (TimeoutError, KeyboardInterrupt) as stop:
            reason = "time_limit" if isinstance(stop, TimeoutError) else "interrupted"
    return tree, "optimal" if tree.gap <= CLOSED else reason


def _restated(problem: Problem, task: Task, fit: Fit) -> tuple[GLM, Point]:
    """Return the objective that ``fit`` minimises, and its point there."""
    (objective,) = problem.objectives([task])
    objective = _centred(objective, task)
    options = problem.options
    ridges = run(Ridges.of(objective, options, policy_for(objective, options)))
    objective = ridges.search.with_ridge(fit.l2, by_spread=options.l2 == "auto")
    chosen = set(fit.support.tolist())
    units = objective.layout.units(list(chosen.difference(problem.structure.always)))
    null = objective.layout.transfer(ridges.null.coef, (), units)
    starts = np.stack([null, _coefficients(objective, units, fit)])
    return objective, run(solve(objective, tuple(units), starts, EXACT))


def _centred(objective: GLM, task: Task) -> GLM:
    """Return the same problem on centred columns, whose means no longer have to cancel in every product."""
    if objective.scaling.standardized or not objective.ones:
        return objective
    design = objective.design
    weight = task.full_weight()
    weights = None if weight is None else to_device(weight[None], design.device)
    means, _ = to_host(*column_moments(design, weights))
    scaling = replace(objective.scaling, shift=means[0])
    return type(objective)(objective.source, scaling, objective.response, objective.structure)


def _coefficients(objective: GLM, units: list[int], fit: Fit) -> Array:
    """Return the fit's coefficients on ``units``, in the objective's coordinates."""
    scaling = objective.scaling
    outputs = objective.response.outputs or 1
    columns = objective.columns(units)
    weight = widened(fit.model.weight, HOST).numpy().reshape(-1, outputs)
    by_column = dict(zip(fit.support.tolist(), weight, strict=True))
    raw = np.zeros((len(columns), outputs))
    for row, column in enumerate(columns):
        raw[row] = by_column.get(column, 0)
    intercept = widened(fit.intercept, HOST).numpy() + scaling.shift[columns] @ raw
    if objective.response.loss.shift_invariant:
        intercept = np.zeros(outputs)
    factor = scaling.factor[columns, None]
    scaled = np.where(factor > 0, raw / factor, 0)
    return np.concatenate([intercept[None][: objective.ones], scaled])


def _falls_short(fit: Fit, objective: GLM, point: Point) -> bool:
    """Tell whether the fit's objective is above that of a point on its support."""
    coef = _coefficients(objective, list(point.support), fit)
    value = fit.loss + objective.ridge_term(replace(point, coef=coef))
    return value - point.loss > CLOSED * abs(point.loss) + objective.negligible


def _require_convex(objective: GLM, point: Point) -> None:
    """Refuse a loss whose slope is seen to fall along a line, in any row or else in their sum."""
    response = objective.response
    linear = objective.linear(point)
    bent = False
    for seed, scale in enumerate((0.1, 1.0, 10.0) if len(response.y) else ()):
        step = scale * (1 + linear.abs().mean()) * noise(linear, seed)
        _, before = response.total_and_slope(linear + step)
        _, after = response.total_and_slope(linear + 2 * step)
        rises = ((after - before) * step).sum(0 if response.loss.rowwise else None)
        rounding = 1e-9 * (before * step).abs().max()
        bent |= bool((rises < -rounding).any())
    if any(response.ranks.gather(bent)):
        raise ValueError(
            f"certify needs a loss that is convex in the predictor, but the {response.loss.name} loss is not"
        )


def _improved(problem: Problem, task: Task, fit: Fit, objective: GLM, point: Point) -> Fit:
    reason = StopReason.CONVERGED if point.solved else StopReason.UNSOLVED
    supports = fit.support.tolist(), objective.features(point.support)
    step_size = fit.history[-1].step_size
    move = Iteration.between(*supports, point.loss, step_size, "restart", 0, False)
    separable = fit.separable or run(is_separable(objective, point))
    solution = Solution(objective, point, separable, reason, point.loss)
    return replace(problem.result(task, solution, [*fit.history, move]), grid=fit.grid)
