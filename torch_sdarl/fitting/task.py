"""One response, checked and encoded, and the objectives that are built from it."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..design import Design, Ranks, column_moments, filled_shares
from ..losses import Loss
from ..objectives.columns import Cache, Columns, Scaling, Source
from ..objectives.glm import GLM, LONG, Structure
from ..objectives.outputs import OutputGLM
from ..objectives.quadratic import QuadraticGLM
from ..objectives.response import Response
from ..objectives.sparse import SparseColumns, SparseGLM
from . import inputs
from .options import Context, Options


@dataclass(frozen=True, eq=False)
class Task:
    """What to predict, for all of this process's rows.

    ``y`` is as the loss takes it, on the device. ``codes`` are positions in ``classes``. ``weight`` is zero
    for a row that takes no part, and if ``counted`` it counts repeats; ``class_weight`` scales it further.
    Rows with the same number in ``clusters`` are held out or resampled together.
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
    counted: bool
    clusters: np.ndarray | None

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
        y, offset, rows = self.y, self.offset, None
        if full is not None and not full.all():
            rows = torch.from_numpy(np.flatnonzero(full)).to(device)
            y, offset, full = y[rows], None if offset is None else offset[..., rows], full[full > 0]
        repeats = (
            self.weight[self.weight > 0] if self.counted and self.weight is not None else np.ones(len(y))
        )
        full = np.ones(len(y)) if full is None else full
        local = full.sum(), repeats.sum(), (full != repeats).sum()
        mass, count, uncounted = np.sum(self.ranks.gather(local), 0).tolist()
        weight = torch.from_numpy(full).to(device) if uncounted or (full != 1).any() else None
        counts = torch.from_numpy(repeats).to(device) if uncounted else weight
        return Response(self.loss, y, weight, offset, self.outputs, mass, count, self.ranks, counts), rows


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


def make_task(design: Design, y: Any, loss: Loss, context: Context, options: Options) -> Task:
    """Check and encode ``y`` and what goes with its rows."""
    ranks, n_rows = design.ranks, design.n_rows
    with ranks.together():
        raw = inputs.by_row(y, "y", n_rows)
        loss = loss.for_response(raw)
        values = inputs.as_labels(raw, "y") if loss.categorical else inputs.as_numbers(raw, "y")
        weight = None if context.sample_weight is None else inputs.as_weights(context.sample_weight, n_rows)
        clusters = inputs.as_clusters(context.cv_groups, n_rows)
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
    if options.per_output and (outputs or 1) < 2:
        raise ValueError(
            f"per_output=True needs several outputs, but the {loss.name} loss has one output for this y; "
            "leave per_output out, or use loss='multinomial' for classes, or a column of y for each target"
        )
    # Whole weights are counts of repeated rows. Others only say how much the rows matter.
    whole = all(ranks.gather(weight is None or not (weight % 1).any()))
    counted = weight is None or (whole if options.weight_kind == "auto" else options.weight_kind == "counts")
    return Task(
        loss, target, outputs, classes, codes, weight, context.class_weight, offset, ranks, counted, clusters
    )


def _objective(
    cache: Cache, rows: Tensor | None, scaling: Scaling, response: Response, structure: Structure, own: bool
) -> GLM:
    design = cache.design
    if own:
        return OutputGLM(Columns(cache, rows, scaling), response, structure)
    # Ranks exchange a quadratic loss's cached inner products, so all must keep them, whatever their storage.
    shared_cache = design.ranks.size > 1 and response.loss.quadratic
    if design.local.is_sparse and design.n_rows > LONG and not shared_cache:
        return SparseGLM(SparseColumns(Source(design), rows, scaling), response, structure)
    kind = QuadraticGLM if response.loss.quadratic else GLM
    return kind(Columns(cache, rows, scaling), response, structure)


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
        shares = filled_shares(design, matrix) if options.l2 == "cv" else [None] * len(wanted)
        for key, mean, deviation, filled in zip(wanted, *column_moments(design, matrix), shares, strict=True):
            scaling = Scaling.from_moments(mean, deviation, filled, structure.intercept, options.standardize)
            scalings[key] = scaling.without_faint(structure.always) if structure.screened else scaling
    objectives: list[GLM] = []
    caches: dict[int, Cache] = {}
    for task, key in zip(tasks, keys, strict=True):
        response, rows = task.response()
        with design.ranks.together():
            loss = task.loss.adapted(response.y, response.weight)
            if design.ranks.size > 1 and not loss.rowwise:
                raise ValueError(
                    f"the {loss.name} loss ties rows together, so they cannot be spread over ranks"
                )
        # A response's folds choose much the same columns.
        cache = caches.setdefault(id(task.y), Cache(design))
        cache.users += 1
        response = replace(response, loss=loss)
        objectives.append(_objective(cache, rows, scalings[key], response, structure, options.per_output))
    for key in scalings.keys() - set(keys):
        del scalings[key]
    return objectives
