"""Results as tables, for display and for CSV."""

import csv
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

from ..files import atomic_path
from .data import FitData, PathData
from .display import Blocks, Rows, printable

# A table shows this many rows and outputs, and this many of an output's own features.
ROWS, OUTPUTS, OWN = 50, 6, 12


def as_text(cell: str) -> str:
    """Return a CSV cell that a spreadsheet will not run as a formula."""
    return f"'{cell}" if cell.startswith(("\t", "\r")) or cell.lstrip().startswith(tuple("=+-@")) else cell


def output_names(fit: FitData) -> list[str]:
    return [f"coef[{each}]" for each in fit.outputs] or ["coef"]


def coefficient_rows(fit: FitData, standardized: bool = False) -> list[list[float]]:
    """Return a row of coefficients for each feature in the support."""
    weight = fit.standardized_coef[fit.support] if standardized else fit.model.weight.detach()
    return weight.reshape(len(fit.support), fit.intercept.numel()).tolist()


def summed_up(row: list[float]) -> float:
    """Return a feature's coefficient or, with several outputs, their norm."""
    return row[0] if len(row) == 1 else math.hypot(*row)


def status(fit: FitData) -> list[str]:
    """Return sentences on the loss, why the search stopped, and any ridge."""
    head = f"{fit.family.name} fit on {len(fit.support)} of {fit.model.in_features:,} features"
    head += (
        f", {fit.sparsity} for each of {len(fit.outputs)} outputs" if fit.options.get("per_output") else ""
    )
    head += f": loss {fit.loss:.6g}"
    if fit.converged:
        lines = [f"{head}, converged at iteration {len(fit.history)}."]
    else:
        lines = [f"{head}.", f"NOT CONVERGED: {fit.stop_reason.advice}."]
    if fit.dropped:
        lines.append(f"{fit.dropped:,} rows with missing values were left out.")
    if fit.separable:
        remedy = f"a small ridge (l2={fit.l2:.2g}) keeps them finite" if fit.l2 else "their size is arbitrary"
        lines.append(
            f"The data are separable, so the coefficients have no maximum likelihood estimate; {remedy}."
        )
        if fit.family.categorical:
            lines.append('Its probabilities are overconfident; to predict new rows, use l2="cv".')
    if fit.grid:
        _, _, score, error = next(cell for cell in fit.grid if cell[:2] == (fit.sparsity, fit.l2))
        lines.append(
            f"Cross-validation chose l2={fit.l2:.2g}, at a held-out loss of {score:.4g} +/- {error:.2g}."
        )
    return lines


def _grid(fit: FitData) -> Blocks:
    """Return a row for each size that was tried, with the score under each of its ridges."""
    lines: dict[int, list[str]] = {}
    for size, l2, score, error in fit.grid or ():
        mark = "*" * ((size, l2) == (fit.sparsity, fit.l2))
        lines.setdefault(size, [str(size)]).append(f"{l2:.2g}: {score:.4g} +/- {error:.2g}{mark}")
    if not lines:
        return []
    rows = Rows([["size", "l2: score"], *lines.values()], range(max(map(len, lines.values()))))
    return ["", "Each ridge's held-out loss +/- standard error (* chosen):", rows]


def more(count: int, kind: str) -> list[str]:
    """Return a line on what a table leaves out, if it does."""
    return [f"... and {count} more {kind}"] * (count > 0)


def _by_output(fit: FitData) -> Blocks:
    """Return a row for each class or target, with its own features."""
    listed = list(fit.features_by_output.items())
    rows = [["target" if fit.classes is None else "class", "features (coefficients), the strongest first"]]
    for output, own in listed[: 2 * ROWS]:
        shown = [f"{printable(name)} ({value:.3g})" for name, value in list(own.items())[:OWN]]
        rows.append(
            [printable(str(output)), ", ".join(shown) + f" and {len(own) - OWN} more" * (len(own) > OWN)]
        )
    return [Rows(rows, (0, 1)), *more(len(listed) - 2 * ROWS, "outputs")]


def describe_fit(fit: FitData) -> Blocks:
    if fit.options.get("per_output"):
        return [*status(fit), "", *_by_output(fit), *_grid(fit)]
    columns, features, coefs = fit.support.tolist(), fit.features, coefficient_rows(fit)
    rows = [["feature", "column", *map(printable, output_names(fit)[:OUTPUTS])]]
    for name, column, coef in list(zip(features, columns, coefs, strict=True))[:ROWS]:
        rows.append([printable(name), str(column), *(f"{value:.5g}" for value in coef[:OUTPUTS])])
    if fit.deviations is not None:
        rows[0].append("standardised" if fit.intercept.numel() == 1 else "|standardised|")
        for row, coef in zip(rows[1:], coefficient_rows(fit, standardized=True), strict=False):
            row.append(f"{summed_up(coef):.3g}")
    if not fit.family.shift_invariant:
        rows.append(
            ["(intercept)", "", *(f"{value:.5g}" for value in fit.intercept.reshape(-1)[:OUTPUTS].tolist())]
        )
    notes = more(len(columns) - ROWS, "features") + more(fit.intercept.numel() - OUTPUTS, "outputs")
    if thresholds := fit.family.settings().get("thresholds"):
        notes.append(f"thresholds: {', '.join(f'{value:.5g}' for value in thresholds)}")
    return [*status(fit), "", Rows(rows), *notes, *_grid(fit)]


def choice(path: PathData[Any]) -> str:
    """Return a sentence on why the path's best size was chosen."""
    within = path.best.options.get("one_standard_error")
    rule = "is the smallest within one standard error of the lowest" if within else "has the lowest"
    tried = f"{len(path)} sizes from {min(path)} to {max(path)}"
    return f"Size {path.best_sparsity} {rule} {path.criterion} score among {tried}."


def describe_path(path: PathData[Any]) -> Blocks:
    shown = sorted(sorted(path, key=lambda size: abs(size - path.best_sparsity))[:ROWS])
    rows = [["size", "loss", path.criterion, ""]]
    for size in shown:
        mark = "<- best" if size == path.best_sparsity else "" if path[size].converged else "not converged"
        error = f" +/- {path.standard_errors[size]:.2g}" if path.standard_errors else ""
        rows.append([str(size), f"{path[size].loss:.6g}", f"{path.scores[size]:.6g}{error}", mark])
    return [choice(path), "", Rows(rows), *_grid(path.best)]


def write_csv(
    fit: FitData, path: str | os.PathLike[str], heading: Sequence[str], values: Iterable[Sequence[float]]
) -> None:
    """Write a line for each of the fit's features, with its column and its ``values``."""
    with (
        atomic_path(path) as temporary,
        open(temporary, "w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["feature", "column", *heading])
        for name, column, own in zip(fit.features, fit.support.tolist(), values, strict=True):
            writer.writerow([as_text(name), column, *own])
