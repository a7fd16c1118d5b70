"""Panels of mostly empty columns, whose products cost what their entries do."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..numerics import add_up, runs
from .panels import Panel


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
        return ends.index_select(0, self.places).sub_(self._following())

    @cached_property
    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each two entries at one place: the first, their cell of the Gram matrix, the second value."""
        first, second = runs(self._following(), self.partners)
        cells = self.owners.index_select(0, first).mul_(self.count)
        cells += self.owners.index_select(0, second)
        return first, cells, self.values.index_select(0, second)

    def _following(self) -> Tensor:
        """Return the position after each entry's own."""
        entries = len(self.places)
        return torch.arange(1, entries + 1, device=self.places.device)

    def weighted(self, vectors: Tensor) -> Tensor:
        """Return each entry times the element of ``vectors`` (..., length) at its place."""
        return _take(vectors, self.places).mul_(self.values)


def _take(values: Tensor, at: Tensor) -> Tensor:
    leading = values.shape[:-1]
    return values.gather(-1, at.expand(*leading, -1))


class SparsePanel(Panel):
    """For a batch of one: ``mixing`` (rows, 1 + count) times a row of ones stacked on the ``nonzeros``.

    The mixing centres the columns without filling in their zeros.
    """

    def __init__(self, mixing: Tensor, nonzeros: Nonzeros) -> None:
        self.mixing = mixing
        self.nonzeros = nonzeros
        self.length = nonzeros.length
        self.device = mixing.device

    def combine(self, coef: Tensor) -> Tensor:
        entries = self.nonzeros
        mixed = coef @ self.mixing
        terms = _take(mixed[..., 1:], entries.owners).mul_(entries.values)
        linear = add_up(terms, entries.places, entries.length)
        return linear.add_(mixed[..., :1])

    def _sums(self, vectors: Tensor, terms: Tensor) -> Tensor:
        """Return the products of ``vectors`` with the ones and each column, given their weighted entries."""
        with_columns = add_up(terms, self.nonzeros.owners, self.nonzeros.count)
        with_ones = vectors.sum(-1, keepdim=True)
        return torch.cat([with_ones, with_columns], -1)

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._sums(vectors, self.nonzeros.weighted(vectors)) @ self.mixing.T

    def gram(self, weight: Tensor) -> Tensor:
        entries = self.nonzeros
        count = entries.count
        terms = entries.weighted(weight)
        first, cells, second = entries.pairs
        pair_terms = _take(terms, first).mul_(second)
        half = add_up(pair_terms, cells, count**2)
        half = half.unflatten(-1, (count, count))
        diagonal = add_up(terms * entries.values, entries.owners, count)
        size = 1 + count
        inner = weight.new_empty(*weight.shape[:-1], size, size)
        border = self._sums(weight, terms)
        inner[..., 0, :] = inner[..., 0] = border
        inner[..., 1:, 1:] = half + half.mT + diagonal.diag_embed()
        return self.mixing @ inner @ self.mixing.T
