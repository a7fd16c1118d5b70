"""From whatever the user passed as X to a design matrix."""

import os
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics import HOST, widened
from .arrays import Matrix, as_tensor, borrow
from .base import Design
from .dense import DenseDesign
from .entries import Entries
from .mapped import MappedDesign, check_length, file_map, open_matrix
from .memory import check_memory
from .ranks import Ranks
from .sharded import ShardedDesign
from .sparse import SparseDesign


class Collected:
    """A matrix ``X`` that brings its columns' names, and perhaps each row's label and text."""

    X: Any
    feature_names: list[str]
    y: np.ndarray | None
    text: np.ndarray | None
    label_names: list[str] | None = None


def as_design(
    X: Any,
    device: torch.device | str | None = None,
    ranks: Ranks | None = None,
) -> Design:
    """Wrap the user's X without copying it. With several ranks this is a collective call."""
    if isinstance(X, Design):
        return X
    ranks = ranks or Ranks()
    with ranks.together():
        design = _local_design(X, None if device is None else as_device(device))
        if not design.n_columns or not (design.n_rows or ranks.size > 1):
            shape = design.n_rows, design.n_columns
            raise ValueError(f"X is empty, with shape {shape}; it needs at least one row and one column")
    return design if ranks.size == 1 else ShardedDesign(design, ranks)


def as_device(name: torch.device | str | int) -> torch.device:
    """Return the device, with its index, or say why it cannot be used."""
    try:
        device = torch.device("cuda", name) if isinstance(name, int) else torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"device must be a torch device, such as 'cpu' or 'cuda:0', but is {name!r}"
        ) from error
    if device.type == "cpu":
        return HOST
    if device.type == "meta":
        raise ValueError(
            "cannot compute on device 'meta', which holds no values; use 'cpu' or an accelerator"
        )
    try:
        return torch.empty(1, device=device).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).strip().partition("\n")[0][:160]
        raise ValueError(f"device '{device}' is not available ({cause}); use device='cpu'") from error


def _local_design(X: Any, device: torch.device | None) -> Design:
    if isinstance(X, Collected):
        X = X.X
    if is_pandas(X):
        X = frame_values(X)
    if _is_scipy(X):
        return _from_scipy(X, device or HOST)
    if isinstance(X, Tensor) and X.layout != torch.strided:
        return SparseDesign(_torch_entries(X), device or as_device(X.device))
    sharded = isinstance(X, list | tuple) and len(X) > 0 and _is_shard(X[0])
    parts, found = zip(*map(_dense_part, X if sharded else [X]), strict=True)
    for number, part in enumerate(parts):
        if part.shape[1] != parts[0].shape[1]:
            raise ValueError(
                f"the shards of X must have the same number of columns, but shard 0 has "
                f"{parts[0].shape[1]} and shard {number} has {part.shape[1]}"
            )
    device = device or (as_device(parts[0].device) if isinstance(parts[0], Tensor) else HOST)
    maps = [each for each in found if each is not None]
    return MappedDesign(parts, device, maps) if maps else DenseDesign(parts, device)


def _is_shard(item: Any) -> bool:
    return isinstance(item, str | os.PathLike) or getattr(item, "ndim", 0) == 2


def is_pandas(X: Any) -> bool:
    return "pandas" in sys.modules and isinstance(X, sys.modules["pandas"].DataFrame)


def _is_scipy(X: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def _dense_part(X: Any) -> tuple[Matrix, np.memmap | None]:
    """Return a checked matrix, and the map of the file that it lies in, if any."""
    if isinstance(X, str | os.PathLike):
        X, mapped = open_matrix(X)
    else:
        X = frame_values(X) if is_pandas(X) else X
        if _is_scipy(X) or (isinstance(X, Tensor) and X.layout != torch.strided):
            raise ValueError("the shards of X must be dense; stack sparse ones, as scipy.sparse.vstack does")
        if (mapped := file_map(X)) is not None:
            check_length(mapped)
    matrix = X.detach() if isinstance(X, Tensor) else _as_array(X)
    _check_matrix(matrix)
    return (matrix.resolve_neg() if isinstance(matrix, Tensor) else borrow(matrix)), mapped


def _check_matrix(X: Any) -> None:
    if isinstance(X, Tensor) and (X.is_meta or X.is_nested):
        raise ValueError(f"X must be a matrix of values, but is a {'meta' if X.is_meta else 'nested'} tensor")
    if X.ndim != 2:
        hint = "; for a single feature use X.reshape(-1, 1), and for a single row X.reshape(1, -1)"
        raise ValueError(
            f"X must be 2-dimensional (rows, columns), but has shape {tuple(X.shape)}{hint * (X.ndim == 1)}"
        )
    if (X.is_complex() or X.is_quantized) if isinstance(X, Tensor) else X.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers, but has dtype {X.dtype}; convert or encode it first")


def _as_array(X: Any) -> np.ndarray:
    if np.ma.is_masked(X):
        raise ValueError("X is a masked array with missing values; fill them in, or remove their rows")
    if isinstance(X, list | tuple):
        X = [widened(row, HOST).numpy() if isinstance(row, Tensor) else row for row in X]
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"X is ragged: its rows must all have the same length ({error})") from error
    if array.dtype != object:
        return array
    if not array.ndim:
        raise ValueError(
            f"X must be a matrix, a file's path or a list of shards, but is a {type(X).__name__}"
        )
    try:
        return array.astype(np.float64)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"X must hold real numbers, but holds other objects ({error})") from error


def frame_values(frame: Any) -> Any:
    """Return a data frame's values: a view if it is one block, and a scipy matrix if it is all sparse."""
    kinds = set(frame.dtypes)
    if any(kind.kind not in "biuf" for kind in kinds):
        raise ValueError("a shard of X has columns that are not numbers; then all shards must be data frames")
    if kinds and all(getattr(kind, "fill_value", None) == 0 for kind in kinds):
        return frame.sparse.to_coo()
    if len(kinds) <= 1 and all(isinstance(kind, np.dtype) for kind in kinds):
        return frame.to_numpy()
    # Extension types name the numpy type behind them in one of two ways.
    dense_kinds = [getattr(kind, "subtype", kind) for kind in kinds]
    numpy_kinds = [getattr(kind, "numpy_dtype", kind) for kind in dense_kinds]
    dtype = np.result_type(np.float32, *numpy_kinds)
    check_memory(frame.size * dtype.itemsize, HOST, "joining the columns of X, whose types differ,")
    return frame.to_numpy(dtype, na_value=np.nan)


def _torch_entries(X: Tensor) -> Entries:
    _check_matrix(X)
    X, shape = X.detach(), (X.shape[0], X.shape[1])
    if X.layout not in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc) or X.dense_dim():
        raise ValueError(
            f"sparse X must be CSR, CSC or COO in both dimensions, but is {X.layout}; use to_sparse()"
        )
    if X.layout == torch.sparse_coo:
        # The public accessors insist on a coalesced tensor, and coalescing copies it.
        rows, columns = X._indices()
        return Entries("coo", shape, rows, columns, X._values())
    if X.layout == torch.sparse_csr:
        return Entries("csr", shape, X.crow_indices().contiguous(), X.col_indices(), X.values())
    return Entries("csc", shape, X.row_indices(), X.ccol_indices().contiguous(), X.values())


def _scipy_entries(X: Any) -> Entries:
    if X.format == "coo":
        arrays = X.row, X.col, X.data
    else:
        count = X.indptr[-1]
        indices = X.indices[:count]
        data = X.data[:count]
        arrays = (X.indptr, indices, data) if X.format == "csr" else (indices, X.indptr, data)
    rows, columns, values = map(as_tensor, arrays)
    height, width = map(int, X.shape)
    return Entries(X.format, (height, width), rows, columns, values)


def _from_scipy(X: Any, device: torch.device) -> SparseDesign:
    _check_matrix(X)
    X = X if X.format in ("csr", "csc", "coo") else X.tocoo()

    def arrange() -> Entries:
        matrix = X.tocsc()
        matrix.sum_duplicates()
        return _scipy_entries(matrix)

    # scipy transposes faster than torch can. Repeated integers would overflow in its sums, but not in ours.
    quick = X.format != "csc" and X.dtype in (np.float32, np.float64)
    return SparseDesign(_scipy_entries(X), device, arrange if quick else None)
