"""Named arrays from npy, npz, safetensors and ``.pt`` files, running no code."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from ..errors import require
from ..tables import limits
from .foreign import zip_refusal


@contextmanager
def reading(path: str, kind: str) -> Iterator[None]:
    """Report a parser's failure as bad input. On damaged files they raise almost any exception."""
    try:
        yield
    except MemoryError:
        raise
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
    with reading(path, "an npy"):
        return {"X": np.load(path, mmap_mode="r", allow_pickle=False)}


def zip_members(path: str) -> list[zipfile.ZipInfo]:
    """Return what a zip archive holds, unless it is a decompression bomb."""
    with reading(path, "an npz, .pt or xlsx"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    packed = sum(member.compress_size for member in members)
    unpacked = sum(member.file_size for member in members)
    limits.check_expansion(path, packed, unpacked, limits.FREE_ARRAYS)
    return members


def is_workbook(path: str) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    return any(member.filename == "xl/workbook.xml" for member in zip_members(path))


def load_zip(path: str) -> dict[str, Any]:
    """Load an npz or a ``.pt`` file, both of which are zip archives."""
    members = zip_members(path)
    names = [member.filename for member in members]
    if any(name.endswith("/data.pkl") for name in names):
        uncompressed = all(member.compress_size == member.file_size for member in members)
        return load_torch(path, mapped=uncompressed)
    if not names or not all(name.endswith(".npy") for name in names):
        raise zip_refusal(path, names)
    limits.check_bytes(path, sum(member.file_size for member in members))
    with reading(path, "an npz"), open(path, "rb") as file:
        arrays = np.load(file, allow_pickle=False)
        return {key: np.asarray(arrays[key]) for key in arrays.files}


def load_torch(path: str, mapped: bool = False) -> dict[str, Any]:
    checked = torch.sparse.check_sparse_tensor_invariants()
    with reading(path, "a .pt"), warnings.catch_warnings(action="ignore"), checked:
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
    with reading(path, "a safetensors"), safetensors.safe_open(path, framework="pt", device="cpu") as file:
        keys = file.keys()
        return {key: file.get_tensor(key) for key in keys}
