"""How the search sees X's columns: centred and scaled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..numerics import Array

# Real embeddings have dead columns near 1e-33. This bound leaves room for live ones 1e12 apart in scale.
DEAD = 1e-18
# The unit that rare columns share may be this many times above or below the size of a column's own entries.
LEEWAY = 8.0


@dataclass(frozen=True)
class Scaling:
    """The search sees ``(x - shift) * factor``. A constant or dead column has the factor zero.

    ``spread`` is the root mean square of a column as the search sees it, and ``deviation`` is its standard
    deviation in X, about zero if the model has no intercept. Each is (p,) float64, on the host.
    """

    shift: Array
    factor: Array
    spread: Array
    deviation: Array
    standardized: bool

    @classmethod
    def from_moments(
        cls, mean: Array, deviation: Array, filled: Array | None, intercept: bool, standardize: bool
    ) -> "Scaling":
        """Given the share of rows that each column has ``filled``, the rare ones get a common unit."""
        # Without an intercept a shift would change the model, and a constant column is of use.
        signal = deviation if intercept else np.hypot(mean, deviation)
        usable = signal > DEAD * min(signal.max(), 1)
        zeros = np.broadcast_to(0.0, mean.shape)
        if not standardize:
            root_mean_square = np.hypot(mean, deviation)
            return cls(zeros, usable.astype(float), root_mean_square, signal, False)
        spread = np.broadcast_to(1.0, mean.shape)
        if filled is not None and (rare := usable & (filled < 0.5)).any():
            spread = np.where(usable, signal / _shared_units(signal, filled, rare), 0)
        factor = np.where(usable, spread / signal, 0)
        return cls(mean if intercept else zeros, factor, spread, signal, True)

    def typical(self, share: float = 0.5) -> float:
        """Return the deviation that this share of the usable columns fall short of."""
        deviations = self.deviation[self.factor > 0]
        if not len(deviations):
            return 1.0
        place = math.ceil(share * (len(deviations) - 1))
        return float(np.partition(deviations, place)[place])

    @cached_property
    def residue(self) -> Array:
        """A mask of the columns that vary far less than the others, as rounding errors do.

        That can be told only among eight or more, most of which are within a factor of 100 of each other.
        """
        usable = self.factor > 0
        low = self.typical(0.1)
        if usable.sum() < 8 or self.typical(0.9) >= 100 * low:
            return np.zeros_like(usable)
        return usable & (self.deviation < 1e-4 * low)

    def without_residue(self, kept: Sequence[int]) -> "Scaling":
        dropped = self.residue.copy()
        dropped[list(kept)] = False
        return replace(self, factor=np.where(dropped, 0, self.factor))


def _shared_units(signal: Array, filled: Array, rare: Array) -> Array:
    """Return each column's unit: as far as it is rare, the usual size of the entries of rare columns.

    A ridge then weighs on a rare word as on a common one.
    """
    own = signal / np.sqrt(filled)
    usual = np.quantile(own[rare], 0.5, method="lower")
    leeway = LEEWAY ** (1 - filled)
    return np.clip(usual, own / leeway, own * leeway)
