"""The stored entries of a sparse matrix, and sorting them by column in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from ..numerics import runs, sized_for

# Entries handled at a time. Their temporaries take about 50 bytes each.
CHUNK = 2**18


@dataclass(frozen=True, eq=False)
class Entries:
    """The arrays of a CSR, CSC or COO matrix, which may be the caller's and are only read.

    For "csr" ``rows`` holds where each row starts, and for "csc" ``columns`` holds where each column
    starts; otherwise there is an index for each value. Entries may be unsorted, and repeated ones add up.
    """

    layout: str
    shape: tuple[int, int]
    rows: Tensor
    columns: Tensor
    values: Tensor

    def check(self) -> None:
        """Refuse indices that point outside the matrix, which no kernel would survive."""
        count = len(self.values)
        height, width = self.shape
        for name, array, size in (("row", self.rows, height), ("column", self.columns, width)):
            if self.layout == f"cs{name[0]}":
                ends = len(array) == size + 1 and array[0] == 0 and array[-1] == count
                sound = bool(ends and (array.diff() >= 0).all())
            else:
                low, high = map(int, array.aminmax()) if len(array) else (0, -1)
                sound = len(array) == count and low >= 0 and high < size
            if not sound:
                raise ValueError(f"sparse X is damaged: its {name} indices do not fit its shape {self.shape}")

    def chunks(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield the rows, columns and values of a CSR or COO matrix, a bounded number at a time."""
        step = sized_for(self.values.device, CHUNK)
        for start in range(0, len(self.values), step):
            stop = min(start + step, len(self.values))
            rows = owners(self.rows, start, stop) if self.layout == "csr" else self.rows[start:stop]
            yield rows, self.columns[start:stop], self.values[start:stop]


def owners(starts: Tensor, start: int, stop: int) -> Tensor:
    """Return the row of each entry in a range, given where each one starts."""
    first = int(torch.searchsorted(starts, start, right=True))
    last = int(torch.searchsorted(starts, stop - 1, right=True))
    counts = starts[first - 1 : last + 1].clamp(start, stop).diff()
    return torch.repeat_interleave(counts, output_size=stop - start).add_(first - 1)


def in_columns(matrix: Entries, index: Tensor) -> tuple[Tensor, Tensor]:
    """For each entry in some columns of a CSC matrix, return its column's position and its own place."""
    first = matrix.columns[index].long()
    return runs(first, matrix.columns[index + 1] - first)


def spans(starts: Tensor, size: int) -> Iterator[tuple[slice, slice]]:
    """Yield runs of whole columns with about ``size`` entries each, and the range of those entries."""
    size = sized_for(starts.device, size)
    end = max(size, int(starts[-1]))
    marks = torch.arange(size, end, size, dtype=starts.dtype, device=starts.device)
    cuts = sorted({0, *torch.searchsorted(starts, marks).tolist(), len(starts) - 1})
    at = starts[cuts].tolist()
    for columns, entries in zip(pairwise(cuts), pairwise(at), strict=True):
        yield slice(*columns), slice(*entries)


def by_column(entries: Entries, dtype: torch.dtype) -> Entries:
    """Return a CSC matrix of ``dtype`` without repeated entries, sharing what arrays it can."""
    if entries.layout != "csc":
        return _merged(_transposed(entries, dtype))
    starts = entries.columns.to(entries.rows.dtype)
    shared = Entries("csc", entries.shape, entries.rows.contiguous(), starts.contiguous(), entries.values)
    if all(_increasing(_keys(shared, *span)) for span in spans(starts, CHUNK)):
        return replace(shared, values=shared.values.to(dtype).contiguous())
    values = entries.values.to(dtype, copy=True)
    return _merged(Entries("csc", entries.shape, entries.rows.clone(), starts.clone(), values))


def _transposed(entries: Entries, dtype: torch.dtype) -> Entries:
    """A counting sort, a chunk at a time; torch's own conversion takes several times the matrix's memory."""
    count = len(entries.values)
    width = entries.shape[1]
    device = entries.values.device
    narrow = torch.int32 if max(count, *entries.shape) < 2**31 - 1 else torch.int64
    starts = torch.zeros(width + 1, dtype=narrow, device=device)
    for columns in entries.columns.split(sized_for(device, CHUNK)):
        starts[1:].index_add_(0, columns, starts.new_ones(len(columns)))
    free = starts.cumsum_(0)[:-1].clone()
    unfilled = starts.new_empty(count, dtype=dtype)
    out = Entries("csc", entries.shape, starts.new_empty(count), starts, unfilled)
    for rows, columns, values in entries.chunks():
        columns, order = columns.to(narrow).sort(stable=True)
        # Each entry goes to its column's first free place, plus its rank among this chunk's in that column.
        position = torch.arange(len(order), dtype=narrow, device=device)
        first = position.clone()
        first[1:].masked_fill_(columns[1:] == columns[:-1], 0)
        ranks = position.sub_(first.cummax(0).values)
        places = free.index_select(0, columns).add_(ranks).long()
        out.rows.scatter_(0, places, rows.to(narrow).index_select(0, order))
        out.values.scatter_(0, places, values.to(dtype).index_select(0, order))
        free.index_add_(0, columns, torch.ones_like(columns))
    return out


def _keys(matrix: Entries, columns: slice, span: slice) -> Tensor:
    """Return each entry's place in a run of columns laid end to end."""
    counts = matrix.columns[columns.start : columns.stop + 1].diff().long()
    local = torch.repeat_interleave(counts, output_size=span.stop - span.start)
    return local.mul_(matrix.shape[0]).add_(matrix.rows[span])


def _increasing(keys: Tensor) -> bool:
    return bool((keys[1:] > keys[:-1]).all())


def _merged(matrix: Entries) -> Entries:
    """Add up the repeated entries of a CSC matrix of our own, in place."""
    height = matrix.shape[0]
    counts = matrix.columns.diff()
    end = 0
    for columns, span in spans(matrix.columns, CHUNK):
        keys = _keys(matrix, columns, span)
        values = matrix.values[span]
        if end < span.start or not _increasing(keys):
            keys, order = keys.sort(stable=True)
            keys, repeats = keys.unique_consecutive(return_counts=True)
            if len(keys):
                values = torch.segment_reduce(values.index_select(0, order), "sum", lengths=repeats)
            counts[columns] = torch.bincount(keys // height, minlength=columns.stop - columns.start)
            matrix.rows[end : end + len(keys)] = keys % height
            matrix.values[end : end + len(keys)] = values
        end += len(keys)
    matrix.columns[1:] = counts.cumsum(0)
    return Entries("csc", matrix.shape, matrix.rows[:end], matrix.columns, matrix.values[:end])
