"""Charts of the scores by which a size and a ridge were chosen."""

import math
from collections.abc import Sequence

import numpy as np

from ...scoring.scorers import LOSS, heading, is_maximised
from ..data import GridScore
from ..fit import Fit
from ..path import FitPath
from ..text import scoring_of
from .kinds import BLUE, ORANGE, RED, Curves, Mark, Series, colour, spans_widely


def chosen_size(path: FitPath) -> Mark:
    return Mark(path.best_sparsity, f"chosen: {path.best_sparsity}")


def criterion(path: FitPath) -> Curves:
    sizes = [size for size, score in path.scores.items() if math.isfinite(score)]
    scores = [path.scores[size] for size in sizes]
    mark = chosen_size(path)
    if not path.standard_errors:
        return Curves("size", path.criterion, [Series(sizes, scores, BLUE)], mark)
    errors = [path.standard_errors[size] for size in sizes]
    series = [Series(sizes, scores, BLUE, "held out", errors=errors)]
    scoring = scoring_of(path.best)
    in_view = scores[:1]
    if scoring == LOSS:
        in_view = [fit.loss for fit in path.values()]
        series.append(Series(list(path), in_view, ORANGE, "training"))
    title = f"{heading(scoring)} (bars: a standard error)"
    geometric = path.best.options.get("l2") == "cv"
    chart = Curves("size", title, series, mark, log_across=geometric)
    return _without_outliers(chart, in_view, is_maximised(scoring))


def grid(fit: Fit) -> Curves:
    """Give each ridge a line against the size; a single size is drawn against the ridge."""
    cells = [cell for cell in fit.grid or () if math.isfinite(cell.score)]
    sizes = {cell.sparsity for cell in cells}
    scores = {(cell.sparsity, cell.l2): cell.score for cell in cells}
    score = scores.get((fit.sparsity, fit.l2))
    label = f"chosen: {fit.sparsity}, l2={fit.l2:.2g}"
    if len(sizes) > 1:
        across = "size"
        series = _line_for_each_ridge(cells)
        mark = Mark(fit.sparsity, label, score)
    else:
        across = "l2"
        cells.sort(key=lambda cell: cell.l2)
        ridges = [cell.l2 for cell in cells]
        series = [_line(ridges, cells, BLUE, f"size {fit.sparsity}")]
        mark = Mark(fit.l2, label, score)
    scoring = scoring_of(fit)
    chart = Curves(across, f"held-out {heading(scoring)}", series, mark, log_across=True)
    in_view = [cell.score for cell in cells if cell.sparsity == min(sizes)]
    return _without_outliers(chart, in_view, is_maximised(scoring))


def _line_for_each_ridge(cells: list[GridScore]) -> list[Series]:
    series = []
    ridges = sorted({cell.l2 for cell in cells})
    for place, l2 in enumerate(ridges):
        own = [cell for cell in cells if cell.l2 == l2]
        sizes = [cell.sparsity for cell in own]
        series.append(_line(sizes, own, colour(place), f"l2={l2:.2g}"))
    return series


def _line(x: Sequence[float], cells: list[GridScore], ink: str, label: str) -> Series:
    scores = [cell.score for cell in cells]
    errors = [cell.standard_error for cell in cells]
    return Series(x, scores, ink, label, errors=errors)


def _without_outliers(chart: Curves, in_view: list[float], maximised: bool) -> Curves:
    """Cut the scale a little beyond the better scores and those ``in_view``, and point at the rest."""
    # As costs, the lowest is the best whatever the scoring.
    sign = -1 if maximised else 1
    places = np.concatenate([each.x for each in chart.series])
    costs = sign * np.concatenate([each.y for each in chart.series])
    scored = [each for each in chart.series if each.errors]
    if len(costs) < 2 or not scored:
        return chart
    held_out = sign * np.concatenate([each.y for each in scored])
    errors = np.concatenate([each.errors or () for each in scored])
    best = held_out.argmin()
    low = float(min(held_out[best] - errors[best], costs.min()))
    better_third = np.quantile(held_out, 1 / 3, method="lower")
    high = max(better_third, held_out[best] + 2 * errors[best], *(sign * score for score in in_view))
    cut = float(high + (high - low) / 2)
    # A training loss near zero is no reason for a logarithmic scale, which would flatten the held-out one.
    log_up = not maximised and low > 0 and spans_widely([float(held_out[best]), float(high)])
    chart = chart._replace(log_up=log_up)
    if not low < cut < (held_out + errors).max():
        return chart
    series = list(chart.series)
    if beyond := places[costs > cut].tolist():
        edge = [sign * cut] * len(beyond)
        series.append(Series(beyond, edge, RED, "off the scale", "v" if maximised else "^"))
    limits = (-cut, -low) if maximised else (low, cut)
    return chart._replace(series=series, limits=limits)
