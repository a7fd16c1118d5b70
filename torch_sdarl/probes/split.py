"""Which rows train, and which are held out. Rows are chosen by weight, so X is never copied."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..design import Collected, Design, as_design, column_moments
from ..fitting.problem import Problem
from ..inputs import arrays
from ..inputs.task import Task
from ..tables import Origin, as_table, gather
from ..tables.missing import in_use
from ..tables.rows import aligned
from .labels import label_columns


@dataclass(frozen=True, eq=False)
class Split:
    """``weight`` trains, or is None for all rows alike; ``rows`` of ``design`` and of ``targets`` score."""

    weight: np.ndarray | None
    design: Design
    rows: np.ndarray
    targets: dict[str, Any]
    separate: bool


def make_split(problem: Problem, targets: dict[str, Any], held_out: Any) -> Split:
    """Read ``held_out``: a fraction, row numbers, a mask, a pair (X, Y), or activations with their labels."""
    n_rows, weight = problem.design.n_rows, problem.context.sample_weight
    if isinstance(held_out, Collected):
        held_out = held_out, held_out.y
    if isinstance(held_out, tuple | list) and len(held_out) == 2 and not all(map(_is_number, held_out)):
        return _separate(problem, targets, weight, *held_out)
    weight = np.ones(n_rows) if weight is None else weight.copy()
    if _is_number(held_out):
        clusters = arrays.as_clusters(problem.context.cv_groups, "cv_groups", weight)
        chosen = _drawn(
            held_out, weight, np.arange(n_rows) if clusters is None else clusters, problem.options.seed
        )
    else:
        chosen = _listed(
            problem.data.by_row(held_out, "held_out")
            if getattr(held_out, "dtype", 0) == np.dtype(bool)
            else held_out,
            n_rows,
        ) & (weight > 0)
    weight[chosen] = 0
    if not chosen.any() or not weight.any():
        raise ValueError(
            f"held_out leaves {np.count_nonzero(weight)} rows of positive weight to train on and "
            f"{chosen.sum()} to score; each side needs some"
        )
    return Split(weight, problem.design, np.flatnonzero(chosen), targets, separate=False)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _drawn(fraction: Any, weight: np.ndarray, clusters: np.ndarray, seed: int) -> np.ndarray:
    # Not stratified: a split that read the labels would let the held-out ones decide what is trained on.
    if not 0 < fraction < 1:
        raise ValueError(f"held_out as a number is a fraction strictly between 0 and 1, but is {fraction!r}")
    units = np.random.default_rng(seed).permutation(np.unique(clusters[weight > 0]))
    return np.isin(clusters, units[: round(float(fraction) * len(units))]) & (weight > 0)


def _listed(value: Any, n_rows: int) -> np.ndarray:
    rows = arrays.as_array(value, "held_out")
    if rows.dtype == bool and rows.shape == (n_rows,):
        return rows
    if rows.ndim != 1 or (
        rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n_rows)
    ):
        raise ValueError(
            f"held_out must be a fraction, row numbers from 0 to {n_rows - 1}, a boolean mask of {n_rows} "
            f"rows or a pair (X, Y), but holds {rows.dtype} values in the shape {rows.shape}"
        )
    counts = np.bincount(rows.astype(np.int64), minlength=n_rows)
    if counts.max() > 1:
        raise ValueError(f"held_out lists row {counts.argmax()} more than once; a mask must be boolean")
    return counts > 0


def _separate(problem: Problem, targets: dict[str, Any], weight: np.ndarray | None, X: Any, Y: Any) -> Split:
    if problem.context.offset is not None:
        raise ValueError(
            "offset has no values for a separate held_out; join the rows, and pass their numbers"
        )
    table, encoded = as_table(X, "held_out's X"), problem.data.encoded
    names = X.feature_names if isinstance(X, Collected) else None
    if table is not None:
        origin = Origin.of_names(problem.names, range(problem.design.n_columns), problem.design.n_columns)
        X = gather(
            table, origin if encoded is None else encoded.origin(range(origin.width)), problem.names or ()
        )
    try:
        design = as_design(X, problem.design.engine)
        column_moments(design, None)  # Finds NaN now, not after the fits.
    except ValueError as error:
        raise ValueError(f"held_out: {error}") from error
    if design.n_columns != problem.design.n_columns:
        raise ValueError(f"held_out's X has {design.n_columns} columns, but X has {problem.design.n_columns}")
    if names is not None and problem.names is not None and names != problem.names:
        theirs, ours = next(pair for pair in zip(names, problem.names, strict=True) if pair[0] != pair[1])
        raise ValueError(
            f"held_out's X has the column {theirs!r} where X has {ours!r}; put them in one order"
        )
    named = isinstance(Y, Mapping) or any(isinstance(name, str) for name in getattr(Y, "columns", ()))
    tested = label_columns(Y, "held_out's Y", design.n_rows, None if named else list(targets))
    if missing := [name for name in targets if name not in tested]:
        raise ValueError(f"held_out's Y lacks the labels {missing}; it has {list(tested)}")
    tested = {name: aligned(y, "held_out's Y", table and table.index) for name, y in tested.items()}
    return Split(weight, design, np.arange(design.n_rows), tested, separate=True)


def held_out_truth(split: Split, label: str, task: Task) -> np.ndarray:
    """Return a label's held-out numbers, or its held-out values' positions among the task's classes."""
    name = "the held-out y"
    values = arrays.by_row(split.targets[label], name, split.design.n_rows)
    values = in_use(values, np.bincount(split.rows, minlength=len(values)))
    if task.proportions:
        raise ValueError("held_out cannot score proportions; leave it out, and use criterion='cv'")
    if (classes := task.classes) is None:
        values = arrays.as_numbers(values, name)[split.rows]
        task.loss.target(torch.from_numpy(values), None)
        return values
    values = arrays.as_labels(values, name)[split.rows]
    found, inverse = np.unique(values, return_inverse=True)
    known = classes.tolist()
    if unseen := [each for each in found.tolist() if each not in known]:
        raise ValueError(
            f"the held-out rows have the class {unseen[0]!r}, but training saw only {known!s:.200}; that "
            "class is absent from the training rows, so hold out other rows, or drop it"
        )
    return np.array([known.index(each) for each in found.tolist()])[inverse]
