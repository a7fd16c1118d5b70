"""A GLM on long, mostly empty columns, whose restricted problems cost what their entries do."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..design import Design
from ..losses import formula_of
from ..numerics import add_up, index, to_device
from .columns import Source
from .gathered import Gathered
from .glm import GLM, Structure
from .panels import Panel
from .response import Response
from .responses import Responses
from .scaling import Scaling
from .sparse_panels import Nonzeros, SparsePanel

# An entry, or a pair of entries in one row of X, costs about as much as this many cells of a dense panel.
DENSE_CELLS = 3
# Centring through the mixing loses the square of a column's mean over its deviation; this is its bound.
OFF_CENTRE = 10.0


class Merged(Gathered):
    """A restricted problem in which some rows count as one. ``whole`` has each row on its own."""

    def __init__(self, whole: Gathered, panel: Panel, response: Response) -> None:
        super().__init__(panel, whole.penalty, Responses(response, 1))
        self.whole = whole

    def unmerged(self) -> Gathered:
        return self.whole


class SparseGLM(GLM):
    """Rows that are empty in all of a panel's columns share a predictor, so those of one y count as one."""

    def __init__(self, source: Source, scaling: Scaling, response: Response, structure: Structure) -> None:
        super().__init__(source, scaling, response, structure)
        self.kind = None
        self._labels = _labels(response)
        # The last restricted problem, by its units. The copies under other ridges share it.
        self._last: dict[tuple[int, ...], Gathered] = {}

    @classmethod
    def restrict_all(
        cls,
        objectives: Sequence[GLM],
        units: Sequence[Sequence[int]],
    ) -> Gathered:
        (objective,) = objectives
        assert isinstance(objective, SparseGLM)
        key = tuple(units[0])
        if key not in objective._last:
            objective._last.clear()
            objective._last[key] = objective._merged(super().restrict_all(objectives, units))
        problem = copy.copy(objective._last[key])
        problem.penalty = objective.penalty(key)[None]
        return problem

    @classmethod
    def _panel(
        cls,
        objectives: Sequence[GLM],
        units: Sequence[Sequence[int]],
        rows: Tensor | None,
        dtype: torch.dtype,
    ) -> Panel:
        (objective,) = objectives
        panel = _sparse_panel(objective, objective.columns(units[0]), rows)
        return panel or super()._panel(objectives, units, rows, dtype)

    def _merged(self, whole: Gathered) -> Gathered:
        """Return the problem with its empty rows merged, if they are at least half of all."""
        labels = self._labels
        panel = whole.panel
        if labels is None or not isinstance(panel, SparsePanel):
            return whole
        filled, places = panel.nonzeros.places.unique_consecutive(return_inverse=True)
        if 2 * len(filled) > len(labels):
            return whole
        response = _merged_response(self.response, labels, filled)
        nonzeros = replace(panel.nonzeros, places=places, length=len(response.y))
        return Merged(whole, SparsePanel(panel.mixing, nonzeros), response)


def _merged_response(response: Response, labels: Tensor, filled: Tensor) -> Response:
    """Return the ``filled`` rows, and then one row for each label that carries the weight of its others."""
    weight = response.weight
    if weight is None:
        weight = torch.ones_like(labels, dtype=torch.float64)
    n_labels = int(labels.max()) + 1
    masses = add_up(weight.index_fill(0, filled, 0), labels, n_labels)
    present = masses.nonzero()[:, 0]
    merged_y = response.y.min() + present
    y = torch.cat([response.y[filled], merged_y])
    weight = torch.cat([weight[filled], masses[present]])
    return replace(response, y=y, weight=weight)


def _labels(response: Response) -> Tensor | None:
    """Number the values of y, if rows can be merged by them."""
    y = response.y
    # A user's loss may keep something for each row, which would not be merged with them.
    if formula_of(response.loss) is None:
        return None
    if response.offset is not None or y.ndim > 1 or not len(y):
        return None
    # Whole numbers in a narrow range cover classes and counts, and need no sorting.
    low, high = map(float, y.aminmax())
    narrow = 4 * (high - low) < len(y)
    if narrow and bool((y == y.round()).all()):
        return (y - y.min()).long()
    return None


def _sparse_panel(objective: GLM, columns: list[int], rows: Tensor | None) -> SparsePanel | None:
    """Return a panel of the columns' entries on ``rows`` (1, n), unless a dense one is cheaper."""
    design = objective.design
    scaling = objective.scaling
    if not columns or not design.local.is_sparse:
        return None
    centre = scaling.shift[columns] * scaling.factor[columns]
    if (abs(centre) > OFF_CENTRE).any():
        return None
    owners, places, values = _entries(design, columns, rows)
    length = design.n_rows if rows is None else rows.shape[1]
    budget = length * len(columns) // DENSE_CELLS
    if len(values) > budget:
        return None
    places, order = places.sort(stable=True)
    owners = owners.index_select(0, order)
    factor = to_device(scaling.factor[columns], design.device)
    values = factor.index_select(0, owners).mul_(values.index_select(0, order))
    nonzeros = Nonzeros(owners, places, values, len(columns), length)
    if len(values) + int(nonzeros.partners.sum()) > budget:
        return None
    mixing = np.eye(1 + len(columns))
    mixing[1:, 0] = -centre
    return SparsePanel(to_device(mixing[1 - objective.ones :], design.device), nonzeros)


def _entries(design: Design, columns: list[int], rows: Tensor | None) -> tuple[Tensor, ...]:
    """Return each entry's position among ``columns``, its position among ``rows`` (1, n), and its value."""
    owners, places, values = design.local.nonzeros(index(columns))
    if rows is None:
        return owners, places, values
    positions = rows.new_full((design.n_rows,), -1)
    own = rows[0]
    positions[own] = torch.arange(len(own), device=rows.device)
    places = positions[places]
    kept = places >= 0
    return owners[kept], places[kept], values[kept]
