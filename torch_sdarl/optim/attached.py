"""The optimizer attached to an objective that needs no closure, as ``fit`` drives it."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch

from ..numerics import HOST
from ..objectives.base import Objective, Point
from .detect import Quota
from .exchange import Neighbourhood
from .sdarl import SDARL
from .search import Move, Progress, Search
from .settings import Settings


class AttachedSDARL(SDARL):
    """SDARL that keeps its coefficients in ``point``, in compact form, instead of in parameters.

    ``step`` takes the objective in place of a closure.
    """

    def __init__(self, point: Point, units: int, settings: Settings, tolerance: float) -> None:
        self._usual = {field.name: getattr(settings, field.name) for field in fields(Settings)}
        stand_in = torch.zeros((), dtype=torch.float64, device=HOST).expand(units).requires_grad_()
        super().__init__([stand_in], len(point.support), **self._usual)
        self.point, self.tolerance, self._units = point, tolerance, units
        self._near: Neighbourhood | None = None
        self._run["support"] = list(point.support)

    @property
    def progress(self) -> Progress:
        return self._progress()

    def aim(self, size: int, remembered: list[int] | None = None, **settings: Any) -> None:
        """Go on from the current point towards ``size`` units, this once with other settings if given."""
        old = self.progress
        self.param_groups[0]["sparsity"] = size
        self._settings = Settings(**{**self._usual, **settings})
        progress = Progress(step_size=old.step_size, remembered=remembered or old.remembered)
        self._run.update(sizes=self._sizes(), progress=vars(progress), history=[])

    def adopt(self, objective: Objective, rival: "AttachedSDARL") -> None:
        """Take over where another start ended, and report that as one move."""
        self.point, self._near = rival.point, rival._near
        self._record(objective, Move(rival.point, "restart"), rival.progress)

    def is_clear(self) -> bool:
        """Return whether even the weakest member was last seen to be worth far more than the best outsider."""
        near = self._near
        return (
            near is not None
            and near.point is self.point
            and near.table.drop.min() > 2 * near.table.gain.max()
        )

    def snapshot(self) -> dict[str, Any]:
        """Return the state between two sizes as JSON values."""
        point, near = self.point, self._near
        pool = list(near.pool) if near is not None and near.point is point else []
        return {
            "point": [point.support, point.coef.tolist(), point.loss, point.solved],
            "pool": pool,
            "progress": vars(self.progress),
        }

    def restore(self, objective: Objective, snapshot: dict[str, Any]) -> None:
        support, coef, loss, solved = snapshot["point"]
        self.point = Point(tuple(support), np.reshape(coef, (-1, self.point.coef.shape[1])), loss, solved)
        self._near = Neighbourhood(objective, self.point, snapshot["pool"]) if snapshot["pool"] else None
        self._run.update(support=list(support), progress=snapshot["progress"])

    def _step(self, objective: Objective) -> float:  # type: ignore[override]
        progress, quota = self.progress, Quota(0, self._units, self.param_groups[0]["sparsity"])
        search = Search(objective, [quota], self._settings, progress, self.tolerance, self._near)
        move = search.iterate(self.point)
        self.point, self._near = move.point, search.near
        self._record(objective, move, progress)
        return self.point.loss
