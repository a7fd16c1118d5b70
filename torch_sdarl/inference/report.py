"""What ``infer`` returns."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..results import export, text
from ..results.display import Blocks, Displayed, Rows
from ..results.fit import Fit
from ..results.names import short_names

COLUMNS = ("coef", "standard_errors", "lower", "upper", "p_values")


class Estimate(NamedTuple):
    """One coefficient, with its interval."""

    coef: float
    standard_error: float
    lower: float
    upper: float
    p_value: float


class Ratios(NamedTuple):
    """The exponentials of the coefficients and of their intervals' ends, and what those are called."""

    name: str
    value: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Inference(Displayed):
    """Intervals for the coefficients of a selected model. Its tensors are on the CPU.

    Attributes
    ----------
    support : Tensor
        The sorted columns that were selected.
    coef, standard_errors, lower, upper, p_values : Tensor
        float64, in the order of ``support`` and in X's units. A coefficient that the rows do not determine
        is NaN, with an endless interval and a p-value of 1.
    level : float
    fit : Fit
        The selected model, as estimated.
    weights : ndarray
        The weight of each row of X in that estimate; zero for those that only served to select.
    notes : list of str
        How the rows were used, and any reason for caution.
    intercept : Estimate or None
        With ``coef``, ``standard_error``, ``lower``, ``upper`` and ``p_value``; None if the model has none.
    """

    support: Tensor
    coef: Tensor
    standard_errors: Tensor
    lower: Tensor
    upper: Tensor
    p_values: Tensor
    level: float
    fit: Fit
    weights: np.ndarray
    notes: list[str]
    intercept: Estimate | None = None

    @property
    def features(self) -> list[str]:
        """The names of the support."""
        return self.fit.features

    @property
    def ratios(self) -> Ratios | None:
        """The odds, hazard or rate ratios for one unit of each feature; None if the family has none."""
        name = self.fit.family.ratio
        return None if name is None else Ratios(name, *map(torch.exp, (self.coef, self.lower, self.upper)))

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each feature: its interval, p-value and any ratios."""
        return export.to_frame(self._table())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of :meth:`to_frame`."""
        export.write_csv(self._table(), path)

    def _table(self) -> export.Columns:
        values = (getattr(self, name).tolist() for name in COLUMNS)
        table = export.model_table(self.fit, dict(zip(Estimate._fields, values, strict=True)))
        if ratios := self.ratios:
            name = ratios.name.replace(" ", "_")
            headings = name, f"{name}_lower", f"{name}_upper"
            table.update(zip(headings, (each.tolist() for each in ratios[1:]), strict=True))
        return table

    def _blocks(self) -> Blocks:
        ratios = self.ratios
        rows = [["feature", "column", "coef", "std. error", "lower", "upper", "p-value"]]
        if ratios:
            rows[0] += [ratios.name, "interval"]
        short = short_names(self.features)
        for place, name in enumerate(self.features):
            estimate = Estimate(*(float(getattr(self, field)[place]) for field in COLUMNS))
            column = int(self.support[place])
            rows.append([short[name], str(column), *_cells(estimate)])
            if ratios:
                value, lower, upper = (float(each[place]) for each in ratios[1:])
                rows[-1] += [f"{value:.4g}", f"{lower:.4g} to {upper:.4g}"]
        if self.intercept is not None:
            rows.append(["(intercept)", "", *_cells(self.intercept)])
        return [
            f"{100 * self.level:g}% intervals for the coefficients of the selected {self.fit.family.name} "
            "model.",
            "Each holds given the other features here, alone and not jointly; it is no causal effect.",
            *text.direction(self.fit),
            *self.notes,
            *([] if self.features else ["No feature was selected."]),
            "",
            Rows(rows) if len(rows) > 1 else "",
        ]


def _cells(estimate: Estimate) -> list[str]:
    *values, p_value = estimate
    return [*(f"{value:.4g}" for value in values), f"{p_value:.2g}"]
