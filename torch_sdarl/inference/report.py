"""What ``infer`` returns."""

import os
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..results import text
from ..results.display import Blocks, Displayed, Rows, printable
from ..results.fit import Fit

COLUMNS = ("coef", "standard_errors", "lower", "upper", "p_values")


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

    @property
    def features(self) -> list[str]:
        return self.fit.features

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write each feature with its column, coefficient, error, interval and p-value."""
        text.write_csv(
            self.fit, path, ["coef", "standard_error", "lower", "upper", "p_value"], self._values()
        )

    def _values(self) -> list[tuple[float, ...]]:
        return list(zip(*(getattr(self, name).tolist() for name in COLUMNS), strict=True))

    def _blocks(self) -> Blocks:
        rows = [["feature", "column", "coef", "std. error", "lower", "upper", "p-value"]]
        for name, column, (*values, p_value) in zip(
            self.features, self.support.tolist(), self._values(), strict=True
        ):
            rows.append(
                [printable(name), str(column), *(f"{value:.4g}" for value in values), f"{p_value:.2g}"]
            )
        return [
            f"{100 * self.level:g}% intervals for the coefficients of the selected {self.fit.family.name} "
            "model.",
            "Each holds given the other features here, alone and not jointly; it is no causal effect.",
            *self.notes,
            "",
            Rows(rows) if len(rows) > 1 else "No feature was selected.",
        ]
