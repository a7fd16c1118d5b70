"""Results as sentences and tables, for display."""

import math
from typing import Any

from ..scoring.scorers import LOSS, heading, is_maximised
from .data import FitData, PathData
from .display import Blocks, Rows, printable
from .export import by_output
from .names import short_names

# A table shows this many rows and outputs, and this many of an output's own features.
ROWS = 50
OUTPUTS = 6
OWN = 12
# A path names all of a size's features up to this many, and beyond that as many of its changes.
NAMED = 6


def coefficient_rows(fit: FitData, standardized: bool = False) -> list[list[float]]:
    """Return a row of coefficients for each feature in the support."""
    weight = fit.standardized_coef[fit.support] if standardized else fit.model.weight.detach()
    return weight.reshape(len(fit.support), fit.intercept.numel()).tolist()


def summed_up(row: list[float]) -> float:
    """Return a feature's coefficient or, with several outputs, their norm."""
    return row[0] if len(row) == 1 else math.hypot(*row)


def by_strength(fit: FitData) -> list[int]:
    """Return the places in the support, that of the largest standardised coefficient first."""
    rows = coefficient_rows(fit, standardized=fit.deviations is not None)
    return sorted(range(len(rows)), key=lambda place: -abs(summed_up(rows[place])))


def scoring_of(fit: FitData) -> str:
    """Return the name of what cross-validation compared."""
    return fit.options.get("scoring", LOSS)


def direction(fit: FitData) -> list[str]:
    """Return a sentence on what a positive coefficient means, where the classes decide that."""
    if fit.classes is None or fit.outputs:
        return []
    labels = [printable(repr(label)) for label in fit.classes.tolist()]
    if len(labels) == 2:
        return [f"The positive class is {labels[1]}, against {labels[0]}."]
    return [f"A positive coefficient favours the later classes: {' < '.join(labels):.200}."]


def status(fit: FitData) -> list[str]:
    """Return sentences on the loss, why the search stopped, and any ridge."""
    head = f"{fit.family.name} fit on {len(fit.support)} of {fit.model.in_features:,} features"
    if fit.options.get("per_output"):
        head += f", {fit.sparsity} for each of {len(fit.outputs)} outputs"
    head += f": loss {fit.loss:.6g}"
    if fit.converged:
        lines = [f"{head}, converged at iteration {len(fit.history)}."]
    else:
        lines = [f"{head}.", f"NOT CONVERGED: {fit.stop_reason.advice}."]
    lines += direction(fit)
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
        chosen = fit.sparsity, fit.l2
        _, _, score, error = next(cell for cell in fit.grid if cell[:2] == chosen)
        held_out = f"held-out {heading(scoring_of(fit))} of {score:.4g} +/- {error:.2g}"
        lines.append(f"Cross-validation chose l2={fit.l2:.2g}, at a {held_out}.")
    return lines + _simpler(fit)


def _simpler(fit: FitData) -> list[str]:
    if fit.simpler_size is None:
        return []
    return [
        f"Size {fit.simpler_size} is within one standard error of size {fit.sparsity}; "
        "one_standard_error=True would choose it."
    ]


def _grid(fit: FitData) -> Blocks:
    """Return a row for each size that was tried, with the score under each of its ridges."""
    lines: dict[int, list[str]] = {}
    for size, l2, score, error in fit.grid or ():
        mark = "*" if (size, l2) == (fit.sparsity, fit.l2) else ""
        lines.setdefault(size, [str(size)]).append(f"{l2:.2g}: {score:.4g} +/- {error:.2g}{mark}")
    if not lines:
        return []
    width = max(map(len, lines.values()))
    rows = Rows([["size", "l2: score"], *lines.values()], range(width))
    return ["", f"Each ridge's held-out {heading(scoring_of(fit))} +/- standard error (* chosen):", rows]


def more(count: int, kind: str) -> list[str]:
    """Return a line on what a table leaves out, if it does."""
    return [f"... and {count} more {kind}"] if count > 0 else []


def _listed(items: list[str], most: int) -> str:
    hidden = len(items) - most
    return ", ".join(items[:most]) + (f" and {hidden} more" if hidden > 0 else "")


def _by_output(fit: FitData) -> Blocks:
    """Return a row for each class or target, with its own features."""
    listed = list(fit.features_by_output.items())
    rows = [["target" if fit.classes is None else "class", "features (coefficients), the strongest first"]]
    features = short_names(fit.features)
    outputs = short_names(map(str, fit.outputs))
    for output, own in listed[: 2 * ROWS]:
        shown = [f"{features[name]} ({value:.3g})" for name, value in own.items()]
        rows.append([outputs[str(output)], _listed(shown, OWN)])
    return [Rows(rows, (0, 1)), *more(len(listed) - 2 * ROWS, "outputs")]


def _numbers(values: list[float]) -> list[str]:
    return [f"{value:.5g}" for value in values[:OUTPUTS]]


def _by_feature(fit: FitData) -> Blocks:
    """Return a row for each feature, the strongest first."""
    columns = fit.support.tolist()
    features = fit.features
    coefs = coefficient_rows(fit)
    outputs = fit.intercept.numel()
    places = by_strength(fit)[:ROWS]
    rows = [["feature", "column", *map(printable, by_output(fit, "coef")[:OUTPUTS])]]
    short = short_names(features[place] for place in places)
    for place in places:
        rows.append([short[features[place]], str(columns[place]), *_numbers(coefs[place])])
    if fit.deviations is not None:
        standardized = coefficient_rows(fit, standardized=True)
        rows[0].append("standardised" if outputs == 1 else "|standardised|")
        for row, place in zip(rows[1:], places, strict=True):
            row.append(f"{summed_up(standardized[place]):.3g}")
    if not fit.family.shift_invariant:
        rows.append(["(intercept)", "", *_numbers(fit.intercept.reshape(-1).tolist())])
    notes = more(len(columns) - ROWS, "features, all weaker") + more(outputs - OUTPUTS, "outputs")
    for name, setting in fit.family.settings().items():
        notes.append(f"{name}: {_setting(setting)}")
    return [Rows(rows), *notes]


def _setting(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_setting, value))
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def describe_fit(fit: FitData) -> Blocks:
    table = _by_output(fit) if fit.options.get("per_output") else _by_feature(fit)
    return [*status(fit), "", *table, *_grid(fit)]


def score_name(path: PathData[Any]) -> str:
    """Return what a path's scores are called."""
    scoring = scoring_of(path.best)
    return path.criterion if scoring == LOSS else f"{path.criterion} {heading(scoring)}"


def choice(path: PathData[Any]) -> str:
    """Return a sentence on why the path's best size was chosen."""
    scoring = scoring_of(path.best)
    best = "highest" if is_maximised(scoring) else "lowest"
    score = f"{path.criterion} score" if scoring == LOSS else score_name(path)
    within = path.best.options.get("one_standard_error")
    rule = "is the smallest within one standard error of the" if within else "has the"
    tried = f"{len(path)} sizes from {min(path)} to {max(path)}"
    return f"Size {path.best_sparsity} {rule} {best} {score} among {tried}."


def _named(fit: FitData, before: FitData | None, short: dict[str, str]) -> str:
    """Return a size's features, the strongest first; if they are many, how they differ from those before."""
    features = fit.features
    names = [short[features[place]] for place in by_strength(fit)]
    if len(names) <= NAMED or before is None:
        return _listed(names, NAMED)
    earlier = [short[name] for name in before.features]
    added = [f"+{name}" for name in names if name not in earlier]
    removed = [f"-{name}" for name in earlier if name not in names]
    return _listed(added + removed, NAMED)


def describe_path(path: PathData[Any]) -> Blocks:
    nearest_first = sorted(path, key=lambda size: abs(size - path.best_sparsity))
    rows = [["size", "loss", score_name(path), "", "features (+ enters, - leaves)"]]
    sizes = sorted(nearest_first[:ROWS])
    short = short_names(name for size in sizes for name in path[size].features)
    before = None
    for size in sizes:
        fit = path[size]
        mark = "<- best" if size == path.best_sparsity else "" if fit.converged else "not converged"
        error = f" +/- {path.standard_errors[size]:.2g}" if path.standard_errors else ""
        score = f"{path.scores[size]:.6g}{error}"
        rows.append([str(size), f"{fit.loss:.6g}", score, mark, _named(fit, before, short)])
        before = fit
    verdict = [choice(path), *_simpler(path.best)]
    table = Rows(rows, (0, 3, 4))
    return [*verdict, "", table, *_grid(path.best)]
