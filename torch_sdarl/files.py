"""Writing a file whole or not at all."""

import gc
import glob
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

_TEMPORARY = re.compile(r"\..+\.[0-9a-f]{8}\.tmp")


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Let an error of the system, such as a full disk, name the file that was being written."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or _TEMPORARY.fullmatch(Path(error.filename).name)):
            error.filename = os.fspath(path)
        raise


def _claim(file: IO[Any]) -> None:
    """Hold a file until it is closed or its process dies. On Windows an open file is held already."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _tidy(target: Path) -> None:
    """Remove the temporary files of writers that were killed."""
    for stale in target.parent.glob(f".*{glob.escape(target.name)}.*.tmp"):
        if re.fullmatch(rf"\.+{re.escape(target.name)}(\.[0-9a-f]{{8}}\.tmp)+", stale.name):
            with suppress(OSError):
                with open(stale, "rb+") as file:
                    _claim(file)
                stale.unlink()


def _replace(source: Path, target: Path) -> None:
    try:
        os.replace(source, target)
    except PermissionError:
        gc.collect()  # On Windows, a map that has fallen out of use may still hold the file.
        try:
            os.replace(source, target)
        except PermissionError as error:
            raise PermissionError(
                f"cannot replace {target} ({error.strerror}). Windows forbids that while a file is open or "
                "mapped, as that of loaded activations is; delete those objects first, or write to another "
                "name"
            ) from error


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary name beside ``path``; it replaces ``path`` only if the block succeeds."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    if _TEMPORARY.fullmatch(target.name):  # An outer block sees to it.
        yield target
        return
    _tidy(target)
    if sys.platform == "win32" and target.exists():
        _replace(target, target)  # Before the work is done, find whether it could be kept.
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with naming(target):
            with open(temporary, "wb") as file:
                with suppress(OSError):  # Some file systems have no locks.
                    _claim(file)
                yield temporary
                os.fsync(file.fileno())
            _replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
