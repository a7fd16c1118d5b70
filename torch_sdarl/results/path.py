"""The result of a fit at several sizes."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from . import text
from .fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class FitPath(Mapping[int, Fit]):
    """A mapping from size to :class:`Fit`, in increasing order, and the choice among them.

    Attributes
    ----------
    criterion : str
    scores : dict
        The criterion at each size; lower is better.
    standard_errors : dict or None
        Under cross-validation, the standard error of each score.
    best_sparsity : int
    """

    fits: dict[int, Fit]
    criterion: str
    scores: dict[int, float]
    standard_errors: dict[int, float] | None
    best_sparsity: int

    @property
    def best(self) -> Fit:
        return self.fits[self.best_sparsity]

    @property
    def sparsities(self) -> list[int]:
        return list(self.fits)

    def __getitem__(self, sparsity: int) -> Fit:
        sparsity = sparsity.item() if hasattr(sparsity, "item") else sparsity
        if sparsity not in self.fits:
            raise KeyError(f"the path has no size {sparsity!r}; its sizes are {self.sparsities}")
        return self.fits[sparsity]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every size's fit to one file, atomically; :func:`torch_sdarl.load` reads it."""
        from .storage import save

        save(self, path)

    def __repr__(self) -> str:
        return text.describe_path(self)

    def __iter__(self) -> Iterator[int]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)
