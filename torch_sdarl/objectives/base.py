"""What the optimizer asks of a problem.

Whatever has the size of a support (coefficients, gradients, Hessians) is a float64 array on the host, so the
optimizer's decisions never wait for a device. Whatever has the size of the data stays on the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import Array
from .layout import Layout


@dataclass(frozen=True, eq=False)
class Dual:
    """The negative gradient (the paper's d).

    ``values`` is (coordinates, outputs). ``norms`` has an entry a unit, negative for those that cannot
    be chosen. ``precision`` is the dtype that they were computed in. ``rankings`` caches the largest.
    """

    values: Tensor
    norms: Tensor
    precision: torch.dtype
    rankings: dict[tuple[int, int], list[int]] = field(default_factory=dict)


@dataclass(eq=False)
class Point:
    """Coefficients (the paper's beta) on a support of sorted units, and the objective there.

    ``solved`` says that they minimise the restricted problem. ``dual`` is kept once it is known.
    """

    support: tuple[int, ...]
    coef: Array
    loss: float
    solved: bool = True
    dual: Dual | None = None


class Expansion(NamedTuple):
    """A quadratic model around a point, over its support and a pool of other units.

    All outputs share the curvature. It lacks the terms between different units of the pool.
    """

    gradient: Array  # (support rows + pool rows, outputs)
    inner: Array  # (support rows, support rows)
    cross: Array  # (support rows, pool rows)
    own: Array  # (pool units, width, width)


class Restricted(ABC):
    """The objective as a function of the coefficients (rows, outputs) on a few units.

    Attributes
    ----------
    batch : int
        How many points are worth evaluating together when the first may be enough.
    """

    batch = 1

    @abstractmethod
    def values(self, coefs: Array) -> Array:
        """Return the objective at each of (points, rows, outputs); infinity in place of NaN."""

    @abstractmethod
    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        """Return the objective and its gradient."""

    @abstractmethod
    def hessian(self, coef: Array, shared: bool = False) -> Array | None:
        """Return the Hessian or a stand-in for it, or None if that costs too much.

        It is over the flattened coefficients, or (rows, rows) for all outputs alike. ``shared`` insists
        on the latter, at any cost.
        """

    def true_hessian(self, coef: Array) -> Array | None:
        """Return the Hessian with more care, where :meth:`hessian` makes do with a stand-in."""
        return self.hessian(coef)

    def select(self, rows: Array, valid: Array) -> "Restricted | None":
        """Return a batch of problems on subsets (problems, rows) of the rows, or None if that saves nothing.

        The methods of a batch take and return one more leading dimension. Rows not ``valid`` are padding.
        """
        return None


class Objective(ABC):
    """A smooth function of sparse coefficients.

    Attributes
    ----------
    layout : Layout
    quadratic : bool
        The Hessian is constant, so a Newton step solves a restricted problem.
    eps : float
        The relative rounding error of a value.
    exact_hessian : bool
        Hessians are accurate to rounding, not taken from differences.
    negligible : float
        A value this close to zero cannot usefully be lowered.
    breadth : int
        How many outside units an exchange can afford to look at.
    """

    layout: Layout
    quadratic = False
    eps: float
    exact_hessian: bool
    negligible: float
    breadth: int

    @abstractmethod
    def dual(self, point: Point) -> Dual:
        """Return the dual variable, at the cost of one pass over the data."""

    @abstractmethod
    def restrict(self, units: Sequence[int]) -> Restricted:
        """Return the problem on ``units``, in their order, and the free coefficients."""

    @abstractmethod
    def curvature(self, point: Point, units: Sequence[int]) -> float:
        """Return the typical second derivative along a coordinate of ``units``."""

    @abstractmethod
    def expand(self, point: Point, pool: Sequence[int]) -> Expansion:
        """Return the quadratic model for exchanging units with ``pool``."""

    def lanes(self, rows: int) -> int:
        """Return how many restricted problems of this many rows may be held at once."""
        return 64

    def features(self, units: Sequence[int]) -> list[int]:
        """Return a support as the user numbers it, sorted."""
        return list(units)
