"""The optimizer attached to an objective that needs no closure, as ``fit`` drives it."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch

from ..numerics import HOST
from ..objectives.base import Objective, Point
from .detect import Quota
from .exchange import Neighbourhood
from .records import StopReason
from .refine import Trail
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
        self.point, self.tolerance = point, tolerance
        self.progress, self.trail = Progress(), Trail()
        self._quota, self._settings = Quota(0, units, len(point.support)), settings

    @property
    def stop_reason(self) -> StopReason | None:
        return StopReason(self.progress.stop_reason) if self.progress.stop_reason else None

    @property
    def needs_dual(self) -> bool:
        """Whether the next step makes a pass over the data, unless ``point.dual`` is supplied first."""
        lacking = self._quota.size - len(self.point.support)
        return self.point.dual is None and not (
            self._settings.refine and self.trail.can_coast(self.point, lacking)
        )

    def aim(self, size: int, **settings: Any) -> None:
        """Go on from the current point towards ``size`` units, this once with other settings if given."""
        self._quota, self._settings = self._quota._replace(size=size), Settings(**{**self._usual, **settings})
        self.progress = Progress(step_size=self.progress.step_size)

    def adopt(self, objective: Objective, rival: "AttachedSDARL") -> None:
        """Take over where another start ended, and report that as one move."""
        self.progress, self.trail = rival.progress, rival.trail
        self._take(objective, Move(rival.point, "restart"))

    def report(self, objective: Objective, move: Move) -> None:
        """Tell the hooks of a move from the current point."""
        if self._hooks:
            supports = (objective.features(point.support) for point in (self.point, move.point))
            self._announce(*supports, move.point.loss, self.progress.step_size, move.kind, move.backtracks)

    def is_clear(self) -> bool:
        """Return whether the weakest member was last seen to be worth far more than the best outsider."""
        near = self.trail.near
        return (
            near is not None
            and near.point is self.point
            and near.table.drop.min() > 2 * near.table.gain.max()
        )

    def snapshot(self) -> dict[str, Any]:
        """Return the state between two sizes as JSON values."""
        point, near = self.point, self.trail.near
        return {
            "point": [point.support, point.coef.tolist(), point.loss, point.solved],
            "has_dual": point.dual is not None,
            "pool": list(near.pool) if near is not None and near.point is point else [],
            "progress": vars(self.progress),
            "trail": self.trail.plain(),
        }

    def restore(self, objective: Objective, snapshot: dict[str, Any]) -> None:
        support, coef, loss, solved = snapshot["point"]
        point = self.point = Point(
            tuple(support), np.reshape(coef, (-1, self.point.coef.shape[1])), loss, solved
        )
        point.dual = objective.dual(point) if snapshot["has_dual"] else None
        near = Neighbourhood(objective, point, snapshot["pool"]) if snapshot["pool"] else None
        self.progress, self.trail = Progress(**snapshot["progress"]), Trail(**snapshot["trail"], near=near)

    def step(self, closure: Any = None) -> Any:
        """Do one iteration on the objective that is passed as ``closure``."""
        return super().step(closure)

    def _take(self, objective: Objective, move: Move) -> None:
        self.report(objective, move)
        self.point = move.point

    def _step(self, objective: Objective) -> float:  # type: ignore[override]
        search = Search(objective, [self._quota], self._settings, self.progress, self.trail, self.tolerance)
        self._take(objective, search.iterate(self.point))
        return self.point.loss
