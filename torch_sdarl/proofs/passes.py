"""Passes over X in float64, whose rounding errors can be bounded, and the least curvature that they give."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..batching import Request, Stage, run
from ..numerics import Array, to_host
from ..objectives.derivatives import pass_load
from ..objectives.glm import GLM
from ..objectives.responses import Responses
from .tangents import EPS, column_sizes

# The least eigenvalue is found for up to this many columns.
MEASURED = 4096
# They are gathered in blocks of at most this many columns and entries.
BLOCK = 256
BLOCK_ENTRIES = 2**24


@dataclass(eq=False)
class Correlate(Request[Array]):
    """Asks for the products of ``vectors`` (r, n) with all columns as the objective sees them, (r, p)."""

    objective: GLM
    vectors: Tensor
    stage = Stage.PASS

    def kind(self) -> Hashable:
        return id(self.objective.scaling)

    def load(self) -> float:
        return pass_load(self.objective.design, len(self.vectors))

    @classmethod
    def serve(cls, batch: Sequence["Correlate"]) -> list[Array]:
        design = batch[0].objective.design
        scaling = batch[0].objective.scaling
        parts = [request.vectors for request in batch]
        vectors = torch.cat(parts)
        (totals,) = design.ranks.sum(vectors.sum(1, keepdim=True))
        products, sums = to_host(design.exact_product(vectors), totals)
        centred = products - sums * scaling.shift
        ends = np.cumsum(list(map(len, parts)))
        return np.split(centred * scaling.factor, ends[:-1])


def product_error(objective: GLM, sizes: Array) -> Array:
    """Bound the rounding of the mean product of a vector of size one with columns of these ``sizes``."""
    terms = sum(objective.design.heights)
    return (terms + 2) * EPS * sizes


def pass_error(objective: GLM) -> Array:
    """Return :func:`product_error` for each column of a pass, which centres only after it has summed."""
    scaling = objective.scaling
    sizes = np.hypot(scaling.shift, scaling.deviation) * scaling.factor
    return product_error(objective, sizes)


def least_curvature(objective: GLM, units: list[int], tick: Callable[[], None]) -> float:
    """Return how much a quadratic loss bends at least in any direction of the columns, at any intercept."""
    response = objective.response
    columns = np.array(objective.columns(units))
    if not objective.quadratic or len(columns) > min(MEASURED, response.count - 2):
        return 0.0
    zero = response.by_output(torch.zeros_like(response.y, dtype=torch.float64))
    curvature = response.curvature(zero)
    weight = 1 if response.weight is None else response.weight
    greatest = max(response.ranks.gather(_greatest(curvature / weight)))
    gram = _gram(objective, columns, curvature / response.mass, tick)
    if not np.isfinite(gram).all():
        return 0.0
    least = float(torch.linalg.eigvalsh(torch.from_numpy(gram))[0])
    # An eigenvalue is off by at most the norm of the entries' errors, and then by the error of finding it.
    size = np.linalg.norm(column_sizes(objective, units)[objective.ones :])
    of_entries = 2 * size * np.linalg.norm(pass_error(objective)[columns])
    of_eigenvalue = len(columns) * EPS * size**2
    return max(0.0, least - greatest * float(of_entries + of_eigenvalue))


def _greatest(values: Tensor) -> float:
    return float(values.max()) if values.numel() else 0.0


def _gram(objective: GLM, columns: Array, weight: Tensor, tick: Callable[[], None]) -> Array:
    """Return the columns' inner products under ``weight``, less what the intercept explains of them."""
    responses = Responses(objective.response, 1)
    step = int(np.clip(BLOCK_ENTRIES // max(objective.design.heights), 1, BLOCK))
    parts = []
    for first in range(0, len(columns), step):
        tick()
        some = columns[None, first : first + step]
        block = objective.source.standardized(some, [objective.scaling], 0, responses.rows)
        (vectors,) = responses.on_all_rows(block.mul_(weight))
        parts.append(run(Correlate(objective, vectors))[:, columns])
    gram = np.concatenate(parts)
    if not objective.ones:
        return gram
    (vectors,) = responses.on_all_rows(weight[None])
    with_ones = run(Correlate(objective, vectors))[0, columns]
    (total,) = objective.design.ranks.sum(weight.sum())
    return gram - np.outer(with_ones, with_ones) / float(total)
