"""How full a problem's columns are."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..batching import Request, Stage
from .glm import GLM
from .responses import stack

# This many columns stand for all.
SAMPLE = 9


@dataclass(eq=False)
class Filled(Request[float]):
    """Asks for the weighted share of a problem's rows on which a typical column is not zero."""

    objective: GLM
    stage = Stage.EVALUATE

    def kind(self) -> Hashable | None:
        return self.objective.kind

    def load(self) -> float:
        return self.objective.load(SAMPLE)

    @classmethod
    def serve(cls, batch: Sequence["Filled"]) -> list[float]:
        objectives = [request.objective for request in batch]
        source = objectives[0].source
        responses = stack([each.response for each in objectives])
        columns = np.array([_sample(each) for each in objectives])
        source.prepare(columns)
        nonzero = source.take(columns, responses.rows) != 0
        masses = responses.weighted(nonzero.double()).sum(2)
        (shares,) = responses.means(masses)
        return np.median(shares, axis=1).tolist()


def _sample(objective: GLM) -> np.ndarray:
    """Return columns that are spread evenly among the live ones."""
    live = np.flatnonzero(objective.scaling.factor)
    if not len(live):
        return np.zeros(SAMPLE, dtype=np.int64)
    places = np.linspace(0, len(live) - 1, SAMPLE)
    return live[places.astype(int)]
