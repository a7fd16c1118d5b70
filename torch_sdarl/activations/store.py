"""What was collected."""

import os
import zipfile
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..design import Collected, as_design
from ..errors import nearest
from ..inputs.arrays import as_array
from ..numerics import compressed_rows, index
from ..optim.settings import check_count
from ..readers.notes import read_notes


class Row(NamedTuple):
    """A row of X, a feature's value there, and the text and token that it came from."""

    row: int
    value: float
    text: int
    position: int | None
    label: Any


@dataclass(frozen=True, eq=False, repr=False)
class Activations(Collected):
    """What :func:`collect_activations` returns. ``fit`` and its kin take it in place of X and y.

    Attributes
    ----------
    X : Tensor or numpy.memmap
        (n, p), in the loader's order: a dense or CSR tensor on the CPU, or a read-only map of the file.
    feature_names : list of str
        A name for each column, such as ``layer.3[812]``.
    y : ndarray or None
        A label for each row, if the batches had any.
    text, position : ndarray or None
        Where the rows are tokens: the number of each one's text, and its place in that text, from 0.
    label_names : list of str or None
        A name for each column of ``y``, if the labels had any.
    """

    X: Tensor | np.memmap
    feature_names: list[str]
    y: np.ndarray | None
    text: np.ndarray | None = None
    position: np.ndarray | None = None
    label_names: list[str] | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Activations":
        """Open what :func:`collect_activations` wrote to ``path``. A dense matrix is mapped, not read."""
        try:
            with open(path, "rb") as file:
                zipped = file.peek(2).startswith(b"PK")
                X = _sparse(np.load(file)) if zipped else np.load(path, mmap_mode="r")
        except (ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged or is not from collect_activations: {error}") from error
        return cls(X, **{"y": None, **read_notes(path, tuple(X.shape))})

    def by_layer(self) -> dict[str, "Activations"]:
        """Return each layer's columns under its name. Dense ones are views."""
        ends = {name.rpartition("[")[0]: end for end, name in enumerate(self.feature_names, 1)}
        parts = map(slice, [0, *ends.values()], ends.values())
        return {
            layer: replace(self, X=self._columns(part), feature_names=self.feature_names[part])
            for layer, part in zip(ends, parts, strict=True)
        }

    def _columns(self, part: slice) -> Any:
        if not isinstance(self.X, Tensor) or self.X.layout == torch.strided:
            return self.X[:, part]
        rows = self.X.crow_indices()
        columns = self.X.col_indices()
        kept = ((part.start <= columns) & (columns < part.stop)).nonzero()[:, 0]
        starts = torch.searchsorted(kept, rows.long())
        values = self.X.values()[kept]
        return compressed_rows(starts, columns[kept] - part.start, values, part.stop - part.start)

    def top_rows(self, feature: int | str, count: int = 10) -> list[Row]:
        """Return the rows in which a feature, given by name or by column, is largest; the largest first."""
        names = self.feature_names
        if isinstance(feature, str) and feature not in names:
            raise ValueError(f"there is no feature {feature!r}; {nearest(feature, names)}")
        column = names.index(feature) if isinstance(feature, str) else check_count("feature", feature, 0)
        if column >= len(names):
            raise ValueError(f"feature is {column}, but there are only {len(names)} columns")
        values = as_array(as_design(self.X).columns(index([column]))[0], "X")
        rows = np.argsort(-values, kind="stable")[: check_count("count", count, 1)]
        return [self._row(row, values[row].item()) for row in rows.tolist()]

    def _row(self, row: int, value: float) -> Row:
        text = row if self.text is None else int(self.text[row])
        position = None if self.position is None else int(self.position[row])
        label = None if self.y is None else self.y[[row]].tolist()[0]
        return Row(row, value, text, position, label)

    def __repr__(self) -> str:
        labels = "no labels" if self.y is None else f"y {self.y.shape}"
        sparse = "sparse " * (getattr(self.X, "layout", torch.strided) != torch.strided)
        tokens = "" if self.text is None else f", tokens of {len(np.unique(self.text)):,} texts"
        names = self.feature_names
        return f"Activations({sparse}X {tuple(self.X.shape)}, {labels}{tokens}, {names[0]} to {names[-1]})"


def _sparse(arrays: Any) -> Tensor:
    starts, columns, values = (torch.from_numpy(arrays[key]) for key in ("indptr", "indices", "data"))
    return compressed_rows(starts, columns, values, int(arrays["shape"][1]))
