"""The way of collected rows into memory or into a file."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..files import atomic_path
from ..numerics import compressed_rows
from ..readers.notes import beside, notes_text
from .store import Activations


class Store:
    """Appends dense rows in the ``.npy`` format, and keeps the entries of sparse ones.

    Memory takes dense rows as a file does, so no final copy joins them.
    """

    def __init__(self, file: BinaryIO, suffix: str | None) -> None:
        self.file = file
        self.suffix = suffix
        self.n_rows = 0
        self.names: list[str] = []
        self.label_names: list[str] | None = None
        self.result: Activations
        self._entries: list[tuple[Tensor, Tensor, Tensor]] = []
        self._by_row: dict[str, list[Any]] = {"y": [], "text": [], "position": []}

    def append(self, rows: Tensor, **by_row: np.ndarray | None) -> None:
        """Take rows, always dense or always coalesced COO, and their ``y``, ``text`` and ``position``."""
        for key, parts in self._by_row.items():
            parts.append(by_row.get(key))
        first = _label_shape(self._by_row["y"][0])
        this = _label_shape(by_row["y"])
        if first != this:
            raise ValueError(
                f"an example's label was {first} in the first batch, and is now {this}; see label=, or "
                "pooling=None for a row a token"
            )
        if rows.is_sparse:
            if self.suffix == ".npy":
                raise ValueError("the rows are sparse, so path must end in .npz; or pass sparse=False")
            owners, columns = rows.indices()
            counts = owners.bincount(minlength=len(rows))
            self._entries.append((counts, columns.int(), rows.values()))
        else:
            if not self.file.tell():
                self._dtype = rows.numpy().dtype
                self._write_header()
                self._start = self.file.tell()
            self.file.write(rows.numpy().tobytes())
        self.n_rows += len(rows)

    def finish(self) -> Activations:
        """Complete the file, and return the result. Dense rows are not in it yet."""
        if not self.n_rows:
            raise ValueError("loader gave no examples; if it is a generator, it may have been used up")
        X = torch.empty(0)
        if self._entries:
            X = self._finish_sparse()
        else:
            self._write_header()  # numpy's header leaves room for any number of rows.
        by_row = {
            key: None if parts[0] is None else np.concatenate(parts) for key, parts in self._by_row.items()
        }
        return Activations(X, self.names, **by_row, label_names=self.label_names)

    def _finish_sparse(self) -> Tensor:
        counts, columns, values = map(torch.cat, zip(*self._entries, strict=True))
        starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
        X = compressed_rows(starts, columns, values, len(self.names))
        if self.suffix:  # As scipy.sparse.save_npz does.
            starts = X.crow_indices()
            arrays: dict[str, Any] = {"indptr": starts.numpy(), "indices": columns.numpy()}
            np.savez(self.file, format=b"csr", shape=X.shape, data=values.numpy(), **arrays)
        return X

    def view(self, buffer: memoryview) -> Tensor:
        values = np.frombuffer(buffer, self._dtype, offset=self._start)
        return torch.from_numpy(values.reshape(self.n_rows, -1))

    def _write_header(self) -> None:
        shape = self.n_rows, len(self.names)
        header = {"descr": self._dtype.str, "fortran_order": False, "shape": shape}
        self.file.seek(0)
        np.lib.format.write_array_header_1_0(self.file, header)


def _label_shape(y: np.ndarray | None) -> tuple[int, ...] | str:
    return "absent" if y is None else y.shape[1:]


def wants_sparse(path: str | os.PathLike[str] | None, sparse: bool | None) -> bool | None:
    """Check the file's name, which may itself ask for sparse rows."""
    suffix = None if path is None else Path(path).suffix
    if path is not None and (suffix not in (".npy", ".npz") or Path(path).is_dir()):
        raise ValueError(
            f"path must name a file that ends in .npy, or in .npz for sparse rows, but is {os.fspath(path)!r}"
        )
    if suffix == ".npz" and sparse is False:
        raise ValueError("sparse is False, so path must end in .npy")
    return suffix == ".npz" or sparse


@contextmanager
def storing(path: str | os.PathLike[str] | None) -> Iterator[Store]:
    """Yield a store, which has its ``result`` after the block. On an error no file is written or changed."""
    if path is None:
        buffer = io.BytesIO()
        store = Store(buffer, None)
        yield store
        found = store.finish()
        store.result = found if len(found.X) else replace(found, X=store.view(buffer.getbuffer()))
        return
    with atomic_path(beside(path)) as notes, atomic_path(path) as temporary, open(temporary, "wb") as file:
        store = Store(file, Path(path).suffix)
        yield store
        found = store.finish()
        text = notes_text(
            store.n_rows, store.names, found.y, found.label_names, text=found.text, position=found.position
        )
        notes.write_text(text, encoding="utf-8")
    store.result = found if len(found.X) else replace(found, X=np.load(path, mmap_mode="r"))
