"""Turning what users pass into checked arrays. Each error names the argument and the value found."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..design import Collected
from ..numerics import HOST


def as_array(value: Any, name: str) -> np.ndarray:
    """Return ``value`` as a numpy array, which may share its memory."""
    if isinstance(value, Tensor):
        value = value.detach().to_dense().to(HOST)
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill those rows")
    try:
        return np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error


def by_row(value: Any, name: str, n_rows: int) -> np.ndarray:
    """Return a vector or matrix with a row for each of X's; a single column becomes a vector."""
    array = as_array(value, name)
    if array.dtype.names:
        array = np.column_stack([array[field] for field in array.dtype.names])
    if array.ndim not in (1, 2) or len(array) != n_rows or 0 in array.shape[1:]:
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
        raise ValueError(f"{name} has {'NaN' if np.isnan(value) else 'infinity'} at row {place[0]}{column}")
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
    labels = array.tolist()
    for row, label in enumerate(labels):
        if not isinstance(label, str | bytes | int | float | np.generic) or label != label:
            raise ValueError(f"{name} has a missing or unusable label ({label!r}) at row {row}")
    if len({isinstance(label, str) for label in labels}) > 1:
        raise ValueError(f"{name} mixes text and numbers; make all its labels one kind")
    return as_labels(np.array(labels), name)


def as_weights(value: Any, n_rows: int) -> np.ndarray:
    weights = as_numbers(by_row(value, "sample_weight", n_rows), "sample_weight")
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must be a vector, but has shape {weights.shape}")
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise ValueError(f"sample_weight is negative ({weights[row]:g}) at row {row}")
    return weights


def as_clusters(value: Any, n_rows: int) -> np.ndarray | None:
    """Number the labels of ``cv_groups``."""
    if value is None:
        return None
    return np.unique(as_labels(by_row(value, "cv_groups", n_rows), "cv_groups"), return_inverse=True)[1]


def class_factors(class_weight: Any, classes: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return each class's factor on the weights, given the total weight that each has."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        return masses.sum() / (np.count_nonzero(masses) * np.where(masses > 0, masses, np.inf))
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict by label, but is {class_weight!r}")
    labels = classes.tolist()
    for label, factor in class_weight.items():
        if label not in labels:
            raise ValueError(f"class_weight names the label {label!r}, but y has only {labels}")
        if not 0 < factor < np.inf:
            raise ValueError(f"class_weight must be positive and finite, but is {factor!r} for {label!r}")
    return np.array([class_weight.get(label, 1.0) for label in labels], dtype=np.float64)


def column_names(X: Any, given: Sequence[str] | None, n_columns: int) -> list[str] | None:
    """Return the names given, or a data frame's own unless those are mere positions."""
    if given is None and isinstance(X, Collected):
        given = X.feature_names
    if given is None:
        own = getattr(X, "columns", None)
        if own is None or callable(own) or not any(isinstance(name, str) for name in own):
            return None
        given = own
    names = [str(name) for name in given]
    if isinstance(given, str) or len(names) != n_columns:
        raise ValueError(f"feature_names has {len(names)} entries, but X has {n_columns} columns")
    return names


def as_columns(value: Any, names: list[str] | None, n_columns: int) -> tuple[int, ...]:
    """Return ``always_include``, given as positions, names or a mask, as sorted positions."""
    if value is None:
        return ()
    if isinstance(value, set | frozenset | range):
        value = list(value)
    items = (
        value
        if isinstance(value, list | tuple)
        else np.atleast_1d(as_array(value, "always_include")).tolist()
    )
    items = [item.item() if hasattr(item, "item") else item for item in items]
    if items and all(isinstance(item, bool) for item in items):
        if len(items) != n_columns:
            raise ValueError(
                f"always_include is a mask of {len(items)} entries, but X has {n_columns} columns"
            )
        return tuple(np.flatnonzero(items).tolist())
    columns = set()
    for item in items:
        if isinstance(item, str) and names is not None and item in names:
            columns.add(names.index(item))
        elif isinstance(item, int) and 0 <= item < n_columns:
            columns.add(item)
        else:
            raise ValueError(
                f"always_include has {item!r}, which is neither a column's name "
                f"nor a position from 0 to {n_columns - 1}"
            )
    return tuple(sorted(columns))


def group_owners(groups: Any, always: tuple[int, ...], n_columns: int) -> np.ndarray | None:
    """Number the groups by their first column; columns that are always included belong to none."""
    if groups is None:
        return None
    labels = as_array(groups, "groups")
    if labels.shape != (n_columns,):
        raise ValueError(
            f"groups must hold a label for each of X's {n_columns} columns, but has shape {labels.shape}"
        )
    owner, optional = np.full(n_columns, -1), np.ones(n_columns, dtype=bool)
    optional[list(always)] = False
    _, first, inverse = np.unique(
        as_labels(labels, "groups")[optional], return_index=True, return_inverse=True
    )
    owner[optional] = first.argsort().argsort()[inverse]
    return owner if optional.any() else None
