"""Charts of probes' scores."""

from collections import defaultdict
from collections.abc import Mapping
from statistics import fmean

from ..errors import suggestion
from ..results.charts.kinds import (
    BLACK,
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    Bars,
    Curves,
    Series,
    share_shown,
    spans_widely,
)
from ..scoring.metrics import METRICS
from .records import ProbeScore
from .report import Probes

# The metrics of a summary, where they suit the loss. The first is one that compares across labels.
SUMMARISED = ("auc", "log_loss", "accuracy", "r2", "rmse", "loss")
# The probes come last, so that they are drawn on top.
LINES = {
    "shuffled": ("shuffled", GREY),
    "dense": ("dense", BLACK),
    "standardized_mean_difference": ("std. mean difference", GREEN),
    "mean_difference": ("mean difference", ORANGE),
    "sdarl": ("sdarl", BLUE),
}


def summarised(probes: Probes) -> list[str]:
    """Return the metrics that sum up held-out scores, the main one first."""
    suited = probes.all_metrics
    return [name for name in SUMMARISED if name in suited]


def methods(probes: Probes, metric: str | None = None, label: int | str | None = None) -> Curves:
    """Give each method a line against the size, for one label or the mean of all."""
    labels = _labels(probes, label)
    if not probes.scores and metric is None:
        return _training_loss(probes, labels)
    metric = _checked(probes, metric)
    labels = _defined(probes, metric, labels)
    series = [_line(probes, method, metric, labels, *look) for method, look in LINES.items()]
    control, *others = series
    if labels and _far_from(control, others):
        # On its scale the others could not be told apart.
        series[0] = Series([], [], GREY, f"shuffled: {fmean(control.y):.2g}")
    return _against_size(series, _title(metric, labels, series))


def layers(by_layer: Mapping[str, Probes], metric: str | None, label: int | str | None) -> Curves:
    """Give each layer's probes a line against the size; if there are too many layers, the best ones."""
    first = next(iter(by_layer.values()))
    metric = _checked(first, metric)
    labels = _labels(first, label)
    for probes in by_layer.values():
        labels = _defined(probes, metric, labels)
    lines = [_line(probes, "sdarl", metric, labels, layer, BLUE) for layer, probes in by_layer.items()]
    best_first = sorted(lines, key=lambda line: -METRICS[metric].sign * sum(line.y))
    kept = [line for line in lines if line in best_first[: len(COLOURS)]]
    series = [line._replace(colour=colour) for line, colour in zip(kept, COLOURS, strict=False)]
    chart = _against_size(series, _title(metric, labels, series))
    if len(kept) < len(lines):
        return chart._replace(across=f"size (the best {len(kept)} of {len(lines)} layers)")
    return chart


def by_label(probes: Probes, limit: int) -> Bars:
    """Give each label a bar for its main score at the largest size, the worst first."""
    size = _common_sizes(probes, probes.labels)[-1]
    if probes.scores:
        metric = summarised(probes)[0]
        name = f"held-out {METRICS[metric].heading}"
        sign = METRICS[metric].sign
        records = [each for each in probes.scores if each.method == "sdarl" and each.sparsity == size]
        scores = {each.label: getattr(each, metric) for each in records}
    else:
        name = "training loss"
        sign = -1
        scores = {label: path[size].loss for label, path in zip(probes.labels, probes, strict=True)}
    defined = [label for label, score in scores.items() if score is not None]
    shown = sorted(defined, key=lambda label: sign * scores[label])[:limit]
    caption = share_shown(len(shown), len(probes), "labels") or "all labels"
    values = [scores[label] for label in shown]
    return Bars(f"{name} at size {size}", shown, values, f"{caption}, the worst first")


def _labels(probes: Probes, label: int | str | None) -> list[str]:
    if label is None:
        return probes.labels
    if isinstance(label, int) and -len(probes) <= label < len(probes):
        return [probes.labels[label]]
    if not isinstance(label, str) or label not in probes.labels:
        raise ValueError(f"the probes have no label {label!r}; {suggestion(str(label), probes.labels)}")
    return [label]


def _checked(probes: Probes, metric: str | None) -> str:
    if not probes.scores:
        raise ValueError("the probes have no held-out scores to plot; pass held_out to fit_probes")
    if metric is None:
        return summarised(probes)[0]
    if metric not in probes.all_metrics:
        raise ValueError(f"the probes have no metric {metric!r}; choose from {', '.join(probes.all_metrics)}")
    return metric


def _defined(probes: Probes, metric: str, labels: list[str]) -> list[str]:
    """Return the labels that always have this metric, so that every mean is over the same ones."""
    undefined = {each.label for each in probes.scores if getattr(each, metric) is None}
    return [label for label in labels if label not in undefined]


def _line(
    probes: Probes,
    method: str,
    metric: str,
    labels: list[str],
    name: str,
    colour: str,
) -> Series:
    wanted = set(labels)
    by_size: dict[int, list[ProbeScore]] = defaultdict(list)
    for record in probes.scores:
        if record.method == method and record.label in wanted:
            by_size[record.sparsity].append(record)
    sizes = sorted(by_size)
    scores = []
    errors = []
    for size in sizes:
        records = by_size[size]
        scores.append(fmean(getattr(each, metric) for each in records))
        # Labels share their rows. The mean of their errors bounds the error of their mean all the same.
        errors.append(fmean(_error(each, metric) for each in records))
    # Probes that were saved by an early release lack some of the methods, and all errors.
    return Series(sizes, scores, colour, name if sizes else "", errors=errors if any(errors) else None)


def _error(record: ProbeScore, metric: str) -> float:
    return (record.standard_errors or {}).get(metric) or 0.0


def _far_from(control: Series, others: list[Series]) -> bool:
    """Return whether the gap between a control and the other scores is wider than their own range."""
    scores = [score for each in others for score in each.y]
    below = min(scores) - max(control.y)
    above = min(control.y) - max(scores)
    return max(below, above) > max(scores) - min(scores)


def _title(metric: str, labels: list[str], series: list[Series]) -> str:
    title = f"held-out {METRICS[metric].heading}"
    if not labels:
        return f"{title} is undefined"
    if len(labels) > 1:
        title += f", mean of {len(labels)} labels"
    if any(each.errors for each in series):
        title += " (bars: mean s.e.)" if len(labels) > 1 else " (bars: a standard error)"
    return title


def _common_sizes(probes: Probes, labels: list[str]) -> list[int]:
    """Without given sizes, each label's path ends where its own criterion turns."""
    sizes = [set(probes[label]) for label in labels]
    return sorted(set.intersection(*sizes))


def _training_loss(probes: Probes, labels: list[str]) -> Curves:
    sizes = _common_sizes(probes, labels)
    losses = [fmean(probes[label][size].loss for label in labels) for size in sizes]
    title = "training loss" if len(labels) == 1 else f"training loss, mean of {len(labels)} labels"
    return _against_size([Series(sizes, losses, BLUE, "sdarl")], title)


def _against_size(series: list[Series], title: str) -> Curves:
    sizes = [size for each in series for size in each.x]
    scores = [score for each in series for score in each.y]
    distinct = len(set(sizes))
    geometric = distinct > 2 and max(sizes) >= 4 * distinct
    return Curves("size", title, series, log_across=geometric, log_up=spans_widely(scores))
