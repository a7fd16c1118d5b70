"""Every chart of a run: what it shows, on which scale and in which colours.

TensorBoard and ``ts.plots`` both draw these, and only paint them, the one into pixels and the other on axes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..optim.records import Iteration
from .data import feature_name
from .fit import Fit
from .path import FitPath
from .traces import Trace, coefficient_trace, support_trace

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY, BLACK = "#999999", "#000000"
COLOURS = (BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY, BLACK)
MOVES = {"start": BLACK, "grow": GREEN, "search": BLUE, "exchange": RED, "restart": PINK, "refit": ORANGE}
# Positive values that span more than this factor go on a logarithmic scale.
SPAN = 30


class Series(NamedTuple):
    """Points in the ``style`` of a matplotlib format: "-", ".-", "o", "^", or "|" for ticks at the foot."""

    x: Sequence[float]
    y: Sequence[float]
    colour: str
    label: str = ""
    style: str = ".-"
    errors: Sequence[float] | None = None


class Curves(NamedTuple):
    """Series against an axis ``across``. ``mark`` is a place on that axis, and its label."""

    across: str
    up: str
    series: Sequence[Series]
    mark: tuple[float, str] | None = None
    log_across: bool = False
    log_up: bool = False
    limits: tuple[float, float] | None = None
    notes: Sequence[tuple[float, float, str]] = ()


class Bands(NamedTuple):
    """A row of ``shades`` (names, steps) for each feature: blue up to 1, and orange down to -1."""

    across: str
    names: list[str]
    steps: list[int]
    shades: np.ndarray
    legend: dict[str, str]
    caption: str
    mark: tuple[float, str] | None = None


Chart = Curves | Bands


def _spans_widely(values: Sequence[float]) -> bool:
    return bool(values) and 0 < SPAN * min(values) < max(values)


def _kinds(history: Sequence[Iteration], style: str) -> list[Series]:
    places = {kind: [at for at, record in enumerate(history) if record.move == kind] for kind in MOVES}
    return [
        Series(at, [history[i].loss for i in at], MOVES[kind], kind, style)
        for kind, at in places.items()
        if at
    ]


def loss(history: Sequence[Iteration]) -> Curves:
    values = [record.loss for record in history]
    series = [Series(range(len(values)), values, GREY, style="-"), *_kinds(history, "o")]
    return Curves("iteration", "loss", series, log_up=_spans_widely(values))


def step_size(history: Sequence[Iteration]) -> Curves:
    searched = {at: record for at, record in enumerate(history) if record.searched}
    steps = [record.step_size for record in searched.values()]
    notes = [(at, each.step_size, str(each.backtracks)) for at, each in searched.items() if each.backtracks]
    title = (
        "step searched" + " (labels: backtracks)" * bool(notes) if steps else "no move searched for a step"
    )
    series = [Series(list(searched), steps, BLUE), *_kinds(history, "|")]
    limits = None if _spans_widely(steps) else (0, 1.1 * max(steps, default=1))
    return Curves("iteration", title, series, log_up=limits is None, limits=limits, notes=notes)


def _bands(trace: Trace, names: Sequence[str] | None, across: str, legend: dict[str, str]) -> Bands:
    labels = [feature_name(names, column) for column in trace.columns]
    shades = trace.values / np.abs(trace.values).max(initial=1e-300)
    caption = f"{len(labels)} of {trace.total} features" if len(labels) < trace.total else ""
    return Bands(across, labels, trace.steps, shades, legend, caption)


def support(history: Sequence[Iteration], names: Sequence[str] | None, limit: int) -> Bands:
    return _bands(
        support_trace(history, limit), names, "iteration", {"in the last support": BLUE, "left it": ORANGE}
    )


def _chosen(path: FitPath) -> tuple[float, str]:
    return path.best_sparsity, f"chosen: {path.best_sparsity}"


def strengths(path: FitPath, limit: int) -> Bands:
    """Shade the standardised coefficients, all on one scale."""
    standardized = path.best.deviations is not None
    trace = coefficient_trace(path, limit, standardized)
    largest, kind = np.abs(trace.values).max(initial=0), "standardised" if standardized else "coefficient"
    signs = {f"{kind}: +{largest:.2g}": BLUE, f"-{largest:.2g}": ORANGE}
    legend = {f"{kind} norm over outputs: {largest:.2g}": BLUE} if path.best.outputs else signs
    return _bands(trace, path.best.feature_names, "size", legend)._replace(mark=_chosen(path))


def coefficients(path: FitPath, limit: int, standardized: bool) -> Curves:
    trace, names = coefficient_trace(path, limit, standardized), path.best.feature_names
    series = [
        Series(
            trace.steps,
            trace.values[row].tolist(),
            COLOURS[row % len(COLOURS)],
            feature_name(names, column),
            ".-" if row < len(COLOURS) else "-",
        )
        for row, column in enumerate(trace.columns)
    ]
    title = "standardised " * standardized + "coefficient" + " (norm over outputs)" * bool(path.best.outputs)
    return Curves("size", title, series, (path.best_sparsity, ""))


def _without_outliers(chart: Curves, reference: float) -> Curves:
    """Cut the scale a little above ``reference`` and the lower scores, and point at what lies beyond."""
    points = [(x, y) for each in chart.series for x, y in zip(each.x, each.y, strict=True)]
    bars = [(y, e) for each in chart.series for y, e in zip(each.y, each.errors or (), strict=False)]
    if len(points) < 2 or not bars:
        return chart
    best, error = min(bars)
    low = min(best - error, *(y for _, y in points))
    high = max(reference, best + 2 * error, float(np.quantile([y for y, _ in bars], 1 / 3, method="lower")))
    top, log_up = high + (high - low) / 2, _spans_widely([low, high])
    if not (low < top < max(y + e for y, e in bars)):
        return chart._replace(log_up=log_up)
    beyond = [x for x, y in points if y > top]
    arrows = [Series(beyond, [top] * len(beyond), RED, "off the scale", "^")] * bool(beyond)
    return chart._replace(series=[*chart.series, *arrows], limits=(low, top), log_up=log_up)


def criterion(path: FitPath) -> Curves:
    sizes, errors = [size for size, score in path.scores.items() if score < math.inf], path.standard_errors
    scores, geometric = [path.scores[size] for size in sizes], path.best.options.get("l2") == "cv"
    if not errors:
        return Curves("size", path.criterion, [Series(sizes, scores, BLUE)], _chosen(path))
    training = [fit.loss for fit in path.values()]
    series = [
        Series(sizes, scores, BLUE, "held out", errors=[errors[size] for size in sizes]),
        Series(list(path), training, ORANGE, "training"),
    ]
    chart = Curves("size", "loss (bars: a standard error)", series, _chosen(path), geometric)
    return _without_outliers(chart, max(training))


def grid(fit: Fit) -> Curves:
    """Give each ridge a line against the size; a single size is drawn against the ridge."""
    cells = [cell for cell in fit.grid or () if cell.score < math.inf]
    across, each = ("sparsity", "l2") if len({cell.sparsity for cell in cells}) > 1 else ("l2", "sparsity")
    series = []
    for place, value in enumerate(sorted({getattr(cell, each) for cell in cells})):
        line = [(getattr(cell, across), *cell[2:]) for cell in cells if getattr(cell, each) == value]
        x, y, errors = zip(*line, strict=True)
        label = f"l2={value:.2g}" if each == "l2" else f"held out, size {value}"
        series.append(Series(x, y, COLOURS[place % len(COLOURS)], label, errors=errors))
    mark = getattr(fit, across), f"chosen: {getattr(fit, across):.3g}"
    chart = Curves("size" if across == "sparsity" else "l2", "held-out loss", series, mark, log_across=True)
    return _without_outliers(
        chart, max((c.score for c in cells if c.sparsity == cells[0].sparsity), default=0)
    )
