"""Charts of a fit's coefficients, and of a path's."""

import numpy as np

from ..data import feature_name
from ..fit import Fit
from ..path import FitPath
from ..text import by_strength, coefficient_rows, summed_up
from ..traces import coefficient_trace
from .choice import chosen_size
from .kinds import BLUE, COLOURS, ORANGE, Bands, Bars, Curves, Mark, Series, colour, share_shown


def _unit(standardized: bool, norm: bool) -> str:
    unit = "standardised coefficient" if standardized else "coefficient"
    return f"{unit} (norm over outputs)" if norm else unit


def by_feature(fit: Fit, limit: int, standardized: bool) -> Bars:
    """Give the strongest features a bar each."""
    rows = coefficient_rows(fit, standardized)
    features = fit.features
    places = by_strength(fit)[:limit]
    names = [features[place] for place in places]
    values = [summed_up(rows[place]) for place in places]
    caption = share_shown(len(places), len(features), "features") if features else "no features"
    return Bars(_unit(standardized, bool(fit.outputs)), names, values, caption)


def by_output(fit: Fit, limit: int, standardized: bool) -> Bars:
    """Divide ``limit`` bars among the classes or targets, for the strongest features of each."""
    outputs = fit.outputs[:limit]
    features = fit.features
    shape = len(features), len(fit.outputs)
    coefs = np.reshape(coefficient_rows(fit, standardized), shape)
    ranked_by = np.reshape(coefficient_rows(fit, fit.deviations is not None), shape)
    names = []
    values = []
    groups = []
    for place, output in enumerate(outputs):
        order = np.argsort(-np.abs(ranked_by[:, place]), kind="stable")
        used = order[coefs[order, place] != 0]
        for row in used[: limit // len(outputs)]:
            names.append(features[row])
            values.append(float(coefs[row, place]))
            groups.append(str(output))
    kind = "targets" if fit.classes is None else "classes"
    shown = share_shown(len(outputs), len(fit.outputs), kind) or f"the {kind}"
    return Bars(_unit(standardized, False), names, values, f"the strongest features of {shown}", groups)


def strengths(path: FitPath, limit: int) -> Bands:
    """Shade the standardised coefficients, all on one scale."""
    best = path.best
    standardized = best.deviations is not None
    trace = coefficient_trace(path, limit, standardized)
    largest = np.abs(trace.values).max(initial=0)
    kind = "standardised" if standardized else "coefficient"
    if best.outputs:
        legend = {f"{kind} norm over outputs: {largest:.2g}": BLUE}
    else:
        legend = {f"{kind}: +{largest:.2g}": BLUE, f"-{largest:.2g}": ORANGE}
    bands = Bands.of(trace, best.feature_names, "size", legend)
    return bands._replace(mark=chosen_size(path))


def coefficient_lines(path: FitPath, limit: int, standardized: bool) -> Curves:
    trace = coefficient_trace(path, limit, standardized)
    series = []
    for row, column in enumerate(trace.columns):
        name = feature_name(path.best.feature_names, column)
        style = ".-" if row < len(COLOURS) else "-"
        values = trace.values[row].tolist()
        series.append(Series(trace.steps, values, colour(row), name, style))
    title = _unit(standardized, bool(path.best.outputs))
    return Curves("size", title, series, Mark(path.best_sparsity, ""))
