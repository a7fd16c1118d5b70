"""The folder that receives a run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

MODEL = "model.npz"
FEATURES = "features.csv"
_EVENTS = "events.out.tfevents.*"


def check_free(out: str | None, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that holds an earlier run's results."""
    if out is None:
        return
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out: {out} is a file; name a folder")
    for name in (MODEL, FEATURES):
        if (folder / name).is_dir() or (os.path.lexists(folder / name) and not overwrite):
            raise ValueError(
                f"{folder / name} exists; choose another --out, or pass --overwrite to replace the run"
            )


def _numbered(parent: Path) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    taken = [int(entry.name) for entry in parent.iterdir() if entry.name.isdecimal()]
    numbers = count(max(taken, default=0) + 1)
    while True:
        # Making the folder claims it, so runs that start together get one each.
        with suppress(FileExistsError):
            (folder := parent / str(next(numbers))).mkdir()
            return folder


@contextmanager
def run_folder(out: str | None, runs: str | None, overwrite: bool) -> Iterator[Path | None]:
    """Yield the folder, if one is wanted. A failed run leaves it as it was.

    Events are written in place, so that TensorBoard can follow the run. Under ``overwrite``, those of an
    earlier run are set aside, and go only once this one has succeeded.
    """
    if (given := out or runs) is None:
        yield None
        return
    root = Path(given).expanduser()
    made = [each for each in (root, *root.parents) if not each.exists()]
    root.mkdir(parents=True, exist_ok=True)
    folder = root if out else _numbered(root)
    # A run that was killed left its own events, beside those that it had set aside.
    if stranded := list(folder.glob(_EVENTS.replace("tfevents", "replaced"))):
        for file in folder.glob(_EVENTS):
            file.unlink()
        for file in stranded:
            file.rename(file.with_name(file.name.replace("replaced", "tfevents")))
    earlier = {
        file: file.with_name(file.name.replace("tfevents", "replaced"))
        for file in folder.glob(_EVENTS)
        if overwrite
    }
    for file, aside in earlier.items():
        file.rename(aside)
    before = {*folder.glob(_EVENTS), *folder.glob("run*"), *folder.glob(f"run*/{_EVENTS}")}
    try:
        yield folder
    except BaseException:
        for file in {*folder.glob(_EVENTS), *folder.glob(f"run*/{_EVENTS}")} - before:
            file.unlink(missing_ok=True)
        for file, aside in earlier.items():
            aside.rename(file)
        new_runs = set(folder.glob("run*")) - before
        numbered = [] if out else [folder]
        for each in [*new_runs, *numbered, *made]:
            with suppress(OSError):
                each.rmdir()
        raise
    for aside in earlier.values():
        aside.unlink(missing_ok=True)
