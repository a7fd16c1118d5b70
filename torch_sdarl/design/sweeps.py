"""Passes over a sparse matrix in the order of its rows, for fits too short to repay sorting it by column."""

import numpy as np
import torch
from torch import Tensor

from ..numerics import sized_for
from .entries import CHUNK, Entries, in_columns, spans

# Halves of a chunk add into separate totals, which two threads can fill. A fixed number keeps results exact.
LANES = 2


def can_sweep(matrix: Entries) -> bool:
    """Tell whether this is a CSR matrix on the CPU whose rows are sorted, and so free of repeats."""
    if matrix.layout != "csr" or not matrix.values.is_cpu:
        return False
    columns = matrix.columns.numpy()
    starts = matrix.rows.unique_consecutive().numpy()[1:-1]
    pieces = (columns[first : first + CHUNK + 1] for first in range(0, len(columns), CHUNK))
    falls = sum(np.count_nonzero(piece[1:] <= piece[:-1]) for piece in pieces)
    between_rows = np.count_nonzero(columns[starts] <= columns[starts - 1])
    return bool(falls == between_rows)


def product(matrix: Entries, vector: Tensor) -> Tensor:
    """Return ``vector @ matrix`` in the vector's dtype."""
    totals = vector.new_zeros(LANES, matrix.shape[1])
    counts = matrix.rows.diff().numpy()
    for rows, span in spans(matrix.rows, CHUNK):
        terms = torch.from_numpy(vector.numpy()[rows].repeat(counts[rows]))
        terms *= matrix.values[span].to(vector.dtype)
        columns = matrix.columns[span].long()
        even = len(terms) // LANES * LANES
        by_lane = LANES, even // LANES
        totals.scatter_add_(1, columns[:even].reshape(by_lane), terms[:even].reshape(by_lane))
        totals[0].scatter_add_(0, columns[even:], terms[even:])
    return totals.sum(0)


def power_sums(matrix: Entries) -> Tensor:
    """Return the sums of each column and of its squares, (2, p) float64."""
    totals = matrix.values.new_zeros(2, matrix.shape[1], dtype=torch.float64)
    buffer = totals.new_empty(2, min(CHUNK, len(matrix.values)))
    chunks = zip(matrix.columns.split(CHUNK), matrix.values.split(CHUNK), strict=True)
    for columns, values in chunks:
        terms = buffer[:, : len(values)]
        torch.square(terms[0].copy_(values), out=terms[1])
        totals.scatter_add_(1, columns.long().expand(2, -1), terms)
    return totals


def find(matrix: Entries, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows, columns and values of the entries in the distinct columns ``index``, in any layout."""
    if matrix.layout == "csc":
        owners, places = in_columns(matrix, index)
        columns = index[owners]
    else:
        places = _places(matrix, index)
        columns = matrix.columns[places].long()
    if matrix.layout == "csr":
        rows = torch.searchsorted(matrix.rows.long(), places, right=True).sub_(1)
    else:
        rows = matrix.rows[places].long()
    return rows, columns, matrix.values[places]


def _places(matrix: Entries, index: Tensor) -> Tensor:
    wanted = index.new_zeros(matrix.shape[1], dtype=torch.bool).index_fill_(0, index, True)
    found = []
    step = sized_for(index.device, CHUNK)
    for number, columns in enumerate(matrix.columns.split(step)):
        hits = wanted.index_select(0, columns)
        found.append(_where(hits) + number * step)
    return torch.cat(found)


def _where(hits: Tensor) -> Tensor:
    if hits.is_cpu:  # numpy skips runs of False many times faster.
        return torch.from_numpy(np.flatnonzero(hits.numpy()))
    return hits.nonzero()[:, 0]
