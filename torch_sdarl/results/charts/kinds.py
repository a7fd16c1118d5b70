"""The three kinds of chart that can be painted, and their colours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data import feature_name
from ..traces import Trace

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PINK = "#cc79a7"
SKY = "#56b4e9"
GREY = "#999999"
BLACK = "#000000"
COLOURS = (BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY, BLACK)
# Positive values that span more than this factor go on a logarithmic scale.
SPAN = 30


class Series(NamedTuple):
    """Points in a matplotlib format's ``style``: "-", ".-", "o", "^", "v", or "|" for ticks at the foot."""

    x: Sequence[float]
    y: Sequence[float]
    colour: str
    label: str = ""
    style: str = ".-"
    errors: Sequence[float] | None = None


class Mark(NamedTuple):
    """A choice: a line at ``x``, or a ring around a point if there is a ``y``."""

    x: float
    label: str
    y: float | None = None


class Curves(NamedTuple):
    """Series against an axis ``across``. Each of the ``notes`` is a point and its text."""

    across: str
    up: str
    series: Sequence[Series]
    mark: Mark | None = None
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
    mark: Mark | None = None

    @classmethod
    def of(
        cls,
        trace: Trace,
        names: Sequence[str] | None,
        across: str,
        legend: dict[str, str],
    ) -> "Bands":
        labels = [feature_name(names, column) for column in trace.columns]
        shades = trace.values / np.abs(trace.values).max(initial=1e-300)
        caption = share_shown(len(labels), trace.total, "features")
        return cls(across, labels, trace.steps, shades, legend, caption)


class Bars(NamedTuple):
    """A bar for each name: blue if positive, and orange if negative. ``groups`` says whose each one is."""

    across: str
    names: list[str]
    values: list[float]
    caption: str
    groups: Sequence[str] = ()


Chart = Curves | Bands | Bars


def colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def spans_widely(values: Sequence[float]) -> bool:
    return bool(values) and 0 < SPAN * min(values) < max(values)


def share_shown(shown: int, total: int, kind: str) -> str:
    """Return a caption on what a chart leaves out, if it does."""
    return f"{shown} of {total} {kind}" if shown < total else ""
