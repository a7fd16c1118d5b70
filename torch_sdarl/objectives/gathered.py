"""A batch of generalised linear models, each on a few gathered columns."""

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, add_to_diagonal, items_per_block, to_device
from .base import Restricted
from .panels import BLOCK, Panel
from .responses import Responses

# The terms between outputs cost a Gram matrix a pair. They are worth it for this many outputs and
# coefficients; with more, only once the solver is slow without them, and then within the second bounds.
FEW_OUTPUTS = 6
FEW_COEFFICIENTS = 600
MOST_PAIR_ENTRIES = 2**24
MOST_COEFFICIENTS = 3000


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
        point_size = problems * outputs * self.panel.length
        step = items_per_block(self.panel.device, BLOCK, point_size)
        response = self.responses.response
        if response.loss.profiled and response.ranks.size > 1:
            # Each call of the loss sums over the ranks, which must therefore cut the points alike.
            step = 1
        parts = []
        for first in range(0, points, step):
            some = coefs[:, first : first + step]
            parts.append(self.responses.totals(self.linear(some)))
        totals = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        (losses,) = self.responses.means(totals)
        penalty = self.penalty[:, None]
        ridges = (penalty * coefs * coefs).sum((2, 3)) / 2
        return np.fmin(losses + ridges, np.inf)

    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        totals, slopes = self.responses.totals_and_slopes(self.linear(coef))
        losses, gradients = self.responses.means(totals, self.panel.correlate(slopes))
        pull = self.penalty * coef
        ridges = (pull * coef).sum((1, 2)) / 2
        return losses + ridges, gradients.swapaxes(1, 2) + pull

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
        upper, pair = _unordered_pairs(outputs)  # The pairs (c, d) and (d, c) have the same Gram matrix.
        couplings = couplings.index_select(1, to_device(upper, couplings.device))
        (grams,) = self.responses.means(self.panel.gram(couplings))
        blocks = grams[:, pair]
        by_coefficient = blocks.transpose(0, 3, 1, 4, 2)  # (problems, rows, outputs, rows, outputs)
        size = rows * outputs
        whole = by_coefficient.reshape(problems, 1, size, size)
        penalty = self.penalty.swapaxes(1, 2).repeat(outputs, -1)
        return add_to_diagonal(whole, penalty)

    def true_hessian(self, coef: Array) -> Array:
        _, rows, outputs = coef.shape
        response = self.responses.response
        if response.outputs is None:
            # A dispersion is nearly orthogonal to the coefficients, so holding it changes little.
            by_row = response.loss.rowwise or response.loss.profiled
            return self.hessian(coef) if by_row else self._differences(coef)
        if rows * outputs <= MOST_COEFFICIENTS and response.count * outputs**2 <= MOST_PAIR_ENTRIES:
            return self._coupled_hessian(coef)
        return self.hessian_by_output(coef)

    def _differences(self, coef: Array) -> Array:
        """Return the Hessians of a loss that ties rows together, by differences of gradients.

        Its curvature by row can be far too high near separation.
        """
        problems, rows, _ = coef.shape
        steps = self._difference_steps(problems)
        hessian = np.empty((problems, 1, rows, rows))
        for row in range(rows):
            move = np.zeros_like(coef)
            move[:, row, 0] = steps[:, row]
            _, ahead = self.evaluate(coef + move)
            _, behind = self.evaluate(coef - move)
            change = (ahead - behind)[:, :, 0]
            hessian[:, 0, row] = change / (2 * steps[:, row, None])
        by_row = self.hessian_by_output(coef)
        if self.responses.response.loss.shift_invariant:
            hessian[..., 0, :] = hessian[..., 0] = 0
            hessian[..., 0, 0] = by_row[..., 0, 0]
        symmetric = (hessian + hessian.swapaxes(2, 3)) / 2
        # A trace of the curvature by row keeps it regular where the differences vanish.
        return symmetric + 1e-9 * by_row

    def _difference_steps(self, problems: int) -> Array:
        """Return the change of each coefficient that moves the predictor by about 1e-4, (problems, rows)."""
        ones = np.ones((problems, 1, self.panel.length))
        weight = to_device(ones, self.panel.device)
        (gram,) = self.responses.means(self.panel.gram(weight))
        mean_squares = gram[:, 0].diagonal(0, 1, 2)
        return 1e-4 / np.sqrt(np.fmax(mean_squares, 1e-280))  # The floor is for columns of zeros.

    def unmerged(self) -> "Gathered":
        """Return these problems with every row on its own, should some have been merged."""
        return self

    def take(self, problems: Array) -> "Gathered":
        on_device = to_device(problems, self.panel.device)
        responses = self.responses.take(on_device, problems)
        return Gathered(self.panel.take(on_device), self.penalty[problems], responses)


def _unordered_pairs(outputs: int) -> tuple[Array, Array]:
    """Return the flat cells of a square's upper triangle, and for every cell which of those it mirrors."""
    cells = np.arange(outputs**2).reshape(outputs, outputs)
    mirrored = np.minimum(cells, cells.T).ravel()
    upper, pair = np.unique(mirrored, return_inverse=True)
    return upper, pair.reshape(cells.shape)
