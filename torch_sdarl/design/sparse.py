"""A sparse matrix, never densified."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .base import Design, working_dtype
from .entries import CHUNK, Entries, by_column, spans
from .memory import check_memory

# What a fit keeps for each column, however empty: moments, scaling, the dual variable and their temporaries.
COLUMN_BYTES = 96
# Entries of gathered columns held at a time.
BATCH = 2**21


class SparseDesign(Design):
    """A CSR, CSC or COO matrix.

    Products and gathers both want the entries by column, so the first product stores them that way, unless
    they already are. ``arrange`` may offer a quicker way to that order than ours.
    """

    cheap_columns = True

    def __init__(
        self, entries: Entries, device: torch.device, arrange: Callable[[], Entries] | None = None
    ) -> None:
        self.n_rows, self.n_columns = entries.shape
        self.device, self.dtype = device, working_dtype(entries.values.dtype)
        purpose = f"sparse X with {self.n_rows:,} rows and {self.n_columns:,} columns"
        check_memory(self.n_columns * COLUMN_BYTES + self.n_rows * 8, device, purpose)
        entries.check()
        self._given, self._arrange = entries, arrange

    @cached_property
    def _stored(self) -> Entries:
        given = self._given
        size = len(given.values) * (4 + self.dtype.itemsize)
        if given.layout != "csc":
            check_memory(size, given.values.device, "sorting the entries of sparse X by column")
        if given.values.device != self.device:
            check_memory(size, self.device, "sparse X")
        found = self._arrange() if self._arrange else by_column(given, self.dtype)
        rows, starts = found.rows.to(self.device), found.columns.to(self.device)
        return Entries("csc", found.shape, rows, starts, found.values.to(self.device, self.dtype))

    def _product(self, vectors: Tensor) -> Tensor:
        matrix = self._stored
        total = _column_sums(_table(vectors.to(self.dtype)), matrix.rows, matrix.columns, matrix.values).T
        total = total.to(torch.float64, memory_format=torch.contiguous_format)
        if self._centre is not None:
            # A column far from zero is all but full, so there are few, and gathering costs what they store.
            for index in self._centre.nonzero()[:, 0].split(max(1, BATCH // max(1, self.n_rows))):
                total[:, index] = vectors @ self.columns(index).double().T
        return total

    def power_sums(
        self, weights: Tensor | None, shift: Tensor | None = None, scale: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        if shift is not None:
            raise ValueError("a shift would fill in the zeros of a sparse matrix")
        matrix, table = self._stored, None if weights is None else _table(weights)
        shape = 2, 1 if weights is None else len(weights), self.n_columns
        sums, squares = torch.zeros(shape, dtype=torch.float64, device=self.device)
        for columns, span in spans(matrix.columns, 2 * CHUNK):
            starts = matrix.columns[columns.start : columns.stop + 1] - span.start
            rows, values = matrix.rows[span], matrix.values[span].double()
            if scale is not None:
                values = values * scale[columns].repeat_interleave(starts.diff(), output_size=len(values))
            for out, terms in ((sums, values), (squares, values.square())):
                if table is not None:
                    out[:, columns] = _column_sums(table, rows, starts, terms).T
                elif len(terms):
                    out[0, columns] = torch.segment_reduce(terms, "sum", offsets=starts, unsafe=True)
        return sums, squares

    def columns(self, index: Tensor) -> Tensor:
        if "_stored" not in vars(self):
            return self._scan(index)
        matrix, index = self._stored, index.to(self.device)
        first = matrix.columns[index].long()
        counts = matrix.columns[index + 1] - first
        owner = torch.repeat_interleave(counts)
        places = (first - counts.cumsum(0) + counts)[owner] + torch.arange(len(owner), device=self.device)
        out = matrix.values.new_zeros(len(index), self.n_rows)
        return out.index_put_((owner, matrix.rows[places].long()), matrix.values[places])

    def _scan(self, index: Tensor) -> Tensor:
        """Gather by reading every entry, which for a single prediction is quicker than sorting them."""
        device = self._given.values.device
        distinct, inverse = index.to(device).unique(return_inverse=True)
        wanted = torch.zeros(self.n_columns, dtype=torch.bool, device=device).index_fill_(0, distinct, True)
        out = torch.zeros(len(distinct), self.n_rows, dtype=self.dtype, device=device)
        for rows, columns, values in self._given.chunks():
            hits = wanted.index_select(0, columns).nonzero()[:, 0]
            slots = torch.searchsorted(distinct, columns[hits].long())
            out.index_put_((slots, rows[hits].long()), values.to(self.dtype)[hits], accumulate=True)
        return (out if torch.equal(distinct.cpu(), index.cpu()) else out[inverse]).to(self.device)


def _table(vectors: Tensor) -> Tensor:
    # contiguous() would leave a single vector with strides that send the kernel down its slow path.
    return vectors.T.clone(memory_format=torch.contiguous_format)


def _column_sums(table: Tensor, rows: Tensor, starts: Tensor, values: Tensor) -> Tensor:
    """Return ``X.T @ table`` for a CSC matrix.

    A column is a bag of rows with weights. Unlike torch's sparse tensors, that kernel takes the arrays as
    they are, raises no warning, and adds in a fixed order on every device.
    """
    if not len(values):
        return table.new_zeros(len(starts) - 1, table.shape[1])
    return embedding_bag(rows, table, starts, mode="sum", per_sample_weights=values, include_last_offset=True)
