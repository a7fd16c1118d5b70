"""What the optimizer asks of a problem.

Whatever has the size of a support (coefficients, gradients, Hessians) is float64 and on the CPU, so the
optimizer's decisions never wait for a device. Whatever has the size of the data stays on the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .layout import Layout


@dataclass(frozen=True, eq=False)
class Dual:
    """The negative gradient (the paper's d).

    ``values`` is (coordinates, outputs). ``norms`` has an entry a unit, negative for those that cannot
    be chosen. ``precision`` is the dtype that they were computed in.
    """

    values: Tensor
    norms: Tensor
    precision: torch.dtype


@dataclass(eq=False)
class Point:
    """Coefficients (the paper's beta) on a support of sorted units, and the objective there.

    ``solved`` says that they minimise the restricted problem. ``dual`` is kept once it is known.
    """

    support: tuple[int, ...]
    coef: Tensor
    loss: float
    solved: bool = True
    dual: Dual | None = None


class Expansion(NamedTuple):
    """A quadratic model around a point, over its support and a pool of other units.

    All outputs share the curvature. It lacks the terms between different units of the pool.
    """

    gradient: Tensor  # (support rows + pool rows, outputs)
    inner: Tensor  # (support rows, support rows)
    cross: Tensor  # (support rows, pool rows)
    own: Tensor  # (pool units, width, width)


class Restricted(ABC):
    """The objective as a function of the coefficients (rows, outputs) on a few units.

    Attributes
    ----------
    quadratic : bool
        One Newton step solves it.
    batch : int
        How many points are worth evaluating together when the first may be enough.
    """

    quadratic = False
    batch = 1

    @abstractmethod
    def values(self, coefs: Tensor) -> Tensor:
        """Return the objective at each of (points, rows, outputs)."""

    @abstractmethod
    def evaluate(self, coef: Tensor) -> tuple[Tensor, Tensor]:
        """Return the objective and its gradient."""

    @abstractmethod
    def hessian(self, coef: Tensor, shared: bool = False) -> Tensor | None:
        """Return the Hessian, or None if it costs too much.

        It is over the flattened coefficients, or (rows, rows) for all outputs alike. ``shared`` insists
        on the latter, at any cost.
        """

    def select(self, rows: Tensor, valid: Tensor) -> "Restricted | None":
        """Return a batch of problems on subsets (problems, rows) of the rows, or None if that saves nothing.

        The methods of a batch take and return one more leading dimension. Rows not ``valid`` are padding.
        """
        return None


class Objective(ABC):
    """A smooth function of sparse coefficients.

    Attributes
    ----------
    layout : Layout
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

    def features(self, units: Sequence[int]) -> list[int]:
        """Return a support as the user numbers it, sorted."""
        return list(units)
