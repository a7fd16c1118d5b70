"""The rows that probes are scored on: some of X's, or those of a second X."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ..design import Collected, Design, as_design, column_moments, missing_rows
from ..fitting.problem import Problem
from ..inputs import arrays
from ..inputs.call import Target
from ..inputs.roles import is_number
from ..inputs.task import Task
from ..tables import Origin, Table, as_table, gather
from ..tables.missing import gaps, in_use
from ..tables.rows import aligned
from .labels import label_columns


@dataclass(frozen=True, eq=False)
class Split:
    """The ``rows`` of ``design`` and of ``targets`` score; if it ``drops``, only those with the label.

    Those with the same entry in ``groups`` may depend on each other.
    """

    design: Design
    rows: np.ndarray
    targets: dict[str, np.ndarray]
    groups: np.ndarray | None
    drops: bool


class Truth(NamedTuple):
    """A label's held-out numbers, or positions among its classes, on some ``places`` among a split's rows."""

    values: np.ndarray
    places: np.ndarray
    clusters: np.ndarray | None


def as_pair(held_out: Any) -> tuple[Any, Any] | None:
    """Return a second X and its Y, or None if ``held_out`` picks rows of the first."""
    if isinstance(held_out, Collected):
        return held_out, held_out.y
    if isinstance(held_out, tuple | list) and len(held_out) == 2 and not all(map(is_number, held_out)):
        return held_out[0], held_out[1]
    return None


def own_split(problem: Problem, targets: dict[str, Target]) -> Split:
    rows = np.flatnonzero(problem.roles.held_out)
    values = {label: target.values for label, target in targets.items()}
    return Split(problem.design, rows, values, problem.context.cv_groups, problem.call.drops)


def separate_split(problem: Problem, labels: list[str], X: Any, Y: Any) -> Split:
    if problem.context.offset is not None:
        raise ValueError(
            "offset has no values for a separate held_out; join the rows, and pass their numbers"
        )
    drops = problem.call.drops
    table = as_table(X, "held_out's X")
    _check_same_names(problem, X)
    design, lacking = _design(problem, X if table is None else _gathered(problem, table))
    if table is not None and table.used is not None:
        lacking = ~table.used
    headings = getattr(Y, "columns", ())
    named = isinstance(Y, Mapping) or any(isinstance(name, str) for name in headings)
    columns = label_columns(Y, "held_out's Y", design.n_rows, None if named else labels)
    if missing := [name for name in labels if name not in columns]:
        raise ValueError(f"held_out's Y lacks the labels {missing}; it has {list(columns)}")
    targets = {}
    for label in labels:
        in_order = aligned(columns[label], "held_out's Y", table and table.index)
        targets[label] = arrays.by_row(in_order, "the held-out y", design.n_rows)
    groups = X.text if isinstance(X, Collected) else None
    return Split(design, np.flatnonzero(~lacking), targets, groups, drops)


def _gathered(problem: Problem, table: Table) -> np.ndarray:
    """Return a second table's columns, encoded as X's were."""
    width = problem.design.n_columns
    encoded = problem.data.encoded
    origin = encoded.origin(range(width)) if encoded else Origin.of_names(problem.names, range(width), width)
    return gather(table, origin, problem.names or (), problem.call.drops)


def _design(problem: Problem, X: Any) -> tuple[Design, np.ndarray]:
    """Return a second X, checked, and a mask of the rows that are dropped from it."""
    try:
        design = as_design(X, problem.design.engine)
        lacking = missing_rows(design) if problem.call.drops else np.zeros(design.n_rows, dtype=bool)
        design.excused = lacking
        column_moments(design, None)  # Finds NaN now, not after the fits.
    except ValueError as error:
        raise ValueError(f"held_out: {error}") from error
    if design.n_columns != problem.design.n_columns:
        raise ValueError(f"held_out's X has {design.n_columns} columns, but X has {problem.design.n_columns}")
    return design, lacking


def _check_same_names(problem: Problem, X: Any) -> None:
    if not isinstance(X, Collected) or len(X.feature_names) != len(problem.names or ()):
        return
    for theirs, ours in zip(X.feature_names, problem.names or (), strict=True):
        if theirs != ours:
            raise ValueError(
                f"held_out's X has the column {theirs!r} where X has {ours!r}; put them in one order"
            )


def held_out_truth(split: Split, task: Task) -> Truth:
    assert task.label is not None
    if task.proportions:
        raise ValueError("held_out cannot score proportions; leave it out, and use criterion='cv'")
    name = "the held-out y"
    values = split.targets[task.label]
    places = np.flatnonzero(~(gaps(values[split.rows]) & split.drops))
    if not len(places):
        raise ValueError("every held-out row lacks a value; hold out other rows")
    rows = split.rows[places]
    clusters = None if split.groups is None else arrays.as_clusters(split.groups[rows], "cv_groups", None)
    # The values stay in their rows until they are checked, so that an error names the right one.
    values = in_use(values, np.bincount(rows, minlength=len(values)))
    if task.classes is None:
        numbers = arrays.as_numbers(values, name)[rows]
        task.loss.target(torch.from_numpy(numbers), None)
        return Truth(numbers, places, clusters)
    labels = arrays.as_labels(values, name)[rows]
    remedy = "; that class is absent from the training rows, so hold out other rows, or drop it"
    return Truth(
        arrays.among_classes(labels, task.classes, "the held-out rows have", remedy), places, clusters
    )
