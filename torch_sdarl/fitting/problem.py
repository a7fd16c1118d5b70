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
from ..errors import warn
from ..losses import as_loss
from ..numerics import has_float64, index, to_host
from ..objectives.columns import Scaling
from ..objectives.glm import GLM, Structure
from ..optim.records import Iteration
from ..results.data import feature_name
from ..results.fit import Fit
from ..results.model import SparseLinear
from ..tables.rows import counts_rows
from . import inputs
from .building import make_objectives
from .columns import Naming
from .data import Data
from .options import split_keywords
from .ridge import Solution
from .task import Task, make_task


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
        allowed = None if bounds is None else (bounds[0] < bounds[1])[:, None]
        self.structure = Structure(intercept, always, owner, screened, allowed, bounds)
        if data.encoded is not None:
            self.agree("the names of X's columns, their order or their categories", self.names)
        arrays = (each is None or each.tobytes() for each in (owner, bounds))
        self.agree("the loss, keywords, groups or always_include", (self.loss.name, options, always, *arrays))
        self._scalings: dict[bytes, Scaling] = {}

    def under(self, l2: float | str, sample_weight: np.ndarray | None) -> "Problem":
        """Return this problem with another ridge and other weights."""
        other = copy.copy(self)
        other.options = replace(self.options, l2=l2, criterion="cv" if l2 == "cv" else self.options.criterion)
        other.context, other._scalings = replace(self.context, sample_weight=sample_weight), {}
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
            context = replace(context, sample_weight=inputs.as_weights(sample_weight, self.design.n_rows))
        return make_task(self.data, self.labels(y), self.loss, context, self.options)

    def objectives(self, tasks: Sequence[Task]) -> list[GLM]:
        return make_objectives(self.design, tasks, self.structure, self.options, self._scalings)

    def check_size(self, objective: GLM, size: int, name: str) -> None:
        """Refuse a size above what there is to choose from."""
        usable, kind = objective.choices, "groups" if objective.layout.grouped else "columns"
        if size > usable:
            others = objective.n_units - usable
            note = f" ({others} more are constant, dead or always included)" if others else ""
            raise ValueError(f"{name} asks for {size} features, but X has only {usable} usable {kind}{note}")

    def check_memory(self, task: Task, size: int, searches: int = 1) -> None:
        """Refuse a size whose gathered columns, cached and in float64, and Hessians cannot fit."""
        design, free = self.design, len(self.structure.always) + 1
        supports = task.outputs or 1 if self.options.per_output else 1
        hessians = 4 * 8 * supports * (min(size, design.n_columns) + free) ** 2
        size = min(size * supports, design.n_columns)
        needed = searches * (size + free) * design.n_rows * (design.dtype.itemsize + 8) + hessians
        design.make_room(needed)
        with design.ranks.together():
            check_memory(needed, design.device, f"gathering {size} columns of {design.n_rows} rows")

    def warn_of_choice(self, objective: GLM, fits: Sequence[Fit]) -> None:
        """Warn if a fit chose a column that only counts the rows, or varies far less than all the others."""
        scaling = objective.columns.scaling
        chosen = sorted(
            {column for fit in fits for column in fit.support.tolist()}.difference(self.structure.always)
        )
        for column in chosen:
            if (encoded := self.data.encoded) and counts_rows(encoded.table, int(encoded.sources[column])):
                name = feature_name(self.names, column)
                warn(f"{name!r} was chosen, but it only counts the rows; if it is a row number, drop it")
        (flags,) = to_host(scaling.faint[index(chosen, self.design.device)])
        if flags.any():
            column = chosen[int(flags.argmax())]
            warn(
                f"{feature_name(self.names, column)} (column {column}) was chosen, but its spread is only "
                f"{float(scaling.deviation[column]):.1g} among others of {scaling.typical():.1g}. If that is "
                "rounding, its huge coefficient will fail on new rows or in another precision, so drop the "
                "column. If it is the column's unit, rescale it"
            )

    def result(self, task: Task, solution: Solution, history: list[Iteration]) -> Fit:
        """Return the solution in X's own units."""
        objective, point, design = solution.objective, solution.point, self.design
        response, scaling = objective.response, objective.columns.scaling
        support = index(objective.rows(point.support), design.device)
        shift, factor = to_host(scaling.shift[support], scaling.factor[support])
        weight = objective.on_columns(point)[int(self.structure.intercept) :] * factor[:, None]
        bias = point.coef[0] - shift @ weight if self.structure.intercept else np.zeros(weight.shape[1])
        reported = point
        if response.loss.shift_invariant:
            reported = replace(point, coef=np.concatenate([point.coef[:1] - bias, point.coef[1:]]))
            bias = np.zeros_like(bias)
        # Columns of extreme scale can need coefficients beyond float32's range.
        sizes = np.abs(np.append(weight, bias))
        dtype = design.dtype if ((sizes == 0) | ((sizes > 1e-35) & (sizes < 1e35))).all() else torch.float64
        dtype = dtype if dtype == design.dtype or has_float64(design.engine) else design.dtype
        order = support.argsort()
        if self.structure.bounds is not None:
            weight, order = _within(
                weight, self.structure, objective.rows(point.support), dtype, design.device
            )
        support = support[order]
        weights, biases = (torch.from_numpy(a).to(design.device, dtype) for a in (weight, bias))
        if response.outputs is None:
            weights, biases = weights[:, 0], biases[0]
        return Fit(
            model=SparseLinear(
                design.n_columns, *(t.to(design.engine) for t in (support, weights[order], biases))
            ),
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
            origin=asdict(self.data.encoded.origin(support.tolist())) if self.data.encoded else None,
            has_offset=task.offset is not None and bool(self.context.offset.any()),
            dropped=task.dropped,
            from_host=self.data.on_host,
        )


def _within(
    weight: np.ndarray, structure: Structure, columns: list[int], dtype: torch.dtype, device: torch.device
) -> tuple[np.ndarray, torch.Tensor]:
    """Return the weights, not rounded past the bounds, and the sorted places of those not held at zero."""
    assert structure.bounds is not None
    bounds = structure.bounds[:, columns, None]
    rounded = bounds.astype(np.float32 if dtype == torch.float32 else np.float64)
    weight = weight.clip(*np.where(abs(rounded) > abs(bounds), np.nextafter(rounded, 0), rounded))
    kept = [
        place for place in np.argsort(columns).tolist() if weight[place, 0] or place < len(structure.always)
    ]
    return weight, index(kept, device)
