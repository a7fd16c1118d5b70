"""A sparse matrix, never densified."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..numerics import HOST, add_up, has_float64, sized_for, widened
from ..numerics import index as as_index
from . import sweeps
from .base import Design, working_dtype
from .entries import CHUNK, Entries, by_column, in_columns, spans
from .entries import owners as owners_of
from .memory import check_memory

# What a fit keeps for each column, however empty: moments, scaling, the dual variable and their temporaries.
COLUMN_BYTES = 96
# Entries of gathered columns held at a time.
BATCH = 2**21
# Sorting the entries by column costs what it then saves in about this many passes and gathers.
PATIENCE = 6


class SparseDesign(Design):
    """A CSR, CSC or COO matrix.

    Products and gathers both want the entries by column. Storing them that way is dear, so a prediction or
    a short fit reads them as given where it can. ``arrange`` may offer a quicker way to that order than ours.
    """

    is_sparse = True

    def __init__(
        self, entries: Entries, engine: torch.device, arrange: Callable[[], Entries] | None = None
    ) -> None:
        self.n_rows, self.n_columns = entries.shape
        # Sums of a column's entries need float64.
        self.engine = self.device = engine if has_float64(engine) else HOST
        self.dtype = working_dtype(entries.values.dtype)
        purpose = f"sparse X with {self.n_rows:,} rows and {self.n_columns:,} columns"
        check_memory(self.n_columns * COLUMN_BYTES + self.n_rows * 8, self.engine, purpose)
        entries.check()
        self._given = entries
        self._arrange = arrange
        self._patience = PATIENCE
        # The columns that were gathered from the entries as given; the rows, columns and values found there.
        self._read = as_index([])
        nowhere = as_index([], entries.values.device)
        self._found = [nowhere, nowhere, entries.values[:0]]

    def expect_many_passes(self) -> None:
        self._patience = 0

    def ignore_flaws(self) -> None:
        stored = self._stored
        self._stored = replace(stored, values=stored.values.nan_to_num(0, 0, 0))

    @cached_property
    def _sweepable(self) -> bool:
        return self.engine == HOST and sweeps.can_sweep(self._given)

    def _may_sweep(self) -> bool:
        if not (self._patience and self._sweepable):
            return False
        self._patience -= 1
        return True

    @cached_property
    def _stored(self) -> Entries:
        given = self._given
        self._patience = 0
        size = len(given.values) * (4 + self.dtype.itemsize)
        if given.layout != "csc":
            check_memory(size, given.values.device, "sorting the entries of sparse X by column")
        if given.values.device != self.engine:
            check_memory(size, self.engine, "sparse X")
        found = self._arrange() if self._arrange else by_column(given, self.dtype)
        rows = found.rows.to(self.engine)
        starts = found.columns.to(self.engine)
        return Entries("csc", found.shape, rows, starts, found.values.to(self.engine, self.dtype))

    def _product(self, vectors: Tensor, rough: bool) -> Tensor:
        rounded = vectors.to(self.engine, self.dtype)
        if len(vectors) == 1 and self._may_sweep():
            total = sweeps.product(self._given, rounded[0])[None]
        else:
            matrix = self._stored
            total = _column_sums(_table(rounded), matrix.rows, matrix.columns, matrix.values).T
        total = total.to(self.device, torch.float64, memory_format=torch.contiguous_format)
        if self._centre is not None:
            # A column far from zero is all but full, so there are few, and gathering costs what they store.
            far = self._centre.nonzero()[:, 0]
            step = max(1, BATCH // max(1, self.n_rows))
            for index in far.split(step):
                total[:, index] = vectors @ self.columns(index).double().T
        return total

    def exact_product(self, vectors: Tensor) -> Tensor:
        if self.dtype == torch.float64:
            return self._product(vectors, rough=False)
        sums, _ = self.power_sums(vectors)
        return sums

    def power_sums(
        self, weights: Tensor | None, shift: Tensor | None = None, scale: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        if shift is not None:
            raise ValueError("a shift would fill in the zeros of a sparse matrix")
        if weights is None and scale is None and self._may_sweep():
            sums, squares = sweeps.power_sums(self._given)[:, None]
            return sums, squares
        matrix = self._stored
        table = None if weights is None else _table(weights.to(self.engine))
        scale = None if scale is None else scale.to(self.engine)
        shape = 2, 1 if weights is None else len(weights), self.n_columns
        sums, squares = torch.zeros(shape, dtype=torch.float64, device=self.engine)
        for columns, span in spans(matrix.columns, 2 * CHUNK):
            starts = matrix.columns[columns.start : columns.stop + 1] - span.start
            rows = matrix.rows[span]
            values = matrix.values[span].double()
            if scale is not None:
                values = values * scale[columns].repeat_interleave(starts.diff(), output_size=len(values))
            for out, terms in ((sums, values), (squares, values.square())):
                if table is not None:
                    out[:, columns] = _column_sums(table, rows, starts, terms).T
                elif len(terms):
                    out[0, columns] = torch.segment_reduce(terms, "sum", offsets=starts, unsafe=True)
        return sums.to(self.device), squares.to(self.device)

    def products_and_squares(self, vectors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self._stored
        table = _table(weights.to(self.engine, self.dtype))
        squares = _column_sums(table, matrix.rows, matrix.columns, matrix.values.square())
        return self._product(vectors.double(), rough=False), widened(squares.T, self.device)

    def nonzero_sums(self, weights: Tensor) -> Tensor:
        matrix = self._stored
        table = _table(weights.to(self.engine, self.dtype))
        filled = (matrix.values != 0).to(self.dtype)
        sums = _column_sums(table, matrix.rows, matrix.columns, filled)
        return widened(sums.T, self.device)

    def product(self, coef: Tensor) -> Tensor:
        matrix = self._stored
        coef = coef.to(self.engine)
        step = sized_for(self.engine, CHUNK)
        total = coef.new_zeros(len(coef), self.n_rows)
        for start in range(0, len(matrix.values), step):
            stop = min(start + step, len(matrix.values))
            terms = coef.index_select(1, owners_of(matrix.columns, start, stop)).mul_(
                matrix.values[start:stop]
            )
            total += add_up(terms, matrix.rows[start:stop].long(), self.n_rows)
        return total.to(self.device)

    def columns(self, index: Tensor) -> Tensor:
        distinct, inverse = index.unique(return_inverse=True)
        owners, rows, values = self.nonzeros(distinct)
        out = values.new_zeros(len(distinct), self.n_rows)
        out.index_put_((owners, rows), values, accumulate=True)
        return out if torch.equal(distinct, index) else out[inverse.to(self.device)]

    def nonzeros(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if "_stored" not in vars(self):
            unread = index[~torch.isin(index, self._read)]
            if self._patience or not len(unread):
                return self._as_given(index, unread)
        matrix = self._stored
        owners, places = in_columns(matrix, index.to(self.engine))
        rows = matrix.rows[places].long()
        values = matrix.values[places]
        return owners.to(self.device), rows.to(self.device), values.to(self.device)

    def _as_given(self, index: Tensor, unread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Gather by reading every entry, and keep what is found."""
        device = self._given.values.device
        if len(unread):
            new = sweeps.find(self._given, unread.to(device))
            self._found = [torch.cat(pair) for pair in zip(self._found, new, strict=True)]
            self._read = torch.cat([self._read, unread])
            self._patience -= 1
        rows, columns, values = self._found
        positions = columns.new_full((self.n_columns,), -1)
        positions[index.to(device)] = torch.arange(len(index), device=device)
        owners = positions.index_select(0, columns)
        kept = (owners >= 0).nonzero()[:, 0]
        owners = owners.index_select(0, kept).to(self.device)
        rows = rows.index_select(0, kept).to(self.device)
        values = values.index_select(0, kept).to(self.device)
        return owners, rows, values.to(self.dtype)


def _table(vectors: Tensor) -> Tensor:
    # contiguous() would leave a single vector with strides that send the kernel down its slow path.
    return vectors.T.clone(memory_format=torch.contiguous_format)


def _column_sums(table: Tensor, rows: Tensor, starts: Tensor, values: Tensor) -> Tensor:
    """Return ``X.T @ table`` for a CSC matrix.

    Unlike torch's sparse tensors, these kernels take the arrays as they are, raise no warning, and add in a
    fixed order. On the CPU a column is a bag of rows with weights. On CUDA that kernel gives a whole column
    to one thread, whereas a vector's segments each get a block of threads.
    """
    if not len(values):
        return table.new_zeros(len(starts) - 1, table.shape[1])
    if table.is_cpu:
        return embedding_bag(
            rows, table, starts, mode="sum", per_sample_weights=values, include_last_offset=True
        )
    terms = (vector.index_select(0, rows).mul_(values) for vector in table.T.contiguous())
    return torch.stack(
        [torch.segment_reduce(each, "sum", offsets=starts, unsafe=True, initial=0) for each in terms], 1
    )
