"""A batch of generalised linear models, each on a few gathered columns."""

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, add_to_diagonal, sized_for, to_device
from .base import Restricted
from .panels import BLOCK, Panel
from .responses import Responses

# The terms between outputs cost a Gram matrix a pair. They are worth it for this many outputs and
# coefficients; with more, only once the solver is slow without them, and then within the second bounds.
FEW_OUTPUTS, FEW_COEFFICIENTS = 6, 600
MOST_PAIR_ENTRIES, MOST_COEFFICIENTS = 2**24, 3000


class Gathered(Restricted):
    """The mean losses of ``coef.mT @ panel``, plus ``penalty / 2`` times the squared coefficients.

    ``penalty`` is (problems, rows, outputs or 1). Each method waits for the device once.
    """

    def __init__(self, panel: Panel, penalty: Array, responses: Responses) -> None:
        self.panel = panel
        self.penalty = penalty
        self.responses = responses

    def linear(self, coef: Array) -> Tensor:
        """Return the predictor without its offset, (problems, ..., outputs, n)."""
        by_output = np.ascontiguousarray(coef.swapaxes(-1, -2))
        shape = by_output.shape[:-1]
        flat = to_device(by_output, self.panel.device).flatten(1, -2)
        return self.panel.combine(flat).unflatten(1, shape[1:])

    def values(self, coefs: Array) -> Array:
        problems, points, _, outputs = coefs.shape
        step = max(1, sized_for(self.panel.device, BLOCK) // max(1, problems * outputs * self.panel.length))
        parts = (coefs[:, first : first + step] for first in range(0, points, step))
        totals = [self.responses.totals(self.linear(part)) for part in parts]
        (losses,) = self.responses.means(totals[0] if len(totals) == 1 else torch.cat(totals, 1))
        ridges = (self.penalty[:, None] * coefs * coefs).sum((2, 3)) / 2
        return np.fmin(losses + ridges, np.inf)

    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        totals, slopes = self.responses.totals_and_slopes(self.linear(coef))
        losses, gradients = self.responses.means(totals, self.panel.correlate(slopes))
        pull = self.penalty * coef
        return losses + (pull * coef).sum((1, 2)) / 2, gradients.swapaxes(1, 2) + pull

    def hessian(self, coef: Array) -> Array:
        _, rows, outputs = coef.shape
        if 1 < outputs <= FEW_OUTPUTS and rows * outputs <= FEW_COEFFICIENTS:
            return self._coupled_hessian(coef)
        return self.hessian_by_output(coef)

    def hessian_by_output(self, coef: Array) -> Array:
        """Return the Hessians without the terms between outputs."""
        curvatures = self.responses.curvatures(self.linear(coef))
        (blocks,) = self.responses.means(self.panel.gram(curvatures))
        return add_to_diagonal(blocks, self.penalty.swapaxes(1, 2))

    def _coupled_hessian(self, coef: Array) -> Array:
        problems, rows, outputs = coef.shape
        couplings = self.responses.couplings(self.linear(coef))
        if couplings is None:
            return self.hessian_by_output(coef)
        # The pairs (c, d) and (d, c) have the same Gram matrix.
        cells = np.arange(outputs**2).reshape(outputs, outputs)
        upper, pair = np.unique(np.minimum(cells, cells.T).ravel(), return_inverse=True)
        couplings = couplings.index_select(1, to_device(upper, couplings.device))
        (grams,) = self.responses.means(self.panel.gram(couplings))
        blocks = grams[:, pair.reshape(cells.shape)]
        size = rows * outputs
        whole = blocks.transpose(0, 3, 1, 4, 2).reshape(problems, 1, size, size)
        return add_to_diagonal(whole, self.penalty.swapaxes(1, 2).repeat(outputs, -1))

    def true_hessian(self, coef: Array) -> Array:
        _, rows, outputs = coef.shape
        response = self.responses.response
        if response.outputs is None:
            return self.hessian(coef) if response.loss.rowwise else self._differences(coef)
        if rows * outputs <= MOST_COEFFICIENTS and response.count * outputs**2 <= MOST_PAIR_ENTRIES:
            return self._coupled_hessian(coef)
        return self.hessian_by_output(coef)

    def _differences(self, coef: Array) -> Array:
        """Return the Hessians of a loss that ties rows together, by differences of gradients.

        Its curvature by row can be far too high near separation.
        """
        problems, rows, _ = coef.shape
        ones = to_device(np.ones((problems, 1, self.panel.length)), self.panel.device)
        (gram,) = self.responses.means(self.panel.gram(ones))
        steps = 1e-4 / np.sqrt(np.fmax(gram[:, 0].diagonal(0, 1, 2), 1e-280))
        hessian = np.empty((problems, 1, rows, rows))
        for row in range(rows):
            move = np.zeros_like(coef)
            move[:, row, 0] = steps[:, row]
            change = self.evaluate(coef + move)[1] - self.evaluate(coef - move)[1]
            hessian[:, 0, row] = change[:, :, 0] / (2 * steps[:, row, None])
        by_row = self.hessian_by_output(coef)
        if self.responses.response.loss.shift_invariant:
            hessian[..., 0, :] = hessian[..., 0] = 0
            hessian[..., 0, 0] = by_row[..., 0, 0]
        return (hessian + hessian.swapaxes(2, 3)) / 2 + 1e-9 * by_row

    def unmerged(self) -> "Gathered":
        """Return these problems with every row on its own, should some have been merged."""
        return self

    def take(self, problems: Array) -> "Gathered":
        on_device = to_device(problems, self.panel.device)
        responses = self.responses.take(on_device, problems)
        return Gathered(self.panel.take(on_device), self.penalty[problems], responses)
