"""Probes in TensorBoard: pictures that sum them up, and a chart for each label and metric."""

import os
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from torch.utils.tensorboard.summary import text

from ..probes import charts
from ..probes.report import Probes
from ..results.charts import strengths
from ..results.charts.kinds import Chart
from ..results.names import short_names
from .events import Events, free_folder
from .markdown import listed
from .pictures import ROWS, TALL, pictures

# TensorBoard opens on its first tags. It compares digits as numbers, and puts "/" before any letter, so a
# label named 0 would come before "0_summary".
LAYERS = "00/all_layers"
SUMMARY = "00/all_probes"


class ProbeLogger:
    """Claims its folder when it is made, so that a bad one is found before the fits."""

    def __init__(self, log_dir: str | os.PathLike[str]) -> None:
        self.folder = free_folder(Path(log_dir).expanduser(), "sdarl/*tfevents*")

    def write(self, probes: Probes) -> None:
        """TensorBoard overlays runs, so each method is one. The step is the size."""
        groups = short_names(probes.labels)
        methods = dict.fromkeys(["sdarl", *(record.method for record in probes.scores)])
        for method in methods:
            with closing(Events(self.folder / method)) as events:
                _write_scores(events, probes, method, groups)
                if method == "sdarl":
                    _write_paths(events, probes, groups)
                    events.write(pictures(_summary(probes)))


def log_layers(log_dir: str | os.PathLike[str], by_layer: Mapping[str, Probes]) -> None:
    """Add a run whose pictures compare the layers."""
    first = next(iter(by_layer.values()))
    cards = {metric: charts.layers(by_layer, metric, None) for metric in charts.summarised(first)}
    folder = free_folder(Path(log_dir, "all_layers").expanduser())
    with closing(Events(folder)) as events:
        events.write(pictures(_in_order(LAYERS, cards)))


def _write_scores(events: Events, probes: Probes, method: str, groups: dict[str, str]) -> None:
    metrics = probes.all_metrics
    for record in probes.scores:
        if record.method != method:
            continue
        scalars = {}
        for metric in metrics:
            value = getattr(record, metric)
            if value is not None:
                scalars[f"{groups[record.label]}/held_out_{metric}"] = value
        events.scalars(record.sparsity, scalars)


def _write_paths(events: Events, probes: Probes, groups: dict[str, str]) -> None:
    for label, path in zip(probes.labels, probes, strict=True):
        group = groups[label]
        for size, fit in path.items():
            events.scalars(size, {f"{group}/training_loss": fit.loss})
            features = listed(fit.feature_names, fit.support)
            events.write(text(f"{group}/features", features), size)


def _summary(probes: Probes) -> dict[str, Chart]:
    cards: dict[str, Chart] = {}
    if probes.scores:
        cards |= {metric: charts.methods(probes, metric) for metric in charts.summarised(probes)}
    else:
        cards["training_loss"] = charts.methods(probes)
    if len(probes) == 1:
        cards["coefficients"] = strengths(probes[0], ROWS)
    else:
        cards["labels"] = charts.by_label(probes, ROWS)
    if len(probes) > ROWS:
        cards["more_labels"] = charts.by_label(probes, TALL)
    return _in_order(SUMMARY, cards)


def _in_order(group: str, cards: Mapping[str, Chart]) -> dict[str, Chart]:
    """Return the charts under tags that keep their order."""
    return {f"{group}/{place}_{name}": cards[name] for place, name in enumerate(cards, 1)}
