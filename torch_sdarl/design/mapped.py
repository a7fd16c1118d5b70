"""Matrices in files, mapped read-only so that the system pages them in and out."""

import json
import math
import mmap
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .arrays import Matrix, as_tensor
from .dense import DenseDesign

SAFETENSORS_TYPES = {
    "F64": torch.float64,
    "F32": torch.float32,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E5M2": torch.float8_e5m2,
    "BOOL": torch.bool,
    **{f"I{bits}": getattr(torch, f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"U{bits}": getattr(torch, f"uint{bits}") for bits in (8, 16, 32, 64)},
}
# The format's own limit.
LONGEST_HEADER = 10**8
# A tensor's type, shape and range of bytes.
Stored = tuple[str, tuple[int, ...], tuple[int, int]]


class MappedDesign(DenseDesign):
    """Dense parts, some of which lie in files.

    Reading a mapped page past the end of its file kills the process, so each pass first checks the lengths.
    """

    def __init__(
        self,
        parts: Sequence[Matrix],
        device: torch.device,
        maps: Sequence[np.memmap],
    ) -> None:
        super().__init__(parts, device)
        self.maps = list(maps)

    def _pieces(self) -> Iterator[tuple[slice, Matrix]]:
        for each in self.maps:
            check_length(each)
        return super()._pieces()


def file_map(array: Any) -> np.memmap | None:
    """Return the map of a file that ``array`` is a view of, if any."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def check_length(array: np.memmap) -> None:
    """Refuse a map whose file has become shorter than it."""
    assert isinstance(array.base, mmap.mmap)
    _check_size(array.filename, array.base.size(), array.offset + array.nbytes)


def open_matrix(path: str | os.PathLike[str]) -> tuple[Matrix, np.memmap | None]:
    """Return the matrix in a .npy or safetensors file, and its map. Only the header is read."""
    path = Path(path)
    if path.suffix.lower() not in (".npy", ".safetensors"):
        raise ValueError(
            f"X is {str(path)!r}, but only .npy and .safetensors files are streamed; "
            "load other data first, or use the torch-sdarl command, which reads many formats"
        )
    return _open_npy(path) if path.suffix.lower() == ".npy" else _open_safetensors(path)


def _check_size(path: object, found: int, needed: int) -> None:
    if found < needed:
        raise ValueError(f"{path} is truncated: it has {found:,} bytes of {needed:,}; write or copy it again")


def _map(
    path: Path,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    order: Any = "C",
) -> np.ndarray:
    _check_size(path, path.stat().st_size, offset + math.prod(shape) * dtype.itemsize)
    if not all(shape):
        return np.empty(shape, dtype)
    # A private, writable map (as torch and safetensors make) would count against a limit on data size.
    return np.memmap(path, dtype, "r", offset, shape, order)


def _open_npy(path: Path) -> tuple[Matrix, np.memmap | None]:
    npy = np.lib.format
    with open(path, "rb") as file:
        try:
            read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, fortran, dtype = read(file)
        except Exception as error:  # The header is Python text, and its parser raises many kinds.
            raise ValueError(f"{path} is not a .npy file, or is truncated: {error}") from error
        offset = file.tell()
    if dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers, but {path} has dtype {dtype}")
    array = _map(path, offset, shape, dtype, "F" if fortran else "C")
    return array, file_map(array)


def _open_safetensors(path: Path) -> tuple[Matrix, np.memmap | None]:
    entries, start = _safetensors_header(path)
    matrices = [name for name, (_, shape, _) in entries.items() if len(shape) == 2]
    if "X" not in matrices and len(matrices) != 1:
        listed = [f"{name!r} {shape}" for name, (_, shape, _) in entries.items()]
        found = ", ".join(listed[:8])
        raise ValueError(f"{path} must hold one matrix, or one named 'X', but holds {found or 'nothing'}")
    kind, shape, (begin, end) = entries["X" if "X" in matrices else matrices[0]]
    if kind not in SAFETENSORS_TYPES:
        raise ValueError(f"X must hold real numbers, but {path} has dtype {kind}")
    dtype = SAFETENSORS_TYPES[kind]
    if min(begin, *shape) < 0 or end - begin != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{path} is damaged: bytes {begin} to {end} cannot hold {shape} of {kind}")
    # numpy has no bfloat16, so the bits are mapped, and torch gives them their type.
    bits = _map(path, start + begin, shape, np.dtype(f"<i{dtype.itemsize}"))
    if not bits.flags.aligned and dtype != torch.bfloat16:
        in_numpy = torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
        return bits.view(in_numpy), file_map(bits)
    return as_tensor(bits).view(dtype), file_map(bits)


def _safetensors_header(path: Path) -> tuple[dict[str, Stored], int]:
    """Return each tensor's type, shape and range of bytes, and where those ranges count from."""
    with open(path, "rb") as file:
        length = int.from_bytes(file.read(8), "little")
        text = file.read(length) if length <= LONGEST_HEADER else b""
    try:
        entries = {}
        for name, entry in json.loads(text).items():
            if name != "__metadata__":
                begin, end = map(int, entry["data_offsets"])
                shape = tuple(map(int, entry["shape"]))
                entries[name] = str(entry["dtype"]), shape, (begin, end)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a safetensors file, or is truncated: its header is unreadable"
        ) from error
    return entries, 8 + length
