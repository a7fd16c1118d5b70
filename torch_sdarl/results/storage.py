"""Fits and paths to and from the format in docs/saved-models.md."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..design.convert import as_device
from ..losses import FAMILIES, Loss, ModuleLoss, predicts_like
from ..numerics import HOST, index
from ..optim.records import Iteration, StopReason
from .archive import read_archive, write_archive
from .fit import Fit
from .model import SparseLinear
from .path import FitPath

PLAIN = ("sparsity", "loss", "l2", "separable", "options", "metadata")


class SavedLoss(Loss):
    """Stands in for a loss of the user's own, whose code a file cannot hold. It predicts as that one did."""

    def __init__(self, description: dict[str, Any]) -> None:
        super().__init__()
        self.description, self.name = description, description["name"]
        self.categorical, self.shift_invariant = description["categorical"], description["shift_invariant"]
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
    if type(loss) in FAMILIES.values():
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


def pack_fits(fits: Sequence[Fit]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return JSON values and arrays for fits on the same data."""
    entries, arrays = [], {}
    for number, fit in enumerate(fits):
        entry = {name: getattr(fit, name) for name in PLAIN}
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
    }, arrays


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
    fits, width, names, classes = [], packed["n_features"], packed["feature_names"], arrays.get("classes")
    if names is not None and len(names) != width:
        raise ValueError("its feature names do not match its width")
    for number, entry in enumerate(packed["fits"]):
        saved = entry["family"]
        family = (
            SavedLoss(saved) if "predicts_like" in saved else FAMILIES[saved["name"]](**saved["settings"])
        )
        if family.categorical != (classes is not None):
            raise ValueError("its labels do not match its loss")
        model = _model(width, *(arrays[f"{name}_{number}"] for name in ("support", "weight", "bias")))
        history = [_record(record) for record in entry["history"]]
        fits.append(
            Fit(
                model=model.to(device),
                family=family.to(device),
                stop_reason=StopReason(entry["stop_reason"]),
                history=history,
                classes=classes,
                feature_names=names,
                **{name: entry[name] for name in PLAIN},
            )
        )
    return fits


def save(result: Fit | FitPath, path: str | os.PathLike[str]) -> None:
    if isinstance(result, Fit):
        write_archive(path, "fit", *pack_fits([result]))
        return
    header, arrays = pack_fits(list(result.values()))
    header.update(sparsities=list(result), criterion=result.criterion, best_sparsity=result.best_sparsity)
    for name in ("scores", "standard_errors"):
        if (values := getattr(result, name)) is not None:
            arrays[name] = np.array([values[size] for size in result], dtype=np.float64)
    write_archive(path, "path", header, arrays)


def load(path: str | os.PathLike[str], device: torch.device | str | None = None) -> Any:
    """Read what ``fit.save`` or ``path.save`` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
    device : torch.device or str, optional
        Where to put the model; the CPU by default, whichever device it was fitted on.

    Returns
    -------
    Fit or FitPath

    Raises
    ------
    ValueError
        If the file is truncated, damaged, another program's, or from a newer release.
    """
    target = HOST if device is None else as_device(device)
    header, arrays = read_archive(path, "fit", "path")
    try:
        with torch.inference_mode(False):
            fits = unpack_fits(header, arrays, target)
        if header["kind"] == "fit":
            return fits[0]
        sizes = header["sparsities"]
        scores = dict(zip(sizes, arrays["scores"].tolist(), strict=True))
        errors = (
            dict(zip(sizes, arrays["standard_errors"].tolist(), strict=True))
            if "standard_errors" in arrays
            else None
        )
        best = sizes[sizes.index(header["best_sparsity"])]
        return FitPath(dict(zip(sizes, fits, strict=True)), header["criterion"], scores, errors, best)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: {type(error).__name__}: {error}") from error
