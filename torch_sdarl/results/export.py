"""A model's coefficients as a table: a CSV file, or a pandas frame."""

import csv
import math
import os
from typing import Any

from ..errors import require, warn
from ..files import atomic_path
from .data import FitData

Columns = dict[str, list[Any]]


def as_text(cell: str) -> str:
    """Return a CSV cell that a spreadsheet will not run as a formula."""
    return f"'{cell}" if cell.startswith(("\t", "\r")) or cell.lstrip().startswith(tuple("=+-@")) else cell


def by_output(fit: FitData, name: str) -> list[str]:
    """Return the headings of a quantity that each of the fit's outputs has."""
    return [f"{name}[{each}]" for each in fit.outputs] or [name]


def coefficients(fit: FitData) -> Columns:
    weight = fit.model.weight.detach().reshape(len(fit.support), fit.intercept.numel())
    return dict(zip(by_output(fit, "coef"), weight.T.tolist(), strict=True))


def model_table(fit: FitData, estimates: Columns) -> Columns:
    """Return a row for each feature: its name, its column, its ``estimates``, and all else that predicts."""
    count = len(fit.support)
    intercepts = fit.intercept.reshape(-1).tolist()
    constants = dict(zip(by_output(fit, "intercept"), intercepts, strict=True))
    for place, threshold in enumerate(fit.family.settings().get("thresholds", ())):
        assert fit.classes is not None
        constants[f"threshold[{fit.classes[place]}]"] = threshold
    if not count:
        shown = ", ".join(f"{name} = {value:.6g}" for name, value in list(constants.items())[:6])
        warn(f"the model has no features, so its table has no row to hold {shown}")
    table = {"feature": fit.features, "column": fit.support.tolist(), **estimates}
    table.update((name, [value] * count) for name, value in constants.items())
    # A file of the first release has no deviations.
    deviations = fit.deviations or [math.nan] * count
    for name, own in zip(by_output(fit, "standardized_coef"), coefficients(fit).values(), strict=True):
        table[name] = [coef * deviation for coef, deviation in zip(own, deviations, strict=True)]
    return table


def to_frame(table: Columns) -> Any:
    return require("pandas", "io").DataFrame(table)


def write_csv(table: Columns, path: str | os.PathLike[str]) -> None:
    harmless = table | {"feature": list(map(as_text, table["feature"]))}
    with (
        atomic_path(path) as temporary,
        open(temporary, "w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(harmless)
        writer.writerows(zip(*harmless.values(), strict=True))
