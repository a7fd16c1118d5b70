"""TensorBoard's pictures as matplotlib plots, for a notebook. They need the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the axes.
"""

from typing import Any

import numpy as np

from .errors import require
from .optim.records import Iteration
from .optim.sdarl import SDARL
from .results import charts
from .results.display import printable
from .results.fit import Fit
from .results.path import FitPath

__all__ = ["coefficients", "criterion", "grid", "loss", "step_size", "support"]


def loss(run: Fit | FitPath | SDARL, ax: Any = None) -> Any:
    """Plot the objective at each iteration, with a colour for each kind of move."""
    return _paint(charts.loss(_history(run)), ax)


def step_size(run: Fit | FitPath | SDARL, ax: Any = None) -> Any:
    """Plot the steps that were searched, with any backtracks, above a tick for each move."""
    return _paint(charts.step_size(_history(run)), ax)


def support(run: Fit | FitPath | SDARL, ax: Any = None, *, limit: int = 40) -> Any:
    """Plot when each of up to ``limit`` features was in the support: blue if it stayed, orange if it left."""
    names = getattr(run.best if isinstance(run, FitPath) else run, "feature_names", None)
    return _paint(charts.support(_history(run), names, limit), ax)


def criterion(path: FitPath, ax: Any = None) -> Any:
    """Plot the score at each size and mark the chosen one; a held-out loss beside the training loss."""
    return _paint(charts.criterion(path), ax)


def grid(run: Fit | FitPath, ax: Any = None) -> Any:
    """Plot the held-out loss under each ridge that ``l2="cv"`` tried, and mark the choice."""
    fit = run.best if isinstance(run, FitPath) else run
    if not fit.grid:
        raise ValueError('there is no grid to plot: the fit was not made with l2="cv"')
    return _paint(charts.grid(fit), ax)


def coefficients(
    path: FitPath, ax: Any = None, *, limit: int = 10, standardized: bool = False, shaded: bool = False
) -> Any:
    """Plot up to ``limit`` coefficients against the size (with several outputs, their norms).

    If ``standardized``, each is per standard deviation of its column, so that they can be compared.
    ``shaded`` draws those as rows of colour, which suits many features.
    """
    return _paint(
        charts.strengths(path, limit) if shaded else charts.coefficients(path, limit, standardized), ax
    )


def _history(run: Fit | FitPath | SDARL) -> list[Iteration]:
    history = (
        [record for fit in run.values() for record in fit.history]
        if isinstance(run, FitPath)
        else run.history
    )
    if not history:
        raise ValueError("there is nothing to plot: the optimizer has not taken a step")
    return history


def _literal(name: str) -> str:
    # A pair of dollar signs would start a formula.
    return printable(name, 40).replace("$", r"\$")


def _paint(chart: charts.Chart, ax: Any) -> Any:
    if ax is None:
        height = 1.4 + 0.2 * len(chart.names) if isinstance(chart, charts.Bands) else 3.5
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=(6.5, height), layout="constrained")[1]
    ax.set_xlabel(chart.across)
    ax.locator_params(axis="x", integer=True)
    legend = _bands(chart, ax) if isinstance(chart, charts.Bands) else _curves(chart, ax)
    if chart.mark is not None:
        at = chart.steps.index(int(chart.mark[0])) if isinstance(chart, charts.Bands) else chart.mark[0]
        legend.append((ax.axvline(at, color=charts.BLACK, linestyle=":"), chart.mark[1]))
    # The space keeps a name that starts with an underscore from being left out.
    if entries := [(artist, f" {_literal(label)}") for artist, label in legend if label]:
        ax.legend(*zip(*entries, strict=True), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def _curves(chart: charts.Curves, ax: Any) -> list[tuple[Any, str]]:
    legend = []
    for x, y, colour, label, style, errors in chart.series:
        if errors is not None:
            artist = ax.errorbar(x, y, errors, fmt=style, color=colour)
        elif style == "|":
            (artist,) = ax.plot(
                x, [0.02] * len(x), style, color=colour, mew=2, transform=ax.get_xaxis_transform()
            )
        else:
            (artist,) = ax.plot(x, y, style, color=colour, clip_on=style != "^")
        legend.append((artist, label))
    for across, up, note in chart.notes:
        ax.annotate(note, (across, up), (3, 3), textcoords="offset points")
    ax.set(ylabel=chart.up, yscale="log" if chart.log_up else "linear")
    if chart.limits is not None:
        ax.set_ylim(
            None if chart.log_up else 1.05 * chart.limits[0] - 0.05 * chart.limits[1], chart.limits[1]
        )
    if chart.log_across:
        ax.set_xscale(
            **({"value": "log"} if chart.across == "l2" else {"value": "symlog", "base": 2, "linthresh": 1})
        )
        ax.xaxis.set_major_formatter("{x:g}")
    return legend


def _bands(chart: charts.Bands, ax: Any) -> list[tuple[Any, str]]:
    colours, patches = (require(f"matplotlib.{name}", "plot") for name in ("colors", "patches"))
    scale = colours.LinearSegmentedColormap.from_list("signs", [charts.ORANGE, "white", charts.BLUE], 255)
    if chart.names:
        edges = (np.arange(len(each) + 1) - 0.5 for each in (chart.steps, chart.names))
        ax.pcolormesh(*edges, chart.shades, cmap=scale, vmin=-1, vmax=1)
    ax.xaxis.set_major_formatter(lambda at, _: chart.steps[int(at)] if 0 <= at < len(chart.steps) else "")
    ax.set_yticks(range(len(chart.names)), list(map(_literal, chart.names)))
    ax.set(ylim=(max(len(chart.names), 1) - 0.5, -0.5), title=chart.caption)
    return [(patches.Patch(color=colour), label) for label, colour in chart.legend.items()]
