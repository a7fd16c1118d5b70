"""What goes to TensorBoard, and under which tags."""

import math
import os
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import hparams, text

from ..fitting.observer import Observer
from ..inputs.options import Options
from ..optim.records import Iteration
from ..optim.sdarl import SDARL
from ..results import charts
from ..results.charts.kinds import Chart
from ..results.data import feature_name
from ..results.fit import Fit
from ..results.names import short_names
from ..results.path import FitPath
from ..results.text import choice, scoring_of, status
from ..results.traces import coefficient_trace
from ..scoring.scorers import LOSS, is_maximised
from . import markdown
from .events import Events, free_folder
from .pictures import ROWS, TALL, pictures

# The most coefficients that get a chart of their own.
CHARTED = 8
# TensorBoard sorts tags by name, and unfolds only the first two groups.
SUMMARY = "0_summary"
# Pictures are drawn anew after this many seconds, or this share of the run so far if that is longer.
PAUSE = 2.0
PAUSE_SHARE = 0.05
# TensorBoard takes its table's columns from one run, so every run declares them all.
METRICS = ("loss", "held_out_loss", "held_out_score", "test_loss", "converged", "iterations")


def _search_charts(history: Sequence[Iteration], names: Sequence[str] | None) -> dict[str, Chart]:
    return {
        f"{SUMMARY}/1_loss": charts.loss(history),
        f"{SUMMARY}/2_step_size": charts.step_size(history),
        f"{SUMMARY}/3_support": charts.support(history, names, ROWS),
        "support/history": charts.support(history, names, TALL),
    }


def _result_charts(result: Fit | FitPath) -> dict[str, Chart]:
    fit = result.best if isinstance(result, FitPath) else result
    standardized = fit.deviations is not None
    drawn: dict[str, Chart] = {"coefficients/fit": charts.by_feature(fit, TALL, standardized)}
    if isinstance(result, FitPath):
        drawn[f"{SUMMARY}/4_choice"] = charts.criterion(result)
        drawn[f"{SUMMARY}/5_coefficients"] = charts.strengths(result, ROWS)
        drawn["coefficients/path"] = charts.strengths(result, TALL)
    else:
        drawn[f"{SUMMARY}/5_coefficients"] = charts.by_feature(fit, ROWS, standardized)
    if fit.grid:
        tag = "criterion/grid" if isinstance(result, FitPath) else f"{SUMMARY}/4_choice"
        drawn[tag] = charts.grid(fit)
    if fit.outputs:
        kind = "targets" if fit.classes is None else "classes"
        drawn[f"{SUMMARY}/6_{kind}"] = charts.by_output(fit, ROWS, standardized)
        drawn[f"coefficients/{kind}"] = charts.by_output(fit, TALL, standardized)
    return drawn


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

    def __init__(
        self,
        log_dir: str | os.PathLike[str],
        feature_names: Sequence[str] | None = None,
    ) -> None:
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
        step = len(self._history)
        scalars = {
            "loss": record.loss,
            "support/size": len(record.support),
            "support/entered": len(record.entered),
            "support/left": len(record.left),
        }
        if record.searched:
            scalars.update(step_size=record.step_size, backtracks=record.backtracks)
        self._scalars(step, scalars)
        described = markdown.move(record, self._names, first=step == 0)
        self._write(text("support/features", described), step)
        self._history.append(record)
        self._draw_if_due()

    def size_done(self, fit: Fit, criterion: str, score: float, error: float | None = None) -> None:
        size = fit.sparsity
        scoring = scoring_of(fit)
        # Runs share a chart if they share its tag, which an AUC and a loss must not.
        name = criterion if scoring == LOSS else f"{criterion}_{scoring}"
        scalars = {f"criterion/{name}": score, "criterion/training_loss": fit.loss}
        if fit.options["l2"] == "cv":
            scalars["criterion/l2"] = fit.l2
        self._scalars(size, scalars)
        path = self._result
        if not isinstance(path, FitPath):
            path = FitPath({}, criterion, {}, None if error is None else {}, size)
        path.fits[size] = fit
        path.scores[size] = score
        if path.standard_errors is not None and error is not None:
            path.standard_errors[size] = error
        best = max if is_maximised(scoring) else min
        self._result = replace(path, best_sparsity=best(path.scores, key=path.scores.__getitem__))
        self._draw_if_due()

    def finish(self, fit: Fit, path: FitPath | None) -> None:
        self._result = path if path is not None and len(path) > 1 else fit
        lines = status(fit)
        if path is not None:
            lines.append(choice(path))
            self._coefficients(path)
        lines.append(markdown.coefficients(fit))
        self._write(text("result", "\n\n".join(lines)))
        settings = {"loss": fit.family.name, "sparsity": fit.sparsity, **fit.options}
        self._compare(settings, fit.loss, fit.converged)
        if path is not None and path.criterion == "cv":
            name = "loss" if scoring_of(fit) == LOSS else "score"
            score = path.scores[fit.sparsity]
            if math.isfinite(score):
                self._scalars(0, {f"result/held_out_{name}": score})

    def close(self) -> None:
        """Draw the last pictures, flush the events, and detach. Closing again does nothing."""
        if self._attached is not None:
            optimizer, hook = self._attached
            self._attached = None
            hook.remove()
            self._conclude(optimizer)
        if self._history:
            self._draw()
        self._history = []
        self._result = None
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _conclude(self, optimizer: SDARL) -> None:
        reason = optimizer.stop_reason
        verdict = f"**{reason.value}**: {reason.advice}." if reason else "**Not finished.**"
        self._write(text("result", verdict))
        if self._history:
            settings = {**optimizer.defaults, "sparsity": len(optimizer.support)}
            self._compare(settings, self._history[-1].loss, reason == "converged")

    def _draw_if_due(self) -> None:
        now = time.monotonic()
        if self._history and now - self._drawn >= max(PAUSE, PAUSE_SHARE * (now - self._started)):
            self._draw()
            self._drawn = time.monotonic()

    def _draw(self) -> None:
        drawn = _search_charts(self._history, self._names)
        if self._result is not None:
            drawn |= _result_charts(self._result)
        self._write(pictures(drawn), len(self._history) - 1)

    def _coefficients(self, path: FitPath) -> None:
        trace = coefficient_trace(path, TALL)
        chosen = set(path.best.support.tolist())
        charted = [column for column in trace.columns if column in chosen][:CHARTED]
        names = [feature_name(self._names, column) for column in charted]
        short = short_names(names)
        by_tag = {}
        for column, name in zip(charted, names, strict=True):
            row = trace.columns.index(column)
            by_tag[f"path_coefficients/{short[name]} (column {column})"] = trace.values[row]
        for place, size in enumerate(trace.steps if by_tag else []):
            self._scalars(size, {tag: values[place] for tag, values in by_tag.items()})

    def _compare(self, settings: dict[str, Any], loss: float, converged: bool) -> None:
        """Write hparams into this run; ``add_hparams`` would open a second one."""
        # TensorBoard shows only five settings at first, so the rest share the last.
        shown = {name: str(settings.get(name, "")) for name in ("loss", "sparsity", "refine", "l2")}
        usual = vars(Options())
        unusual = [name for name in settings if name not in shown and settings[name] != usual.get(name)]
        other = " ".join(f"{name}={settings[name]}" for name in unusual)
        columns = shown | {"sparsity": settings["sparsity"], "other": other}
        declared = {f"result/{name}": 0 for name in METRICS}
        for summary in hparams(columns, declared):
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
