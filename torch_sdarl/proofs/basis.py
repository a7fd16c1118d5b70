"""Orthonormal coordinates for a restricted problem.

A slope that is small along every column may still be steep along the difference of two that nearly repeat
each other. In an orthonormal basis it is small in every direction, whatever the columns' scales.
"""

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, add_to_diagonal, to_device
from ..objectives.gathered import Gathered
from ..objectives.panels import DensePanel
from ..optim.linalg import by_hessian, from_hessian, times, transposed

# A Gram matrix resolves eigenvalues down to about this. Two of them in turn resolve singular values as far;
# a combination of unit columns that is shorter still is taken for the rounding of an exact dependence.
RESOLVED = 1e-13
# Above this least eigenvalue, one Gram matrix is enough.
CONDITIONED = 1e-6
# This share of a Hessian's largest entry keeps it regular where a loss has stopped bending.
DAMPING = 1e-14


class Basis:
    """Moves of the ``free`` coefficients (rows, outputs or 1) of a batch of one.

    A move's squared length is the mean square of its change of the predictor, plus the ridge on it.
    ``lengths`` (rows, 1) is that length for each coefficient alone. The outputs share one block of
    directions, unless they differ in what is free. Coordinates are (blocks, directions, outputs of a block).

    Attributes
    ----------
    directions : (blocks, rows, directions)
        The change of the coefficients along each. It is huge along one that changes nothing.
    """

    def __init__(self, problem: Gathered, free: Array, lengths: Array) -> None:
        self.problem = problem
        alone = np.diag(1 / lengths[:, 0])
        by_block = free.T[:, :, None] * alone
        self.directions = by_block[:, :, free.any(1)]

        blocks, rows, count = self.directions.shape
        stacked = transposed(self.directions).reshape(1, blocks * count, rows)
        columns = problem.panel.combine(self._sent(stacked))
        self._columns = DensePanel(columns.view(blocks, count, problem.panel.length))

        eigenvalues = self._orthonormalise()
        if eigenvalues.min(initial=1) < CONDITIONED:
            eigenvalues = self._orthonormalise()
        self._real = (eigenvalues >= RESOLVED)[:, :, None]

    def _sent(self, values: Array) -> Tensor:
        return to_device(np.ascontiguousarray(values), self.problem.panel.device)

    def _orthonormalise(self) -> Array:
        """Make the directions orthonormal as far as their Gram matrix tells; return its eigenvalues."""
        ones = self._columns.matrix.new_ones(1, 1, self._columns.length)
        gram = self._gram(self.problem.responses.weighted(ones))
        if not np.isfinite(gram).all():
            raise FloatingPointError("the columns or the ridge leave the range of float64")
        spectrum = torch.linalg.eigh(torch.from_numpy(gram))
        eigenvalues, vectors = (each.numpy()[:, 0] for each in spectrum)
        change = vectors / np.sqrt(eigenvalues.clip(RESOLVED))[:, None]
        self.directions = times(self.directions, change)
        self._columns = DensePanel(self._columns.combine(self._sent(transposed(change))))
        return eigenvalues

    def _gram(self, weight: Tensor) -> Array:
        """Return inner products under ``weight`` (1, count, n) and the ridge, with the blocks first."""
        blocks = len(self.directions)
        by_block = weight.transpose(0, 1) if blocks > 1 else weight
        grams = self._columns.gram(by_block.expand(blocks, -1, -1))
        (of_loss,) = self.problem.responses.response.means(grams)
        of_ridge = times(transposed(self.directions), self.problem.penalty * self.directions)
        return of_loss + of_ridge[:, None]

    def _by_block(self, values: Tensor) -> Tensor:
        """Turn (1, outputs, n) into (blocks, outputs of a block, n)."""
        return values[0].unflatten(0, (len(self.directions), -1))

    def linear(self, move: Array) -> Tensor:
        """Return a move's change of the predictor, (1, outputs, n)."""
        change = self._columns.combine(self._sent(transposed(move)))
        return change.flatten(0, 1)[None]

    def coefficients(self, move: Array) -> Array:
        """Return a move's change of the coefficients, (rows, outputs)."""
        return np.concatenate(times(self.directions, move), 1)

    def slope(self, row_slopes: Tensor, coef: Array) -> Array:
        """Return the objective's gradient at ``coef``, where the loss has ``row_slopes`` (1, outputs, n)."""
        sums = self._columns.correlate(self._by_block(row_slopes))
        (of_loss,) = self.problem.responses.response.means(sums)
        pull = self.problem.penalty[0] * coef
        by_block = np.stack(np.split(pull, len(self.directions), 1))
        of_ridge = times(transposed(self.directions), by_block)
        return self._real * (transposed(of_loss) + of_ridge)

    def inverse_hessian(self, curvature: Tensor) -> Array:
        """Invert the Hessian under ``curvature`` (1, outputs or 1, n), without the terms between outputs."""
        hessian = self._gram(curvature)
        # A direction that changes nothing gets an ordinary curvature, and no part in the others.
        real = self._real[:, None]
        largest = hessian.max((2, 3), initial=0)[..., None]
        hessian *= real & transposed(real)
        add_to_diagonal(hessian, largest * np.where(real[..., 0], DAMPING, 1))
        return torch.linalg.inv_ex(torch.from_numpy(hessian)).inverse.numpy()

    def newton_step(self, slope: Array, curvature: Tensor) -> Array:
        inverted = self.inverse_hessian(curvature)
        step = times(inverted, by_hessian(slope, inverted))
        return -from_hessian(step, slope)

    def covariance(self, curvature: Tensor) -> Array:
        """Return the inverse Hessian in the coefficients, (outputs or 1, rows, rows)."""
        directions = self.directions[:, None]
        half = times(directions, self.inverse_hessian(curvature))
        return np.concatenate(times(half, transposed(directions)))
