"""A chart as pixels. Pillow takes a millisecond or two for one, where matplotlib would outlast many a fit."""

import io
import math
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont
from tensorboard.compat.proto.summary_pb2 import Summary

from ..results import charts
from ..results.display import printable

# What TensorBoard's smallest card shows without shrinking it, which would break up the letters.
WIDTH, HEIGHT, LINE = 303, 215, 13
# So many rows of a chart of bands fit into that height.
ROWS = HEIGHT // LINE - 4
# The palette has a ramp of this many shades from white to each colour.
SHADES = 16
_INKS = np.array([ImageColor.getrgb(colour) for colour in charts.COLOURS])[:, None]
PALETTE = (255 - np.linspace(0, 1, SHADES)[:, None] * (255 - _INKS)).astype(np.uint8).tobytes()


def _ink(colour: str, strength: float = 1.0) -> int:
    return charts.COLOURS.index(colour) * SHADES + round(strength * (SHADES - 1))


@cache
def _glyph(letter: str) -> np.ndarray:
    font = ImageFont.load_default(11)
    image = Image.new("L", (round(font.getlength(letter)) + (letter == " "), LINE))
    ImageDraw.Draw(image).text((0, -1), letter, 255, font)
    return np.asarray(image) // (256 // SHADES)


def _in_ascii(text: str) -> str:
    """Drop accents and escape the rest, since the built-in font has little beyond ASCII."""
    bare = "".join(each for each in unicodedata.normalize("NFD", text) if not unicodedata.combining(each))
    return bare.encode("ascii", "backslashreplace").decode()


def _lettering(text: str) -> np.ndarray:
    return np.concatenate([_glyph(each) for each in text or " "], 1)


class _Canvas:
    def __init__(self, height: int) -> None:
        self.image = Image.new("L", (WIDTH, height))
        self.draw, self.letters = ImageDraw.Draw(self.image), np.zeros((height, WIDTH), np.uint8)

    def write(self, x: float, y: float, text: str, share_before: float = 0.0) -> int:
        """Write a line whose top is at ``y``, moved inside the picture if need be; return where it ends."""
        shades = _lettering(text)[:, :WIDTH]
        left = int(min(max(x - share_before * shades.shape[1], 0), WIDTH - shades.shape[1]))
        top = int(min(max(y, 0), len(self.letters) - LINE))
        self.letters[top : top + LINE, left : left + shades.shape[1]] = shades
        return left + shades.shape[1]

    def legend(self, entries: Iterable[tuple[str, str]], y: int) -> None:
        x = 0
        for label, colour in entries:
            self.draw.rectangle((x, y + 3, x + 5, y + 8), _ink(colour))
            x = self.write(x + 8, y, label) + 6

    def mark(self, x: float, top: int, bottom: int, label: str) -> None:
        for y in range(top, bottom, 5):
            self.draw.line((x, y, x, y + 2), _ink(charts.BLACK))
        self.write(WIDTH, len(self.letters), label)

    def summary(self) -> Summary.Image:
        pixels = np.where(self.letters, self.letters + _ink(charts.BLACK, 0.0), np.asarray(self.image))
        image, file = Image.fromarray(pixels), io.BytesIO()
        image.putpalette(PALETTE)
        image.save(file, "PNG", compress_level=1)
        return Summary.Image(
            height=image.height, width=WIDTH, colorspace=3, encoded_image_string=file.getvalue()
        )


class _Scale:
    """From values to pixels. ``ticks`` are round values among them, ``whole`` ones if asked."""

    def __init__(self, values: Sequence[float], log: bool, whole: bool) -> None:
        low, high = min(values, default=0), max(values, default=1)
        self.log, self.shift = log, float(log and low <= 0)
        if log and high + self.shift > 4 * (low + self.shift):
            base, factors = (2, (1,)) if whole else (10, (1, 2, 5) if high < 100 * low else (1,))
            first, last = (math.floor(math.log(end or 1, base) + 1e-9) for end in (low, high))
            ticks = (
                f * float(base) ** power
                for power in range(first, last + 1, 1 + (last - first) // 9)
                for f in factors
            )
            self.ticks = [tick for tick in ticks if low <= tick <= high]
        else:
            pad = 0 if high - low > 1e-6 * abs(high) else 1 if whole else abs(high) / 10 or 1
            low, high = low - pad, high + pad
            unit = 10 ** math.floor(math.log10(rough := max((high - low) / 6, whole)))
            step = unit * next(factor for factor in (1, 2, 5, 10) if factor * unit >= rough)
            self.ticks = [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
        self.ends = self._warped([low, high])

    def _warped(self, values: Any) -> np.ndarray:
        values = np.asarray(values, float)
        return np.log(np.maximum(values + self.shift, 1e-300)) if self.log else values

    def between(self, start: int, stop: int) -> Any:
        """Return the mapping; a value beyond the ends stays at the edge."""
        return lambda values: np.interp(self._warped(values), self.ends, (start, stop)).tolist()


def _curves(chart: charts.Curves) -> _Canvas:
    canvas, top, bottom = _Canvas(HEIGHT), 2 * LINE + 8, HEIGHT - 2 * LINE - 2
    drawn = [each for each in chart.series if each.style != "|"]
    reach = [
        y + side * e
        for each in drawn
        for y, e in zip(each.y, each.errors or (), strict=False)
        for side in (-1, 1)
    ]
    heights = [
        y
        for y in [*(y for each in drawn for y in each.y), *reach]
        if math.isfinite(y) and (y > 0 or not chart.log_up)
    ]
    up = _Scale(chart.limits or heights, chart.log_up, False)
    across = _Scale([x for each in chart.series for x in each.x], chart.log_across, chart.across != "l2")
    labels = [f"{tick:.7g}" for tick in up.ticks if heights]
    left = 4 + max((_lettering(label).shape[1] for label in labels), default=0)
    to_x, to_y, draw = across.between(left + 5, WIDTH - 8), up.between(bottom - 10, top), canvas.draw
    for y, label in zip(to_y(up.ticks), labels, strict=False):
        draw.line((left, y, WIDTH, y), _ink(charts.GREY, 0.2))
        canvas.write(left - 4, y - LINE // 2, label, 1)
    for x, tick in zip(to_x(across.ticks), across.ticks, strict=True):
        draw.line((x, top - 4, x, bottom), _ink(charts.GREY, 0.2))
        canvas.write(x, bottom + 2, f"{tick:g}", 0.5)
    for each in chart.series:
        points, ink = list(zip(to_x(each.x), to_y(each.y), strict=True)), _ink(each.colour)
        for x, y, error in zip(to_x(each.x), each.y, each.errors or (), strict=False):
            draw.line([(x, end) for end in to_y([y - error, y + error])], ink)
        draw.line(points if "-" in each.style else [], ink)
        radius = 1 + (each.style == "o" or len(points) < 40) + (len(chart.series[0].x) < 20)
        for x, y in ((round(x), round(y)) for x, y in points if each.style != "-"):
            if each.style == "|":
                draw.rectangle((x - 1, bottom - 5, x + 1, bottom), ink)
            elif each.style == "^":
                draw.regular_polygon((x, y, 6), 3, fill=ink)
            else:
                draw.ellipse((x - radius, y - radius, x + radius, y + radius), ink)
    for x, y, note in chart.notes[-12:]:
        canvas.write(to_x(x) + 4, to_y(y) - LINE, note)
    canvas.write(0, 0, chart.up)
    canvas.legend([(each.label, each.colour) for each in chart.series if each.label], LINE + 1)
    canvas.write((left + WIDTH) / 2, HEIGHT, chart.across, 0.5)
    if chart.mark is not None:
        canvas.mark(to_x(chart.mark[0]), top - 4, bottom, chart.mark[1])
    return canvas


def _bands(chart: charts.Bands) -> _Canvas:
    names, count, top = [printable(_in_ascii(name), 22) for name in chart.names], len(chart.steps), LINE + 6
    canvas = _Canvas(max(HEIGHT, top + LINE * (len(names) + 2) + 4))
    left = min(WIDTH // 2, 6 + max((_lettering(name).shape[1] for name in names), default=0))
    width, bottom = WIDTH - left - 6, top + LINE * len(names)
    inks = np.ceil(np.abs(chart.shades) * (SHADES - 1)) + np.where(
        chart.shades < 0, *(_ink(c, 0.0) for c in (charts.ORANGE, charts.BLUE))
    )
    pixels = inks.astype(np.uint8)[:, np.arange(width) * count // width].repeat(LINE, 0)
    pixels[LINE - 1 :: LINE] = 0
    if names:
        canvas.image.paste(Image.fromarray(pixels), (left, top))
    for row, name in enumerate(names):
        canvas.write(0, top + LINE * row, name)
    centres = (left + (np.arange(count) + 0.5) * width / count).tolist()
    for place in range(0, count, -(-count // (width // 28))):
        canvas.write(centres[place], bottom + 2, str(chart.steps[place]), 0.5)
    canvas.legend(chart.legend.items(), 1)
    canvas.write(0, bottom + LINE + 2, chart.caption)
    canvas.write(left + width / 2, bottom + LINE + 2, chart.across, 0.5)
    if chart.mark is not None:
        canvas.mark(centres[chart.steps.index(int(chart.mark[0]))], top - 4, bottom + 2, chart.mark[1])
    return canvas


def picture(chart: charts.Chart) -> Summary.Image:
    return (_bands(chart) if isinstance(chart, charts.Bands) else _curves(chart)).summary()
