"""``torch-sdarl predict``."""

import csv
import json
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

from ..files import atomic_path
from ..loading import load
from ..readers import read
from ..results.export import as_text
from ..results.fit import Fit
from ..results.predictor import origin_of
from ..tables.matching import USUAL_TARGETS
from . import scoring
from .folder import MODEL
from .inputs import format_hints
from .messages import Messages


def run(arguments: Namespace, messages: Messages) -> None:
    out = None if arguments.out is None else Path(arguments.out)
    if out is not None and out.exists() and not (arguments.overwrite and out.is_file()):
        raise ValueError(f"{out} exists; choose another --out, or pass --overwrite to replace a file")
    model = Path(arguments.model)
    fit = load(model / MODEL if model.is_dir() else model, device=arguments.device)
    if not isinstance(fit := getattr(fit, "best", fit), Fit):
        raise ValueError(f"{model} holds probes for several labels; save one of them, as probes[label].best")
    if arguments.probabilities and fit.classes is None:
        raise ValueError(f"--probabilities needs a classifier, but the model's loss is {fit.family.name}")
    result = _predict(fit, arguments, messages)
    messages.flush()
    if out is None:
        _write(result, sys.stdout, arguments.json)
        return
    with atomic_path(out) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        _write(result, file, arguments.json)


def _predict(fit: Fit, arguments: Namespace, messages: Messages) -> dict[str, Any]:
    origin = origin_of(fit)
    names = [source.name or f"x{source.position}" for source in origin.sources]
    hints = replace(
        format_hints(arguments),
        categorical=[
            name for name, source in zip(names, origin.sources, strict=True) if source.level is not None
        ],
        expected=[
            *USUAL_TARGETS,
            arguments.offset or origin.offset or "",
            *names,
            *(fit.feature_names or ()),
        ],
        every_row=True,
        index_base=origin.index_base if arguments.index_base is None else arguments.index_base,
    )
    table = read(arguments.data, hints)
    values = scoring.mean(
        fit, scoring.linear_predictor(fit, table, arguments.offset, arguments.missing == "drop"), table
    )
    messages.note(*table.notes)
    if table.index_base is not None and hints.index_base is None:
        messages.note(
            f"took index {table.index_base} in {table.path} for the model's column 0 (see --index-base)"
        )
    used = [True] * table.n_rows if table.used is None else table.used.tolist()
    messages.note(
        *[f"{used.count(False):,} rows have missing values, and so no prediction"] * (not all(used))
    )

    def known(rows: list[Any]) -> list[Any]:
        return [row if counts else None for row, counts in zip(rows, used, strict=True)]

    if fit.classes is None:
        return {"predictions": known(values.tolist())}
    labels = [_decoded(label) for label in fit.classes.tolist()]
    result = {"predictions": known([labels[at] for at in values.argmax(1).tolist()])}
    return result | (
        {"classes": labels, "probabilities": known(values.tolist())} if arguments.probabilities else {}
    )


def _decoded(label: Any) -> Any:
    return label.decode(errors="replace") if isinstance(label, bytes) else label


def _write(result: dict[str, Any], file: TextIO, as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, allow_nan=False), file=file)
        return
    rows = (each if isinstance(each, list) else [_cell(each)] for each in result["predictions"])
    writer = csv.writer(file, lineterminator="\n")
    if "classes" in result:
        writer.writerow(["prediction", *(f"p({label})" for label in result["classes"])])
        rows = (
            [*row, *(chances or [None] * len(result["classes"]))]
            for row, chances in zip(rows, result["probabilities"], strict=True)
        )
    writer.writerows(rows)


def _cell(value: Any) -> Any:
    return as_text(value) if isinstance(value, str) else value
