"""The few things that a table does to its matrix, dense or sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch


@dataclass(frozen=True, eq=False)
class Sparse:
    """Entries by row and column, in any order. Repeated places add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]

    def take(self, wanted: np.ndarray) -> "Sparse":
        """Return the sorted, distinct columns ``wanted``; one past the last entry is all zero."""
        kept = np.isin(self.columns, wanted)
        columns = np.searchsorted(wanted, self.columns[kept])
        shape = self.shape[0], len(wanted)
        return Sparse(self.rows[kept], columns, self.values[kept], shape)

    def dense(self) -> np.ndarray:
        places = self.rows * self.shape[1] + self.columns
        sums = np.bincount(places, self.values, self.shape[0] * self.shape[1])
        return sums.astype(np.float64, copy=False).reshape(self.shape)


def take_columns(matrix: Any, wanted: np.ndarray) -> Any:
    """Return the sorted, distinct columns ``wanted``, stored as the matrix is."""
    if isinstance(matrix, Sparse):
        return matrix.take(wanted)
    if len(wanted) and wanted[-1] - wanted[0] == len(wanted) - 1:
        return matrix[:, wanted[0] : wanted[-1] + 1]
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix).take(wanted, axis=1)
    return matrix[:, wanted.tolist()]


def take_rows(matrix: Any, rows: np.ndarray) -> np.ndarray:
    """Return some rows as a dense array. Integers stay such, since floats could round them."""
    dense = np.asarray(matrix) if is_int64(matrix) else as_float64(matrix)
    return dense[rows]


def is_int64(matrix: Any) -> bool:
    return str(getattr(matrix, "dtype", "")).endswith("int64")


def as_float64(matrix: Any) -> np.ndarray:
    if isinstance(matrix, Sparse):
        return matrix.dense()
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix, np.float64)
    return matrix.double().numpy()


def for_fitting(matrix: Any) -> Any:
    """Return the matrix as ``fit`` takes it. A sparse one turns dense only where that is no larger."""
    if not isinstance(matrix, Sparse):
        return matrix
    if 3 * len(matrix.values) >= matrix.shape[0] * matrix.shape[1]:
        return matrix.dense()
    places = torch.from_numpy(np.stack([matrix.rows, matrix.columns]))
    values = torch.from_numpy(matrix.values)
    return torch.sparse_coo_tensor(places, values, matrix.shape, device="cpu", check_invariants=False)
