"""One call's X, loss and keywords, checked; and the way back from a solution to a result."""

import copy
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from ..design import check_memory
from ..inputs.call import Call, Target
from ..inputs.columns import Naming
from ..inputs.data import Data
from ..inputs.default_loss import default_loss
from ..inputs.roles import assign_roles
from ..inputs.task import Task, make_task
from ..numerics import Array, has_float64, index
from ..objectives.glm import GLM, Structure
from ..optim.records import Iteration
from ..results.fit import Fit
from ..results.model import SparseLinear
from ..tables.missing import in_use
from .building import make_objectives
from .ridge import Solution


class Problem:
    """What the ``targets`` of a call share: the roles of the rows, X as encoded, and the keywords.

    If ``screened``, columns that hold only rounding errors are left out.
    """

    def __init__(
        self,
        call: Call,
        targets: Sequence[Target],
        held_out: Any = None,
        screened: bool = False,
    ) -> None:
        self.call = call
        self.options = call.options
        context = call.context
        with call.ranks.together():
            self.roles = assign_roles(call, targets, held_out)
        self.loss = call.loss
        if not call.names_loss:
            self.loss = default_loss(targets[0].values[self.roles.present], call.ranks)
        self.data = Data(call, self.roles)
        self.design = self.data.design
        self.names = self.data.names
        with call.ranks.together():
            naming = Naming(self.data)
            always = naming.always(context.always_include)
            bounds = naming.bounds(context.bounds)
            owner = naming.groups(context.groups, always)
        self.context = replace(context, bounds=bounds)
        # A loss that ignores shifts gets an intercept during the search, which centres its Hessian.
        intercept = self.options.fit_intercept or self.loss.shift_invariant
        self.structure = Structure(intercept, always, owner, screened, bounds)
        self._check_ranks_agree()

    def _check_ranks_agree(self) -> None:
        if self.data.encoded is not None:
            self.agree("the names of X's columns, their order or their categories", self.names)
        structure = self.structure
        call: list[Any] = [self.loss.name, str(self.loss.settings()), self.options, structure.always]
        for array in (structure.owner, structure.bounds):
            call.append(None if array is None else array.tobytes())
        self.agree("the loss, keywords, groups or always_include", call)

    def under(self, l2: float | str) -> "Problem":
        """Return this problem with another ridge."""
        other = copy.copy(self)
        criterion = "cv" if l2 == "cv" else self.options.criterion
        other.options = replace(self.options, l2=l2, criterion=criterion)
        return other

    def with_folds(self, cv: Any) -> "Problem":
        other = copy.copy(self)
        other.context = replace(self.context, cv=cv)
        return other

    def on_columns(self, columns: Sequence[int]) -> "Problem":
        """Return the problem of fitting these columns, standardised, with no ridge and no bounds."""
        other = copy.copy(self)
        other.options = replace(self.options, l2=0.0, standardize=True)
        other.structure = Structure(self.structure.intercept, tuple(columns), None)
        return other

    @property
    def shows_progress(self) -> bool:
        wanted = self.context.progress
        if wanted is None:
            wanted = sys.stderr is not None and sys.stderr.isatty()
        return self.design.ranks.rank == 0 and bool(wanted)

    def agree(self, what: str, value: Any) -> None:
        """Raise on all ranks unless each has the same ``value``; otherwise they would wait for each other."""
        first, *others = self.design.ranks.gather(value)
        for rank, other in enumerate(others, 1):
            if other != first:
                raise ValueError(f"ranks 0 and {rank} differ in {what}; every rank must pass the same")

    def task(self, target: Target) -> Task:
        task = make_task(self.design, target, self.roles, self.loss, self.context, self.options)
        self.call.scorer.check(task.loss, weighted=self.context.sample_weight is not None)
        return task

    def objectives(self, tasks: Sequence[Task]) -> list[GLM]:
        return make_objectives(self.design, tasks, self.structure, self.options)

    def check_memory(self, task: Task, size: int) -> None:
        """Refuse a size whose gathered columns, cached and in float64, and Hessians cannot fit."""
        design = self.design
        free = len(self.structure.always) + 1
        supports = (task.outputs or 1) if self.options.per_output else 1
        coefficients = min(size, design.n_columns) + free
        # Each support needs room for four matrices of eight bytes an entry.
        hessians = 4 * 8 * supports * coefficients**2
        size = min(size * supports, design.n_columns)
        column_bytes = design.n_rows * (design.dtype.itemsize + 8)
        needed = (size + free) * column_bytes + hessians
        design.make_room(needed)
        with design.ranks.together():
            check_memory(needed, design.device, f"gathering {size} columns of {design.n_rows} rows")

    def result(self, task: Task, solution: Solution, history: list[Iteration]) -> Fit:
        """Return the solution in X's own units."""
        objective = solution.objective
        point = solution.point
        scaling = objective.scaling
        columns = np.array(objective.columns(point.support), dtype=np.int64)
        standardized = objective.on_columns(point)[objective.ones :]
        weight = standardized * scaling.factor[columns, None]
        bias = np.zeros(weight.shape[1])
        if self.structure.intercept:
            bias = point.coef[0] - scaling.shift[columns] @ weight
        reported = point
        if objective.response.loss.shift_invariant:
            # The model has no intercept, so what the loss keeps of the fit must go without it too.
            intercept = point.coef[:1] - bias
            coef = np.concatenate([intercept, point.coef[1:]])
            reported = replace(point, coef=coef)
            bias = np.zeros_like(bias)
        vector = objective.response.outputs is None
        support, model = self._model(columns, weight, bias, vector)
        return Fit(
            model=model,
            family=objective.fitted_loss(reported),
            sparsity=len(point.support) // objective.supports,
            loss=objective.data_loss(point),
            l2=objective.l2,
            separable=solution.separable,
            stop_reason=solution.stop_reason,
            history=history,
            options=dict(vars(self.options)),
            deviations=scaling.deviation[support].tolist(),
            **self.provenance(task, support),
        )

    def provenance(self, task: Task, support: list[int]) -> dict[str, Any]:
        """Return the fields of a fit that describe the caller's data, and not the search."""
        encoded = self.data.encoded
        offset = self.context.offset
        return {
            "classes": np.arange(2) if task.proportions else task.classes,
            "feature_names": self.names,
            "origin": asdict(encoded.origin(support)) if encoded else None,
            "has_offset": offset is not None and bool(in_use(offset, task.weight).any()),
            "dropped": task.dropped,
            "from_host": self.data.on_host,
        }

    def _model(
        self, columns: Array, weight: Array, bias: Array, vector: bool
    ) -> tuple[list[int], SparseLinear]:
        """Return the sorted support and the model, without the columns that bounds hold at zero."""
        design = self.design
        dtype = self._model_dtype(weight, bias)
        order = columns.argsort()
        if self.structure.bounds is not None:
            bounds = self.structure.bounds[:, columns, None]
            weight = _within(weight, bounds, dtype)
            # The columns that are always included come first.
            always = order < len(self.structure.always)
            nonzero = weight[order, 0] != 0
            order = order[nonzero | always]
        support = columns[order].tolist()
        if vector:
            weight = weight[order, 0]
            bias = bias[0, ...]
        else:
            weight = weight[order]
        tensors = [torch.from_numpy(each).to(dtype) for each in (weight, bias)]
        parameters = [tensor.to(design.engine) for tensor in tensors]
        positions = index(support, design.engine)
        return support, SparseLinear(design.n_columns, positions, *parameters)

    def _model_dtype(self, weight: Array, bias: Array) -> torch.dtype:
        """Return X's type, unless columns of extreme scale need coefficients beyond float32's range."""
        magnitudes = np.abs(np.append(weight, bias))
        in_range = (magnitudes > 1e-35) & (magnitudes < 1e35)
        ordinary = (in_range | (magnitudes == 0)).all()
        if ordinary or not has_float64(self.design.engine):
            return self.design.dtype
        return torch.float64


def single_task(call: Call, y: Any) -> tuple[Problem, Task]:
    """Return the problem and the task of a call with one response."""
    with call.ranks.together():
        target = call.target(y)
    problem = Problem(call, [target])
    return problem, problem.task(target)


def check_size(task: Task, objective: GLM, size: int, name: str) -> None:
    """Refuse a size above what there is to choose from. A sample of the rows makes do with what it has."""
    usable = objective.choices
    if size > usable and not task.sampled:
        kind = "groups" if objective.layout.grouped else "columns"
        others = objective.n_units - usable
        note = f" ({others} more are constant, dead or always included)" if others else ""
        raise ValueError(f"{name} asks for {size} features, but X has only {usable} usable {kind}{note}")


def _within(weight: Array, bounds: Array, dtype: torch.dtype) -> Array:
    """Return the weights, so that rounding them to ``dtype`` does not pass the bounds."""
    rounded = bounds.astype(np.float32 if dtype == torch.float32 else np.float64)
    rounded_outward = abs(rounded) > abs(bounds)
    lower, upper = np.where(rounded_outward, np.nextafter(rounded, 0), rounded)
    return weight.clip(lower, upper)
