"""``torch-sdarl fit``, and what ``infer`` and ``certify`` share with it."""

import inspect
import json
import math
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from .. import api
from ..board.logger import log_test_loss
from ..files import atomic_path
from ..losses import FAMILIES, Loss
from ..results.fit import Fit
from ..results.path import FitPath
from ..results.predictor import COMMAND_LINE
from ..results.text import score_name
from . import options, scoring
from .folder import FEATURES, MODEL, check_free, run_folder
from .inputs import load
from .messages import Messages


class Outcome(NamedTuple):
    """A command's fit. ``shown`` is printed and ``table`` saved, and ``facts`` join the JSON object."""

    fit: Fit
    shown: object
    table: Any
    facts: dict[str, Any]
    path: FitPath | None = None


def _fit(arguments: Namespace, keywords: dict[str, Any]) -> Outcome:
    if arguments.sparsity is not None:
        fit = api.fit(**keywords)
        return Outcome(fit, fit, fit, {})
    path = api.fit_path(**keywords, sparsities=arguments.sparsities)
    scores = [path.scores[size] for size in path]
    facts = {"criterion": path.criterion, "sparsities": list(path), "scores": scores}
    return Outcome(path.best, path.best, path.best, {"path": facts}, path)


def given(arguments: Namespace, among: Sequence[options.Option]) -> dict[str, Any]:
    return {each.key: value for each in among if (value := getattr(arguments, each.key)) is not None}


def _loss(name: str, arguments: Namespace) -> Loss:
    """Return the named loss with the settings that the flags give it."""
    family = FAMILIES[name]
    parameters = inspect.signature(family).parameters.values()
    known = [each.name for each in parameters if each.default is not each.empty]
    settings = dict(arguments.loss_setting or ())
    if arguments.ties is not None:
        if "ties" not in known:
            raise ValueError(f"--ties is for the cox loss, but the loss is {name}")
        settings["ties"] = arguments.ties
    for key in settings:
        if key not in known:
            offer = ", ".join(known) or "none"
            raise ValueError(f"--loss-setting: the {name} loss has no setting {key!r}; it has {offer}")
    try:
        return family(**settings)
    except TypeError as error:
        raise ValueError(f"--loss-setting: the {name} loss cannot take {settings}: {error}") from error


def run(arguments: Namespace, messages: Messages, command: Callable[..., Outcome] = _fit) -> None:
    check_free(arguments.out, arguments.overwrite)
    training, test, tables = load(arguments)
    loss = _loss(training.loss, arguments)
    messages.note(*(note for table in tables for note in table.notes))
    if sys.stderr.isatty():
        # Someone is watching, and may want to stop a long fit of the wrong loss.
        messages.flush()
    keywords = {
        "X": training.features,
        "y": training.y,
        "loss": loss,
        "sparsity": arguments.sparsity,
        **training.keywords,
    }
    keywords = given(arguments, options.LIBRARY) | {
        key: value for key, value in keywords.items() if value is not None
    }
    with run_folder(arguments.out, arguments.runs, arguments.overwrite) as folder:
        outcome = command(arguments, keywords | {"log_dir": folder})
        origin = asdict(training.origin_of(outcome.fit.support.tolist()))
        fit = replace(outcome.fit, origin=None, metadata={COMMAND_LINE: origin})
        messages.note(*[f"left out {fit.dropped:,} rows with missing values"] * bool(fit.dropped))
        scores = None if test is None else scoring.scores(fit, test, arguments)
        if folder is not None:
            if scores and (tested := scores.get("log_loss", scores.get("loss"))) is not None:
                log_test_loss(folder, tested)
            # Neither file replaces its predecessor until both are whole.
            with atomic_path(folder / MODEL) as model:
                fit.save(model)
                outcome.table.to_csv(folder / FEATURES)
    messages.flush()
    if arguments.json:
        print(json.dumps(_finite(_summary(fit, scores, folder) | outcome.facts), allow_nan=False))
    else:
        print(_report(outcome, scores, folder))


def _summary(
    fit: Fit,
    scores: dict[str, Any] | None,
    folder: Path | None,
) -> dict[str, Any]:
    summary = {
        "support": fit.support.tolist(),
        "features": list(fit.features),
        "coef": fit.model.weight.tolist(),
        "intercept": fit.intercept.tolist(),
        "loss": fit.loss,
        "family": fit.family.name,
        "sparsity": fit.sparsity,
        "classes": None if fit.classes is None else fit.classes.tolist(),
        "l2": fit.l2,
        "dropped": fit.dropped,
        "converged": fit.converged,
        "stop_reason": fit.stop_reason.name.lower(),
    }
    for key, value in fit.family.settings().items():
        summary.setdefault(key, value)
    summary["standardized_coef"] = fit.standardized_coef[fit.support].tolist()
    if fit.options["per_output"]:
        summary["features_by_output"] = {str(key): own for key, own in fit.features_by_output.items()}
    if fit.grid:
        summary["grid"] = [cell._asdict() for cell in fit.grid]
    if scores is not None:
        summary["test"] = scores
    if folder is not None:
        summary["out"] = str(folder)
    return summary


def _finite(value: Any) -> Any:
    """Return the value with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _report(outcome: Outcome, scores: dict[str, Any] | None, folder: Path | None) -> str:
    lines = []
    if (path := outcome.path) is not None:
        lines.append(
            f"Size {path.best_sparsity} was chosen by {score_name(path)} among {min(path)} to {max(path)}."
        )
    if scores is not None:
        shown = [
            f"{name} {value:.4g}" for name, value in scores.items() if name != "rows" and value is not None
        ]
        lines.append(f"Test, on {scores['rows']:,} rows: {', '.join(shown)}")
    if folder is not None:
        lines.append(f"Saved {MODEL}, {FEATURES} and TensorBoard events in {folder}")
        lines.append(f"To see the run: tensorboard --logdir {shlex.quote(str(folder))}")
    return "\n\n".join(filter(None, [str(outcome.shown), "\n".join(lines)]))
