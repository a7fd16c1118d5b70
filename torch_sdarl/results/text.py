"""Results as tables, for a terminal and for CSV."""

import csv
import os
from typing import Any

from ..files import atomic_path
from .data import FitData, PathData

ROWS = 50
OUTPUTS = 6


def printable(name: str, limit: int = 48) -> str:
    """Return a name on one line, without control codes, and cut in the middle if it is long."""
    name = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)
    return name if len(name) <= limit else f"{name[: limit - 15]}...{name[-12:]}"


def as_text(cell: str) -> str:
    """Return a CSV cell that a spreadsheet will not run as a formula."""
    return f"'{cell}" if cell.startswith(("\t", "\r")) or cell.lstrip().startswith(tuple("=+-@")) else cell


def output_names(fit: FitData) -> list[str]:
    if fit.intercept.ndim == 0:
        return ["coef"]
    return [
        f"coef[{each}]"
        for each in (range(len(fit.intercept)) if fit.classes is None else fit.classes.tolist())
    ]


def coefficient_rows(fit: FitData) -> list[list[float]]:
    """Return a row of coefficients for each feature in the support."""
    return fit.model.weight.detach().reshape(len(fit.support), fit.intercept.numel()).tolist()


def _table(rows: list[list[str]]) -> list[str]:
    """Align the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]


def status(fit: FitData) -> list[str]:
    """Return sentences on the loss, why the search stopped, and any ridge."""
    head = f"{fit.family.name} fit on {len(fit.support)} of {fit.model.in_features:,} features"
    head += f": loss {fit.loss:.6g}"
    if fit.converged:
        lines = [f"{head}, converged at iteration {len(fit.history)}."]
    else:
        lines = [f"{head}.", f"NOT CONVERGED: {fit.stop_reason.advice}."]
    if fit.separable:
        remedy = f"a small ridge (l2={fit.l2:.2g}) keeps them finite" if fit.l2 else "their size is arbitrary"
        lines.append(
            f"The data are separable, so the coefficients have no maximum likelihood estimate; {remedy}."
        )
    return lines


def describe_fit(fit: FitData) -> str:
    columns, features, coefs = fit.support.tolist(), fit.features, coefficient_rows(fit)
    rows = [["feature", "column", *map(printable, output_names(fit)[:OUTPUTS])]]
    for name, column, coef in list(zip(features, columns, coefs, strict=True))[:ROWS]:
        rows.append([printable(name), str(column), *(f"{value:.5g}" for value in coef[:OUTPUTS])])
    if not fit.family.shift_invariant:
        rows.append(
            ["(intercept)", "", *(f"{value:.5g}" for value in fit.intercept.reshape(-1)[:OUTPUTS].tolist())]
        )
    lines = [*status(fit), "", *_table(rows)]
    for hidden, kind in ((len(columns) - ROWS, "features"), (fit.intercept.numel() - OUTPUTS, "outputs")):
        if hidden > 0:
            lines.append(f"... and {hidden} more {kind}")
    if thresholds := fit.family.settings().get("thresholds"):
        lines.append(f"thresholds: {', '.join(f'{value:.5g}' for value in thresholds)}")
    return "\n".join(lines)


def choice(path: PathData[Any]) -> str:
    """Return a sentence on why the path's best size was chosen."""
    within = path.best.options.get("one_standard_error")
    rule = "is the smallest within one standard error of the lowest" if within else "has the lowest"
    tried = f"{len(path)} sizes from {min(path)} to {max(path)}"
    return f"Size {path.best_sparsity} {rule} {path.criterion} score among {tried}."


def describe_path(path: PathData[Any]) -> str:
    shown = sorted(sorted(path, key=lambda size: abs(size - path.best_sparsity))[:ROWS])
    rows = [["size", "loss", path.criterion, ""]]
    for size in shown:
        mark = "<- best" if size == path.best_sparsity else "" if path[size].converged else "not converged"
        rows.append([str(size), f"{path[size].loss:.6g}", f"{path.scores[size]:.6g}", mark])
    return "\n".join([choice(path), "", *_table(rows)])


def write_csv(fit: FitData, path: str | os.PathLike[str]) -> None:
    with (
        atomic_path(path) as temporary,
        open(temporary, "w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["feature", "column", *output_names(fit)])
        for name, column, coef in zip(fit.features, fit.support.tolist(), coefficient_rows(fit), strict=True):
            writer.writerow([as_text(name), column, *coef])
