"""Collected activations, and their way into memory or into a file."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..files import atomic_path


@dataclass(frozen=True, eq=False, repr=False)
class Activations:
    """What :func:`collect_activations` returns.

    Attributes
    ----------
    X : Tensor or numpy.memmap
        (n, p), in the loader's order: a tensor on the CPU, or a read-only map of the file.
    feature_names : list of str
        A name for each column, such as ``layer.3[812]``.
    y : ndarray or None
        The batches' labels, in the same order, if they had any.
    """

    X: Tensor | np.memmap
    feature_names: list[str]
    y: np.ndarray | None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Activations":
        """Map an ``.npy`` file from :func:`collect_activations`, with the names and labels beside it."""
        X, beside = np.load(path, mmap_mode="r"), _beside(path)
        try:
            notes = json.loads(beside.read_text(encoding="utf-8"))
            shape, names = (notes["rows"], len(notes["feature_names"])), notes["feature_names"]
            y = None if notes["y"] is None else np.array(notes["y"], dtype=notes["y_dtype"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{beside} is damaged or is not from collect_activations: {error!r}") from error
        if shape != X.shape:
            raise ValueError(f"{beside} describes the shape {shape}, but {path} has {X.shape}; collect again")
        return cls(X, names, y)

    def __repr__(self) -> str:
        labels = "no labels" if self.y is None else f"y {self.y.shape}"
        names = self.feature_names
        return f"Activations(X {tuple(self.X.shape)}, {labels}, {names[0]} to {names[-1]})"


class Store:
    """Appends rows in the ``.npy`` format. Memory takes them the same way, so no final copy joins them."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.n_rows = 0
        self.names: list[str] = []
        self.result: Activations
        self._labels: list[np.ndarray | None] = []

    def append(self, rows: np.ndarray, labels: np.ndarray | None) -> None:
        self._labels.append(labels)
        first, this = ("absent" if y is None else y.shape[1:] for y in (self._labels[0], labels))
        if first != this:
            raise ValueError(
                f"an example's label was {first} in the first batch, and is now {this}; see label="
            )
        if len(self._labels) == 1:
            self._dtype = rows.dtype
            self._write_header()
            self._start = self.file.tell()
        self.file.write(rows.tobytes())
        self.n_rows += len(rows)

    def finish(self) -> np.ndarray | None:
        """Record the number of rows, for which numpy's header leaves room, and return the labels."""
        if not self.n_rows:
            raise ValueError("loader gave no examples; if it is a generator, it may have been used up")
        self._write_header()
        labels = [each for each in self._labels if each is not None]
        return np.concatenate(labels) if labels else None

    def view(self, buffer: memoryview) -> Tensor:
        return torch.from_numpy(
            np.frombuffer(buffer, self._dtype, offset=self._start).reshape(self.n_rows, -1)
        )

    def _write_header(self) -> None:
        header = {"descr": self._dtype.str, "fortran_order": False, "shape": (self.n_rows, len(self.names))}
        self.file.seek(0)
        np.lib.format.write_array_header_1_0(self.file, header)


@contextmanager
def storing(path: str | os.PathLike[str] | None) -> Iterator[Store]:
    """Yield a store, which has its ``result`` after the block. On an error no file is written or changed."""
    if path is None:
        buffer = io.BytesIO()
        yield (store := Store(buffer))
        y = store.finish()
        store.result = Activations(store.view(buffer.getbuffer()), store.names, y)
        return
    if Path(path).suffix != ".npy" or Path(path).is_dir():
        raise ValueError(f"path must name a file that ends in .npy, but is {os.fspath(path)!r}")
    with atomic_path(_beside(path)) as beside, atomic_path(path) as temporary, open(temporary, "wb") as file:
        yield (store := Store(file))
        y = store.finish()
        labels = {"y": None} if y is None else {"y": y.tolist(), "y_dtype": y.dtype.str}
        notes = {"rows": store.n_rows, "feature_names": store.names, **labels}
        beside.write_text(json.dumps(notes, default=_as_text), encoding="utf-8")
    store.result = Activations(np.load(path, mmap_mode="r"), store.names, y)


def _as_text(label: object) -> str:
    return label.decode() if isinstance(label, bytes) else str(label)


def _beside(path: str | os.PathLike[str]) -> Path:
    return Path(f"{os.fspath(path)}.json")
