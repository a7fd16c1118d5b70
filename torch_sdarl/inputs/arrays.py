"""Turning what users pass into checked arrays. Each error names the argument and the value found."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics import HOST
from ..tables.missing import in_use

DROPPING = "; missing='drop' leaves such rows out"


def as_array(value: Any, name: str) -> np.ndarray:
    """Return ``value`` as a numpy array, which may share its memory."""
    if isinstance(value, Tensor):
        value = value.detach().to_dense().to(HOST)
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill those rows")
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error
    return array if isinstance(value, np.ndarray) or array.ndim != 1 else _unrounded(value, array)


def _unrounded(column: Any, array: np.ndarray) -> np.ndarray:
    """Return a column as objects if its ``array`` took floats to make room for a gap, and so changed it."""
    stored = getattr(column, "array", column)
    if hasattr(stored, "categories") and (stored.codes < 0).any():
        return np.array([*stored.categories, None], dtype=object)[stored.codes]
    if array.dtype.kind == "f" and (np.abs(array) >= np.float64(2**53)).any():
        items = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        if any(isinstance(item, Integral) for item in items):
            return np.array(items, dtype=object)
    return array


def by_row(value: Any, name: str, n_rows: int) -> np.ndarray:
    """Return a vector or matrix with a row for each of X's; a single column becomes a vector."""
    array = as_array(value, name)
    if array.dtype.names:
        array = np.column_stack([array[field] for field in array.dtype.names])
    has_the_rows = array.ndim in (1, 2) and len(array) == n_rows
    if not has_the_rows or 0 in array.shape[1:]:
        found = "is None" if value is None else f"has shape {array.shape}"
        raise ValueError(
            f"{name} {found}, but X has {n_rows} rows; pass one value (or row of values) for each"
        )
    return array[:, 0] if array.shape[1:] == (1,) else array


def as_numbers(array: np.ndarray, name: str) -> np.ndarray:
    """Return a finite float64 copy."""
    if array.dtype.kind in "cUSmM":
        raise ValueError(
            f"{name} must hold real numbers here, but holds {array.dtype} values such as {array.flat[0]!r}"
        )
    try:
        numbers = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers here: {error}") from error
    if not np.isfinite(numbers).all():
        place = np.argwhere(~np.isfinite(numbers))[0]
        value = numbers[tuple(place)]
        column = f", column {place[1]}" if len(place) > 1 else ""
        if np.isnan(value):
            raise ValueError(f"{name} has NaN at row {place[0]}{column}{DROPPING}")
        raise ValueError(f"{name} has infinity at row {place[0]}{column}")
    return numbers


def as_labels(array: np.ndarray, name: str) -> np.ndarray:
    """Return a vector of labels that are all present and can be sorted."""
    if array.ndim != 1:
        raise ValueError(
            f"{name} must hold one label a row, but has shape {array.shape}; for many labels use fit_probes"
        )
    if array.dtype.kind in "fc":
        as_numbers(array, name)
    if array.dtype.kind != "O":
        return array
    return as_labels(_unboxed(array.tolist(), name), name)


def _unboxed(objects: list[Any], name: str) -> np.ndarray:
    """Return labels that are Python objects as an array of numbers or of text."""
    # pandas' intervals stand as their text.
    labels = [str(label) if hasattr(label, "closed") else label for label in objects]
    for row, label in enumerate(labels):
        usable = isinstance(label, str | bytes | int | float | np.generic)
        if not usable or label != label:  # Only NaN differs from itself.
            raise ValueError(f"{name} has a missing or unusable label ({label!r}) at row {row}{DROPPING}")
    if len({isinstance(label, str) for label in labels}) > 1:
        raise ValueError(f"{name} mixes text and numbers; make all its labels one kind")
    array = np.array(labels)
    too_long = array.dtype.kind in "fO" and all(isinstance(label, Integral) for label in labels)
    return np.array(list(map(str, labels))) if too_long or array.dtype.kind == "O" else array


def among_classes(labels: np.ndarray, classes: np.ndarray, who: str, remedy: str = "") -> np.ndarray:
    """Return the position of each of some new ``labels`` among the classes of a fit."""
    found, inverse = np.unique(labels, return_inverse=True)
    known = classes.tolist()
    if unseen := [each for each in found.tolist() if each not in known]:
        raise ValueError(f"{who} the class {unseen[0]!r}, but training saw only {known!s:.200}{remedy}")
    positions = np.array([known.index(each) for each in found.tolist()], dtype=np.int64)
    return positions[inverse]


def as_weights(value: Any, n_rows: int) -> np.ndarray:
    weights = as_numbers(by_row(value, "sample_weight", n_rows), "sample_weight")
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must be a vector, but has shape {weights.shape}")
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise ValueError(f"sample_weight is negative ({weights[row]:g}) at row {row}")
    return weights


def times_listed(rows: np.ndarray, n_rows: int) -> np.ndarray | None:
    """Return how often each row is among some row numbers, or in a mask; None if ``rows`` is neither."""
    if rows.dtype == bool and rows.shape == (n_rows,):
        return rows.astype(np.int64)
    if rows.ndim != 1:
        return None
    if rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n_rows):
        return None
    return np.bincount(rows.astype(np.int64), minlength=n_rows)


def as_clusters(
    labels: np.ndarray | None,
    name: str,
    weight: np.ndarray | None,
) -> np.ndarray | None:
    """Number the labels that put rows together."""
    if labels is None:
        return None
    checked = as_labels(in_use(labels, weight), name)
    _, numbers = np.unique(checked, return_inverse=True)
    return numbers


def class_factors(class_weight: Any, classes: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return each class's factor on the weights, given the total weight that each has."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        # A class without weight gets a factor of zero.
        divisors = np.where(masses > 0, masses, np.inf)
        return masses.sum() / (np.count_nonzero(masses) * divisors)
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict by label, but is {class_weight!r}")
    labels = classes.tolist()
    for label, factor in class_weight.items():
        if label not in labels:
            raise ValueError(f"class_weight names the label {label!r}, but y has only {labels}")
        if not 0 < factor < np.inf:
            raise ValueError(f"class_weight must be positive and finite, but is {factor!r} for {label!r}")
    factors = [class_weight.get(label, 1.0) for label in labels]
    return np.array(factors, dtype=np.float64)


def as_names(given: Sequence[str], n_columns: int) -> list[str]:
    names = [str(name) for name in given]
    if isinstance(given, str) or len(names) != n_columns:
        raise ValueError(f"feature_names has {len(names)} entries, but X has {n_columns} columns")
    return names
