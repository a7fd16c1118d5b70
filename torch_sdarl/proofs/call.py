"""``certify``."""

import math
import sys
import time
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from ..api import fit_task, sized_problem
from ..errors import warn
from ..fitting.problem import Problem
from ..fitting.ridge import Ridges, Solution, is_separable
from ..fitting.task import USUAL, Task, loss_for
from ..keywords import RunKeywords, spelled_out
from ..losses import FAMILIES
from ..losses.derivatives import noise
from ..numerics import index, plain_math, to_host, widened
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.records import Iteration, StopReason
from ..results.fit import Fit
from .bounds import solved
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
        problem, size = sized_problem(X, loss_for(y, loss), sparsity, keywords)
        with problem.design.ranks.together():
            if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
                raise ValueError(f"time_limit must be a number of seconds or None, but is {time_limit!r}")
            if problem.options.per_output:
                raise ValueError("certify cannot bound per_output fits; certify each target on its own")
        task = problem.task(y)
        fit = fit_task(problem, task, size)
        objective, start = _restated(problem, task, fit)
        if not (built_in := type(task.loss) in FAMILIES.values()):
            _require_convex(objective, start)
        # The ridge that "auto" leaves is too small to be of use.
        ridge, deadline = (
            0.0 if problem.options.l2 == "auto" else fit.l2,
            started + (math.inf if time_limit is None else time_limit),
        )

        def tick() -> None:
            if bar is not None:
                bar.set_postfix_str(f"gap {_gap(tree):.2%}, best {tree.best.loss:.6g}", refresh=False)
                bar.update(tree.visited - bar.n)
            if any(task.ranks.gather(time.monotonic() > deadline)):
                raise TimeoutError

        tree = Tree(objective, start, fit.sparsity, ridge, 0.0 if built_in else -math.inf, tick)
        bar = (
            tqdm(
                unit=" nodes",
                desc="certify",
                postfix=f"gap {_gap(tree):.2%}",
                file=sys.stderr,
                leave=False,
                miniters=0,
            )
            if problem.shows_progress
            else None
        )
        try:
            reason = tree.search()
        except (TimeoutError, KeyboardInterrupt) as stop:
            reason = "time_limit" if isinstance(stop, TimeoutError) else "interrupted"
        finally:
            if bar is not None:
                bar.close()
        if improved := tree.best is not start:
            fit = _improved(problem, task, fit, objective, tree.best)
    if (reason := "optimal" if _gap(tree) <= CLOSED else reason) == "hopeless":
        warn(ADVICE[reason])
    return Proof(
        fit,
        float(tree.lower),
        tree.best.loss,
        _gap(tree),
        reason,
        improved,
        tree.visited,
        time.monotonic() - started,
    )


def _gap(tree: Tree) -> float:
    upper = tree.best.loss
    return (
        0.0
        if upper - tree.lower <= 2 * tree.objective.negligible
        else float(np.divide(upper - tree.lower, abs(upper)))
    )


def _restated(problem: Problem, task: Task, fit: Fit) -> tuple[GLM, Point]:
    """Return the objective that ``fit`` minimises, and its point there."""
    (objective,) = problem.objectives([task])
    null = Ridges(objective, problem.options).null
    objective, always = (
        objective.with_ridge(fit.l2, standardized=problem.options.l2 == "auto"),
        problem.structure.always,
    )
    columns, scaling, device = fit.support.tolist(), objective.columns.scaling, problem.design.device
    units = objective.layout.units([column for column in columns if column not in always])
    at = index(columns, device)
    weight, bias, shift, factor = to_host(
        *(widened(each, device) for each in (fit.model.weight, fit.model.bias)),
        scaling.shift[at],
        scaling.factor[at],
    )
    weight = weight.reshape(len(columns), bias.size)
    rows = dict(zip(columns, np.nan_to_num(weight / factor[:, None], posinf=0, neginf=0), strict=True))
    intercept = [bias.reshape(-1) + shift @ weight] * problem.structure.intercept
    coef = np.reshape(
        [*intercept, *(rows.get(j, 0 * bias.reshape(-1)) for j in objective.rows(units))],
        (-1, null.coef.shape[1]),
    )
    return objective, solved(objective, units, Point(tuple(units), coef, fit.loss))


def _require_convex(objective: GLM, point: Point) -> None:
    """Refuse a loss whose slope is seen to fall along a line, in any row or else in their sum."""
    response, linear, bent = objective.response, objective.restrict(point.support).linear(point.coef), False
    for seed, scale in enumerate((0.1, 1.0, 10.0) if len(response.y) else ()):
        step = scale * (1 + linear.abs().mean()) * noise(linear, seed)
        before, after = (response.total_and_slope(linear + far * step)[1] for far in (1, 2))
        rises = torch.atleast_2d((after - before) * step).sum(0 if response.loss.rowwise else None)
        bent |= bool((rises < -1e-9 * (before * step).abs().max()).any())
    if any(response.ranks.gather(bent)):
        raise ValueError(
            f"certify needs a loss that is convex in the predictor, but the {response.loss.name} loss is not"
        )


def _improved(problem: Problem, task: Task, fit: Fit, objective: GLM, point: Point) -> Fit:
    reason = StopReason.CONVERGED if point.solved else StopReason.UNSOLVED
    supports = fit.support.tolist(), objective.features(point.support)
    move = Iteration.between(*supports, point.loss, fit.history[-1].step_size, "restart", 0, False)
    solution = Solution(objective, point, fit.separable or is_separable(objective, point), reason, point.loss)
    return replace(problem.result(task, solution, [*fit.history, move]), grid=fit.grid)
