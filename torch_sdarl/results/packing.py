"""Fits and paths into the format in docs/saved-models.md."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..losses import FAMILIES, Loss, ModuleLoss, is_built_in, predicts_like
from ..numerics import HOST
from .archive import write_archive
from .data import FitData, PathData

PLAIN = ("sparsity", "loss", "l2", "separable", "options", "metadata")
# Older files lack these.
OPTIONAL = ("deviations", "origin", "has_offset", "dropped", "simpler_size")


class SavedLoss(Loss):
    """Stands in for a loss of the user's own, whose code a file cannot hold. It predicts as that one did."""

    def __init__(self, description: dict[str, Any]) -> None:
        super().__init__()
        self.description = description
        self.name = description["name"]
        self.categorical = description["categorical"]
        self.shift_invariant = description["shift_invariant"]
        like = description["predicts_like"]
        self.like = FAMILIES[like](**description["settings"]) if like not in (None, "sigmoid") else None

    def _missing(self) -> ValueError:
        return ValueError(
            "this fit used a custom loss, whose code a saved file does not hold; use decision_function, "
            "or put the loss back with dataclasses.replace(fit, family=loss)"
        )

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        raise self._missing()

    def mean(self, eta: Tensor) -> Tensor:
        if self.description["predicts_like"] is None:
            raise self._missing()
        return eta.sigmoid() if self.like is None else self.like.mean(eta)


def _describe(loss: Loss) -> dict[str, Any]:
    if isinstance(loss, SavedLoss):
        return loss.description
    if is_built_in(loss):
        return {"name": loss.name, "settings": loss.settings()}
    like = predicts_like(loss)
    return {
        "name": loss.name,
        "predicts_like": like.name
        if like is not None
        else "sigmoid"
        if isinstance(loss, ModuleLoss)
        else None,
        "settings": {} if like is None else like.settings(),
        "categorical": loss.categorical,
        "shift_invariant": loss.shift_invariant,
    }


def _array(tensor: Tensor) -> np.ndarray:
    tensor = tensor.detach().to(HOST)
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


def pack_fits(fits: Sequence[FitData]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return JSON values and arrays for fits on the same data."""
    entries = []
    arrays = {}
    for number, fit in enumerate(fits):
        entry = {name: getattr(fit, name) for name in (*PLAIN, *OPTIONAL)}
        entry.update(family=_describe(fit.family), stop_reason=fit.stop_reason.value)
        entry["history"] = [
            {
                name: value.tolist() if isinstance(value, Tensor) else value
                for name, value in vars(record).items()
            }
            for record in fit.history
        ]
        entries.append(entry)
        arrays.update(
            {f"{name}_{number}": _array(getattr(fit.model, name)) for name in ("support", "weight", "bias")}
        )
    if fits[0].classes is not None:
        arrays["classes"] = fits[0].classes
    return {
        "n_features": fits[0].model.in_features,
        "feature_names": fits[0].feature_names,
        "fits": entries,
        "grid": fits[0].grid,
    }, arrays


def save_fit(fit: FitData, path: str | os.PathLike[str]) -> None:
    write_archive(path, "fit", *pack_fits([fit]))


def pack_path(result: PathData[Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, arrays = pack_fits(list(result.values()))
    header.update(sparsities=list(result), criterion=result.criterion, best_sparsity=result.best_sparsity)
    for name in ("scores", "standard_errors"):
        if (values := getattr(result, name)) is not None:
            arrays[name] = np.array([values[size] for size in result], dtype=np.float64)
    return header, arrays


def save_path(result: PathData[Any], path: str | os.PathLike[str]) -> None:
    write_archive(path, "path", *pack_path(result))
