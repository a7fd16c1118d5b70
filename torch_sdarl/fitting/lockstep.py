"""Running several searches side by side, so that they share each pass over X."""

from collections.abc import Generator, Sequence
from typing import TypeVar

import torch

from ..objectives.base import Point
from ..objectives.glm import GLM

T = TypeVar("T")
# A job pauses whenever it needs the dual variable at a point.
Job = Generator[tuple[GLM, Point], None, T]

# One pass makes at most about this many products, which bounds its memory.
PRODUCTS = 2**23


def run_together(jobs: Sequence[Job[T]]) -> list[T]:
    """Run jobs on one design matrix to their ends, and return their results in order."""
    results: dict[int, T] = {}
    while len(results) < len(jobs):
        requests = []
        for number, job in enumerate(jobs):
            if number not in results:
                try:
                    requests.append(next(job))
                except StopIteration as end:
                    results[number] = end.value
        if requests:
            objective, point = requests[0]
            step = max(1, PRODUCTS // (objective.columns.design.n_columns * point.coef.shape[1]))
            for first in range(0, len(requests), step):
                _serve(requests[first : first + step])
    return [results[number] for number in range(len(jobs))]


def _serve(requests: list[tuple[GLM, Point]]) -> None:
    residuals = [objective.residual(point) for objective, point in requests]
    products = requests[0][0].columns.design.transposed_product(torch.cat(residuals))
    parts = products.split([len(residual) for residual in residuals])
    for (objective, point), residual, product in zip(requests, residuals, parts, strict=True):
        point.dual = objective.dual_from(residual, product)
