"""The container of every saved file: an npz archive with a JSON header, read without running code."""

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from .. import __version__
from ..files import atomic_path

FORMAT = "torch_sdarl"
VERSIONS = {"fit": 1, "path": 1, "checkpoint": 4, "probes": 1}


def write_archive(
    path: str | os.PathLike[str], kind: str, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    """Write the file whole or not at all, under exactly this name."""
    stamp = {"format": FORMAT, "version": VERSIONS[kind], "kind": kind, "written_by": __version__}
    try:
        text = json.dumps({**stamp, **header})
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"cannot save {os.fspath(path)}: metadata must hold plain JSON values ({error})"
        ) from error
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **members)


def _members(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        if "header.npy" not in archive.namelist():
            raise ValueError("it has no header")
        if sum(info.file_size for info in archive.infolist()) > 1000 * os.path.getsize(path):
            raise ValueError("it claims to hold far more than its size")
        members = {}
        for name in archive.namelist():
            with archive.open(name) as member:
                members[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
        return members


def read_archive(path: str | os.PathLike[str], *kinds: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays of a file of one of ``kinds``; raise ValueError for any other."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        zipped = file.read(2) == b"PK"
    try:
        if not zipped:
            raise ValueError("it is not an npz archive")
        arrays = _members(path)
        header = json.loads(arrays.pop("header").tobytes())
        if (
            not isinstance(header, dict)
            or header.get("format") != FORMAT
            or type(header.get("version")) is not int
        ):
            raise ValueError("its header is another program's")
    except (zipfile.BadZipFile, EOFError, OSError, zlib.error, RuntimeError, MemoryError) as error:
        raise ValueError(f"{name} is truncated or damaged ({error}); save or copy it again") from error
    except ValueError as error:
        raise ValueError(f"{name} is not a file that torch_sdarl saved: {error}") from error
    if header["version"] > (newest := VERSIONS.get(str(header.get("kind")), 1)):
        raise ValueError(
            f"{name} has format version {header['version']}, from a newer torch_sdarl; "
            f"this one reads up to version {newest}, so upgrade"
        )
    if header.get("kind") not in kinds:
        raise ValueError(f"{name} holds a {header.get('kind')}, not a {' or '.join(kinds)}")
    return header, arrays
