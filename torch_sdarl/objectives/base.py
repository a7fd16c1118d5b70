"""What the optimizer asks of a problem.

Whatever has the size of a support (coefficients, gradients, Hessians) is a float64 array on the host, so the
optimizer's decisions never wait for a device. Whatever has the size of the data stays on the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import Array
from .layout import Layout


class Dual(NamedTuple):
    """The negative gradient (the paper's d).

    ``values`` is (coordinates, outputs). ``norms`` has an entry a unit, negative for those that cannot be
    chosen. ``promise`` ranks the units by their gain, as well as is known. All were taken in ``precision``.
    """

    values: Tensor
    norms: Tensor
    promise: Tensor
    precision: torch.dtype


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
    """A quadratic model around a point, over its support and then a pool of other units.

    Outputs do not interact in it. ``noise`` bounds the relative error of its curvature.
    """

    gradient: Array  # (rows, outputs)
    hessian: Array  # (outputs, rows, rows), or (1, rows, rows) if they all share one
    noise: float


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
    def hessian(self, coef: Array) -> Array | None:
        """Return the Hessian or a stand-in for it, or None if that costs too much.

        It is a stack of square blocks: one over the flattened coefficients, or as in :class:`Expansion`.
        """

    def true_hessian(self, coef: Array) -> Array | None:
        """Return the Hessian with more care, where :meth:`hessian` makes do with a stand-in."""
        return self.hessian(coef)

    def select(self, rows: Array, valid: Array) -> "Restricted":
        """Return a batch of problems on subsets (problems, rows) of the rows.

        The methods of a batch take and return one more leading dimension. Rows not ``valid`` are padding.
        """
        raise NotImplementedError("only an objective with lanes takes batches")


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
    floor : float
        A gain counts as a share of the value, or of this if it is larger.
    breadth : int
        How many outside units an exchange can afford to look at.
    large : bool
        A pass over the data costs more than a move does.
    """

    layout: Layout
    quadratic = False
    large = False
    eps: float
    exact_hessian: bool
    negligible: float
    floor = 0.0
    breadth: int

    @abstractmethod
    def restrict(self, units: Sequence[int]) -> Restricted:
        """Return the problem on ``units``, in their order, and the free coefficients."""

    @abstractmethod
    def curvature(self, point: Point, units: Sequence[int]) -> float:
        """Return the typical second derivative along a coordinate of ``units``."""

    @abstractmethod
    def expand(self, point: Point, pool: Sequence[int]) -> Expansion:
        """Return the quadratic model for exchanging units with ``pool``."""

    def luck(self, loss: float) -> float:
        """Return what an exchange must gain on ``loss`` to count as more than chance."""
        return 0.0

    def limits(self, units: Sequence[int]) -> Array | None:
        """Return any lower and upper bounds of restricted coefficients, (2, rows, 1)."""
        return None

    def clipped(self, units: Sequence[int], coefs: Array) -> Array:
        return coefs if (limits := self.limits(units)) is None else coefs.clip(*limits)

    def centred(self, coef: Array) -> Array:
        """Return ``coef`` without any part that the loss cannot see."""
        return coef

    def lanes(self, rows: int) -> int:
        """Return how many restricted problems of this many rows may race at once; zero if none should."""
        return 0

    @property
    def misjudged(self) -> bool:
        """Whether gains are worth measuring, because a quadratic model errs on them by a wide margin."""
        return False

    def features(self, units: Sequence[int]) -> list[int]:
        """Return a support as the user numbers it, sorted."""
        return list(units)
