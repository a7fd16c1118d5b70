"""A chart on matplotlib's axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import require
from .results.charts.kinds import BLACK, BLUE, ORANGE, Bands, Bars, Chart, Curves, Mark, Series
from .results.names import short_names

# The most letters of a name.
LETTERS = 40

# Each entry is an artist and its label.
Legend = list[tuple[Any, str]]


def paint(chart: Chart, ax: Any) -> Any:
    """Draw on ``ax``, or on a new figure if that is None, and return the axes."""
    if ax is None:
        height = 3.5 if isinstance(chart, Curves) else 1.4 + 0.2 * len(chart.names)
        pyplot = require("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(6.5, height), layout="constrained")
    elif not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be one of matplotlib's axes or None, but is {ax!r:.60}")
    ax.set_xlabel(chart.across)
    if isinstance(chart, Curves):
        _legend(_curves(chart, ax), ax)
    elif isinstance(chart, Bands):
        _legend(_bands(chart, ax), ax)
    else:
        _bars(chart, ax)
    return ax


def _literal(names: Sequence[str]) -> list[str]:
    short = short_names(names, LETTERS)
    # A pair of dollar signs would start a formula.
    return [short[name].replace("$", r"\$") for name in names]


def _legend(legend: Legend, ax: Any) -> None:
    artists = [artist for artist, label in legend if label]
    labels = _literal([label for _, label in legend if label])
    # The space keeps a name that starts with an underscore from being left out.
    spaced = [f" {label}" for label in labels]
    if artists:
        ax.legend(artists, spaced, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _mark(mark: Mark, ax: Any) -> tuple[Any, str]:
    if mark.y is None:
        return ax.axvline(mark.x, color=BLACK, linestyle=":"), mark.label
    (ring,) = ax.plot(mark.x, mark.y, "o", color=BLACK, zorder=3)
    ring.set(fillstyle="none", markersize=12)
    return ring, mark.label


def _series(series: Series, ax: Any) -> Any:
    x, y, colour, _, style, errors = series
    if errors is not None:
        return ax.errorbar(x, y, errors, fmt=style, color=colour)
    if style == "|":
        foot = [0.02] * len(x)
        transform = ax.get_xaxis_transform()
        return ax.plot(x, foot, style, color=colour, mew=2, transform=transform)[0]
    return ax.plot(x, y, style, color=colour, clip_on=style not in ("^", "v"))[0]


def _curves(chart: Curves, ax: Any) -> Legend:
    legend = [(_series(series, ax), series.label) for series in chart.series]
    for x, y, note in chart.notes:
        ax.annotate(note, (x, y), (3, 3), textcoords="offset points")
    # On one line, a title with its note would be longer than the axis.
    ax.set_ylabel(chart.up.replace(" (", "\n("))
    ax.set_yscale("log" if chart.log_up else "linear")
    if chart.limits is not None:
        low, high = chart.limits
        margin = 0.05 * (high - low)
        ax.set_ylim(None if chart.log_up else low - margin, high + margin)
    if chart.log_across:
        if chart.across == "l2":
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", base=2, linthresh=1)  # A size may be zero.
        ax.xaxis.set_major_formatter("{x:g}")
    else:
        ax.set_xscale("linear")
        ax.locator_params(axis="x", integer=True)
    if chart.mark is not None:
        legend.append(_mark(chart.mark, ax))
    return legend


def _rows(labels: list[str], caption: str, ax: Any) -> None:
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    ax.set_title(caption)


def _bands(chart: Bands, ax: Any) -> Legend:
    colours = require("matplotlib.colors", "plot")
    patches = require("matplotlib.patches", "plot")
    scale = colours.LinearSegmentedColormap.from_list("signs", [ORANGE, "white", BLUE], 255)
    if chart.names:
        column_edges = np.arange(len(chart.steps) + 1) - 0.5
        row_edges = np.arange(len(chart.names) + 1) - 0.5
        ax.pcolormesh(column_edges, row_edges, chart.shades, cmap=scale, vmin=-1, vmax=1)
    steps = dict(enumerate(chart.steps))
    ax.locator_params(axis="x", integer=True)
    ax.xaxis.set_major_formatter(lambda at, _: steps.get(at, ""))
    _rows(_literal(chart.names), chart.caption, ax)
    legend = [(patches.Patch(color=colour), label) for label, colour in chart.legend.items()]
    if chart.mark is not None:
        place = chart.steps.index(int(chart.mark.x))
        legend.append(_mark(chart.mark._replace(x=place), ax))
    return legend


def _bars(chart: Bars, ax: Any) -> None:
    colours = [ORANGE if value < 0 else BLUE for value in chart.values]
    ax.barh(range(len(colours)), chart.values, color=colours)
    ax.axvline(0, color=BLACK, linewidth=0.8)
    labels = _literal(chart.names)
    for row, group in enumerate(_literal(chart.groups)):
        labels[row] = f"{group}: {labels[row]}"
    _rows(labels, chart.caption, ax)
