"""What goes to TensorBoard, and under which tags."""

import math
import os
import re
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, Self

from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor
from torch.utils.tensorboard.summary import hparams, text

from ..fitting.observer import Observer
from ..inputs.options import Options
from ..optim.records import Iteration
from ..optim.sdarl import SDARL
from ..results import charts
from ..results.data import feature_name
from ..results.display import printable
from ..results.fit import Fit
from ..results.path import FitPath
from ..results.text import choice, coefficient_rows, scoring_of, status
from ..results.traces import coefficient_trace
from ..scoring.scorers import is_maximised
from .events import Events
from .pictures import ROWS, picture

# Limits that keep a log small and legible: names in one text, rows in a picture, and coefficient charts.
LISTED, DRAWN, CHARTED = 200, 60, 8
# TensorBoard sorts tags by name, and unfolds only the first two groups.
SUMMARY = "0_summary"
# Pictures are drawn anew after this many seconds, or this share of the run so far if that is longer.
PAUSE, SHARE = 2.0, 0.05
# TensorBoard takes its table's columns from one run, so every run declares them all.
METRICS = ("loss", "held_out_loss", "test_loss", "converged", "iterations")


def literal(name: str) -> str:
    """Return markdown that shows ``name`` as it is: a code span with a longer fence than any within."""
    name = printable(name, 120)
    fence = "`" * (1 + max(map(len, re.findall("`+", name)), default=0))
    return f"{fence} {name} {fence}" if len(fence) > 1 or not name or name.endswith("\\") else f"`{name}`"


def listed(names: Sequence[str] | None, columns: Tensor) -> str:
    shown = ", ".join(literal(feature_name(names, column)) for column in columns[:LISTED].tolist())
    return shown + (f" and {len(columns) - LISTED} more" if len(columns) > LISTED else "")


def free_folder(log_dir: Path, events: str = "*tfevents*") -> Path:
    """Return ``log_dir`` or, since two runs in one folder garble each other's charts, a new one inside it."""
    try:
        log_dir.mkdir(parents=True, exist_ok=True)
        if not any(log_dir.glob(events)):
            if not os.access(log_dir, os.W_OK):
                raise PermissionError("it is not writable")
            return log_dir
        folder = next(log_dir / f"run{n}" for n in count(2) if not (log_dir / f"run{n}").exists())
        folder.mkdir()
        return folder
    except OSError as error:
        raise ValueError(f"cannot log to log_dir={str(log_dir)!r}: {error}") from error


def log_test_loss(log_dir: Path, loss: float) -> None:
    """Add a score on a test set to the latest run under ``log_dir``."""
    latest = max(log_dir.rglob("events.out.tfevents.*"), key=lambda file: file.name)
    with closing(Events(latest.parent)) as events:
        events.scalars(0, {"result/test_loss": loss})


class TensorBoardLogger(Observer):
    """Writes a run's losses, steps and supports for TensorBoard.

    ``fit(..., log_dir=...)`` makes one itself. For a bare optimizer, :meth:`attach` one.

    Parameters
    ----------
    log_dir : str or path-like
        If it holds a run already, this one goes to ``run2``, ``run3``, ... inside it.
    feature_names : sequence of str, optional

    Examples
    --------
    >>> with TensorBoardLogger("runs/head").attach(optimizer):  # doctest: +SKIP
    ...     while not optimizer.converged:
    ...         optimizer.step(closure)
    """

    def __init__(self, log_dir: str | os.PathLike[str], feature_names: Sequence[str] | None = None) -> None:
        self.log_dir = free_folder(Path(log_dir).expanduser())
        self._names = feature_names
        self._writer: Events | None = None
        self._history: list[Iteration] = []
        self._attached: tuple[SDARL, Any] | None = None
        # The path so far, or the fit that ended the run.
        self._result: FitPath | Fit | None = None
        self._started = self._drawn = time.monotonic()

    def attach(self, optimizer: SDARL) -> Self:
        """Log the optimizer's iterations, those so far included, until :meth:`close`."""
        for record in optimizer.history:
            self.iteration(record)
        self._attached = optimizer, optimizer.register_iteration_hook(self.iteration)
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def begin(self, feature_names: Sequence[str] | None, sizes: Sequence[int]) -> None:
        self._names = feature_names

    def iteration(self, record: Iteration) -> None:
        head = f"**{record.move}**, loss {record.loss:.6g}, {len(record.support)} features"
        parts = [f"{head}: {listed(self._names, record.support)}"]
        for verb, columns in (("Entered", record.entered), ("Left", record.left)):
            if len(columns) and (self._history or verb == "Left"):
                parts.append(f"{verb}: {listed(self._names, columns)}")
        counts = {"size": record.support, "entered": record.entered, "left": record.left}
        scalars = {"loss": record.loss} | {f"support/{name}": len(each) for name, each in counts.items()}
        if record.searched:
            scalars.update(step_size=record.step_size, backtracks=record.backtracks)
        self._scalars(len(self._history), scalars)
        self._write(text("support/features", "\n\n".join(parts)), len(self._history))
        self._history.append(record)
        self._draw_if_due()

    def size_done(self, fit: Fit, criterion: str, score: float, error: float | None = None) -> None:
        self._scalars(fit.sparsity, {f"criterion/{criterion}": score, "criterion/training_loss": fit.loss})
        if fit.options["l2"] == "cv":
            self._scalars(fit.sparsity, {"criterion/l2": fit.l2})
        if not isinstance(path := self._result, FitPath):
            path = FitPath({}, criterion, {}, None if error is None else {}, fit.sparsity)
        path.fits[fit.sparsity], path.scores[fit.sparsity] = fit, score
        if path.standard_errors is not None and error is not None:
            path.standard_errors[fit.sparsity] = error
        best = max if is_maximised(scoring_of(fit)) else min
        self._result = replace(path, best_sparsity=best(path.scores, key=path.scores.__getitem__))
        self._draw_if_due()

    def finish(self, fit: Fit, path: FitPath | None) -> None:
        lines, self._result = status(fit), path if path is not None and len(path) > 1 else fit
        if path is not None:
            lines.append(choice(path))
            self._coefficients(path)
        rows = list(zip(fit.features, coefficient_rows(fit), strict=True))[:LISTED]
        lines.append(
            "\n".join(f"- {literal(name)}: {', '.join(f'{v:.4g}' for v in coef[:6])}" for name, coef in rows)
        )
        self._write(text("result", "\n\n".join(lines)))
        self._compare(
            {"loss": fit.family.name, "sparsity": fit.sparsity, **fit.options}, fit.loss, fit.converged
        )
        if path is not None and path.criterion == "cv" and math.isfinite(score := path.scores[fit.sparsity]):
            self._scalars(0, {"result/held_out_loss": score})

    def close(self) -> None:
        """Draw the last pictures, flush the events, and detach. Closing again does nothing."""
        if self._attached is not None:
            (optimizer, hook), self._attached = self._attached, None
            hook.remove()
            reason = optimizer.stop_reason
            self._write(
                text("result", f"**{reason.value}**: {reason.advice}." if reason else "**Not finished.**")
            )
            if self._history:
                settings = {**optimizer.defaults, "sparsity": len(optimizer.support)}
                self._compare(settings, self._history[-1].loss, reason == "converged")
        if self._history:
            self._draw()
        self._history, self._result = [], None
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _draw_if_due(self) -> None:
        now = time.monotonic()
        if self._history and now - self._drawn >= max(PAUSE, SHARE * (now - self._started)):
            self._draw()
            self._drawn = time.monotonic()

    def _draw(self) -> None:
        history, result = self._history, self._result
        drawn: dict[str, charts.Chart] = {
            f"{SUMMARY}/1_loss": charts.loss(history),
            f"{SUMMARY}/2_step_size": charts.step_size(history),
            f"{SUMMARY}/3_support": charts.support(history, self._names, ROWS),
        }
        if isinstance(result, FitPath):
            drawn[f"{SUMMARY}/4_choice"] = charts.criterion(result)
            drawn[f"{SUMMARY}/5_coefficients"] = charts.strengths(result, ROWS)
            drawn["coefficients/path"] = charts.strengths(result, DRAWN)
        elif result is not None and result.grid:
            drawn[f"{SUMMARY}/4_choice"] = charts.grid(result)
        drawn["support/history"] = charts.support(history, self._names, DRAWN)
        values = [Summary.Value(tag=tag, image=picture(chart)) for tag, chart in drawn.items()]
        self._write(Summary(value=values), len(history) - 1)

    def _coefficients(self, path: FitPath) -> None:
        trace, best = coefficient_trace(path, DRAWN), set(path.best.support.tolist())
        charted = [(row, column) for row, column in enumerate(trace.columns) if column in best][:CHARTED]
        tags = {
            row: f"path_coefficients/{printable(feature_name(self._names, c))} (column {c})"
            for row, c in charted
        }
        for place, size in enumerate(trace.steps if tags else []):
            self._scalars(size, {tag: trace.values[row, place] for row, tag in tags.items()})

    def _compare(self, settings: dict[str, Any], loss: float, converged: bool) -> None:
        """Write hparams into this run; ``add_hparams`` would open a second one."""
        # TensorBoard shows only five settings at first, so the rest share the last.
        shown = {name: str(settings.get(name, "")) for name in ("loss", "sparsity", "refine", "l2")}
        usual = vars(Options())
        rest = (f"{k}={v}" for k, v in settings.items() if k not in shown and v != usual.get(k))
        declared = {f"result/{name}": 0 for name in METRICS}
        for summary in hparams(shown | {"sparsity": settings["sparsity"], "other": " ".join(rest)}, declared):
            self._write(summary)
        self._scalars(
            0,
            {
                "result/loss": loss,
                "result/converged": float(converged),
                "result/iterations": len(self._history),
            },
        )

    def _scalars(self, step: int, values: dict[str, Any]) -> None:
        self._events().scalars(step, values)

    def _write(self, summary: Summary, step: int = 0) -> None:
        self._events().write(summary, step)

    def _events(self) -> Events:
        self._writer = self._writer or Events(self.log_dir)
        return self._writer
