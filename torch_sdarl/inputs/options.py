"""The keywords of ``fit`` and ``fit_path``, each declared once."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import torch

from ..errors import suggestion
from ..optim.settings import Settings, check_count, check_flag
from ..scoring.scorers import FUNCTION, LOSS, Scorer, check_name, metric_named
from .foreign import unknown_keyword

CRITERIA = ("hbic", "ebic", "bic", "aic", "cv")
WEIGHT_KINDS = ("auto", "counts", "importance")


def _is_ridge(l2: Any) -> bool:
    if l2 in ("auto", "cv"):
        return True
    return isinstance(l2, Real) and 0 <= float(l2) < math.inf


@dataclass(frozen=True)
class Options(Settings):
    """How to search, and how to choose a size. These are plain values, and are saved with a fit."""

    refine: bool = True
    fit_intercept: bool = True
    standardize: bool = True
    l2: float | str = "auto"
    restarts: int = 0
    seed: int = 0
    criterion: str = "ebic"
    max_sparsity: int | None = None
    increment: int = 1
    one_standard_error: bool = False
    weight_kind: str = "auto"
    per_output: bool = False
    missing: str = "error"
    scoring: str = LOSS

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("fit_intercept", "standardize", "one_standard_error", "per_output"):
            check_flag(name, getattr(self, name))
        check_count("restarts", self.restarts, 0)
        check_count("seed", self.seed, 0)
        check_count("increment", self.increment, 1)
        if self.max_sparsity is not None:
            check_count("max_sparsity", self.max_sparsity, 0)
        if not _is_ridge(self.l2):
            raise ValueError(f"l2 must be 'auto', 'cv' or a finite number of at least 0, but is {self.l2!r}")
        check_name(self.scoring)
        if self.criterion not in CRITERIA:
            metric = metric_named(str(self.criterion))
            hint = f"pass scoring={metric!r}" if metric else suggestion(str(self.criterion), CRITERIA)
            raise ValueError(f"unknown criterion {self.criterion!r}; {hint}")
        if self.weight_kind not in WEIGHT_KINDS:
            hint = suggestion(str(self.weight_kind), WEIGHT_KINDS)
            raise ValueError(f"unknown weight_kind {self.weight_kind!r}; {hint}")
        if self.missing not in ("error", "drop"):
            raise ValueError(f"missing must be 'error' or 'drop', but is {self.missing!r}")
        if self.l2 == "cv" and self.criterion != "cv":
            raise ValueError(
                f"l2='cv' chooses the size by cross-validation too, but criterion is {self.criterion!r}; "
                "leave criterion out, or give l2 a number"
            )
        for name in ("one_standard_error", "scoring"):
            if getattr(self, name) != getattr(Options, name) and self.criterion != "cv":
                raise ValueError(f"{name} needs criterion='cv', but criterion is {self.criterion!r}")


@dataclass(frozen=True, eq=False)
class Context:
    """What comes with one call: further data, where to compute, and where to report."""

    sample_weight: Any = None
    class_weight: Any = None
    offset: Any = None
    strata: Any = None
    bounds: Any = None
    groups: Any = None
    always_include: Any = None
    feature_names: Sequence[str] | None = None
    cv: Any = None
    cv_groups: Any = None
    device: torch.device | str | None = None
    process_group: Any = None
    log_dir: str | os.PathLike[str] | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Options, Context, Scorer]:
    """Sort a call's keywords into the two classes and a scorer, refusing unknown ones."""
    option_names = {field.name for field in fields(Options)}
    context_names = {field.name for field in fields(Context)}
    known = option_names | context_names
    for name in keywords.keys() - known:
        raise unknown_keyword(name, known)
    values = {}
    context = {}
    for name, value in keywords.items():
        if name in context_names:
            context[name] = value
        elif getattr(value, "ndim", None) == 0:
            # numpy scalars, as grid searches pass them, would not survive a save.
            values[name] = value.item()
        else:
            values[name] = value
    scoring = values.get("scoring") or LOSS
    if scoring == FUNCTION:
        raise ValueError("scoring is the word 'function'; pass the function itself")
    function = scoring if callable(scoring) else None
    values["scoring"] = scoring if function is None else FUNCTION
    if values.get("criterion") is None:
        validating = keywords.get("cv") is not None or values.get("l2") == "cv" or scoring != LOSS
        values["criterion"] = "cv" if validating else Options.criterion
    if isinstance(context.get("cv"), Iterator):  # Each label, and each resample, needs the splits anew.
        context["cv"] = list(context["cv"])
    options = Options(**values)
    return options, Context(**context), Scorer(options.scoring, function)
