"""From named arrays to a table: which is the matrix, which holds its names, and which go with its rows."""

from typing import Any

import numpy as np
import torch

from ..tables import Table, Text, cells, limits
from ..tables.matrices import Sparse
from ..tables.table import from_columns
from .hints import Hints
from .notes import has_notes, read_notes

_MATRIX_KEYS = ("x", "features", "data", "embeddings", "activations")
_SCIPY_KEYS = {"format", "shape", "data"}


def _numpy(array: Any) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    array = array.to_dense()
    return (array.double() if array.is_floating_point() else array).numpy()


def _check_real(array: Any, place: str, kinds: str) -> None:
    if array.dtype.kind not in kinds if isinstance(array, np.ndarray) else array.is_complex():
        raise ValueError(f"{place} holds {array.dtype} values; it must hold real numbers")


def _vector(array: Any, place: str) -> np.ndarray | Text:
    _check_real(array, place, "biufUS")
    array = _numpy(array)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.dtype.kind not in "US":
        return array
    if array.ndim > 1:
        raise ValueError(f"{place} is a matrix of text; it must hold real numbers")
    return Text.of(_strings(array))


def _strings(array: np.ndarray) -> list[str]:
    values = array.ravel().tolist()
    if array.dtype.kind == "S":
        return [value.decode(errors="replace") for value in values]
    return [str(value) for value in values]


def _from_scipy(arrays: dict[str, Any], path: str) -> Sparse:
    """Return the matrix that ``scipy.sparse.save_npz`` wrote."""
    try:
        (kind,) = _strings(arrays["format"])
        height, width = map(int, arrays["shape"])
        if kind in ("csr", "csc"):
            counts = np.diff(arrays["indptr"])
            if counts.sum() != len(arrays["data"]):
                raise ValueError("its pointers do not match its entries")
            places = [np.repeat(np.arange(len(counts)), counts), arrays["indices"]][
                :: 1 if kind == "csr" else -1
            ]
        else:
            places = arrays["coords"] if "coords" in arrays else [arrays["row"], arrays["col"]]
        rows, columns = np.asarray(places, dtype=np.int64)
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        if rows.shape != arrays["data"].shape or not inside.all():
            raise ValueError("its indices do not match its shape")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a sound scipy matrix in CSR, CSC or COO form: {error}") from error
    _check_real(arrays["data"], path, "biuf")
    return Sparse(rows, columns, arrays["data"].astype(np.float64), (height, width))


def _matrix(array: Any, place: str) -> Any:
    if isinstance(array, Sparse):
        return array
    _check_real(array, place, "biuf")
    if isinstance(array, np.ndarray):
        return array
    if array.layout == torch.strided:
        return array
    entries = array.to_sparse_coo().coalesce()
    if entries.sparse_dim() < 2:
        return entries.to_dense()
    rows, columns = entries.indices().numpy()
    values = _numpy(entries.values()).astype(np.float64)
    return Sparse(rows, columns, values, tuple(array.shape))


def _matrix_key(arrays: dict[str, Any], path: str, hints: Hints) -> str | None:
    """Return the key of the features, or None if there are only vectors."""
    listed = list(arrays.items())[:12]
    shapes = ", ".join(f"{cells.shown(key)} {tuple(array.shape)}" for key, array in listed)
    if hints.key is not None and len(arrays) > 1:
        if hints.key not in arrays or len(arrays[hints.key].shape) != 2:
            raise ValueError(f"--key: {path} has no matrix {hints.key!r}; it has {shapes}")
        return hints.key
    wide = [key for key, array in arrays.items() if len(array.shape) > 1]
    wide = [key for key in wide if key not in hints.expected] or wide
    found = [key for key in wide if cells.fold(key) in _MATRIX_KEYS] or wide
    if len(found) > 1:
        raise ValueError(f"{path} has several matrices ({shapes}); name the features with --key")
    if found and len(arrays[found[0]].shape) > 2:
        raise ValueError(f"{path} has {shapes}; the features must be a matrix, (rows, columns)")
    return found[0] if found else None


def _of_vectors(arrays: dict[str, Any], path: str) -> Table:
    vectors = {key: array for key, array in arrays.items() if len(array.shape) == 1}
    lengths = {len(array) for array in vectors.values()}
    if len(lengths) != 1:
        raise ValueError(f"{path} holds neither a matrix nor vectors of one length")
    columns = [(cells.clean(key), _vector(array, f"{path}, {key!r}")) for key, array in vectors.items()]
    return from_columns(path, columns, lengths.pop())


def from_arrays(arrays: dict[str, Any], path: str, hints: Hints) -> Table:
    """Return the table that these numpy arrays or tensors make."""
    if arrays.keys() >= _SCIPY_KEYS and isinstance(arrays["format"], np.ndarray):
        arrays = {"X": _from_scipy(arrays, path)}
    if list(arrays) == ["X"] and has_notes(path):
        noted = read_notes(path, arrays["X"].shape)
        arrays |= {key: np.array(values) for key, values in noted.items()}
    first = next(iter(arrays.values()), None)
    if len(arrays) == 1 and isinstance(first, np.ndarray) and first.dtype.names:
        arrays = {name: first[name] for name in first.dtype.names}
    names = arrays.pop("feature_names", None)
    arrays.pop("label_names", None)
    key = _matrix_key(arrays, path, hints)
    if key is None:
        return _of_vectors(arrays, path)
    limits.check_columns(path, arrays[key].shape[1])
    limits.check_bytes(path, 8 * arrays[key].shape[0])
    table = Table(path, _matrix(arrays.pop(key), f"{path}, {key!r}"))
    if names is not None:
        table.names = [cells.clean(name) for name in _strings(_numpy(names))]
        if len(table.names) != table.width:
            raise ValueError(f"{path} has {len(table.names)} feature_names for {table.width} columns")
    asked = {cells.fold(name) for name in hints.expected} | {"y"}
    for name, array in arrays.items():
        if len(array.shape) in (1, 2) and array.shape[0] == table.n_rows:
            if len(array.shape) == 1 or array.shape[1] == 1 or cells.fold(name) in asked:
                table.arrays[name] = _vector(array, f"{path}, {name!r}")
        elif cells.fold(name) in asked:
            raise ValueError(
                f"{path}: {name!r} has shape {tuple(array.shape)}, but {key!r} has {table.n_rows} rows"
            )
    return table
