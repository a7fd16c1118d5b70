"""Seeing the user's array as a tensor without copying it."""

from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

# An array stays in numpy only where torch cannot address it.
Matrix = Tensor | np.ndarray
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def native_dtype(dtype: np.dtype) -> np.dtype:
    """Return the nearest type that torch has: in this machine's byte order, and of at most 64 bits."""
    return np.dtype(f"{dtype.kind}{min(dtype.itemsize, 8)}")


def stored_dtype(matrix: Matrix) -> torch.dtype:
    """Return the torch type of the entries."""
    return matrix.dtype if isinstance(matrix, Tensor) else as_tensor(matrix[:0]).dtype


def borrow(array: np.ndarray) -> Matrix:
    """Return a tensor on the array's own memory if there can be one, and otherwise the array."""
    whole_steps = all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    if not (whole_steps and array.flags.aligned and array.dtype == native_dtype(array.dtype)):
        return array
    # torch has no read-only tensors, and warns of that. We never write, so the flag is left behind.
    interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
    return torch.from_numpy(np.asarray(SimpleNamespace(__array_interface__=interface, owner=array)))


def as_tensor(matrix: Matrix) -> Tensor:
    """Return ``matrix`` as a tensor, copied only if it must be."""
    matrix = matrix if isinstance(matrix, Tensor) else borrow(matrix)
    if isinstance(matrix, Tensor):
        return matrix
    return torch.from_numpy(np.array(matrix, dtype=native_dtype(matrix.dtype)))


def by_columns(matrix: Matrix) -> bool:
    """Tell whether a column's entries lie closer together in memory than a row's."""
    down, across = matrix.stride() if isinstance(matrix, Tensor) else matrix.strides
    return abs(down) < abs(across) and matrix.shape[0] > 1


def take_columns(matrix: Matrix, index: Tensor) -> Tensor:
    """Return the columns ``index`` (on the CPU) as rows, reading memory in the order in which it lies."""
    if not isinstance(matrix, Tensor):
        return as_tensor(matrix[:, index.numpy()]).T
    # Indexing lacks kernels for the rarer types, such as uint16, but it only moves bits.
    bits = matrix.view(_INTEGERS[matrix.dtype.itemsize])
    index = index.to(matrix.device)
    if by_columns(matrix) and bits.T.is_contiguous():
        return bits.T.index_select(0, index).view(matrix.dtype)
    if by_columns(matrix):
        return bits.T[index].view(matrix.dtype)
    return bits.gather(1, index.expand(len(bits), -1)).view(matrix.dtype).T
