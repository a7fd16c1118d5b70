"""The result of a fit at several sizes."""

import os
from dataclasses import dataclass

from . import text
from .data import PathData
from .display import Blocks, Displayed
from .fit import Fit
from .packing import save_path


@dataclass(frozen=True, eq=False, repr=False)
class FitPath(PathData[Fit], Displayed):
    """A mapping from size to :class:`Fit`, in increasing order, and the choice among them.

    Attributes
    ----------
    criterion : str
        What chose the size.
    scores : dict
        The criterion at each size. Lower is better, but for a ``scoring`` such as the AUC.
    standard_errors : dict or None
        Under cross-validation, the standard error of each score.
    best_sparsity : int
        The size that it chose.
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every size's fit to one file, atomically; :func:`torch_sdarl.load` reads it."""
        save_path(self, path)

    def _blocks(self) -> Blocks:
        return text.describe_path(self)
