"""Pixels in a fixed palette, and lettering on them."""

import io
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont
from tensorboard.compat.proto.summary_pb2 import Summary

from ..results.charts.kinds import BLACK, COLOURS
from ..results.display import escaped
from ..results.names import short_names

# What TensorBoard's smallest card shows without shrinking it, which would break up the letters.
WIDTH = 303
HEIGHT = 215
# The height of a line of text.
LINE = 13
# The palette has a ramp of this many shades from white to each colour.
SHADES = 16


@cache
def _palette() -> bytes:
    colours = np.array([ImageColor.getrgb(colour) for colour in COLOURS])
    strengths = np.linspace(0, 1, SHADES)[:, None]
    ramps = 255 - strengths * (255 - colours[:, None])
    return ramps.astype(np.uint8).tobytes()


def ink(colour: str, strength: float = 1.0) -> int:
    """Return a colour's place in the palette."""
    return COLOURS.index(colour) * SHADES + round(strength * (SHADES - 1))


@cache
def _glyph(letter: str) -> np.ndarray:
    font = ImageFont.load_default(11)
    width = round(font.getlength(letter)) + (letter == " ")
    image = Image.new("L", (width, LINE))
    ImageDraw.Draw(image).text((0, -1), letter, 255, font)
    return np.asarray(image) // (256 // SHADES)


def _in_ascii(name: str) -> str:
    """Drop accents and escape the rest, since the built-in font has little beyond ASCII."""
    if not name.isascii():
        letters = unicodedata.normalize("NFD", name)
        bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
        name = bare.encode("ascii", "backslashreplace").decode()
    return escaped(name)


def legible(names: Sequence[str], limit: int) -> list[str]:
    """Return the names in letters that the font has, and at most ``limit`` of them."""
    short = short_names(names, limit, _in_ascii)
    return [short[name] for name in names]


def width_of(*texts: str) -> int:
    """Return the pixels that the widest of some texts takes."""
    widths = (sum(_glyph(letter).shape[1] for letter in text) for text in texts)
    return max(widths, default=0)


class Canvas:
    def __init__(self, height: int) -> None:
        self.height = height
        self.image = Image.new("L", (WIDTH, height))
        self.draw = ImageDraw.Draw(self.image)
        self._letters = np.zeros((height, WIDTH), np.uint8)

    def write(self, x: float, y: float, text: str, share_before: float = 0.0) -> None:
        """Write a line whose top is at ``y``, moved inside the picture if need be."""
        if not text:
            return
        shades = np.concatenate([_glyph(letter) for letter in text], 1)[:, :WIDTH]
        width = shades.shape[1]
        left = int(min(max(x - share_before * width, 0), WIDTH - width))
        top = int(min(max(y, 0), self.height - LINE))
        self._letters[top : top + LINE, left : left + width] = shades

    def legend(self, entries: Iterable[tuple[str, str]], y: int) -> int:
        """Write labels beside their colours, on as many lines as they need; return where those end."""
        x = 0
        for label, colour in entries:
            width = 8 + width_of(label)
            if x and x + width > WIDTH:
                x = 0
                y += LINE
            self.draw.rectangle((x, y + 3, x + 5, y + 8), ink(colour))
            self.write(x + 8, y, label)
            x += width + 6
        return y + LINE

    def dotted_line(self, x: float, top: int, bottom: int) -> None:
        for y in range(top, bottom, 5):
            self.draw.line((x, y, x, y + 2), ink(BLACK))

    def summary(self) -> Summary.Image:
        lettering = self._letters + ink(BLACK, 0.0)
        pixels = np.where(self._letters, lettering, np.asarray(self.image))
        image = Image.fromarray(pixels)
        image.putpalette(_palette())
        file = io.BytesIO()
        image.save(file, "PNG", compress_level=1)
        png = file.getvalue()
        return Summary.Image(height=self.height, width=WIDTH, colorspace=3, encoded_image_string=png)
