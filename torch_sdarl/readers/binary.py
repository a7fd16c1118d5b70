"""Getting named arrays out of npy, npz, safetensors and ``.pt`` files, without running code from them."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import require
from . import limits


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


def load_zip(path: str) -> dict[str, Any]:
    """Load an npz or a ``.pt`` file, both of which are zip archives."""
    with _reading(path, "an npz or .pt"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    unpacked, packed = sum(m.file_size for m in members), sum(m.compress_size for m in members)
    limits.check_expansion(path, packed, unpacked, limits.FREE_ARRAYS)
    if any(member.filename.endswith("/data.pkl") for member in members):
        return load_torch(path, mapped=packed == unpacked)
    if not members or not all(member.filename.endswith(".npy") for member in members):
        sheet = any(member.filename.startswith(("xl/", "content.xml")) for member in members)
        found = (
            "a spreadsheet; save the sheet as CSV"
            if sheet
            else "a zip archive, but not npz or .pt; unpack it"
        )
        raise ValueError(f"{path} is {found}")
    limits.check_bytes(path, unpacked)
    with _reading(path, "an npz"), open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
        return {key: np.asarray(arrays[key]) for key in arrays.files}


def load_torch(path: str, mapped: bool = False) -> dict[str, Any]:
    import torch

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
