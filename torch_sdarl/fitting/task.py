"""One response, checked and encoded, and the objectives that are built from it."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..design import Design, Ranks, column_moments
from ..losses import Loss
from ..objectives.columns import CachedColumns, Scaling
from ..objectives.glm import GLM, Structure
from ..objectives.quadratic import QuadraticGLM
from ..objectives.response import Response
from ..objectives.sparse import LONG, SparseColumns, SparseGLM
from . import inputs
from .options import Context, Options


@dataclass(frozen=True, eq=False)
class Task:
    """What to predict, for all of this process's rows.

    ``y`` is as the loss takes it, on the device. ``codes`` are positions in ``classes``. ``weight`` counts
    repeats of a row, zero for one that takes no part; ``class_weight`` scales it without changing the count.
    """

    loss: Loss
    y: Tensor
    outputs: int | None
    classes: np.ndarray | None
    codes: np.ndarray | None
    weight: np.ndarray | None
    class_weight: Any
    offset: Tensor | None
    ranks: Ranks

    def within(self, repeats: np.ndarray) -> "Task":
        """Return the task with each row taken ``repeats`` times, as in a fold."""
        return replace(self, weight=repeats if self.weight is None else repeats * self.weight)

    def full_weight(self) -> np.ndarray | None:
        """Return the weight of each row, with its class's factor."""
        if self.class_weight is None:
            return self.weight
        assert self.codes is not None and self.classes is not None
        masses = np.sum(self.ranks.gather(np.bincount(self.codes, self.weight, len(self.classes))), 0)
        factors = inputs.class_factors(self.class_weight, self.classes, masses)[self.codes]
        return factors if self.weight is None else factors * self.weight

    def response(self) -> tuple[Response, Tensor | None]:
        """Return the loss over the rows of positive weight, and those rows (None for all)."""
        full, device = self.full_weight(), self.y.device
        y, offset, weight, rows = self.y, self.offset, None, None
        if full is not None and not full.all():
            rows = torch.from_numpy(np.flatnonzero(full)).to(device)
            y, offset, full = y[rows], None if offset is None else offset[..., rows], full[full > 0]
        repeats = np.ones(len(y)) if self.weight is None else self.weight[self.weight > 0]
        local = len(y) if full is None else full.sum(), repeats.sum(), len(y), (repeats % 1 != 0).sum()
        mass, repeated, present, fractional = np.sum(self.ranks.gather(local), 0).tolist()
        if full is not None and (full != 1).any():
            weight = torch.from_numpy(full).to(device)
        # Whole weights are counts of repeated rows. Others only say how much the rows matter.
        count = present if fractional else repeated
        return Response(self.loss, y, weight, offset, self.outputs, mass, count, self.ranks), rows


def _classes(labels: np.ndarray, weight: np.ndarray | None, ranks: Ranks) -> tuple[np.ndarray, np.ndarray]:
    present = ranks.gather(np.unique(labels if weight is None else labels[weight > 0]))
    classes = np.unique(np.concatenate([part for part in present if len(part)]))
    if len(classes) < 2:
        rows = "" if weight is None else " on the rows of positive weight"
        raise ValueError(
            f"y has only one class ({classes[0].item()!r}){rows}; a classifier needs at least two"
        )
    # A label found only on rows of weight zero gets any code, since those rows are dropped.
    return classes, np.searchsorted(classes, labels).clip(max=len(classes) - 1)


def _offset(value: Any, n_rows: int, outputs: int | None, device: torch.device) -> Tensor:
    offset = inputs.as_numbers(inputs.by_row(value, "offset", n_rows), "offset")
    if offset.ndim == 2 and offset.shape[1] != outputs:
        raise ValueError(f"offset has {offset.shape[1]} columns, but the predictor has {outputs or 1}")
    return torch.from_numpy(offset.T).to(device)


def make_task(design: Design, y: Any, loss: Loss, context: Context) -> Task:
    """Check and encode ``y`` and what goes with its rows."""
    ranks, n_rows = design.ranks, design.n_rows
    with ranks.together():
        raw = inputs.by_row(y, "y", n_rows)
        loss = loss.for_response(raw)
        values = inputs.as_labels(raw, "y") if loss.categorical else inputs.as_numbers(raw, "y")
        weight = None if context.sample_weight is None else inputs.as_weights(context.sample_weight, n_rows)
        if context.class_weight is not None and not loss.categorical:
            raise ValueError(
                f"class_weight needs a classification loss, not {loss.name!r}; use sample_weight"
            )
    if not any(ranks.gather(n_rows > 0 and (weight is None or bool(weight.any())))):
        raise ValueError("sample_weight is zero for every row; at least one weight must be positive")
    classes, codes = _classes(values, weight, ranks) if loss.categorical else (None, None)
    with ranks.together():
        n_classes = None if classes is None else len(classes)
        loss = copy.deepcopy(loss).to(design.device, torch.float64)
        target = loss.target(
            torch.from_numpy(values if codes is None else codes).to(design.device), n_classes
        )
        outputs = loss.outputs(target, n_classes)
        offset = None if context.offset is None else _offset(context.offset, n_rows, outputs, design.device)
    if len(set(widths := ranks.gather(outputs))) > 1:
        raise ValueError(f"the ranks' y differ in their number of columns: {widths}")
    return Task(loss, target, outputs, classes, codes, weight, context.class_weight, offset, ranks)


def _objective(
    design: Design, rows: Tensor | None, scaling: Scaling, response: Response, structure: Structure
) -> GLM:
    # Ranks exchange a quadratic loss's cached inner products, so all must keep them, whatever their storage.
    shared_cache = design.ranks.size > 1 and response.loss.quadratic
    if design.local.is_sparse and design.n_rows > LONG and not shared_cache:
        return SparseGLM(SparseColumns(design, rows, scaling), response, structure)
    kind = QuadraticGLM if response.loss.quadratic else GLM
    return kind(CachedColumns(design, rows, scaling), response, structure)


def make_objectives(
    design: Design,
    tasks: Sequence[Task],
    structure: Structure,
    options: Options,
    scalings: dict[bytes, Scaling],
) -> list[GLM]:
    """Build an objective for each task. One pass scales for all the weights not yet in ``scalings``."""
    weights = [task.full_weight() for task in tasks]
    digests = [b"" if weight is None else hashlib.sha256(weight.tobytes()).digest() for weight in weights]
    keys = [b"|".join(each) for each in zip(*design.ranks.gather(digests), strict=True)]
    wanted = {key: weight for key, weight in zip(keys, weights, strict=True) if key not in scalings}
    if wanted:
        matrix = None
        if any(key.strip(b"|") for key in wanted):
            stack = [np.ones(design.n_rows) if weight is None else weight for weight in wanted.values()]
            matrix = torch.from_numpy(np.stack(stack)).to(design.device)
        for key, mean, deviation in zip(wanted, *column_moments(design, matrix), strict=True):
            scalings[key] = Scaling.from_moments(mean, deviation, structure.intercept, options.standardize)
    objectives = []
    for task, key in zip(tasks, keys, strict=True):
        response, rows = task.response()
        with design.ranks.together():
            loss = task.loss.adapted(response.y, response.weight)
            if design.ranks.size > 1 and not loss.rowwise:
                raise ValueError(
                    f"the {loss.name} loss ties rows together, so they cannot be spread over ranks"
                )
        objectives.append(_objective(design, rows, scalings[key], replace(response, loss=loss), structure))
    for key in scalings.keys() - set(keys):
        del scalings[key]
    return objectives
