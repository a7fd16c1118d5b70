"""A few standardised columns, held as the rows of a matrix, and the three products that a fit needs."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..numerics import items_per_block

# On the CPU, temporaries are cut to about this many entries, which keeps them in cache and memory flat.
BLOCK = 2**19


class Panel(ABC):
    """A matrix (rows, length) for each problem of a batch."""

    length: int
    device: torch.device
    dtype = torch.float64

    @abstractmethod
    def combine(self, coef: Tensor) -> Tensor:
        """Return ``coef @ matrix`` for (problems, count, rows)."""

    @abstractmethod
    def correlate(self, vectors: Tensor) -> Tensor:
        """Return ``vectors @ matrix.mT`` for (problems, count, length)."""

    @abstractmethod
    def gram(self, weight: Tensor) -> Tensor:
        """Return the inner products (problems, count, rows, rows) under (problems, count, length)."""

    def take(self, problems: Tensor) -> "Panel":
        raise NotImplementedError("this panel is never part of a larger batch")


class DensePanel(Panel):
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.length = matrix.shape[-1]
        self.device = matrix.device
        self.dtype = matrix.dtype

    def combine(self, coef: Tensor) -> Tensor:
        return torch.bmm(coef, self.matrix)

    def correlate(self, vectors: Tensor) -> Tensor:
        return torch.bmm(vectors, self.matrix.mT)

    def gram(self, weight: Tensor) -> Tensor:
        count = weight.shape[1]
        rows = self.matrix.shape[1]
        # Products over fewer rows of X than this would not repay their calls.
        step = max(256, items_per_block(self.device, BLOCK, count * rows))
        parts = self.matrix.split(step, -1)
        weight_parts = weight.split(step, -1)
        total = None
        for part, weights in zip(parts, weight_parts, strict=True):
            weighted = part[:, None] * weights[:, :, None]
            weighted = weighted.flatten(1, 2)
            if total is None:
                total = torch.bmm(weighted, part.mT)
            else:
                total.baddbmm_(weighted, part.mT)
        assert total is not None
        return total.unflatten(1, (count, rows))

    def take(self, problems: Tensor) -> "DensePanel":
        return DensePanel(self.matrix.index_select(0, problems))
