"""The linear predictor for new data in any storage."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..design import Collected, as_design
from ..numerics import HOST, index
from .model import SparseLinear


def _places(own: list[str], names: Sequence[str], support: list[int]) -> list[int]:
    """Return where the support's columns stand among those named ``own``."""
    if own == list(names):
        return support
    wanted = [names[column] for column in support]
    if missing := [name for name in wanted if name not in own]:
        raise ValueError(f"X lacks the model's columns {missing}")
    if repeated := [name for name in wanted if own.count(name) > 1 or names.count(name) > 1]:
        raise ValueError(
            f"the column names {repeated} are not unique; pass X.to_numpy() in the training order"
        )
    return [own.index(name) for name in wanted]


def _columns(model: SparseLinear, names: Sequence[str] | None, X: Any) -> Tensor:
    support = model.support.to(HOST)
    width = model.in_features
    if isinstance(X, Collected) and names is not None and list(names) != X.feature_names:
        width, support = len(X.feature_names), index(_places(X.feature_names, names, support.tolist()))
    if (
        names is not None
        and hasattr(X, "iloc")
        and X.ndim == 2
        and any(isinstance(name, str) for name in X.columns)
    ):
        X = X.iloc[:, _places(list(map(str, X.columns)), names, support.tolist())]
        width, support = len(support), torch.arange(len(support), device=HOST)
    shape = tuple(getattr(X, "shape", ()))
    if shape[1:] == (width,) and 0 in shape:
        return torch.zeros(
            len(support), shape[0], dtype=torch.float64, device=X.device if isinstance(X, Tensor) else HOST
        )
    design = as_design(X)
    if design.n_columns != width:
        raise ValueError(f"X has {design.n_columns} columns, but the model was fitted on {width}")
    return design.columns(support).double()


def linear_predictor(model: SparseLinear, names: Sequence[str] | None, X: Any, offset: Any) -> Tensor:
    """Return the predictor in float64 on X's device. Only the support's columns are read, and checked."""
    columns = _columns(model, names, X)
    if not columns.isfinite().all():
        place, row = (~columns.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"X has NaN or infinity at row {row}, column {int(model.support[place])}")
    eta = columns.T @ model.weight.to(columns) + model.bias.to(columns)
    if offset is None:
        return eta
    offset = (
        offset if isinstance(offset, Tensor) else torch.from_numpy(np.array(offset, dtype=np.float64))
    ).to(eta)
    if offset.shape not in (eta.shape, eta.shape[:1], (len(eta), 1)):
        raise ValueError(f"offset has shape {tuple(offset.shape)}, but the predictor has {tuple(eta.shape)}")
    if not offset.isfinite().all():
        raise ValueError(f"offset has NaN or infinity at row {int((~offset.isfinite()).nonzero()[0, 0])}")
    return eta + (offset if offset.shape == eta.shape else offset.reshape(len(eta), *[1] * (eta.ndim - 1)))
