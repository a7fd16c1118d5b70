"""Where a layer's output has its examples, its positions and its features."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class ExampleAxis(NamedTuple):
    """The ``axis`` that follows the examples, among ``ndim``.

    Some layers run on a list of all tokens. The axis then holds ``order``: "by example" if each example's
    entries lie together, or else "by position".
    """

    ndim: int
    axis: int
    order: str | None = None

    def first(self, values: Tensor, count: int | None) -> Tensor:
        """Return the output of ``count`` examples with an axis of just those in front."""
        if count == 1 and values.ndim == self.ndim - 1:  # The model has squeezed it away.
            values = values.unsqueeze(self.axis)
        found = values.shape[self.axis] if values.ndim == self.ndim > 0 else None
        count = found if count is None else count
        if not found or not count or (found % count if self.order else found != count):
            raise ValueError(without_examples(values, count))
        values = values.movedim(self.axis, 0)
        if self.order == "by position":
            return values.unflatten(0, (-1, count)).transpose(0, 1)
        return values.unflatten(0, (count, -1)) if self.order else values


def without_examples(values: Tensor, count: int | None) -> str:
    return (
        f"its output has shape {tuple(values.shape)}, but the batch has {count} examples; "
        "pass a function as pooling that returns (batch, features)"
    )


@dataclass(frozen=True)
class Layout:
    """What was found out about one layer.

    Attributes
    ----------
    features : tuple of int
        Their axes, once the examples are in front. All others hold positions.
    prefix : str or None
        That of the sequence whose mask applies, if any does.
    stretches : bool
        The positions were seen to follow that sequence, though perhaps not one for one.
    """

    examples: ExampleAxis
    features: tuple[int, ...]
    prefix: str | None
    stretches: bool

    def arranged(self, values: Tensor, count: int | None) -> Tensor:
        """Return an output as (examples, *positions, features)."""
        values = self.examples.first(values, count)
        positions = [axis for axis in range(1, values.ndim) if axis not in self.features]
        width = math.prod(values.shape[axis] for axis in self.features)
        in_order = values.permute(0, *positions, *self.features)
        return in_order.reshape(*in_order.shape[: 1 + len(positions)], width)
