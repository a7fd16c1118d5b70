"""A chart as pixels. Pillow takes a millisecond or two for one, where matplotlib would outlast many a fit."""

import math
from collections.abc import Mapping

import numpy as np
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary

from ..results.charts.kinds import BLACK, BLUE, GREY, ORANGE, Bands, Bars, Chart, Curves, Series
from .canvas import HEIGHT, LINE, SHADES, WIDTH, Canvas, ink, legible, width_of
from .scale import Scale, ToPixels

# So many rows of bands or bars fit into a card.
ROWS = HEIGHT // LINE - 4
# The most rows of a tall picture, which is read in the Images tab.
TALL = 100
# The most letters of a name, and of the group before it.
NAME_LETTERS = 22
GROUP_LETTERS = 16


def picture(chart: Chart) -> Summary.Image:
    if isinstance(chart, Curves):
        return _curves(chart).summary()
    if isinstance(chart, Bands):
        return _bands(chart).summary()
    return _bars(chart).summary()


def pictures(charts: Mapping[str, Chart]) -> Summary:
    """Return the pictures of some charts, by tag."""
    summary = Summary()
    for tag, chart in charts.items():
        summary.value.add(tag=tag, image=picture(chart))
    return summary


def _heights(chart: Curves) -> list[float]:
    """Return the values that the upright scale must hold."""
    heights: list[float] = []
    for series in chart.series:
        if series.style != "|":
            heights += series.y
        for y, error in zip(series.y, series.errors or (), strict=False):
            heights += y - error, y + error
    floor = 0 if chart.log_up else -math.inf
    return [y for y in heights if floor < y < math.inf]


def _axes(canvas: Canvas, chart: Curves, top: int, bottom: int) -> tuple[ToPixels, ToPixels]:
    """Draw the grid and its numbers; return the ways from values to pixels, across and up."""
    heights = _heights(chart)
    places = [x for series in chart.series for x in series.x]
    up = Scale(chart.limits or heights, chart.log_up, whole=False)
    across = Scale(places, chart.log_across, whole=chart.across != "l2")
    labels = [f"{tick:.7g}" for tick in up.ticks if heights]
    left = 4 + width_of(*labels)
    to_x = across.between(left + 5, WIDTH - 8)
    to_y = up.between(bottom - 10, top + 4)
    faint = ink(GREY, 0.2)
    for y, label in zip(to_y(up.ticks), labels, strict=False):
        canvas.draw.line((left, y, WIDTH, y), faint)
        canvas.write(left - 4, y - LINE // 2, label, 1)
    for x, tick in zip(to_x(across.ticks), across.ticks, strict=True):
        canvas.draw.line((x, top, x, bottom), faint)
        canvas.write(x, bottom + 2, f"{tick:g}", 0.5)
    return to_x, to_y


def _series(
    canvas: Canvas,
    series: Series,
    to_x: ToPixels,
    to_y: ToPixels,
    radius: int,
    foot: int,
) -> None:
    draw = canvas.draw
    colour = ink(series.colour)
    places = to_x(series.x)
    for x, y, error in zip(places, series.y, series.errors or (), strict=False):
        low, high = to_y([y - error, y + error])
        draw.line((x, low, x, high), colour)
    points = list(zip(places, to_y(series.y), strict=True))
    if "-" in series.style:
        draw.line(points, colour)
    if series.style == "-":
        return
    for x, y in np.rint(points).tolist():
        if series.style == "|":
            draw.rectangle((x - 1, foot - 5, x + 1, foot), colour)
        elif series.style in ("^", "v"):
            rotation = 0 if series.style == "^" else 180
            draw.regular_polygon((x, y, 6), 3, rotation, fill=colour)
        else:
            draw.ellipse((x - radius, y - radius, x + radius, y + radius), colour)


def _curves(chart: Curves) -> Canvas:
    canvas = Canvas(HEIGHT)
    canvas.write(0, 0, chart.up)
    named = [series for series in chart.series if series.label]
    labels = legible([series.label for series in named], NAME_LETTERS)
    colours = [series.colour for series in named]
    top = 3 + canvas.legend(zip(labels, colours, strict=True), LINE + 1)
    bottom = HEIGHT - 2 * LINE - 2
    to_x, to_y = _axes(canvas, chart, top, bottom)
    # Dots shrink as they crowd.
    roomy = len(chart.series[0].x) < 20 and len(named) < 5
    for series in chart.series:
        distinct = series.style == "o" or len(series.x) < 40
        _series(canvas, series, to_x, to_y, 1 + distinct + roomy, bottom)
    free_from = 0
    for x, y, note in chart.notes:
        left = to_x(x) + 4
        if left >= free_from:  # A note that would cover the last one is left out.
            canvas.write(left, to_y(y) - LINE, note)
            free_from = left + width_of(note) + 3
    mark = chart.mark
    choice = "" if mark is None else mark.label
    centre = min(WIDTH / 2 + 10, WIDTH - width_of(choice) - 25)
    canvas.write(centre, HEIGHT, chart.across, 0.5)
    canvas.write(WIDTH, HEIGHT, choice)
    if mark is not None and mark.y is None:
        canvas.dotted_line(to_x(mark.x), top, bottom)
    elif mark is not None:
        x = to_x(mark.x)
        y = to_y(mark.y)
        box = x - 7, y - 7, x + 7, y + 7
        canvas.draw.ellipse(box, outline=ink(BLACK), width=2)
    return canvas


def _canvas_for(rows: int) -> tuple[Canvas, int]:
    """Return a canvas with room for rows between a heading and two lines, and the top of those rows."""
    top = LINE + 6
    height = top + LINE * (rows + 2) + 4
    return Canvas(max(HEIGHT, height)), top


def _column(canvas: Canvas, texts: list[str], left: int, top: int) -> int:
    """Write a text in each row; return where the next column starts."""
    for row, text in enumerate(texts):
        canvas.write(left, top + LINE * row, text)
    return left + width_of(*texts) + 6


def _bands(chart: Bands) -> Canvas:
    canvas, top = _canvas_for(len(chart.names))
    left = _column(canvas, legible(chart.names, NAME_LETTERS), 0, top)
    left = min(left, WIDTH // 2)
    width = WIDTH - left - 6
    bottom = top + LINE * len(chart.names)
    count = len(chart.steps)
    if chart.names:
        ramps = np.where(chart.shades < 0, ink(ORANGE, 0.0), ink(BLUE, 0.0))
        inks = ramps + np.ceil(np.abs(chart.shades) * (SHADES - 1))
        step_of_pixel = np.arange(width) * count // width
        pixels = inks.astype(np.uint8)[:, step_of_pixel].repeat(LINE, 0)
        pixels[LINE - 1 :: LINE] = 0
        canvas.image.paste(Image.fromarray(pixels), (left, top))
    centres = left + (np.arange(count) + 0.5) * width / count
    stride = math.ceil(count / (width // 28))
    for place in range(0, count, stride):
        canvas.write(centres[place], bottom + 2, str(chart.steps[place]), 0.5)
    canvas.legend(chart.legend.items(), 1)
    last_line = bottom + LINE + 2
    canvas.write(0, last_line, chart.caption)
    canvas.write(left + width / 2, last_line, chart.across, 0.5)
    if chart.mark is not None:
        place = chart.steps.index(int(chart.mark.x))
        canvas.dotted_line(float(centres[place]), top - 4, bottom + 2)
        canvas.write(WIDTH, last_line, chart.mark.label)
    return canvas


def _bars(chart: Bars) -> Canvas:
    canvas, top = _canvas_for(len(chart.names))
    canvas.write(0, 0, chart.across)
    left = 0
    if chart.groups:
        groups = legible(chart.groups, GROUP_LETTERS)
        previous = [None, *groups]
        firsts = [group if group != above else "" for group, above in zip(groups, previous, strict=False)]
        left = _column(canvas, firsts, left, top)
    left = _column(canvas, legible(chart.names, NAME_LETTERS), left, top)
    numbers = [f"{value:.3g}" for value in chart.values]
    right = WIDTH - width_of(*numbers) - 6
    scale = Scale([0, *chart.values], log=False, whole=False)
    to_x = scale.between(min(left, right - 20), right)
    zero = to_x(0)
    for row, end in enumerate(to_x(chart.values)):
        y = top + LINE * row
        colour = ORANGE if chart.values[row] < 0 else BLUE
        box = min(zero, end), y + 2, max(zero, end), y + LINE - 3
        canvas.draw.rectangle(box, ink(colour))
        canvas.write(WIDTH, y, numbers[row])
    canvas.write(0, top + LINE * len(numbers) + 6, chart.caption)
    return canvas
