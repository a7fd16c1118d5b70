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
        return torch.arange(1, len(self.places) + 1, device=self.places.device)

    def weighted(self, vectors: Tensor) -> Tensor:
        """Return each entry times the element of ``vectors`` (..., length) at its place."""
        return _take(vectors, self.places).mul_(self.values)


def _take(values: Tensor, at: Tensor) -> Tensor:
    return values.gather(-1, at.expand(*values.shape[:-1], -1))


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
        return add_up(terms, entries.places, entries.length).add_(mixed[..., :1])

    def _sums(self, vectors: Tensor, terms: Tensor) -> Tensor:
        own = add_up(terms, self.nonzeros.owners, self.nonzeros.count)
        return torch.cat([vectors.sum(-1, keepdim=True), own], -1)

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._sums(vectors, self.nonzeros.weighted(vectors)) @ self.mixing.T

    def gram(self, weight: Tensor) -> Tensor:
        entries = self.nonzeros
        count = entries.count
        terms = entries.weighted(weight)
        first, cells, second = entries.pairs
        half = add_up(_take(terms, first).mul_(second), cells, count**2).unflatten(-1, (count, count))
        diagonal = add_up(terms * entries.values, entries.owners, count)
        inner = weight.new_empty(*weight.shape[:-1], 1 + count, 1 + count)
        inner[..., 0, :] = inner[..., 0] = self._sums(weight, terms)
        inner[..., 1:, 1:] = half + half.mT + diagonal.diag_embed()
        return self.mixing @ inner @ self.mixing.T
