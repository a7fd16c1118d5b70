"""TensorBoard's views as matplotlib plots, for a notebook. They need the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the axes.
"""

from collections.abc import Sequence
from typing import Any

from .errors import require
from .optim.records import Iteration
from .optim.sdarl import SDARL
from .results.data import feature_name
from .results.fit import Fit
from .results.path import FitPath
from .results.text import printable
from .results.traces import coefficient_trace, support_trace

__all__ = ["coefficients", "criterion", "grid", "loss", "step_size", "support"]

BLUE, ORANGE = "#0072b2", "#e69f00"


def _axes(ax: Any, x: str, y: str, height: float = 3.5) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=(6.5, height), layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.locator_params(axis="x", integer=True)
    return ax


def _history(run: Fit | FitPath | SDARL) -> list[Iteration]:
    history = (
        [record for fit in run.values() for record in fit.history]
        if isinstance(run, FitPath)
        else run.history
    )
    if not history:
        raise ValueError("there is nothing to plot: the optimizer has not taken a step")
    return history


def _literal(names: Sequence[str] | None, column: int) -> str:
    # A pair of dollar signs would start a formula.
    return printable(feature_name(names, column), 32).replace("$", r"\$")


def loss(run: Fit | FitPath | SDARL, ax: Any = None) -> Any:
    """Plot the objective at each iteration."""
    values, ax = [record.loss for record in _history(run)], _axes(ax, "iteration", "loss")
    ax.plot(values, ".-", color=BLUE)
    if 0 < 30 * min(values) < max(values):
        ax.set_yscale("log")
    return ax


def step_size(run: Fit | FitPath | SDARL, ax: Any = None) -> Any:
    """Plot the step at each iteration, with the number of backtracks wherever there were any."""
    history, ax = _history(run), _axes(ax, "iteration", "step size (labels: backtracks)")
    ax.semilogy([record.step_size for record in history], ".-", color=BLUE)
    for place, record in enumerate(history):
        if record.backtracks:
            ax.annotate(str(record.backtracks), (place, record.step_size), (3, 3), textcoords="offset points")
    return ax


def support(run: Fit | FitPath | SDARL, ax: Any = None, *, limit: int = 40) -> Any:
    """Plot when each of up to ``limit`` features was in the support: blue if it stayed, orange if it left."""
    trace = support_trace(_history(run), limit)
    names = getattr(run.best if isinstance(run, FitPath) else run, "feature_names", None)
    ax = _axes(ax, "iteration", "", 1.2 + 0.2 * len(trace.columns))
    for row, values in enumerate(trace.values):
        spans = [(step - 0.5, 1) for step in values.nonzero()[0]]
        ax.broken_barh(spans, (row - 0.4, 0.8), color=BLUE if values.sum() > 0 else ORANGE)
    ax.set_yticks(range(len(trace.columns)), [_literal(names, column) for column in trace.columns])
    ax.set_ylim(max(len(trace.columns), 1) - 0.5, -0.5)
    return ax


def criterion(path: FitPath, ax: Any = None) -> Any:
    """Plot the score at each size, with standard errors under cross-validation, and mark the chosen size."""
    ax, errors = _axes(ax, "size", path.criterion), path.standard_errors
    sizes = [size for size, score in path.scores.items() if score < float("inf")]
    ax.errorbar(
        sizes, [path.scores[k] for k in sizes], errors and [errors[k] for k in sizes], fmt=".-", color=BLUE
    )
    ax.axvline(path.best_sparsity, color="black", linestyle=":")
    return ax


def grid(run: Fit | FitPath, ax: Any = None) -> Any:
    """Plot the held-out loss under each ridge that ``l2="cv"`` tried, and mark the choice."""
    fit = run.best if isinstance(run, FitPath) else run
    if not fit.grid:
        raise ValueError('there is no grid to plot: the fit was not made with l2="cv"')
    cells = [cell for cell in fit.grid if cell.score < float("inf")]
    # A single size is drawn against the ridge.
    across, each = ("sparsity", "l2") if len({cell.sparsity for cell in cells}) > 1 else ("l2", "sparsity")
    ax = _axes(ax, "size" if across == "sparsity" else "l2", "held-out loss")
    values, colours = (
        sorted({getattr(cell, each) for cell in cells}),
        require("matplotlib", "plot").colormaps["viridis"],
    )
    for place, value in enumerate(values):
        line = [(getattr(cell, across), *cell[2:]) for cell in cells if getattr(cell, each) == value]
        label = f"l2={value:.2g}" if each == "l2" else f"size {value}"
        ax.errorbar(*zip(*line, strict=True), fmt=".-", color=colours(place / len(values)), label=label)
    ax.set_xscale(**({"value": "log"} if across == "l2" else {"value": "symlog", "base": 2, "linthresh": 1}))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(getattr(fit, across), color="black", linestyle=":")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def coefficients(path: FitPath, ax: Any = None, *, limit: int = 10, standardized: bool = False) -> Any:
    """Plot up to ``limit`` coefficients against the size (with several outputs, their norms).

    If ``standardized``, each is per standard deviation of its column, so that they can be compared.
    """
    trace = coefficient_trace(path, limit, standardized)
    ax = _axes(ax, "size", "standardised coefficient" if standardized else "coefficient")
    lines = [ax.plot(trace.steps, values, ".-")[0] for values in trace.values]
    ax.axvline(path.best_sparsity, color="black", linestyle=":")
    if lines:
        # The space keeps a name that starts with an underscore from being left out.
        labels = [f" {_literal(path.best.feature_names, column)}" for column in trace.columns]
        ax.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
