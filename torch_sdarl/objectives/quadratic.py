"""Least squares and its kin, whose Hessian never changes: each inner product is computed once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, add_to_diagonal, to_device
from .base import Expansion, Point
from .columns import CachedColumns
from .gathered import Gathered
from .glm import GLM, Structure
from .panels import BLOCK, Panel
from .response import Response


class Products:
    """The weighted inner products of a column of ones (place 0) and the cached columns (slot + 1)."""

    def __init__(self, columns: CachedColumns, response: Response) -> None:
        self.columns, self.response = columns, response
        shape = [columns.n_rows] if response.outputs is None else [response.outputs, columns.n_rows]
        self.curvature = response.curvature(columns.store.new_zeros(shape, dtype=torch.float64), shared=True)
        self.weight = columns.on_all_rows(self.curvature[None])
        # A solve ends on an evaluation, whose slope the next dual or expansion needs again.
        self.latest: tuple[Array, Tensor] | None = None
        self.table = response.means(self.weight.sum().view(1, 1))[0]

    def against(self, vectors: Tensor) -> Array:
        """Return the mean products (vectors, places) of float64 vectors on all rows."""
        store = self.columns.store[: len(self.columns)]
        step = len(store) if store.dtype == torch.float64 else BLOCK // store.shape[1]
        parts = [vectors @ part.double().T for part in store.split(max(step, 8))]
        return self.response.means(torch.cat([vectors.sum(1, keepdim=True), *parts], 1))[0]

    def places(self, columns: Sequence[int], ones: int) -> Array:
        """Bring the table up to date for ``columns``, and return their places, after that of the ones."""
        cache = self.columns
        slots = cache.slots(columns)
        if len(self.table) <= len(cache):
            self.table = np.pad(self.table, (0, 1 + len(cache.store) - len(self.table)))
        fresh, step = np.array(sorted(cache.fresh)), int(max(16, 4 * BLOCK // self.response.count))
        for first in range(0, len(fresh), step):
            part = fresh[first : first + step]
            products = self.against(
                cache.store.index_select(0, to_device(part, cache.design.device)) * self.weight
            )
            self.table[part + 1, : 1 + len(cache)], self.table[: 1 + len(cache), part + 1] = (
                products,
                products.T,
            )
        cache.fresh.clear()
        return np.array([-1] * ones + slots, dtype=np.int64) + 1

    def block(self, rows: Array, columns: Array) -> Array:
        return self.table.take(rows, 0).take(columns, 1)


class QuadraticGathered(Gathered):
    """Values and gradients still come from the residuals, which keeps them accurate near a perfect fit."""

    def __init__(self, objective: "QuadraticGLM", units: Sequence[int]) -> None:
        self.objective, self.units, self.response = objective, units, objective.response
        self.penalty = objective.penalty(units)

    @cached_property
    def panel(self) -> Panel:  # type: ignore[override]
        return self.objective.panel(self.units)

    def _gradient(self, coef: Array, total: Tensor, slope: Tensor) -> tuple[Array, Array]:
        self.objective.products.latest = coef, slope
        return super()._gradient(coef, total, slope)

    def hessian(self, coef: Array, shared: bool = False) -> Array:
        places = self.objective.places(self.units)
        return add_to_diagonal(self.objective.products.block(places, places), self.penalty[:, 0])


class QuadraticGLM(GLM):
    """A :class:`GLM` whose loss is quadratic."""

    quadratic = True

    def __init__(self, columns: CachedColumns, response: Response, structure: Structure) -> None:
        super().__init__(columns, response, structure)
        self.products = Products(columns, response)

    def places(self, units: Sequence[int]) -> Array:
        return self.products.places(self.rows(units), int(self.structure.intercept))

    def restrict(self, units: Sequence[int]) -> Gathered:
        return QuadraticGathered(self, units)

    def _local(self, point: Point) -> tuple[Tensor, Tensor]:
        latest = self.products.latest
        if latest is not None and latest[0] is point.coef:
            return torch.atleast_2d(latest[1]), self.products.curvature
        return super()._local(point)

    def expand(self, point: Point, pool: Sequence[int]) -> Expansion:
        slope = self.columns.on_all_rows(self._local(point)[0])
        places, rows = self.places([*point.support, *pool]), len(point.coef)
        inside, outside = places[:rows], places[rows:]
        block = self.products.block(inside, places)
        if self.layout.grouped:
            own = self.layout.blocks(pool, free=False).diagonal(self.products.block(outside, outside))
        else:
            own = self.products.table[outside, outside].reshape(-1, 1, 1)
        model = Expansion(self.products.against(slope).T[places], block[:, :rows], block[:, rows:], own)
        return self._penalised(model, point, pool)
