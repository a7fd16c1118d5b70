"""Smaller and shorter batches, made from one of the loader's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pack_sequence, unpack_sequence

from ..numerics import HOST
from .batches import Batch, like

# The masks of torch.nn that say which positions attend to which, alike for all examples.
SQUARE_MASKS = ("mask", "src_mask", "tgt_mask", "attn_mask")


class Positions(NamedTuple):
    """An ``axis`` of one sequence's inputs that may hold positions, counted as if the examples came first."""

    prefix: str
    axis: int
    length: int


def masked_positions(batch: Batch, prefix: str, mask: Tensor) -> Positions:
    """Return the positions that a mask (examples, length) describes. Audio features have them last."""
    length = mask.shape[1]
    shape = _shape(batch, prefix)
    last = length not in shape[1:2] and length in shape[2:][-1:]
    return Positions(prefix, len(shape) - 1 if last else 1, length)


def unmasked_positions(batch: Batch, prefix: str) -> list[Positions]:
    """Return every axis of a sequence's first input but that of the examples."""
    return [Positions(prefix, axis, length) for axis, length in enumerate(_shape(batch, prefix)) if axis]


def _shape(batch: Batch, prefix: str) -> tuple[int, ...]:
    first = batch.first_tensor(prefix)
    return () if first is None else tuple(first.movedim(batch.axis, 0).shape)


def can_cut(batch: Batch) -> bool:
    """Tell whether :func:`select` reaches the examples in what the model gets."""
    if batch.n_rows is None:
        return False
    selection = _Selection(batch, [0], {})
    selection.of(None, batch.inputs)
    return selection.reached


def select(
    batch: Batch,
    examples: Sequence[int],
    kept: Mapping[Positions, Tensor] | None = None,
) -> Batch:
    """Return some examples, with only the ``kept`` (examples or 1, count) of some positions."""
    selection = _Selection(batch, examples, kept or {})
    return replace(
        batch,
        raw=selection.container(batch.raw),
        inputs=selection.of(None, batch.inputs),
        mask=selection.of(batch.mask_key if batch.mask_key is not None else "a mask", batch.mask),
        labels=None if batch.labels is None else batch.labels[list(examples)],
    )


class _Selection:
    def __init__(self, batch: Batch, examples: Sequence[int], kept: Mapping[Positions, Tensor]) -> None:
        self.batch = batch
        self.count = batch.n_rows
        self.examples = list(examples)
        self.kept = {positions.prefix: (positions, index) for positions, index in kept.items()}
        self.reached = False

    def container(self, raw: Any) -> Any:
        """Select from a whole batch, whose items are its parts and not its examples, unless all are texts."""
        if isinstance(raw, tuple | list) and not all(isinstance(each, str) for each in raw):
            return like(raw, [self.of(place, part) for place, part in enumerate(raw)])
        return self.of(0, raw)

    def of(self, key: Any, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._of_tensor(key, value)
        if isinstance(value, Mapping):
            return {name: self.of(name, item) for name, item in value.items()}
        if isinstance(value, PackedSequence):
            return pack_sequence(self._of_list(unpack_sequence(value)), enforce_sorted=False)
        if isinstance(value, np.ndarray) and value.shape[:1] == (self.count,):
            return np.array(self._of_list(list(value)), value.dtype)
        if isinstance(value, tuple | list):
            batched = all(getattr(item, "shape", ())[:1] == (self.count,) for item in value)
            if len(value) == self.count and not batched:
                return like(value, self._of_list(value))
            return like(value, [self.of(key, item) for item in value])
        return value

    def _of_list(self, items: Sequence[Any]) -> list[Any]:
        self.reached = True
        return [items[example] for example in self.examples]

    def _of_tensor(self, key: Any, values: Tensor) -> Tensor:
        batch = self.batch
        positions, index = self.kept.get(batch.prefix_of(key), (None, None))
        if key in SQUARE_MASKS and key != batch.mask_key and values.ndim == 2:
            return values if index is None else values[: index.shape[1], : index.shape[1]]
        axis = batch.axis if values.ndim > 1 and not batch.is_mask(key) else 0
        # One row may serve all examples, as position numbers often do.
        if not values.ndim or values.shape[axis] not in (self.count, 1):
            return values
        values = values.movedim(axis, 0)
        if len(values) == self.count:
            self.reached = True
            values = values[self.examples]
        if positions is not None and index is not None:
            values = _at(values, positions, index)
        return values.movedim(0, axis).contiguous()


def _at(values: Tensor, positions: Positions, index: Tensor) -> Tensor:
    """Return the entries at ``index`` along the positions, which a mask has second. Others have none."""
    for axis in (positions.axis, 1):
        if values.shape[axis : axis + 1] == (positions.length,):
            rows = torch.arange(len(values), device=HOST)[:, None]
            taken = values.movedim(axis, 1)[rows.to(values.device), index.to(values.device)]
            return taken.movedim(1, axis)
    return values
