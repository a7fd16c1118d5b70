"""``torch-sdarl infer``."""

from argparse import Namespace
from typing import Any

from ..inference import infer
from ..inference.report import COLUMNS
from . import fit, options
from .messages import Messages


def _infer(arguments: Namespace, keywords: dict[str, Any]) -> fit.Outcome:
    report = infer(**keywords | fit.given(arguments, options.INTERVALS))
    facts = {name: getattr(report, name).tolist() for name in COLUMNS} | {
        "level": report.level,
        "notes": report.notes,
    }
    if report.intercept is not None:
        facts["intercept_estimate"] = report.intercept._asdict()
    if (ratios := report.ratios) is not None:
        ends = {name: getattr(ratios, name).tolist() for name in ("value", "lower", "upper")}
        facts["ratios"] = {"name": ratios.name, **ends}
    return fit.Outcome(report.fit, report, report, facts)


def run(arguments: Namespace, messages: Messages) -> None:
    fit.run(arguments, messages, _infer)
