"""Results as tables, for a terminal and for CSV."""

import csv
import math
import os
from itertools import zip_longest
from typing import Any

from ..files import atomic_path
from .data import FitData, PathData

# A table shows this many rows and outputs, and this many of an output's own features.
ROWS, OUTPUTS, OWN = 50, 6, 12


def printable(name: str, limit: int = 48) -> str:
    """Return a name on one line, without control codes, and cut in the middle if it is long."""
    name = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)
    return name if len(name) <= limit else f"{name[: limit - 15]}...{name[-12:]}"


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


def _table(rows: list[list[str]]) -> list[str]:
    """Align the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]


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


def _grid(fit: FitData) -> list[str]:
    """Return a line for each size that was tried, with the score under each of its ridges."""
    lines: dict[int, list[str]] = {}
    for size, l2, score, error in fit.grid or ():
        mark = "*" if (size, l2) == (fit.sparsity, fit.l2) else " "
        lines.setdefault(size, []).append(f"{l2:>8.2g}: {f'{score:.4g} +/- {error:.2g}{mark}':<23}")
    rows = [f"{size:<5}{''.join(cells)}".rstrip() for size, cells in lines.items()]
    return ["", "size  l2: held-out loss +/- standard error (* chosen)", *rows] if rows else []


def by_output(fit: FitData) -> list[str]:
    """Return a line for each class or target, with its own features."""
    listed = list(fit.features_by_output.items())
    rows = [("target" if fit.classes is None else "class", "features (coefficients), the strongest first")]
    for output, own in listed[: 2 * ROWS]:
        shown = [f"{printable(name)} ({value:.3g})" for name, value in list(own.items())[:OWN]]
        rows.append(
            (printable(str(output)), ", ".join(shown) + f" and {len(own) - OWN} more" * (len(own) > OWN))
        )
    width, hidden = max(len(name) for name, _ in rows), len(listed) - 2 * ROWS
    return [f"{name:<{width}}  {own}".rstrip() for name, own in rows] + [f"... and {hidden} more"] * (
        hidden > 0
    )


def describe_fit(fit: FitData) -> str:
    if fit.options.get("per_output"):
        return "\n".join([*status(fit), "", *by_output(fit), *_grid(fit)])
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
    lines = [*status(fit), "", *_table(rows)]
    for hidden, kind in ((len(columns) - ROWS, "features"), (fit.intercept.numel() - OUTPUTS, "outputs")):
        if hidden > 0:
            lines.append(f"... and {hidden} more {kind}")
    if thresholds := fit.family.settings().get("thresholds"):
        lines.append(f"thresholds: {', '.join(f'{value:.5g}' for value in thresholds)}")
    return "\n".join(lines + _grid(fit))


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
        error = f" +/- {path.standard_errors[size]:.2g}" if path.standard_errors else ""
        rows.append([str(size), f"{path[size].loss:.6g}", f"{path.scores[size]:.6g}{error}", mark])
    return "\n".join([choice(path), "", *_table(rows), *_grid(path.best)])


def write_csv(fit: FitData, path: str | os.PathLike[str]) -> None:
    with (
        atomic_path(path) as temporary,
        open(temporary, "w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["feature", "column", *output_names(fit)])
        for name, column, coef in zip(fit.features, fit.support.tolist(), coefficient_rows(fit), strict=True):
            writer.writerow([as_text(name), column, *coef])
