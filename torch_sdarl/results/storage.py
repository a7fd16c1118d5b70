"""Fits and paths from the format in docs/saved-models.md."""

from typing import Any

import numpy as np
import torch

from ..losses import FAMILIES, Loss
from ..numerics import HOST, has_float64, index
from ..optim.records import Iteration, StopReason
from .data import GridScore
from .fit import Fit
from .model import SparseLinear
from .packing import OPTIONAL, PLAIN, SavedLoss  # Released pickles look for SavedLoss in this module.
from .path import FitPath


def _model(width: int, support: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> SparseLinear:
    if support.dtype != np.int64 or (np.diff(np.r_[-1, support, width]) <= 0).any():
        raise ValueError("its support is not a sorted set of columns")
    if (
        bias.ndim > 1
        or weight.shape != (*support.shape, *bias.shape)
        or {weight.dtype.kind, bias.dtype.kind} != {"f"}
    ):
        raise ValueError("its coefficients do not match its support")
    if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
        raise ValueError("its coefficients are not finite")
    return SparseLinear(width, *map(torch.from_numpy, (support, weight, bias)))


def _record(saved: dict[str, Any]) -> Iteration:
    return Iteration(**saved | {name: index(saved[name]) for name in ("support", "entered", "left")})


def unpack_fits(packed: dict[str, Any], arrays: dict[str, np.ndarray], device: torch.device) -> list[Fit]:
    """Undo :func:`pack_fits`."""
    fits = []
    width = packed["n_features"]
    names = packed["feature_names"]
    classes = arrays.get("classes")
    if names is not None and len(names) != width:
        raise ValueError("its feature names do not match its width")
    grid = packed.get("grid") and [GridScore(*cell) for cell in packed["grid"]]
    for number, entry in enumerate(packed["fits"]):
        saved = entry["family"]
        if "predicts_like" in saved:
            family: Loss = SavedLoss(saved)
        else:
            family = FAMILIES[saved["name"]](**saved["settings"])
        if family.categorical != (classes is not None):
            raise ValueError("its labels do not match its loss")
        model = _model(width, *(arrays[f"{name}_{number}"] for name in ("support", "weight", "bias")))
        if entry.get("deviations") is not None and len(entry["deviations"]) != len(model.support):
            raise ValueError("its deviations do not match its support")
        wide = has_float64(device)
        history = [_record(record) for record in entry["history"]]
        fits.append(
            Fit(
                model=(model if wide else model.float()).to(device),
                family=family.to(device if wide else HOST),
                stop_reason=StopReason(entry["stop_reason"]),
                history=history,
                classes=classes,
                feature_names=names,
                grid=grid,
                **{name: entry[name] for name in (*PLAIN, *(OPTIONAL & entry.keys()))},
            )
        )
    return fits


def unpack_path(packed: dict[str, Any], arrays: dict[str, np.ndarray], device: torch.device) -> FitPath:
    """Undo :func:`pack_path`."""
    sizes = packed["sparsities"]
    fits = dict(zip(sizes, unpack_fits(packed, arrays, device), strict=True))
    scores, errors = (
        dict(zip(sizes, values.tolist(), strict=True)) if values is not None else None
        for values in (arrays["scores"], arrays.get("standard_errors"))
    )
    return FitPath(
        fits, packed["criterion"], scores or {}, errors, sizes[sizes.index(packed["best_sparsity"])]
    )
