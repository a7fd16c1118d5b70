"""What the search asks of a problem.

Coefficients, gradients and Hessians are float64 arrays on the host, so that no decision waits for a device.
Whatever has a value for each row stays on the device. Stacked arrays have the problems first.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ..batching import Job
from ..numerics import Array
from .layout import Layout


class Dual(NamedTuple):
    """The negative gradient of the loss without its ridge (the paper's d).

    Attributes
    ----------
    values : (coordinates, outputs)
    norms : (units,)
        Each unit's length of ``values``, as far as its bounds allow; negative if it cannot be chosen.
    precision : torch.dtype
        What the values were computed in.
    intercept : (outputs,)
    curvature : (outputs or 1, n) or None
        Each row's part in the second derivative of the mean loss, as quadratic models take it.
    mean_curvature : float
        The second derivative along a standardised column that is unrelated to the predictor.
    """

    values: Array
    norms: Array
    precision: torch.dtype
    intercept: Any = None
    curvature: Any = None
    mean_curvature: float = 0.0


@dataclass(eq=False)
class Point:
    """Coefficients (the paper's beta) on a support of sorted units, and the objective there.

    ``solved`` says that they minimise the restricted problem. What takes a pass over the data is kept once
    it is known: the dual variable, and the ``promise`` of each coordinate that the pool is ranked by.
    """

    support: tuple[int, ...]
    coef: Array
    loss: float
    solved: bool = True
    known_dual: Dual | None = None
    promise: Any = None

    @property
    def dual(self) -> Dual:
        assert self.known_dual is not None, "the dual variable was not asked for"
        return self.known_dual


class QuadraticModel(NamedTuple):
    """The expansions around several points, each over its support and then a pool of other units.

    Outputs do not interact in it. ``noise`` bounds the relative error of its curvature.
    """

    gradient: Array  # (problems, rows, outputs)
    hessian: Array  # (problems, outputs, rows, rows), or (problems, 1, rows, rows) if they all share one
    noise: float


class Restricted(ABC):
    """Several objectives, each as a function of its coefficients (rows, outputs) on a few units."""

    @abstractmethod
    def values(self, coefs: Array) -> Array:
        """Return the objectives at (problems, points, rows, outputs); infinity in place of NaN."""

    @abstractmethod
    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        """Return the objectives and their gradients at (problems, rows, outputs)."""

    @abstractmethod
    def hessian(self, coef: Array) -> Array | None:
        """Return the Hessians or stand-ins for them, or None if that costs too much.

        Each is a stack of square blocks: one over the flattened coefficients, or as in a quadratic model.
        """

    def true_hessian(self, coef: Array) -> Array | None:
        """Return the Hessians with more care, where :meth:`hessian` makes do with a stand-in."""
        return self.hessian(coef)

    def take(self, problems: Array) -> "Restricted":
        """Return the batch of the problems at these positions."""
        raise NotImplementedError("this objective is never part of a larger batch")


class Objective(ABC):
    """A function of sparse coefficients.

    Attributes
    ----------
    layout : Layout
    kind : hashable or None
        Objectives of one kind can form a batch. One without a kind is always alone.
    quadratic : bool
        The Hessian is constant, so a Newton step solves a restricted problem.
    smooth : bool
        It is known to have no kinks.
    eps, hessian_noise : float
        The relative rounding errors of a value and of a restricted problem's Hessian.
    negligible : float
        A value this close to zero cannot usefully be lowered.
    points_at_once : int
        How many points are worth evaluating together when the first may be enough.
    """

    layout: Layout
    kind: Hashable | None = None
    quadratic = False
    smooth = False
    eps: float
    hessian_noise: float
    negligible: float
    points_at_once = 1

    @classmethod
    @abstractmethod
    def restrict_all(
        cls,
        objectives: Sequence[Any],
        units: Sequence[Sequence[int]],
    ) -> Restricted:
        """Return each objective on its free coefficients and its ``units``, in their order."""

    @classmethod
    @abstractmethod
    def expand_all(
        cls,
        objectives: Sequence[Any],
        points: Sequence[Point],
        pools: Sequence[Sequence[int]],
    ) -> QuadraticModel:
        """Return each objective's model around its point, for exchanging units with its pool."""

    def differentiate(self, point: Point) -> Job[None]:
        """Give the point its dual variable, unless it has it."""
        yield from ()

    @abstractmethod
    def curvature(self, point: Point, units: Sequence[int]) -> float:
        """Return the typical second derivative along a coordinate of ``units``."""

    def load(self, rows: int) -> float:
        """Return the share of a batch's memory that this many columns take."""
        return 1.0

    def limits(self, units: Sequence[int]) -> Array | None:
        """Return any lower and upper bounds of restricted coefficients, (2, rows, 1)."""
        return None

    def clipped(self, units: Sequence[int], coefs: Array) -> Array:
        limits = self.limits(units)
        return coefs if limits is None else coefs.clip(*limits)

    def allowed(self, dual: Array) -> Array:
        """Return the part of a ``dual`` (coordinates, outputs) that bounds let outsiders follow."""
        return dual

    def nat(self, loss: float) -> float:
        """Return the fall from ``loss`` that raises the log-likelihood by one, or zero if that is unknown."""
        return 0.0

    def centred(self, coef: Array) -> Array:
        """Return ``coef`` (..., rows, outputs) without any part that the loss cannot see."""
        return coef

    def split(self, point: Point) -> list[tuple["Objective", Point]]:
        """Return, for each support that the point has, the problem in which all others stand still."""
        return [(self, point)]

    def join(
        self, supports: Sequence[tuple[int, ...]], coefs: Sequence[Array]
    ) -> tuple[tuple[int, ...], Array]:
        """Undo :meth:`split`, for supports and coefficients (..., rows, outputs)."""
        return supports[0], coefs[0]

    def features(self, units: Sequence[int]) -> list[int]:
        """Return a support as the user numbers it, sorted."""
        return list(units)


def open_directions(limits: Array) -> Array:
    """Return the least and the greatest slope that a coefficient at zero can follow within ``limits``."""
    directions = limits.copy()
    directions[limits < 0] = -np.inf
    directions[limits > 0] = np.inf
    return directions


def limits_of(objectives: Sequence[Objective], units: Sequence[Sequence[int]]) -> Array | None:
    """Return the bounds of a batch, (2, problems, rows, 1), or None if it has none."""
    problems = zip(objectives, units, strict=True)
    limits = [objective.limits(own) for objective, own in problems]
    return None if limits[0] is None else np.stack(limits, axis=1)  # type: ignore[arg-type]
