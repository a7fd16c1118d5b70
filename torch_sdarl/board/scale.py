"""An axis of a picture: its ticks, and the way from values to pixels."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# From a value to a pixel, or from a sequence of values to a list of pixels.
ToPixels = Callable[[Any], Any]


class Scale:
    """``ticks`` are round values among the given ones, and ``whole`` numbers if asked."""

    def __init__(self, values: Sequence[float], log: bool, whole: bool) -> None:
        low = min(values, default=0)
        high = max(values, default=1)
        self._log = log
        # A size of zero needs a place on a logarithmic scale too.
        self._shift = float(log and low <= 0)
        if log and high + self._shift > 4 * (low + self._shift):
            self.ticks = _logarithmic_ticks(low, high, whole)
        else:
            if high - low <= 1e-6 * abs(high):
                margin = 1 if whole else abs(high) / 10 or 1
                low -= margin
                high += margin
            self.ticks = _even_ticks(low, high, whole)
        self._ends = self._warped([low, high])

    def _warped(self, values: Any) -> np.ndarray:
        values = np.asarray(values, float)
        if not self._log:
            return values
        return np.log(np.maximum(values + self._shift, 1e-300))

    def between(self, start: int, stop: int) -> ToPixels:
        """Return the mapping; a value beyond the ends stays at the edge."""
        return lambda values: np.interp(self._warped(values), self._ends, (start, stop)).tolist()


def _logarithmic_ticks(low: float, high: float, whole: bool) -> list[float]:
    base = 2.0 if whole else 10.0
    factors = (1, 2, 5) if not whole and high < 100 * low else (1,)
    first = math.floor(math.log(low or 1, base) + 1e-9)
    last = math.floor(math.log(high, base) + 1e-9)
    powers = range(first, last + 1, 1 + (last - first) // 9)
    ticks = [factor * base**power for power in powers for factor in factors]
    return [tick for tick in ticks if low <= tick <= high]


def _even_ticks(low: float, high: float, whole: bool) -> list[float]:
    least_step = max((high - low) / 6, whole)
    unit = 10 ** math.floor(math.log10(least_step))
    step = next(factor * unit for factor in (1, 2, 5, 10) if factor * unit >= least_step)
    counts = range(math.ceil(low / step), math.floor(high / step) + 1)
    return [step * count for count in counts]
