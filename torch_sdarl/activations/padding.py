"""Giving an example the row that it would get alone, whatever its padding and its companions."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import warn
from ..numerics import HOST
from .batches import MAIN, Batch
from .cutting import Positions, can_cut, masked_positions, select
from .reading import MaskMismatch, Reader, Rows

# A row that its companions change by more than this share is refused. Less gets a warning, since quantised
# and reduced-precision kernels round by the batch.
MIXED = 0.05


class Span(NamedTuple):
    """Where each example's real positions start, and where they stop."""

    starts: Tensor
    stops: Tensor


Spans = dict[Positions, Span]
Way = Callable[[Batch, Spans], Rows]


def padded_spans(batch: Batch) -> Spans:
    """Return the spans of those sequences that have padding."""
    spans = {}
    for prefix in batch.prefixes if batch.mask is not None else ():
        real = batch.real_positions(prefix)
        if real is None and prefix == MAIN:
            real = _own_left_padding(batch)
        if real is None:
            continue
        marks = real.to(HOST).byte()
        length = marks.shape[1]
        span = Span(marks.argmax(1), length - marks.flip(1).argmax(1))
        if (span.stops - span.starts < length).any():
            spans[masked_positions(batch, prefix, real)] = span
    return spans


def _own_left_padding(batch: Batch) -> Tensor | None:
    """Return the caller's own mask if it marks left padding. It may only choose a span to pool."""
    values = batch.first_tensor()
    if batch.mask is None or batch.mask.ndim != 2 or values is None:
        return None
    real = batch.mask.to(HOST)
    values = values.movedim(batch.axis, 0)
    starts = real.byte().argmax(1)
    before = torch.arange(real.shape[1], device=HOST) < starts[:, None]
    all_but_the_first = (starts == 1).all()
    if values.shape[:2] != real.shape or all_but_the_first or not torch.equal(~before, real):
        return None
    filling = values.to(HOST)[before]
    return real if (filling == filling[:1]).all() else None


class Unpadding:
    """Reads batches so that each example gives the features that it would alone.

    Padding on the right is cheap and suits most models, so any on the left is moved there. Whether that suits
    this model is checked against one example alone, on the first batch that is padded on each side. If not,
    the examples of equal length run together, without padding.
    """

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._ways: dict[str, Way] = {}

    def rows(self, batch: Batch) -> Rows:
        spans = padded_spans(batch)
        on_the_left = any(span.starts.any() for span in spans.values())
        side = "left" if on_the_left else "right" if spans else "none"
        if side in self._ways:
            return self._ways[side](batch, spans)
        if not spans and (batch.n_rows == 1 or not can_cut(batch)):
            return self.reader.rows(batch)
        way, rows = self._choose(batch, spans) if spans else (self._as_it_is, self._confirmed(batch))
        self._ways[side] = way
        return rows

    def _choose(self, batch: Batch, spans: Spans) -> tuple[Way, Rows]:
        """Return the way to read batches that are padded like this one, and its rows."""
        rows = None
        with suppress(MaskMismatch):  # A layer that has resampled its input cannot use the mask.
            rows = self._shifted(batch, spans)
        lengths = torch.stack([span.stops - span.starts for span in spans.values()])
        example = int(lengths.sum(0).argmin())
        trimmed = _trimmed(batch, spans, [example])
        alone = self._trial(trimmed)
        if alone is None:  # The model takes only one length, so the padding is part of its input.
            return self._as_it_is, self._confirmed(batch)
        if rows is not None and self._difference(rows, example, trimmed, alone) <= self._tolerance:
            return self._shifted, rows
        return self._grouped, self._grouped(batch, spans)

    def _confirmed(self, batch: Batch) -> Rows:
        """Return a batch's rows as it is, and refuse them if its last example has another one alone."""
        rows = self.reader.rows(batch)
        example = (batch.n_rows or 1) - 1
        single = select(batch, [example])
        alone = self._trial(single) if example else None
        difference = 0 if alone is None else self._difference(rows, example, single, alone)
        if difference > self._tolerance:
            message = (
                f"an example's features differ by {difference:.1%} between its batch and a run of its own, "
                "so the model mixes the examples, or takes them along another axis of its input; pass "
                "batches of one (batch_size=1), or forward= to arrange the input"
            )
            if difference > MIXED:
                raise ValueError(message)
            warn(message)
        return rows

    def _trial(self, batch: Batch) -> Rows | None:
        """Return the rows, or None if the model does not take this batch."""
        with suppress(Exception):
            return self.reader.rows(batch)
        return None

    @property
    def _tolerance(self) -> float:
        return max(math.sqrt(torch.finfo(self.reader.precision).eps), 1e-3)

    def _difference(self, rows: Rows, example: int, single: Batch, alone: Rows) -> float:
        """Return how far an example's rows are from those that it gets ``alone``, in the batch ``single``."""
        own = rows.X.index_select(0, (rows.text == example).nonzero()[:, 0])
        difference = self._distance(own, alone.X)
        if difference > self._tolerance:
            # A layer that draws random numbers differs even from itself, and so tells nothing.
            again = self.reader.rows(single)
            if self._distance(again.X, alone.X) > self._tolerance:
                return 0.0
        return difference

    def _distance(self, found: Tensor, wanted: Tensor) -> float:
        """Return the largest relative difference in any layer."""
        if found.shape != wanted.shape:
            return math.inf
        widths = [self.reader.widths[name] for name in self.reader.taps.layers]
        layers = [_numbers(rows).split(widths, 1) for rows in (found, wanted)]
        shares = []
        for one, other in zip(*layers, strict=True):
            size = max(one.norm(), other.norm(), 1e-300)
            shares.append((one - other).norm() / size)
        return float(max(shares))

    def _as_it_is(self, batch: Batch, spans: Spans) -> Rows:
        return self.reader.rows(batch)

    def _shifted(self, batch: Batch, spans: Spans) -> Rows:
        kept = {}
        for positions, span in spans.items():
            if span.starts.any():
                places = torch.arange(positions.length, device=HOST)
                kept[positions] = (places + span.starts[:, None]) % positions.length
        return self.reader.rows(select(batch, range(batch.n_rows or 0), kept) if kept else batch)

    def _grouped(self, batch: Batch, spans: Spans) -> Rows:
        ends = torch.stack([end for span in spans.values() for end in span], 1)
        groups: dict[tuple[int, ...], list[int]] = {}
        for example, own in enumerate(ends.tolist()):
            groups.setdefault(tuple(own), []).append(example)
        parts = []
        for examples in groups.values():
            rows = self.rows(_trimmed(batch, spans, examples))
            parts.append(rows._replace(text=torch.tensor(examples, device=HOST)[rows.text]))
        text, order = torch.cat([part.text for part in parts]).sort(stable=True)
        positions = [part.position for part in parts if part.position is not None]
        X = torch.cat([part.X for part in parts]).index_select(0, order)
        return Rows(X, text, torch.cat(positions)[order] if positions else None)


def _trimmed(batch: Batch, spans: Spans, examples: list[int]) -> Batch:
    """Return some examples that have the same spans, without their padding."""
    kept = {}
    for positions, span in spans.items():
        start, stop = (int(ends[examples[0]]) for ends in span)
        kept[positions] = torch.arange(start, stop, device=HOST)[None]
    return select(batch, examples, kept)


def _numbers(rows: Tensor) -> Tensor:
    """Return the rows dense, with zero for whatever is not finite."""
    return rows.to_dense().double().nan_to_num(0, 0, 0)
