"""The optimizer attached to an objective that needs no closure, as ``fit`` drives it."""

import copy
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ..numerics import HOST
from ..objectives.base import Objective, Point
from .records import Iteration
from .sdarl import SDARL
from .search import Move, Progress, Search
from .settings import Settings


class AttachedSDARL(SDARL):
    """SDARL that keeps its coefficients in ``point``, in compact form, instead of in parameters.

    ``step`` takes the objective in place of a closure.
    """

    def __init__(self, point: Point, units: int, settings: Settings, tolerance: float) -> None:
        stand_in = torch.zeros((), dtype=torch.float64, device=HOST).expand(units).requires_grad_()
        super().__init__([stand_in], len(point.support), **{f.name: getattr(settings, f.name) for f in fields(Settings)})
        self.point = point
        self.near = None
        self.tolerance = tolerance
        self._run["support"] = list(point.support)

    @property
    def progress(self) -> Progress:
        return Progress(**self._run["progress"])

    def aim(self, size: int, remembered: list[int] | None = None, **settings: Any) -> None:
        """Go on from the current point towards ``size`` units, with other settings if given."""
        old = self.progress
        self.param_groups[0].update(sparsity=size, **settings)
        progress = Progress(step_size=old.step_size, remembered=old.remembered if remembered is None else remembered)
        self._run.update(sizes=self._sizes(), progress=vars(progress), history=[])
        self._planned = self._plan()

    def jump(self, objective: Objective, point: Point, kind: str) -> None:
        """Move to a point that was found by other means, and report it."""
        self.point = point
        self._record(objective, Move(point, kind), self.progress)

    def adopt(self, objective: Objective, rival: "AttachedSDARL") -> None:
        """Take over where another start ended."""
        self._run["progress"] = rival._run["progress"]
        self.jump(objective, rival.point, "restart")

    def branch(self, hook: Callable[[Iteration], None] | None) -> "AttachedSDARL":
        """Return an optimizer in the same state, whose moves leave this one where it is."""
        other = copy.copy(self)
        other.state = {"run": dict(self._run)}
        if hook is not None:
            other.register_iteration_hook(hook)
        return other

    def _step(self, closure: Callable[[], Any] | Objective) -> Tensor:
        assert isinstance(closure, Objective)
        progress = self.progress
        search = Search(closure, *self._planned, progress, self.tolerance, self.near)
        move = search.iterate(self.point)
        self.point, self.near = move.point, search.near
        self._record(closure, move, progress)
        return torch.tensor(self.point.loss, dtype=torch.float64, device=HOST)
