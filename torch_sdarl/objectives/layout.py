"""Which coefficients belong together.

A *unit* is what the size counts: a column, or a group of columns. A *coordinate* is a row of the full
coefficient matrix. Restricted coefficients are (rows, outputs): the free rows first, then each unit's.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..numerics import index


class Blocks:
    """The rows of each unit within restricted coefficients, padded to one width for batched algebra."""

    def __init__(self, free: int, widths: list[int]) -> None:
        self.free = free
        self.widths = widths
        self.count = len(widths)
        self.width = max(widths, default=1)
        self.rows = free + sum(widths)
        if self.width > 1:
            ends = free + np.cumsum(widths)
            slots = (ends - widths)[:, None] + np.arange(self.width)
            self._padding = torch.from_numpy(slots >= ends[:, None])
            self._slots = torch.from_numpy(np.minimum(slots, self.rows - 1))

    def split(self, values: Tensor, dim: int = 0) -> Tensor:
        """Replace the rows in dimension ``dim`` (not negative) by (unit, width), without the free ones."""
        if self.width == 1:
            return values.narrow(dim, self.free, self.count).unsqueeze(dim + 1)
        taken = values.index_select(dim, self._slots.view(-1)).unflatten(dim, self._slots.shape)
        return taken.masked_fill(self._padding.view(*self._slots.shape, *[1] * (values.ndim - dim - 1)), 0)

    def spread(self, chosen: Tensor, free: bool = True) -> Tensor:
        """Turn a mask of units (..., units) into one of rows (..., rows)."""
        if self.width > 1:
            chosen = chosen.repeat_interleave(index(self.widths), -1)
        return torch.nn.functional.pad(chosen, (self.free, 0), value=free)

    def diagonal(self, matrix: Tensor) -> Tensor:
        """Return the units' blocks of (..., rows, rows) as (..., units, width, width), padded with zeros."""
        if self.width == 1:
            return matrix.diagonal(0, -2, -1)[..., self.free :, None, None]
        blocks = matrix[..., self._slots[:, :, None], self._slots[:, None, :]]
        return blocks.masked_fill(self._padding[:, :, None] | self._padding[:, None, :], 0)

    def norms(self, coef: Tensor) -> Tensor:
        """Return the Euclidean norm of each unit's coefficients."""
        return torch.linalg.vector_norm(self.split(coef), dim=(1, 2))


class Layout:
    """The units of a whole problem.

    ``owner`` gives each coordinate's unit, or -1 for none. Without it each coordinate is a unit.
    """

    def __init__(self, free: int, owner: np.ndarray | None = None) -> None:
        self.free = free
        self.grouped = owner is not None
        if owner is not None:
            self._widths = np.bincount(owner[owner >= 0])
            self._order = np.argsort(owner, kind="stable")[np.count_nonzero(owner < 0) :]
            self._starts = np.cumsum(self._widths) - self._widths

    def widths(self, units: Sequence[int]) -> list[int]:
        return self._widths[list(units)].tolist() if self.grouped else [1] * len(units)

    def coordinates(self, units: Sequence[int]) -> list[int]:
        """Return the coordinates of ``units``, in the order of their rows."""
        if not self.grouped:
            return list(units)
        return [c for u in units for c in self._order[self._starts[u] :][: self._widths[u]].tolist()]

    def blocks(self, units: Sequence[int], free: bool = True) -> Blocks:
        return Blocks(self.free if free else 0, self.widths(units))

    def norms(self, values: Tensor) -> Tensor:
        """Return each unit's Euclidean norm of ``values`` (coordinates, outputs)."""
        norms = values[:, 0].abs() if values.shape[1] == 1 else torch.linalg.vector_norm(values, dim=1)
        if not self.grouped:
            return norms
        order, widths = (torch.from_numpy(a).to(values.device) for a in (self._order, self._widths))
        # Unlike index_add, this sums in a fixed order on CUDA too.
        return torch.segment_reduce(norms[order].square(), "sum", lengths=widths, unsafe=True).sqrt()

    def transfer(self, coef: Tensor, source: Sequence[int], target: Sequence[int]) -> Tensor:
        """Re-arrange coefficients on the units ``source`` for the units ``target``; new ones are zero."""
        row = {c: i for i, c in enumerate(self.coordinates(source), self.free)}
        rows = [*range(self.free), *(row.get(c, len(coef)) for c in self.coordinates(target))]
        return torch.nn.functional.pad(coef, (0, 0, 0, 1)).index_select(0, index(rows))
