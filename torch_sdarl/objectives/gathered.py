"""A generalised linear model on a few gathered columns."""

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, add_to_diagonal, to_device
from .base import Restricted
from .panels import BLOCK, Panel
from .response import Response

# Beyond this many coefficients, interacting outputs make do with one Hessian for all, at first.
EXACT_HESSIAN = 600


def _gram(panel: Panel, weight: Tensor) -> Tensor:
    """``weight`` (..., n, outputs, outputs) gives a square matrix over the pairs (row, output)."""
    if weight.ndim == 1 + panel.batched:
        return panel.gram(weight)
    outputs = range(weight.shape[-1])
    weight = weight.movedim(-3, -1).contiguous()
    upper = {(a, b): panel.gram(weight[..., a, b, :]) for a in outputs for b in outputs[a:]}
    rows = [torch.stack([upper[min(a, b), max(a, b)] for b in outputs], -1) for a in outputs]
    return torch.stack(rows, -3).flatten(-4, -3).flatten(-2)


class Gathered(Restricted):
    """The mean loss of ``coef.T @ panel``, plus ``penalty / 2`` times the squared coefficients.

    ``penalty`` is (..., rows, 1). Each method waits for the device once.
    """

    batch = 8

    def __init__(self, panel: Panel, penalty: Array, response: Response) -> None:
        self.panel = panel
        self.penalty = penalty
        self.response = response

    def linear(self, coef: Array) -> Tensor:
        """Return the predictor without its offset, in the layout that :class:`Response` takes."""
        single, panel = self.response.outputs is None, self.panel
        if single and not panel.batched:
            return panel.combine(to_device(coef[..., 0], panel.device))
        linear = panel.combine(to_device(coef.swapaxes(-1, -2), panel.device))
        return linear.squeeze(-2) if single else linear

    def _ridge(self, coef: Array) -> Array:
        return 0.5 * (self.penalty * coef * coef).sum((-2, -1))

    def values(self, coefs: Array) -> Array:
        step = max(1, BLOCK // max(1, self.panel.length * coefs.shape[-1]))
        if self.panel.batched or len(coefs) <= step:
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
        if slope.ndim > 1 and self.response.outputs is None:
            slope = slope.unsqueeze(-2)
        value, gradient = self.response.means(total, self.panel.correlate(slope))
        gradient = gradient[:, None] if gradient.ndim == 1 else gradient.swapaxes(-1, -2)
        return value + self._ridge(coef), gradient + self.penalty * coef

    def hessian(self, coef: Array, shared: bool = False) -> Array:
        return self._from_rows(coef, shared or coef.shape[-2] * coef.shape[-1] > EXACT_HESSIAN)

    def _from_rows(self, coef: Array, shared: bool) -> Array:
        (hessian,) = self.response.means(
            _gram(self.panel, self.response.curvature(self.linear(coef), shared))
        )
        return add_to_diagonal(
            hessian, self.penalty[..., 0].repeat(hessian.shape[-1] // max(coef.shape[-2], 1), -1)
        )

    def true_hessian(self, coef: Array) -> Array:
        rough = self._from_rows(coef, shared=coef.size > 5 * EXACT_HESSIAN)
        if self.response.loss.rowwise or self.response.outputs is not None:
            return rough
        # Where the loss ties rows together, its curvature by row can be far too high near separation.
        (squares,) = self.response.means(
            self.panel.gram(to_device(np.ones(self.panel.length), self.panel.device))
        )
        steps = 1e-4 / np.sqrt(np.fmax(squares.diagonal(), 1e-280))
        moves, batch = np.diag(steps)[:, :, None], max(1, BLOCK // self.panel.length)
        parts = (moves[first : first + batch] for first in range(0, len(moves), batch))
        changes = np.concatenate(
            [self.evaluate(coef + part)[1] - self.evaluate(coef - part)[1] for part in parts]
        )
        hessian = changes[:, :, 0] / (2 * steps[:, None])
        if self.response.loss.shift_invariant:
            hessian[0], hessian[:, 0], hessian[0, 0] = 0, 0, rough[0, 0]
        return (hessian + hessian.T) / 2 + 1e-9 * rough

    def select(self, rows: Array, valid: Array) -> "Gathered":
        device = self.panel.device
        panel = self.panel.select(to_device(rows, device), None if valid.all() else to_device(valid, device))
        return Gathered(panel, np.where(valid[..., None], self.penalty[rows], 1), self.response)
