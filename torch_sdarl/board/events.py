"""An event file, written without a thread, so that a failure reaches the caller."""

import os
import socket
import time
from itertools import count
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from ..files import naming


def free_folder(log_dir: Path, events: str = "*tfevents*") -> Path:
    """Return ``log_dir`` or, since two runs in one folder garble each other's charts, a new one inside it."""
    try:
        log_dir.mkdir(parents=True, exist_ok=True)
        if not any(log_dir.glob(events)):
            if not os.access(log_dir, os.W_OK):
                raise PermissionError("it is not writable")
            return log_dir
        numbered = (log_dir / f"run{number}" for number in count(2))
        folder = next(each for each in numbered if not each.exists())
        folder.mkdir()
        return folder
    except OSError as error:
        raise ValueError(f"cannot log to log_dir={str(log_dir)!r}: {error}") from error


class Events:
    """Each summary is on the disk as soon as it is written, for TensorBoard to follow."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard follows a folder's files in the order of their names.
        stamp = f"{time.time():.6f}.{socket.gethostname()}.{os.getpid()}"
        self.path = folder / f"events.out.tfevents.{stamp}"
        self._records = RecordWriter(open(self.path, "wb"))  # noqa: SIM115
        self._add(file_version="brain.Event:2")

    def _add(self, **contents: Any) -> None:
        with naming(self.path):
            self._records.write(Event(wall_time=time.time(), **contents).SerializeToString())
            self._records.flush()

    def write(self, summary: Summary, step: int = 0) -> None:
        self._add(summary=summary, step=step)

    def scalars(self, step: int, values: dict[str, Any]) -> None:
        tagged = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self.write(Summary(value=tagged), step)

    def close(self) -> None:
        with naming(self.path):
            self._records.close()
