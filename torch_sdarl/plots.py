"""TensorBoard's pictures as matplotlib plots, for a notebook. They need the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the axes. Probes of one label stand for that
label's path.
"""

from typing import Any

from .optim.records import Iteration
from .optim.sdarl import SDARL
from .optim.settings import check_count
from .painting import paint
from .probes import charts as probe_charts
from .probes.layers import LayerProbes
from .probes.report import Probes
from .results import charts
from .results.fit import Fit
from .results.path import FitPath

__all__ = ["coefficients", "criterion", "grid", "loss", "step_size", "support"]


def loss(run: Fit | FitPath | Probes | SDARL, ax: Any = None) -> Any:
    """Plot the objective at each iteration, with a colour for each kind of move."""
    return paint(charts.loss(_history(run, "loss")), ax)


def step_size(run: Fit | FitPath | Probes | SDARL, ax: Any = None) -> Any:
    """Plot the steps that were searched, with any backtracks, above a tick for each move."""
    return paint(charts.step_size(_history(run, "step_size")), ax)


def support(
    run: Fit | FitPath | Probes | SDARL,
    ax: Any = None,
    *,
    limit: int = 40,
) -> Any:
    """Plot when each of up to ``limit`` features was in the support: blue if it stayed, orange if it left."""
    limit = check_count("limit", limit, 0)
    history = _history(run, "support")
    names = None if isinstance(run, SDARL) else _best(run, "support").feature_names
    return paint(charts.support(history, names, limit), ax)


def criterion(
    path: Fit | FitPath | Probes | LayerProbes,
    ax: Any = None,
    *,
    metric: str | None = None,
    label: int | str | None = None,
) -> Any:
    """Plot the score at each size, with any standard errors.

    Parameters
    ----------
    path : FitPath, Fit, Probes or LayerProbes
        A path shows its criterion and its choice, and a fit with ``l2="cv"`` its :func:`grid`. Probes get a
        line for each method, or without ``held_out`` their training loss. Layers get a line each.
    ax : matplotlib.axes.Axes, optional
    metric : str, optional
        For probes and layers, one of their ``all_metrics``. By default the AUC, or R2 for numbers.
    label : str or int, optional
        For probes and layers, the label to show. By default the mean over all of them.
    """
    if isinstance(path, LayerProbes):
        return paint(probe_charts.layers(path, metric, label), ax)
    if isinstance(path, Probes):
        return paint(probe_charts.methods(path, metric, label), ax)
    result = _fit_or_path(path, "criterion")
    if metric is not None or label is not None:
        raise ValueError("metric and label apply only to probes; a path keeps one score, set by its scoring")
    if isinstance(result, FitPath):
        return paint(charts.criterion(result), ax)
    if not result.grid:
        raise ValueError("this fit keeps no scores of other sizes; pass the result of ts.fit_path instead")
    return paint(charts.grid(result), ax)


def grid(run: Fit | FitPath | Probes, ax: Any = None) -> Any:
    """Plot the held-out score under each ridge that ``l2="cv"`` tried, and ring the chosen size and ridge."""
    fit = _best(run, "grid")
    if not fit.grid:
        raise ValueError('there is no grid to plot; pass a fit or a path that was made with l2="cv"')
    return paint(charts.grid(fit), ax)


def coefficients(
    path: Fit | FitPath | Probes,
    ax: Any = None,
    *,
    limit: int = 10,
    standardized: bool = False,
    shaded: bool = False,
) -> Any:
    """Plot a path's coefficients against the size, or a fit's as bars.

    Parameters
    ----------
    path : FitPath, Fit or Probes
        With several classes or targets, a path shows each feature's norm, and a fit shows the strongest
        features of each class or target.
    ax : matplotlib.axes.Axes, optional
    limit : int
        The most lines or bars.
    standardized : bool
        Show each coefficient per standard deviation of its column, so that they can be compared.
    shaded : bool
        Draw a path's standardised coefficients as rows of colour, which suits many features.
    """
    limit = check_count("limit", limit, 0)
    result = _fit_or_path(path, "coefficients")
    if isinstance(result, FitPath):
        if shaded:
            return paint(charts.strengths(result, limit), ax)
        return paint(charts.coefficient_lines(result, limit, standardized), ax)
    if shaded:
        raise ValueError("shaded=True draws the sizes of a path; leave it out for a fit, or pass a path")
    bars = charts.by_output if result.outputs else charts.by_feature
    return paint(bars(result, limit, standardized), ax)


def _fit_or_path(result: Any, plot: str) -> Fit | FitPath:
    if isinstance(result, Fit | FitPath):
        return result
    if isinstance(result, Probes):
        if len(result) == 1:
            return result[0]
        raise ValueError(
            f"plots.{plot} draws one label, but these probes have {len(result)}; "
            f"pass one, such as probes[{result.labels[0]!r}]"
        )
    if isinstance(result, LayerProbes):
        layer = next(iter(result))
        raise TypeError(f"plots.{plot} draws one layer; pass its probes, such as layers[{layer!r}]")
    raise TypeError(
        f"plots.{plot} cannot draw an object of type {type(result).__name__}; "
        "pass the result of ts.fit, ts.fit_path or ts.fit_probes"
    )


def _best(run: Any, plot: str) -> Fit:
    result = _fit_or_path(run, plot)
    return result.best if isinstance(result, FitPath) else result


def _history(run: Any, plot: str) -> list[Iteration]:
    result = run if isinstance(run, SDARL) else _fit_or_path(run, plot)
    searches = result.values() if isinstance(result, FitPath) else [result]
    history = [record for search in searches for record in search.history]
    if not history:
        raise ValueError("there is nothing to plot: the optimizer has not taken a step")
    return history
