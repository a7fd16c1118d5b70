"""Stored results as markdown tables and plots."""

import re
import shutil
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[2] / "docs"
COLUMNS = {
    "table1": ["error", "PDR", "FDR"],
    "table2": ["accuracy", "error", "PDR", "FDR"],
    "table3": ["accuracy", "size"],
}
Records = list[dict[str, Any]]


def table(name: str, experiment: dict[str, Any], records: Records) -> str:
    (key, values), measures = next(iter(experiment["vary"].items())), COLUMNS[name]
    lines = [
        f"| {key} | method | draws | {' | '.join(measures)} | in the paper |",
        "|---" * (len(measures) + 4) + "|",
    ]
    for place, value in enumerate(values):
        for method in experiment["methods"]:
            if own := [r for r in records if r["method"] == method and r["setting"][key] == value]:
                means = " | ".join(f"{np.mean([r[measure] for r in own]):.3g}" for measure in measures)
                printed = experiment["printed"][method][place] if method in experiment["printed"] else ""
                lines.append(f"| {value} | {method} | {len(own)} | {means} | {printed} |")
    return "\n".join(lines)


def plot(experiment: dict[str, Any], records: Records, path: Path) -> None:
    """Draw means against the first varied setting or, if nothing varies, a box for each method."""
    measures, (key, *others) = experiment["plot"], list(experiment.get("vary") or [None])
    series: dict[str, dict[Any, Records]] = defaultdict(lambda: defaultdict(list))
    for r in sorted(records, key=lambda r: experiment["methods"].index(r["method"])):
        label = ", ".join([r["method"], *(f"{other} {r['setting'][other]}" for other in others)])
        series[label][r["setting"].get(key)].append(r)
    labels = [f"{label} ({min(map(len, points.values()))} draws)" for label, points in series.items()]
    figure = Figure(figsize=(11, 2.6), layout="constrained")
    for ax, measure in zip(figure.subplots(1, len(measures), sharey=key is None), measures, strict=True):
        if key is None:
            ax.boxplot(
                [[r[measure] for r in points[None]] for points in series.values()], orientation="horizontal"
            )
            ax.set_yticks(range(1, len(labels) + 1), labels)
            ax.set_xlabel(measure)
            ax.locator_params(axis="x", nbins=4)
            continue
        for label, points, marker in zip(labels, series.values(), "v^sxo", strict=False):
            means = [np.mean([r[measure] for r in points[x]]) for x in sorted(points)]
            ax.plot(sorted(points), means, marker=marker, markersize=4, label=label)
        ax.set(xlabel=key, ylabel=measure)
    if key is not None:
        figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=80)


def write(experiments: dict[str, Any], records: Records, folder: Path, docs: bool) -> None:
    for name, experiment in experiments.items():
        if not (own := [record for record in records if record["experiment"] == name]):
            continue
        if "plot" in experiment:
            plot(experiment, own, folder / f"{name}.png")
            if docs:
                shutil.copy(folder / f"{name}.png", DOCS / "images" / "paper")
            continue
        text, page = table(name, experiment, own), DOCS / "paper.md"
        (folder / f"{name}.md").write_text(text + "\n")
        if docs:
            marked = f"(?s)(<!-- {name} -->\n).*?(<!-- end -->)"
            page.write_text(re.sub(marked, rf"\g<1>{text}\n\g<2>", page.read_text()))
