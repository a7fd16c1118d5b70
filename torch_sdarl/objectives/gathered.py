"""A generalised linear model on a few gathered columns."""

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, add_to_diagonal, sized_for, to_device
from .base import Restricted
from .panels import BLOCK, Panel
from .response import Response

# The terms between outputs cost a Gram matrix a pair. They are worth it for this many outputs and
# coefficients; with more, only once the solver is slow without them, and then within the second bounds.
FEW_OUTPUTS, FEW_COEFFICIENTS = 6, 600
MOST_PAIR_ENTRIES, MOST_COEFFICIENTS = 2**24, 3000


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
        step = max(1, sized_for(self.panel.device, BLOCK) // max(1, self.panel.length * coefs.shape[-1]))
        if self.panel.batched or len(coefs) <= step:
            totals = self.response.total(self.linear(coefs))
        else:
            parts = (coefs[first : first + step] for first in range(0, len(coefs), step))
            totals = torch.cat([self.response.total(self.linear(part)) for part in parts])
        values = self.response.means(totals)[0] + self._ridge(coefs)
        return np.fmin(values, np.inf)

    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        total, slope = self.response.total_and_slope(self.linear(coef))
        if slope.ndim > 1 and self.response.outputs is None:
            slope = slope.unsqueeze(-2)
        value, gradient = self.response.means(total, self.panel.correlate(slope))
        gradient = gradient[:, None] if gradient.ndim == 1 else gradient.swapaxes(-1, -2)
        return value + self._ridge(coef), gradient + self.penalty * coef

    def hessian(self, coef: Array) -> Array:
        rows, outputs = coef.shape[-2:]
        return self._from_rows(coef, 1 < outputs <= FEW_OUTPUTS and rows * outputs <= FEW_COEFFICIENTS)

    def _from_rows(self, coef: Array, interacting: bool) -> Array:
        linear, response, (rows, outputs) = self.linear(coef), self.response, coef.shape[-2:]
        eta = response.predictor(linear)
        weight = response.loss.curvature(eta, response.y, response.weight) if interacting else None
        if weight is None or weight.ndim <= linear.ndim:
            (blocks,) = response.means(self.panel.gram(response.curvature(linear)))
            return add_to_diagonal(blocks, self.penalty.swapaxes(-1, -2))
        cells = np.arange(outputs**2).reshape(outputs, outputs)
        upper, pair = np.unique(np.minimum(cells, cells.T).ravel(), return_inverse=True)
        weight = weight.flatten(-2).mT.index_select(-2, to_device(upper, weight.device))
        blocks = response.means(self.panel.gram(weight))[0][..., pair.reshape(cells.shape), :, :]
        whole = np.einsum("...cdab->...acbd", blocks).reshape(*coef.shape[:-2], 1, rows * outputs, -1)
        return add_to_diagonal(whole, self.penalty.swapaxes(-1, -2).repeat(outputs, -1))

    def true_hessian(self, coef: Array) -> Array:
        outputs = coef.shape[1]
        affordable = coef.size <= MOST_COEFFICIENTS and self.response.count * outputs**2 <= MOST_PAIR_ENTRIES
        rough = self._from_rows(coef, outputs > 1 and affordable)
        if self.response.loss.rowwise or self.response.outputs is not None:
            return rough
        # Where the loss ties rows together, its curvature by row can be far too high near separation.
        ones = to_device(np.ones((1, self.panel.length)), self.panel.device)
        steps = 1e-4 / np.sqrt(np.fmax(self.response.means(self.panel.gram(ones))[0][0].diagonal(), 1e-280))
        moves, batch = (
            np.diag(steps)[:, :, None],
            max(1, sized_for(self.panel.device, BLOCK) // self.panel.length),
        )
        parts = (moves[first : first + batch] for first in range(0, len(moves), batch))
        changes = np.concatenate(
            [self.evaluate(coef + part)[1] - self.evaluate(coef - part)[1] for part in parts]
        )
        hessian = changes[:, :, 0] / (2 * steps[:, None])
        if self.response.loss.shift_invariant:
            hessian[0], hessian[:, 0], hessian[0, 0] = 0, 0, rough[0, 0, 0]
        return (hessian + hessian.T) / 2 + 1e-9 * rough

    def select(self, rows: Array, valid: Array) -> "Gathered":
        device = self.panel.device
        panel = self.panel.select(to_device(rows, device), None if valid.all() else to_device(valid, device))
        return Gathered(panel, np.where(valid[..., None], self.penalty[rows], 1), self.response)
