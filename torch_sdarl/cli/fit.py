"""``torch-sdarl fit``."""

import json
import math
import shlex
import sys
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from .. import api
from ..files import atomic_path
from ..losses import CoxLoss
from ..results.fit import Fit
from ..results.path import FitPath
from ..results.predictor import COMMAND_LINE
from . import options, scoring
from .folder import FEATURES, MODEL, check_free, run_folder
from .inputs import Training, load
from .messages import Messages


def run(arguments: Namespace, messages: Messages) -> None:
    check_free(arguments.out, arguments.overwrite)
    training, test, tables = load(arguments)
    messages.note(*(note for table in tables for note in table.notes))
    if sys.stderr.isatty():
        # Someone is watching, and may want to stop a long fit of the wrong loss.
        messages.flush()
    with run_folder(arguments.out, arguments.runs, arguments.overwrite) as folder:
        fit, path = _fit(training, arguments, folder)
        messages.note(*[f"left out {fit.dropped:,} rows with missing values"] * bool(fit.dropped))
        scores = None if test is None else scoring.scores(fit, test, arguments)
        if folder is not None:
            _save(fit, folder)
    messages.flush()
    if arguments.json:
        print(json.dumps(_finite(_summary(fit, path, scores, folder)), allow_nan=False))
    else:
        print(_report(fit, path, scores, folder))


def _fit(training: Training, arguments: Namespace, folder: Path | None) -> tuple[Fit, FitPath | None]:
    given = {option.key: getattr(arguments, option.key) for option in options.LIBRARY}
    keywords = {
        key: value
        for key, value in {**given, **training.keywords, "log_dir": folder}.items()
        if value is not None
    }
    if arguments.ties is not None and training.loss != "cox":
        raise ValueError(f"--ties is for the cox loss, but the loss is {training.loss}")
    X, loss, path = training.features, CoxLoss(arguments.ties) if arguments.ties else training.loss, None
    if arguments.sparsity is None:
        path = api.fit_path(X, training.y, loss, arguments.sparsities, **keywords)
        fit = path.best
    else:
        fit = api.fit(X, training.y, loss, arguments.sparsity, **keywords)
    return replace(
        fit, origin=None, metadata={COMMAND_LINE: asdict(training.origin_of(fit.support.tolist()))}
    ), path


def _save(fit: Fit, folder: Path) -> None:
    # Neither file replaces its predecessor until both are whole.
    with atomic_path(folder / MODEL) as model:
        fit.save(model)
        fit.to_csv(folder / FEATURES)


def _summary(
    fit: Fit, path: FitPath | None, scores: dict[str, Any] | None, folder: Path | None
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
        **{key: value for key, value in fit.family.settings().items() if key == "thresholds"},
        "l2": fit.l2,
        "dropped": fit.dropped,
        "converged": fit.converged,
        "stop_reason": fit.stop_reason.name.lower(),
    }
    summary["standardized_coef"] = fit.standardized_coef[fit.support].tolist()
    if fit.options["per_output"]:
        summary["features_by_output"] = {str(key): own for key, own in fit.features_by_output.items()}
    if fit.grid:
        summary["grid"] = [cell._asdict() for cell in fit.grid]
    if path is not None:
        summary["path"] = {
            "criterion": path.criterion,
            "sparsities": list(path),
            "scores": [path.scores[k] for k in path],
        }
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


def _report(fit: Fit, path: FitPath | None, scores: dict[str, Any] | None, folder: Path | None) -> str:
    lines = []
    if path is not None:
        lines.append(
            f"Size {path.best_sparsity} was chosen by {path.criterion} among {min(path)} to {max(path)}."
        )
    if scores is not None:
        shown = [
            f"{name} {value:.4g}" for name, value in scores.items() if name != "rows" and value is not None
        ]
        lines.append(f"Test, on {scores['rows']:,} rows: {', '.join(shown)}")
    if folder is not None:
        lines.append(f"Saved {MODEL}, {FEATURES} and TensorBoard events in {folder}")
        lines.append(f"To see the run: tensorboard --logdir {shlex.quote(str(folder))}")
    return "\n\n".join(filter(None, [str(fit), "\n".join(lines)]))
