"""Least squares and its kin, whose Hessian never changes: inner products are kept from move to move."""

from collections.abc import Sequence

import numpy as np
import torch

from ..numerics import Array, add_to_diagonal, sized_for
from .base import Expansion, Point
from .columns import Columns
from .gathered import Gathered
from .glm import GLM, Structure
from .panels import BLOCK
from .response import Response


class Products:
    """The Hessian, and the gradient at zero, over the columns in ``place``. Column -1 is all ones."""

    def __init__(self, columns: Columns, response: Response) -> None:
        self.columns, self.response = columns, response
        shape = [columns.n_rows] if response.outputs is None else [response.outputs, columns.n_rows]
        zero = torch.zeros(shape, dtype=torch.float64, device=columns.design.device)
        self.weight, self.slope = (
            response.curvature(zero),
            torch.atleast_2d(response.total_and_slope(zero)[1]),
        )
        self.place = {-1: 0}
        self.hessian, self.gradient = response.means(self.weight.sum(1)[None], self.slope.sum(1)[None])

    def over(self, columns: list[int]) -> tuple[Array, Array]:
        """Return both over ``columns``. If some are new, all others are forgotten."""
        if fresh := [column for column in columns if column not in self.place]:
            self._extend([column for column in columns if column in self.place and column >= 0], fresh)
        at = [self.place[column] for column in columns]
        return self.hessian.take(at, 0).take(at, 1)[None], self.gradient[at]

    def _extend(self, kept: list[int], fresh: list[int]) -> None:
        at, every = [0, *(self.place[column] for column in kept)], kept + fresh
        hessian = np.pad(self.hessian.take(at, 0).take(at, 1), (0, len(fresh)))
        gradients, block = [self.gradient[at]], sized_for(self.slope.device, 4 * BLOCK)
        step = int(max(16, block // self.response.count))
        self.columns.prepare(every)
        for first in range(len(kept), len(every), step):
            new = self.columns.standardized(every[first : first + step])
            gradient, end, sums = new @ self.slope.T, first + len(new), [new.mul_(self.weight).sum(1, True)]
            sums += [
                new @ self.columns.standardized(every[:end][i : i + step]).T for i in range(0, end, step)
            ]
            products, gradient_here = self.response.means(torch.cat(sums, 1), gradient)
            hessian[1 + first : 1 + end, : 1 + end] = products
            hessian[: 1 + end, 1 + first : 1 + end] = products.T
            gradients.append(gradient_here)
        self.place = {column: i for i, column in enumerate([-1, *every])}
        self.hessian, self.gradient = hessian, np.concatenate(gradients)


class QuadraticGathered(Gathered):
    """Values and gradients still come from the residuals, which keeps them accurate near a perfect fit."""

    def __init__(self, objective: "QuadraticGLM", units: Sequence[int]) -> None:
        super().__init__(objective.panel(units), objective.penalty(units), objective.response)
        self.objective, self.units = objective, units

    def hessian(self, coef: Array) -> Array:
        return add_to_diagonal(self.objective.over(self.units)[0], self.penalty[:, 0])


class QuadraticGLM(GLM):
    """A :class:`GLM` whose loss is quadratic."""

    def __init__(self, columns: Columns, response: Response, structure: Structure) -> None:
        super().__init__(columns, response, structure)
        self.products = Products(columns, response)

    def over(self, units: Sequence[int]) -> tuple[Array, Array]:
        return self.products.over([-1] * self.structure.intercept + self.rows(units))

    def restrict(self, units: Sequence[int]) -> Gathered:
        return QuadraticGathered(self, units)

    def _expand_loss(self, point: Point, units: Sequence[int]) -> Expansion:
        hessian, at_zero = self.over(units)
        return Expansion(
            at_zero + np.einsum("ij,jo->io", hessian[0, :, : len(point.coef)], point.coef), hessian, 1e-9
        )
