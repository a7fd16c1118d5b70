"""Left padding, which shifts a text's positions and so changes its features in most models."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import HOST
from .batches import Batch, map_tensors


class Rows(NamedTuple):
    """Rows of X on the host, the example in the batch that each belongs to, and a token's position in it."""

    X: Tensor
    text: Tensor
    position: Tensor | None


class Unpadding:
    """Reads a batch so that each example gives the features that it would alone.

    Moving the padding to the right is cheap, and suits most models. Whether it suits this one is checked
    once, against an example alone. If not, the examples with equal padding run together, without it.
    """

    def __init__(self, read: Callable[[Batch], Rows], precision: torch.dtype, positions_first: bool) -> None:
        self.read, self.positions_first = read, positions_first
        self.tolerance = max(math.sqrt(torch.finfo(precision).eps), 1e-3)
        self._way: Callable[[Batch, Tensor], Rows] = self._first

    def __call__(self, batch: Batch) -> Rows:
        starts = batch.left_padding()
        return self.read(batch) if starts is None else self._way(batch, starts)

    def _first(self, batch: Batch, starts: Tensor) -> Rows:
        example = starts.argmax()
        try:
            alone = self._trimmed(batch, example[None], int(starts.max())).X
        except (RuntimeError, ValueError, AssertionError):
            # The model takes only one length, so the padding is part of its input.
            self._way = lambda batch, _: self.read(batch)
            return self.read(batch)
        rows = self._shifted(batch, starts)
        own = rows.X.index_select(0, (rows.text == example).nonzero()[:, 0])
        if (
            own.shape == alone.shape
            and (own.float() - alone.float()).norm() <= self.tolerance * alone.float().norm()
        ):
            self._way = self._shifted
            return rows
        self._way = self._grouped
        return self._grouped(batch, starts)

    def _shifted(self, batch: Batch, starts: Tensor) -> Rows:
        examples, positions = (torch.arange(size, device=HOST) for size in batch.shape)
        return self._select(batch, examples, (positions + starts[:, None]) % len(positions))

    def _trimmed(self, batch: Batch, examples: Tensor, start: int) -> Rows:
        return self._select(batch, examples, torch.arange(start, batch.shape[1], device=HOST)[None])

    def _grouped(self, batch: Batch, starts: Tensor) -> Rows:
        parts = [self._trimmed(batch, (starts == s).nonzero()[:, 0], s) for s in starts.unique().tolist()]
        text, order = torch.cat([part.text for part in parts]).sort(stable=True)
        positions = [part.position for part in parts if part.position is not None]
        X = torch.cat([part.X for part in parts]).index_select(0, order)
        return Rows(X, text, torch.cat(positions)[order] if positions else None)

    def _select(self, batch: Batch, examples: Tensor, positions: Tensor) -> Rows:
        """Read some examples, with the given (examples or 1, positions) of everything that has positions."""
        count, length = batch.shape

        def select(values: Tensor) -> Tensor:
            rows, columns = examples.to(values.device), positions.to(values.device)
            flipped = values.shape[:2] == (length, count) and (
                count != length or (self.positions_first and values.ndim > 2)
            )
            if flipped:
                return values[columns.T, rows]
            if values.shape[:2] == (count, length):
                return values[rows[:, None], columns]
            return values[rows] if values.shape[:1] == (count,) else values

        raw, inputs, mask = map_tensors([batch.raw, batch.inputs, batch.mask], select)
        rows = self.read(replace(batch, raw=raw, inputs=inputs, mask=mask, labels=None))
        return rows._replace(text=examples[rows.text])
