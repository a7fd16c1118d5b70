"""The interface that every kind of storage offers."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .ranks import Ranks


class Design(ABC):
    """A read-only matrix X, seen through two products and a gather.

    Attributes
    ----------
    n_rows, n_columns : int
        The shape of the rows that this process holds.
    device : torch.device
        Where arguments are expected and results are placed.
    dtype : torch.dtype
        float32 or float64: the precision of products and gathered columns.
    ranks : Ranks
        The processes that hold the other rows, if any. Both products are summed over them.
    """

    n_rows: int
    n_columns: int
    device: torch.device
    dtype: torch.dtype
    ranks: Ranks = Ranks()

    @abstractmethod
    def transposed_product(self, vectors: Tensor) -> Tensor:
        """Return ``vectors @ X``, (r, p) in ``dtype``, for float64 vectors (r, n), in one pass."""

    @abstractmethod
    def power_sums(self, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return ``weights @ X`` and ``weights @ X**2``, each (r, p) float64; None is one row of ones."""

    @abstractmethod
    def columns(self, index: Tensor) -> Tensor:
        """Return a new (q, n) tensor in ``dtype`` whose rows are the columns ``index`` (int64, on the CPU)."""
