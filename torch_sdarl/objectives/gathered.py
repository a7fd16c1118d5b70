"""A generalised linear model on a few gathered columns."""

import torch
from torch import Tensor

from ..numerics import to_host
from .base import Restricted
from .response import Response

# Temporaries are cut to about this many entries, which keeps them in cache and memory flat.
BLOCK = 2**19
# Beyond this many coefficients, interacting outputs make do with one Hessian for all.
EXACT_HESSIAN = 600


def gram(matrix: Tensor, weight: Tensor) -> Tensor:
    """Return the weighted inner products of the rows of ``matrix`` (..., rows, n).

    ``weight`` (..., n) gives (..., rows, rows). ``weight`` (..., n, outputs, outputs) gives a square
    matrix over the pairs (row, output).
    """
    if weight.ndim > matrix.ndim:
        outputs = range(weight.shape[-1])
        upper = {(a, b): gram(matrix, weight[..., a, b]) for a in outputs for b in outputs[a:]}
        rows = [torch.stack([upper[min(a, b), max(a, b)] for b in outputs], -1) for a in outputs]
        return torch.stack(rows, -3).flatten(-4, -3).flatten(-2)
    if matrix.numel() <= BLOCK:
        return (matrix * weight.unsqueeze(-2)) @ matrix.mT
    step = max(256, BLOCK * matrix.shape[-1] // matrix.numel())
    parts = zip(matrix.split(step, -1), weight.unsqueeze(-2).split(step, -1), strict=True)
    total = matrix.new_zeros(*matrix.shape[:-1], matrix.shape[-2])
    for part, part_weight in parts:
        total += (part * part_weight) @ part.mT
    return total


class Gathered(Restricted):
    """The mean loss of ``coef.T @ matrix``, plus ``penalty / 2`` times the squared coefficients.

    ``matrix`` is (..., rows, n), on the device. ``penalty`` is (..., rows, 1), on the CPU. Each method
    waits for the device once.
    """

    batch = 8

    def __init__(self, matrix: Tensor, penalty: Tensor, response: Response) -> None:
        self.matrix = matrix
        self.penalty = penalty
        self.response = response
        self.quadratic = response.loss.quadratic

    def linear(self, coef: Tensor) -> Tensor:
        """Return the predictor without its offset, (..., outputs, n)."""
        return coef.to(self.matrix.device).mT @ self.matrix

    def _collect(self, *sums: Tensor) -> list[Tensor]:
        return to_host(*self.response.ranks.sum(*sums))

    def values(self, coefs: Tensor) -> Tensor:
        step = max(1, BLOCK // max(1, self.matrix.shape[-1] * coefs.shape[-1]))
        if self.matrix.ndim == 3 or len(coefs) <= step:
            totals = self.response.total(self.linear(coefs))
        else:
            parts = coefs.to(self.matrix.device).split(step)
            totals = torch.cat([self.response.total(self.linear(part)) for part in parts])
        ridge = (self.penalty * coefs * coefs).sum((-2, -1))
        return torch.add(0.5 * ridge, self._collect(totals)[0], alpha=1 / self.response.mass)

    def evaluate(self, coef: Tensor) -> tuple[Tensor, Tensor]:
        total, slope = self.response.total_and_slope(self.linear(coef))
        total, gradient = self._collect(total, (slope @ self.matrix.mT).mT)
        pull, share = self.penalty * coef, 1 / self.response.mass
        value = torch.add(0.5 * (pull * coef).sum((-2, -1)), total, alpha=share)
        return value, pull.add_(gradient, alpha=share)

    def hessian(self, coef: Tensor, shared: bool = False) -> Tensor:
        rows, outputs = coef.shape[-2:]
        weight = self.response.curvature(self.linear(coef), shared or rows * outputs > EXACT_HESSIAN)
        hessian = self._collect(gram(self.matrix, weight))[0].div_(self.response.mass)
        penalty = self.penalty if hessian.shape[-1] == rows else self.penalty.expand_as(coef)
        hessian.diagonal(0, -2, -1).add_(penalty.flatten(-2))
        return hessian

    def select(self, rows: Tensor, valid: Tensor) -> "Gathered":
        device = self.matrix.device
        matrix = self.matrix.index_select(0, rows.reshape(-1).to(device)).unflatten(0, rows.shape)
        penalty = self.penalty[rows]
        if not valid.all():
            matrix *= valid.unsqueeze(-1).to(device)
            penalty = penalty.masked_fill(~valid.unsqueeze(-1), 1)
        return Gathered(matrix, penalty, self.response)
