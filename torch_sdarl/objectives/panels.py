"""A few standardised columns, held as the rows of a matrix, and the three products that a fit needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from ..numerics import add_up, runs, sized_for

# On the CPU, temporaries are cut to about this many entries, which keeps them in cache and memory flat.
BLOCK = 2**19


class Panel(ABC):
    """A matrix (rows, length) or, if ``batched``, (problems, rows, length)."""

    length: int
    batched: bool
    device: torch.device
    dtype = torch.float64

    @abstractmethod
    def combine(self, coef: Tensor) -> Tensor:
        """Return ``coef @ matrix``."""

    @abstractmethod
    def correlate(self, vectors: Tensor) -> Tensor:
        """Return ``vectors @ matrix.mT``."""

    @abstractmethod
    def gram(self, weight: Tensor) -> Tensor:
        """Return the rows' inner products (..., count, rows, rows) under ``weight`` (..., count, length)."""

    def select(self, rows: Tensor, valid: Tensor | None) -> "Panel":
        """Return a batch of subsets (problems, rows) of the rows; those not ``valid`` are zero."""
        raise NotImplementedError("only an objective with lanes takes batches")


def _subsets(matrix: Tensor, rows: Tensor, valid: Tensor | None) -> Tensor:
    matrix = matrix.index_select(0, rows.reshape(-1)).unflatten(0, rows.shape)
    return matrix if valid is None else matrix.mul_(valid.unsqueeze(-1))


class DensePanel(Panel):
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.length, self.batched, self.device = matrix.shape[-1], matrix.ndim == 3, matrix.device
        self.dtype = matrix.dtype

    def combine(self, coef: Tensor) -> Tensor:
        return coef @ self.matrix

    def correlate(self, vectors: Tensor) -> Tensor:
        return self.matrix @ vectors if vectors.ndim == 1 else vectors @ self.matrix.mT

    def gram(self, weight: Tensor) -> Tensor:
        count, rows = weight.shape[-2], self.matrix.shape[-2]
        step = max(256, sized_for(self.device, BLOCK) * self.length // max(1, count * self.matrix.numel()))
        parts = zip(self.matrix.split(step, -1), weight.split(step, -1), strict=True)
        total = reduce(
            Tensor.add_, ((z.unsqueeze(-3) * w.unsqueeze(-2)).flatten(-3, -2) @ z.mT for z, w in parts)
        )
        return total.unflatten(-2, (count, rows))

    def select(self, rows: Tensor, valid: Tensor | None) -> "DensePanel":
        return DensePanel(_subsets(self.matrix, rows, valid))


@dataclass(frozen=True, eq=False)
class Nonzeros:
    """A matrix (count, length) with ``values`` in the rows ``owners`` at the sorted ``places``."""

    owners: Tensor
    places: Tensor
    values: Tensor
    count: int
    length: int

    @cached_property
    def partners(self) -> Tensor:
        """For each entry, how many later ones share its place."""
        ends = torch.bincount(self.places, minlength=self.length).cumsum(0)
        return ends.index_select(0, self.places).sub_(
            torch.arange(1, len(self.places) + 1, device=ends.device)
        )

    @cached_property
    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each two entries at one place: the first, their cell of the Gram matrix, the second value."""
        following = torch.arange(1, len(self.places) + 1, device=self.places.device)
        first, second = runs(following, self.partners)
        cells = self.owners.index_select(0, first).mul_(self.count).add_(self.owners.index_select(0, second))
        return first, cells, self.values.index_select(0, second)

    def weighted(self, vectors: Tensor) -> Tensor:
        """Return each entry times the element of ``vectors`` (..., length) at its place."""
        return _take(vectors, self.places).mul_(self.values)


def _take(values: Tensor, at: Tensor) -> Tensor:
    return values.gather(-1, at.expand(*values.shape[:-1], -1))


class SparsePanel(Panel):
    """``mixing`` (..., rows, 1 + count) times a row of ones stacked on the ``nonzeros``.

    The mixing centres the columns without filling in their zeros, and picks the rows of a batch.
    """

    def __init__(self, mixing: Tensor, nonzeros: Nonzeros) -> None:
        self.mixing, self.nonzeros = mixing, nonzeros
        self.length, self.batched, self.device = nonzeros.length, mixing.ndim == 3, mixing.device

    def combine(self, coef: Tensor) -> Tensor:
        raw, coef = self.nonzeros, coef @ self.mixing
        terms = _take(coef[..., 1:], raw.owners).mul_(raw.values)
        return add_up(terms, raw.places, raw.length).add_(coef[..., :1])

    def _sums(self, vectors: Tensor, terms: Tensor) -> Tensor:
        own = add_up(terms, self.nonzeros.owners, self.nonzeros.count)
        return torch.cat([vectors.sum(-1, keepdim=True), own], -1)

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._sums(vectors, self.nonzeros.weighted(vectors)) @ self.mixing.mT

    def gram(self, weight: Tensor) -> Tensor:
        raw, terms = self.nonzeros, self.nonzeros.weighted(weight)
        (first, cells, second), count = raw.pairs, raw.count
        half = add_up(_take(terms, first).mul_(second), cells, count**2).unflatten(-1, (count, count))
        inner = weight.new_empty(*weight.shape[:-1], 1 + count, 1 + count)
        inner[..., 0, :] = inner[..., 0] = self._sums(weight, terms)
        inner[..., 1:, 1:] = half + half.mT + add_up(terms * raw.values, raw.owners, count).diag_embed()
        return self.mixing.unsqueeze(-3) @ inner @ self.mixing.unsqueeze(-3).mT

    def select(self, rows: Tensor, valid: Tensor | None) -> "SparsePanel":
        return SparsePanel(_subsets(self.mixing, rows, valid), self.nonzeros)
