"""Named arrays from npy, npz, safetensors and ``.pt`` files, and rows from xlsx, running no code."""

import csv
import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from ..errors import require
from ..tables import cells, limits


@contextmanager
def _reading(path: str, kind: str) -> Iterator[None]:
    """Report a parser's failure as bad input. On damaged files they raise almost any exception."""
    try:
        yield
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} is damaged or holds more than tensors, and loading that could run code; "
            'write it with torch.save({"X": X, "y": y}, path), with X and y tensors'
        ) from error
    except Exception as error:
        if "Object arrays" in str(error) or "Python objects" in str(error):
            raise ValueError(
                f"{path} holds Python objects, and loading those could run code; "
                "convert its arrays with .astype(float) or .astype(str) before saving"
            ) from error
        raise ValueError(f"{path} is damaged, or is not {kind} file: {error}") from error


def load_npy(path: str) -> dict[str, Any]:
    with _reading(path, "an npy"):
        return {"X": np.load(path, mmap_mode="r", allow_pickle=False)}


def _members(path: str) -> tuple[list[zipfile.ZipInfo], int, int]:
    """Return what a zip archive holds, and its size packed and unpacked."""
    with _reading(path, "an npz, .pt or xlsx"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    unpacked, packed = sum(m.file_size for m in members), sum(m.compress_size for m in members)
    limits.check_expansion(path, packed, unpacked, limits.FREE_ARRAYS)
    return members, packed, unpacked


def is_workbook(path: str) -> bool:
    return zipfile.is_zipfile(path) and any(each.filename == "xl/workbook.xml" for each in _members(path)[0])


def sheet_lines(path: str, key: str | None) -> tuple[list[str], list[str]]:
    """Return a sheet as lines of CSV, by default the first, and a note if there are others."""
    openpyxl, lines = require("openpyxl", "io"), list[str]()
    with _reading(path, "an xlsx"), warnings.catch_warnings(action="ignore"), open(path, "rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if (name := key or next(iter(sheets))) in sheets:
            sheets[name].reset_dimensions()  # Some programs record them wrongly.
            rows = list(sheets[name].values)
            width, writer = (
                max(map(len, rows), default=0),
                csv.writer(SimpleNamespace(write=lines.append), lineterminator="\n"),
            )
            writer.writerows([*row, *[None] * (width - len(row))] for row in rows)
    if name not in sheets:
        raise ValueError(f"--key: {path} has no sheet {key!r}; it has {cells.listed(list(sheets))}")
    return lines, [f"{path}: read the sheet {name!r}; --key names another"] * (len(sheets) > 1 and not key)


def load_zip(path: str) -> dict[str, Any]:
    """Load an npz or a ``.pt`` file, both of which are zip archives."""
    members, packed, unpacked = _members(path)
    if any(member.filename.endswith("/data.pkl") for member in members):
        return load_torch(path, mapped=packed == unpacked)
    if not members or not all(member.filename.endswith(".npy") for member in members):
        raise ValueError(
            f"{path} is a zip archive, but not npz, .pt or xlsx; unpack it, or save a sheet as CSV"
        )
    limits.check_bytes(path, unpacked)
    with _reading(path, "an npz"), open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
        return {key: np.asarray(arrays[key]) for key in arrays.files}


def load_torch(path: str, mapped: bool = False) -> dict[str, Any]:
    checked = torch.sparse.check_sparse_tensor_invariants()
    with _reading(path, "a .pt"), warnings.catch_warnings(action="ignore"), checked:
        found = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    if isinstance(found, list | tuple) and len(found) == 2:
        found = dict(zip("Xy", found, strict=True))
    arrays: dict[str, Any] = {}
    for key, value in (found if isinstance(found, Mapping) else {"X": found}).items():
        if isinstance(value, torch.Tensor) and not (value.is_meta or value.is_nested or value.is_quantized):
            arrays[str(key)] = value.detach()
        elif isinstance(value, list | tuple) and all(isinstance(item, str | int | float) for item in value):
            arrays[str(key)] = np.array(value)
    return arrays


def load_safetensors(path: str) -> dict[str, Any]:
    """Map the tensors, which are then read from the disk as they are used."""
    safetensors = require("safetensors", "io")
    with _reading(path, "a safetensors"), safetensors.safe_open(path, framework="pt", device="cpu") as file:
        keys = file.keys()
        return {key: file.get_tensor(key) for key in keys}
