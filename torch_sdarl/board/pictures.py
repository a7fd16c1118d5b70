"""A grid of features against steps, drawn with Pillow, which TensorBoard brings and which is quick."""

import io
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from tensorboard.compat.proto.summary_pb2 import Summary

from ..results.text import printable
from ..results.traces import Trace

# TensorBoard's cards are this wide, and it blurs small letters if it has to shrink a picture to fit one.
WIDTH = 350
LETTER, LINE = 6, 13
# Palette places: white, black, and eight shades each of blue (positive) and orange (negative).
WHITE, BLACK, SHADES = 0, 1, 8
_TINTS = np.linspace(0.25, 1, SHADES)[:, None]
PALETTE = np.concatenate(
    [[[255] * 3, [0] * 3], 255 - _TINTS * [255, 141, 77], 255 - _TINTS * [25, 96, 255]]
).astype(np.uint8)


@cache
def _font() -> Any:
    # The bitmap font was the default before Pillow 10.4 gave it this name.
    return getattr(ImageFont, "load_default_imagefont", ImageFont.load_default)()


def _label(name: str) -> str:
    # The built-in font has Latin-1 only.
    return printable(name.encode("latin-1", "backslashreplace").decode("latin-1"), 26)


def _cells(values: np.ndarray, width: int) -> np.ndarray:
    """Return palette places, ``width`` pixels a row, each row shaded against its own largest value."""
    size = np.abs(values) / np.maximum(np.abs(values).max(1, keepdims=True), 1e-300)
    shade = np.minimum(size * SHADES, SHADES - 1).astype(np.uint8) + 2 + SHADES * (values < 0)
    pixels = np.where(values == 0, WHITE, shade)[:, np.arange(width) * values.shape[1] // width].repeat(
        LINE, 0
    )
    pixels[LINE - 1 :: LINE] = WHITE
    return pixels


def picture(trace: Trace, names: list[str], axis: str, legend: str, mark: int | None = None) -> Summary.Image:
    """Draw a row for each feature, by name; ``mark`` is a step to rule a line at."""
    labels, count = [_label(name) for name in names], len(trace.steps)
    left, top = LETTER * max(len(axis), *map(len, labels)) + 10, 3 * LINE + 6
    canvas = np.zeros((top + LINE * (len(labels) + 1) + 8, WIDTH), np.uint8)
    plot = WIDTH - left - 10
    bottom = top + LINE * len(labels)
    canvas[top:bottom, left : left + plot] = _cells(trace.values, plot)
    centres = left + ((np.arange(count) + 0.5) * plot / count).astype(int)
    if mark is not None:
        canvas[top - 3 : bottom + 2, centres[trace.steps.index(mark)]] = BLACK
    image = Image.fromarray(canvas)
    draw = ImageDraw.Draw(image)
    texts = [
        (4, 2, legend),
        (4, 2 + LINE, f"{len(labels)} of the {trace.total} features ever chosen"),
        (4, top - LINE - 2, axis),
    ]
    texts += [(4, top + LINE * row, label) for row, label in enumerate(labels)]
    for place in range(0, count, -(-count // (plot // 28))):
        tick = str(trace.steps[place])
        texts += [(centres[place] - LETTER * len(tick) // 2, y, tick) for y in (top - LINE - 2, bottom + 4)]
    for x, y, text in texts:
        draw.text((x, y), text, fill=BLACK, font=_font())
    image.putpalette(PALETTE.tobytes())
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=1, bits=8)
    return Summary.Image(
        height=image.height, width=image.width, colorspace=3, encoded_image_string=file.getvalue()
    )
