"""Requests about an objective on a few units."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from ..batching import Request, Stage, T
from ..numerics import Array
from .base import Objective, Restricted, limits_of
from .gathered import Gathered


@dataclass(eq=False)
class OnSupport(Request[T]):
    """A request about an objective on some ``units``, at ``coefs`` (points, rows, outputs)."""

    objective: Objective
    units: Sequence[int]
    coefs: Array

    def kind(self) -> Hashable | None:
        kind = self.objective.kind
        return kind and (kind, self.coefs.shape)

    def load(self) -> float:
        _, rows, outputs = self.coefs.shape
        # The predictor and its derivatives take as much room as a few columns.
        return self.objective.load(rows + 4 * outputs)

    @classmethod
    def restricted(cls, batch: Sequence[Self]) -> Restricted:
        objectives = [request.objective for request in batch]
        return objectives[0].restrict_all(objectives, [request.units for request in batch])

    @classmethod
    def limits(cls, batch: Sequence[Self]) -> Array | None:
        objectives = [request.objective for request in batch]
        return limits_of(objectives, [request.units for request in batch])


class Evaluate(OnSupport[Array]):
    """Asks for the objective's value at each of the points."""

    stage = Stage.EVALUATE

    @classmethod
    def serve(cls, batch: Sequence["Evaluate"]) -> list[Array]:
        coefs = np.stack([request.coefs for request in batch])
        return list(cls.restricted(batch).values(coefs))


class OnGathered(OnSupport[T]):
    """A request about a generalised linear model, at the only point of ``coefs``."""

    @classmethod
    def gathered(cls, batch: Sequence[Self]) -> tuple[Gathered, Array]:
        """Return the problems and their coefficients."""
        problems = cls.restricted(batch)
        assert isinstance(problems, Gathered)
        return problems, np.concatenate([request.coefs for request in batch])


class Predict(OnGathered[Tensor]):
    """Asks for the predictor without its offset, (outputs, n)."""

    stage = Stage.EVALUATE

    @classmethod
    def serve(cls, batch: Sequence["Predict"]) -> list[Tensor]:
        problems, coef = cls.gathered(batch)
        problems = problems.unmerged()
        return problems.responses.unpadded(problems.linear(coef))
