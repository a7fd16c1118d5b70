"""The linear predictor for new data in any storage."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..design import Collected, as_design
from ..errors import warn
from ..numerics import HOST, index, to_device, widened
from ..tables import Origin, Table, as_table, gather
from ..tables.matching import locate
from ..tables.rows import aligned, labels_of
from .data import FitData

# Where the command line keeps its origin, in a fit's metadata.
COMMAND_LINE = "command_line"


def origin_of(fit: FitData, encoded: bool = False) -> Origin:
    """Return what the fit remembers of its table; without that, or if ``encoded``, what its own names say."""
    support = fit.support.tolist()
    names = fit.feature_names
    if not encoded and (saved := fit.metadata.get(COMMAND_LINE, fit.origin)) is not None:
        return Origin.restored(saved, len(support))
    return Origin.of_names(names, support, fit.model.in_features)


def _columns(fit: FitData, X: Any, drop: bool) -> Tensor:
    support = fit.support.to(HOST)
    width = fit.model.in_features
    names = fit.feature_names
    if (table := as_table(X)) is not None:
        origin = origin_of(fit)
        if origin.levels and set(fit.features) <= set(table.names or ()):  # It has the indicators already.
            origin = origin_of(fit, encoded=True)
        return torch.from_numpy(gather(table, origin, names or (), drop).T)
    if isinstance(X, Collected) and names is not None:
        width = len(X.feature_names)
        named = Table("X", np.empty((0, width)), X.feature_names, of_file=False)
        fields = locate(named, origin_of(fit, encoded=True), names)
        support = index([int(field) for field in fields])
    shape = tuple(getattr(X, "shape", ()))
    if shape[1:] == (width,) and 0 in shape:
        return torch.zeros(len(support), shape[0], dtype=torch.float64, device=HOST)
    design = as_design(X)
    if design.n_columns != width:
        raise ValueError(f"X has {design.n_columns} columns, but the model was fitted on {width}")
    return design.columns(support).double()


def warn_of_offset(fit: FitData, offset: Any) -> None:
    if offset is None and fit.has_offset:
        warn("the model was fitted with an offset, but predicts without one; pass offset, if only as zeros")


def linear_predictor(
    fit: FitData,
    X: Any,
    offset: Any,
    drop: bool = False,
    absent: np.ndarray | None = None,
) -> Tensor:
    """Return the predictor in float64. Only the support's columns are read, and checked.

    The rows of the mask ``absent`` may hold anything. Given that, rows that are dropped get NaN.
    """
    model = fit.model
    if absent is not None and isinstance(X, Table):
        X.leave_out(absent)
    columns = _columns(fit, X, drop)
    flawed = ~columns.isfinite()
    if absent is not None:
        flawed &= ~to_device(absent, columns.device) & ~(columns.isnan() & drop)
        if isinstance(X, Table) and X.used is not None:
            columns = columns.where(torch.from_numpy(X.used), torch.nan)
    if flawed.any():
        place, row = flawed.nonzero()[0].tolist()
        raise ValueError(f"X has NaN or infinity at row {row}, column {int(model.support[place])}")
    # In one layout, every kind of X rounds alike.
    weight = widened(model.weight, columns.device)
    eta = columns.contiguous().T @ weight + widened(model.bias, columns.device)
    warn_of_offset(fit, offset)
    if offset is None:
        return eta
    return eta + _offset_for(eta, aligned(offset, "offset", labels_of(X)))


def _offset_for(eta: Tensor, offset: Any) -> Tensor:
    """Return a checked offset that can be added to the predictor."""
    if not isinstance(offset, Tensor):
        offset = torch.from_numpy(np.array(offset, np.float64))
    offset = widened(offset, eta.device)
    n_rows = len(eta)
    if offset.shape not in (eta.shape, (n_rows,), (n_rows, 1)):
        raise ValueError(f"offset has shape {tuple(offset.shape)}, but the predictor has {tuple(eta.shape)}")
    if not offset.isfinite().all():
        raise ValueError(f"offset has NaN or infinity at row {int((~offset.isfinite()).nonzero()[0, 0])}")
    if offset.shape == eta.shape:
        return offset
    return offset.reshape(n_rows) if eta.ndim == 1 else offset.reshape(n_rows, 1)
