"""A dense matrix in memory."""

import torch
from torch import Tensor

from .base import Design


class DenseDesign(Design):
    def __init__(self, X: Tensor) -> None:
        self.X = X.detach()
        self.n_rows, self.n_columns = X.shape
        self.device, self.dtype = X.device, X.dtype

    def transposed_product(self, vectors: Tensor) -> Tensor:
        return vectors.to(self.dtype) @ self.X

    def power_sums(self, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        weights = self.X.new_ones(1, self.n_rows) if weights is None else weights.to(self.dtype)
        step = max(1, 2**20 // self.n_columns)
        blocks = zip(weights.split(step, 1), self.X.split(step), strict=True)
        squares = torch.stack([w @ (x * x) for w, x in blocks]).sum(0)
        return (weights @ self.X).double(), squares.double()

    def columns(self, index: Tensor) -> Tensor:
        return self.X.T.index_select(0, index.to(self.device))
