"""One call's X, loss and keywords, checked; and the way back from a solution to a result."""

import copy
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from ..design import Ranks, check_memory
from ..design.convert import as_device
from ..inputs import arrays
from ..inputs.columns import Naming
from ..inputs.data import Data
from ..inputs.options import split_keywords
from ..inputs.task import Task, make_task
from ..losses import as_loss
from ..numerics import Array, has_float64, index
from ..objectives.glm import GLM, Structure
from ..optim.records import Iteration
from ..results.fit import Fit
from ..results.model import SparseLinear
from .building import make_objectives
from .ridge import Solution


def _wanted_device(X: Any, device: Any) -> torch.device | None:
    """Return the device that the fit will have, if it is sound. If not, the error must reach all ranks."""
    with suppress(ValueError):
        return as_device(device if device is not None else X.device if isinstance(X, torch.Tensor) else "cpu")
    return None


class Problem:
    """Everything of a call but y."""

    def __init__(
        self, X: Any, loss: str | nn.Module, keywords: Mapping[str, Any], screened: bool = False
    ) -> None:
        ranks = Ranks(keywords.get("process_group"), _wanted_device(X, keywords.get("device")))
        with ranks.together():
            self.options, self.context = options, context = split_keywords(keywords)
            self.loss = as_loss(loss)
        self.data = data = Data(X, context, options.missing == "drop", ranks)
        self.design, self.names, self.context = data.design, data.names, data.context
        with ranks.together():
            naming = Naming(data)
            always, bounds = naming.always(context.always_include), naming.bounds(context.bounds)
            owner = naming.groups(context.groups, always)
        self.context = replace(self.context, bounds=bounds)
        # A loss that ignores shifts gets an intercept during the search, which centres its Hessian.
        intercept = options.fit_intercept or self.loss.shift_invariant
        self.structure = Structure(intercept, always, owner, screened, bounds)
        if data.encoded is not None:
            self.agree("the names of X's columns, their order or their categories", self.names)
        arrays = (each is None or each.tobytes() for each in (owner, bounds))
        self.agree("the loss, keywords, groups or always_include", (self.loss.name, options, always, *arrays))

    def under(self, l2: float | str, sample_weight: np.ndarray | None) -> "Problem":
        """Return this problem with another ridge and other weights."""
        other = copy.copy(self)
        other.options = replace(self.options, l2=l2, criterion="cv" if l2 == "cv" else self.options.criterion)
        other.context = replace(self.context, sample_weight=sample_weight)
        return other

    @property
    def shows_progress(self) -> bool:
        wanted, terminal = self.context.progress, sys.stderr is not None and sys.stderr.isatty()
        return self.design.ranks.rank == 0 and bool(terminal if wanted is None else wanted)

    def agree(self, what: str, value: Any) -> None:
        """Raise on all ranks unless each has the same ``value``; otherwise they would wait for each other."""
        first, *others = self.design.ranks.gather(value)
        for rank, other in enumerate(others, 1):
            if other != first:
                raise ValueError(f"ranks 0 and {rank} differ in {what}; every rank must pass the same")

    def labels(self, y: Any) -> Any:
        """Return ``y``, or else the labels that X brought along."""
        return self.data.y if y is None else y

    def task(self, y: Any, sample_weight: Any = None) -> Task:
        context = self.context
        if sample_weight is not None:
            context = replace(context, sample_weight=arrays.as_weights(sample_weight, self.design.n_rows))
        return make_task(self.data, self.labels(y), self.loss, context, self.options)

    def objectives(self, tasks: Sequence[Task]) -> list[GLM]:
        return make_objectives(self.design, tasks, self.structure, self.options)

    def check_size(self, objective: GLM, size: int, name: str) -> None:
        """Refuse a size above what there is to choose from."""
        usable, kind = objective.choices, "groups" if objective.layout.grouped else "columns"
        if size > usable:
            others = objective.n_units - usable
            note = f" ({others} more are constant, dead or always included)" if others else ""
            raise ValueError(f"{name} asks for {size} features, but X has only {usable} usable {kind}{note}")

    def check_memory(self, task: Task, size: int) -> None:
        """Refuse a size whose gathered columns, cached and in float64, and Hessians cannot fit."""
        design = self.design
        free = len(self.structure.always) + 1
        supports = task.outputs or 1 if self.options.per_output else 1
        hessians = 4 * 8 * supports * (min(size, design.n_columns) + free) ** 2
        size = min(size * supports, design.n_columns)
        needed = (size + free) * design.n_rows * (design.dtype.itemsize + 8) + hessians
        design.make_room(needed)
        with design.ranks.together():
            check_memory(needed, design.device, f"gathering {size} columns of {design.n_rows} rows")

    def result(self, task: Task, solution: Solution, history: list[Iteration]) -> Fit:
        """Return the solution in X's own units."""
        objective, point = solution.objective, solution.point
        scaling = objective.scaling
        columns = np.array(objective.columns(point.support), dtype=np.int64)
        weight = objective.on_columns(point)[objective.ones :] * scaling.factor[columns, None]
        bias = np.zeros(weight.shape[1])
        if self.structure.intercept:
            bias = point.coef[0] - scaling.shift[columns] @ weight
        reported = point
        if objective.response.loss.shift_invariant:
            reported = replace(point, coef=np.concatenate([point.coef[:1] - bias, point.coef[1:]]))
            bias = np.zeros_like(bias)
        support, model = self._model(columns, weight, bias, vector=objective.response.outputs is None)
        return Fit(
            model=model,
            family=objective.fitted_loss(reported),
            sparsity=len(point.support) // objective.supports,
            loss=objective.data_loss(point),
            l2=objective.l2,
            separable=solution.separable,
            stop_reason=solution.stop_reason,
            history=history,
            classes=np.arange(2) if task.proportions else task.classes,
            feature_names=self.names,
            options=dict(vars(self.options)),
            deviations=scaling.deviation[support].tolist(),
            origin=asdict(self.data.encoded.origin(support)) if self.data.encoded else None,
            has_offset=task.offset is not None and bool(self.context.offset.any()),
            dropped=task.dropped,
            from_host=self.data.on_host,
        )

    def _model(
        self, columns: Array, weight: Array, bias: Array, vector: bool
    ) -> tuple[list[int], SparseLinear]:
        """Return the sorted support and the model, without the columns that bounds hold at zero."""
        design = self.design
        # Columns of extreme scale can need coefficients beyond float32's range.
        sizes = np.abs(np.append(weight, bias))
        ordinary = ((sizes == 0) | ((sizes > 1e-35) & (sizes < 1e35))).all()
        dtype = design.dtype if ordinary or not has_float64(design.engine) else torch.float64
        order = columns.argsort()
        if self.structure.bounds is not None:
            weight = _within(weight, self.structure.bounds[:, columns, None], dtype)
            order = order[(weight[order, 0] != 0) | (order < len(self.structure.always))]
        support = columns[order].tolist()
        parameters = (weight[order, 0], bias[0, ...]) if vector else (weight[order], bias)
        tensors = (torch.from_numpy(each).to(dtype).to(design.engine) for each in parameters)
        return support, SparseLinear(design.n_columns, index(support, design.engine), *tensors)


def _within(weight: Array, bounds: Array, dtype: torch.dtype) -> Array:
    """Return the weights, so that rounding them to ``dtype`` does not pass the bounds."""
    rounded = bounds.astype(np.float32 if dtype == torch.float32 else np.float64)
    return weight.clip(*np.where(abs(rounded) > abs(bounds), np.nextafter(rounded, 0), rounded))
