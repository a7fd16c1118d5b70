"""Probes as printed tables."""

from collections.abc import Iterable, Mapping, Sequence

from ..results.display import Blocks, Rows, with_error
from ..results.names import short_columns
from ..results.path import FitPath
from ..scoring.metrics import METRICS
from .records import ProbeScore

# A row shows this many features.
MOST_FEATURES = 4
LEGEND = "+/- is one standard error over the held-out rows. AP is average precision."
DIFFERENCE = "difference"

Names = Sequence[str] | None
# The text for each column that a table shows.
Shown = Mapping[int, str]


def shown_in(supports: Iterable[Sequence[int]], names: Names) -> Shown:
    columns = [column for support in supports for column in support[:MOST_FEATURES]]
    return short_columns(columns, names)


def _listed(support: Sequence[int], shown: Shown) -> str:
    first = [shown[column] for column in support[:MOST_FEATURES]]
    hidden = len(support) - len(first)
    return ", ".join(first) + (f" and {hidden} more" if hidden else "")


def features(record: ProbeScore, shown: Shown) -> str:
    return f"all {len(record.support):,}" if record.method == "dense" else _listed(record.support, shown)


def headings(metrics: Sequence[str]) -> list[str]:
    return [*(METRICS[name].heading for name in metrics), "features"]


def cells(record: ProbeScore, metrics: Sequence[str], shown: Shown) -> list[str]:
    errors = record.standard_errors or {}
    numbers = [with_error(getattr(record, name), errors.get(name)) for name in metrics]
    return [*numbers, features(record, shown)]


def scored(records: Sequence[ProbeScore], metrics: Sequence[str], names: Names) -> Blocks:
    """Return a row for each record, with each probe's lead below it; the dense probe stands only once."""
    largest = max(record.sparsity for record in records)
    shown = shown_in((record.support for record in records), names)
    rows = [["label", "k", "method", *headings(metrics)]]
    for record in records:
        if record.method == "dense" and record.sparsity < largest:
            continue
        size = "all" if record.method == "dense" else str(record.sparsity)
        rows.append([record.label, size, record.method, *cells(record, metrics, shown)])
        if record.differences:
            leads = [with_error(*record.differences[name][1:], sign="+") for name in metrics]
            rows.append([record.label, size, f"  {DIFFERENCE}", *leads, ""])
    legend = []
    if any(record.differences for record in records):
        legend = [LEGEND, f'"{DIFFERENCE}" is sdarl less the better of the two mean differences.']
    return [Rows(rows, range(len(rows[0]))), *legend]


def trained(paths: Mapping[str, FitPath], names: Names) -> Rows:
    supports = [fit.support.tolist() for path in paths.values() for fit in path.values()]
    shown = shown_in(supports, names)
    rows = [["label", "k", "training loss", "features"]]
    for label, path in paths.items():
        for size, fit in path.items():
            rows.append([label, str(size), f"{fit.loss:.4g}", _listed(fit.support.tolist(), shown)])
    return Rows(rows, range(4))
