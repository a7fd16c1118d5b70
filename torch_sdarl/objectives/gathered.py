"""A generalised linear model on a few gathered columns."""

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, add_to_diagonal, to_device
from .base import Restricted
from .columns import BLOCK
from .response import Response

# Beyond this many coefficients, interacting outputs make do with one Hessian for all, at first.
EXACT_HESSIAN = 600


def gram(matrix: Tensor, weight: Tensor) -> Tensor:
    """Return the weighted inner products of the rows of ``matrix`` (..., rows, n).

    ``weight`` (..., n) gives (..., rows, rows). ``weight`` (..., n, outputs, outputs) gives a square
    matrix over the pairs (row, output).
    """
    if weight.ndim > matrix.ndim:
        outputs = range(weight.shape[-1])
        weight = weight.movedim(-3, -1).contiguous()
        upper = {(a, b): gram(matrix, weight[..., a, b, :]) for a in outputs for b in outputs[a:]}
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

    ``matrix`` is (..., rows, n) and ``penalty`` is (..., rows, 1). Each method waits for the device once.
    """

    batch = 8

    def __init__(self, matrix: Tensor, penalty: Array, response: Response) -> None:
        self.matrix = matrix
        self.penalty = penalty
        self.response = response

    def linear(self, coef: Array) -> Tensor:
        """Return the predictor without its offset, in the layout that :class:`Response` takes."""
        single = self.response.outputs is None
        if single and self.matrix.ndim == 2:
            return to_device(coef[..., 0], self.matrix.device) @ self.matrix
        linear = to_device(coef.swapaxes(-1, -2), self.matrix.device) @ self.matrix
        return linear.squeeze(-2) if single else linear

    def _ridge(self, coef: Array) -> Array:
        return 0.5 * (self.penalty * coef * coef).sum((-2, -1))

    def values(self, coefs: Array) -> Array:
        step = max(1, BLOCK // max(1, self.matrix.shape[-1] * coefs.shape[-1]))
        if self.matrix.ndim == 3 or len(coefs) <= step:
            totals = self.response.total(self.linear(coefs))
        else:
            parts = (coefs[first : first + step] for first in range(0, len(coefs), step))
            totals = torch.cat([self.response.total(self.linear(part)) for part in parts])
        values = self.response.means(totals)[0] + self._ridge(coefs)
        return np.fmin(values, np.inf)

    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        total, slope = self.response.total_and_slope(self.linear(coef))
        return self._gradient(coef, total, slope)

    def _gradient(self, coef: Array, total: Tensor, slope: Tensor) -> tuple[Array, Array]:
        if slope.ndim == 1:
            product = self.matrix @ slope
        else:
            product = (slope.unsqueeze(-2) if self.response.outputs is None else slope) @ self.matrix.mT
        value, gradient = self.response.means(total, product)
        gradient = gradient[:, None] if gradient.ndim == 1 else gradient.swapaxes(-1, -2)
        return value + self._ridge(coef), gradient + self.penalty * coef

    def hessian(self, coef: Array, shared: bool = False) -> Array:
        return self._from_rows(coef, shared or coef.shape[-2] * coef.shape[-1] > EXACT_HESSIAN)

    def _from_rows(self, coef: Array, shared: bool) -> Array:
        (hessian,) = self.response.means(
            gram(self.matrix, self.response.curvature(self.linear(coef), shared))
        )
        return add_to_diagonal(
            hessian, self.penalty[..., 0].repeat(hessian.shape[-1] // max(coef.shape[-2], 1), -1)
        )

    def true_hessian(self, coef: Array) -> Array:
        rough = self._from_rows(coef, shared=coef.size > 5 * EXACT_HESSIAN)
        if self.response.loss.rowwise or self.response.outputs is not None:
            return rough
        # Where the loss ties rows together, its curvature by row can be far too high near separation.
        steps = 1e-4 / np.sqrt(np.fmax(self.response.means(self.matrix.square().sum(1))[0], 1e-280))
        moves, batch = np.diag(steps)[:, :, None], max(1, BLOCK // self.matrix.shape[1])
        parts = (moves[first : first + batch] for first in range(0, len(moves), batch))
        changes = np.concatenate(
            [self.evaluate(coef + part)[1] - self.evaluate(coef - part)[1] for part in parts]
        )
        hessian = changes[:, :, 0] / (2 * steps[:, None])
        if self.response.loss.shift_invariant:
            hessian[0], hessian[:, 0], hessian[0, 0] = 0, 0, rough[0, 0]
        return (hessian + hessian.T) / 2 + 1e-9 * rough

    def select(self, rows: Array, valid: Array) -> "Gathered":
        device = self.matrix.device
        matrix = self.matrix.index_select(0, to_device(rows.ravel(), device)).unflatten(0, rows.shape)
        if not valid.all():
            matrix *= to_device(valid[..., None], device)
        return Gathered(matrix, np.where(valid[..., None], self.penalty[rows], 1), self.response)
