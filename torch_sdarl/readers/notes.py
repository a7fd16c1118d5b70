"""The JSON file beside a matrix of activations, with its names, its labels and the origin of its rows."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np


def beside(path: str | os.PathLike[str]) -> Path:
    return Path(f"{os.fspath(path)}.json")


def notes_text(
    n_rows: int,
    names: list[str],
    y: np.ndarray | None,
    label_names: list[str] | None,
    **origins: np.ndarray | None,
) -> str:
    notes: dict[str, Any] = {"rows": n_rows, "feature_names": names, "y": None}
    if y is not None:
        notes.update(y=y.tolist(), y_dtype=y.dtype.str)
    if label_names is not None:
        notes["label_names"] = label_names
    notes.update((key, values.tolist()) for key, values in origins.items() if values is not None)
    return json.dumps(notes, default=_as_text)


def _as_text(label: object) -> str:
    return label.decode() if isinstance(label, bytes) else str(label)


def has_notes(path: str | os.PathLike[str]) -> bool:
    """Tell whether there is such a file, and not another program's of that name."""
    if not beside(path).is_file():
        return False
    with open(beside(path), "rb") as file:
        return b'"feature_names"' in (start := file.read(256)) and b'"rows"' in start


def read_notes(path: str | os.PathLike[str], shape: tuple[int, ...]) -> dict[str, Any]:
    """Return ``feature_names``, and any of ``y``, ``label_names``, ``text`` and ``position``."""
    file = beside(path)
    try:
        notes = json.loads(file.read_text(encoding="utf-8-sig"))
        described = notes["rows"], len(notes["feature_names"])
        origins = [key for key in ("text", "position") if key in notes]
        arrays = {key: np.array(notes[key], dtype=np.int64) for key in origins}
        if notes["y"] is not None:
            arrays["y"] = np.array(notes["y"], dtype=notes["y_dtype"])
        if any(len(array) != notes["rows"] for array in arrays.values()):
            raise ValueError("its lists differ in length")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{file} is damaged or is not from collect_activations: {error!r}") from error
    if described != shape:
        raise ValueError(f"{file} describes the shape {described}, but {path} has {shape}; collect again")
    names = {key: notes[key] for key in ("feature_names", "label_names") if key in notes}
    return names | arrays
