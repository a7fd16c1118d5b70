"""A GLM on long, mostly empty columns, whose restricted problems cost what their entries do."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..losses import is_built_in
from ..numerics import add_up, index
from .columns import Columns, Scaling, Source
from .gathered import Gathered
from .glm import GLM, Structure
from .panels import Nonzeros, Panel, SparsePanel
from .response import Response

# An entry, or a pair of entries in one row of X, costs about as much as this many cells of a dense panel.
DENSE_CELLS = 3
# Centring through the mixing loses the square of a column's mean over its deviation; this is its bound.
OFF_CENTRE = 10.0
# Rows are merged if at most this share of them remains.
REMAINING = 0.5


class SparseColumns(Columns):
    """Gathers sparse panels, where those are the cheaper kind."""

    def __init__(self, source: Source, rows: Tensor | None, scaling: Scaling) -> None:
        super().__init__(source, rows, scaling)
        self._places = None
        if rows is not None:
            self._places = rows.new_full((self.design.n_rows,), -1)
            self._places[rows] = torch.arange(len(rows), device=rows.device)

    def panel(self, columns: Sequence[int], ones: int, rough: bool = False) -> Panel:
        return self.sparse_panel(columns, ones) or super().panel(columns, ones, rough)

    def sparse_panel(self, columns: Sequence[int], ones: int) -> SparsePanel | None:
        if not columns:
            return None
        which, budget = index(columns, self.design.device), self.n_rows * len(columns) // DENSE_CELLS
        factor = self.scaling.factor[which]
        centre = self.scaling.shift[which] * factor
        owners, places, values = self.design.local.nonzeros(index(columns))
        if self._places is not None:
            places = self._places[places]
            owners, places, values = (t[places >= 0] for t in (owners, places, values))
        if len(values) > budget or bool((centre.abs() > OFF_CENTRE).any()):
            return None
        places, order = places.sort(stable=True)
        owners = owners.index_select(0, order)
        values = factor.index_select(0, owners).mul_(values.index_select(0, order))
        nonzeros = Nonzeros(owners, places, values, len(columns), self.n_rows)
        if len(values) + int(nonzeros.partners.sum()) > budget:
            return None
        mixing = torch.eye(1 + len(columns), dtype=torch.float64, device=which.device)
        mixing[1:, 0] = -centre
        return SparsePanel(mixing[1 - ones :], nonzeros)


class SparseGLM(GLM):
    """Rows that are empty in all of a panel's columns share a predictor, so those of one y count as one."""

    columns: SparseColumns

    def __init__(self, columns: SparseColumns, response: Response, structure: Structure) -> None:
        super().__init__(columns, response, structure)
        y, self._kinds = response.y, None
        # A user's loss may keep something for each row, which would not be merged with them.
        mergeable = response.loss.rowwise and is_built_in(response.loss)
        if mergeable and response.offset is None and y.ndim == 1 and len(y):
            # Whole numbers in a narrow range cover classes and counts, and need no sorting.
            low, high = map(float, y.aminmax())
            if high - low < len(y) * REMAINING / 2 and bool((y == y.round()).all()):
                self._kinds = (y - y.min()).long()

    def restrict(self, units: Sequence[int]) -> Gathered:
        whole = self._on_all_rows(units)
        if self._at.get("merged from") is not whole.panel:
            self._at.update({"merged from": whole.panel, "merged": self._merged(whole.panel)})
        panel, response = self._at["merged"]
        return Gathered(panel, whole.penalty, response)

    def _merged(self, panel: Panel) -> tuple[Panel, Response]:
        response, kinds = self.response, self._kinds
        if kinds is None or not isinstance(panel, SparsePanel):
            return panel, response
        filled, places = panel.nonzeros.places.unique_consecutive(return_inverse=True)
        if len(filled) > REMAINING * len(kinds):
            return panel, response
        weight = torch.ones_like(kinds, dtype=torch.float64) if response.weight is None else response.weight
        masses = add_up(weight.index_fill(0, filled, 0), kinds, int(kinds.max()) + 1)
        present = masses.nonzero()[:, 0]
        y = torch.cat([response.y[filled], response.y.min() + present])
        nonzeros = replace(panel.nonzeros, places=places, length=len(y))
        merged = replace(response, y=y, weight=torch.cat([weight[filled], masses[present]]))
        return SparsePanel(panel.mixing, nonzeros), merged
