"""The two requests behind a dual variable: the loss's derivatives by row, and their product with X."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..batching import Request, Stage
from ..design import Design
from ..numerics import Array, to_device, to_host
from .requests import OnGathered

# The vectors that share a pass over X, and their products, have at most about this many entries.
PASS = 2**22


def pass_load(design: Design, vectors: int) -> float:
    """Return the share of a pass's memory that this many vectors take."""
    return vectors * max(*design.heights, design.n_columns) / PASS


class RowDerivatives(NamedTuple):
    """The mean loss's derivatives in each row's predictor; zero on the rows that take no part."""

    slope: Tensor  # (outputs, n)
    curvature: Tensor  # (outputs or 1, n), made cautious
    mean_curvature: float  # The sum of the plain curvature over the rows, averaged over the outputs


class Differentiate(OnGathered[RowDerivatives]):
    """Asks for the derivatives by row."""

    stage = Stage.DIFFERENTIATE

    @classmethod
    def serve(cls, batch: Sequence["Differentiate"]) -> list[RowDerivatives]:
        problems, coef = cls.gathered(batch)
        problems = problems.unmerged()
        responses = problems.responses
        linear = problems.linear(coef)
        _, slopes = responses.totals_and_slopes(linear)
        curvatures = responses.curvatures(linear)
        (sums,) = responses.means(curvatures.sum((1, 2)))
        mean_curvatures = sums / curvatures.shape[1]
        curvatures = responses.cautious(linear, slopes, curvatures)
        mass = to_device(responses.mass[:, None, None], linear.device)
        slopes = responses.on_all_rows(slopes / mass)
        curvatures = responses.on_all_rows(curvatures / mass)
        return list(map(RowDerivatives, slopes, curvatures, mean_curvatures.tolist()))


@dataclass(eq=False)
class Multiply(Request[tuple[Array, Array]]):
    """Asks for ``vectors @ X`` and the vectors' sums; if ``rough``, only well enough to rank by."""

    design: Design
    vectors: Tensor
    rough: bool
    stage = Stage.PASS

    def kind(self) -> Hashable:
        return self.design, self.rough

    def load(self) -> float:
        return pass_load(self.design, len(self.vectors))

    @classmethod
    def serve(cls, batch: Sequence["Multiply"]) -> list[tuple[Array, Array]]:
        design = batch[0].design
        parts = [request.vectors for request in batch]
        vectors = torch.cat(parts) if len(parts) > 1 else parts[0]
        products = design.transposed_product(vectors, batch[0].rough)
        (sums,) = design.ranks.sum(vectors.sum(1))
        ends = np.cumsum(list(map(len, parts)))[:-1]
        by_request = [np.split(each, ends) for each in to_host(products, sums)]
        return list(zip(*by_request, strict=True))
