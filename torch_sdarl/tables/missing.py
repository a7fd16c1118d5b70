"""Rows that lack a value, and rows that take no part."""

from typing import Any

import numpy as np


def gaps(array: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that hold NaN, NaT, None or pandas' NA."""
    if array.dtype.kind == "O":
        marks = [each is None or str(each) == "<NA>" or each != each for each in array.ravel()]
        array = np.where(marks, np.nan, 0).reshape(array.shape)
    return np.asarray((array != array).any(tuple(range(1, array.ndim))))


def in_use(array: Any, weight: np.ndarray | None) -> Any:
    """Replace the rows of weight zero, which may hold anything, by the first of the others."""
    if weight is None or weight.all():
        return array
    if not weight.any():
        return array[:1].repeat(len(array), 0)
    used = weight > 0
    rows = np.where(used, np.arange(len(used)), used.argmax())
    return array[rows]
