"""The keywords that the public calls share, typed for editors and shown to ``help``.

Their defaults and checks are in :mod:`torch_sdarl.inputs.options`, and their meanings in :func:`fit`.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar, get_args

import torch

from .inputs.options import Context, Options

F = TypeVar("F", bound=Callable[..., Any])


class Keywords(TypedDict, total=False):
    """Those of every call."""

    per_output: bool
    fit_intercept: bool
    standardize: bool
    l2: float | Literal["auto", "cv"]
    refine: bool
    restarts: int
    seed: int
    initial_step: float | Literal["auto"]
    line_search: bool
    nu: float
    sigma: float
    max_iter: int
    criterion: Literal["ebic", "hbic", "bic", "aic", "cv"] | None
    cv: Any
    cv_groups: Any
    scoring: str | Callable[..., float] | None
    one_standard_error: bool
    max_sparsity: int | None
    increment: int
    sample_weight: Any
    weight_kind: Literal["auto", "counts", "importance"]
    class_weight: Literal["balanced"] | Mapping[Any, float] | None
    offset: Any
    strata: Any
    missing: Literal["error", "drop"]
    bounds: tuple[Any, Any] | None
    groups: Any
    always_include: Any
    feature_names: Sequence[str] | None
    device: torch.device | str | None
    process_group: Any
    progress: bool | None


class RunKeywords(Keywords, total=False):
    """Those of a call that follows a single response."""

    log_dir: str | os.PathLike[str] | None
    checkpoint: str | os.PathLike[str] | None


def spelled_out(function: F) -> F:
    """Let the signature list each of ``**keywords: Unpack[...]`` with its type and its default."""
    signature = inspect.signature(function)
    defaults = vars(Options()) | vars(Context())
    *own, rest = signature.parameters.values()
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name], annotation=kind)
        for name, kind in get_args(rest.annotation)[0].__annotations__.items()
    ]
    function.__signature__ = signature.replace(parameters=[*own, *shared])  # type: ignore[attr-defined]
    return function
