"""What the optimizer reports."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from torch import Tensor

from ..numerics import index


class StopReason(StrEnum):
    """Why a search stopped. Each member is a string, and ``advice`` suggests the remedy."""

    CONVERGED = "converged"
    CYCLE = "cycle"
    MAX_ITER = "max_iter"
    UNSOLVED = "unsolved"
    UNREPEATABLE = "unrepeatable"

    @property
    def advice(self) -> str:
        """A sentence on what happened and what to do."""
        return {
            "converged": "the support stopped changing",
            "cycle": "the fixed step led back to an earlier support; use line_search=True or a smaller "
            "initial_step",
            "max_iter": "the support was still changing at the iteration limit; raise max_iter",
            "unsolved": "the problem on the support was not solved; check that the loss is smooth and has "
            "a minimum, or set l2 above zero",
            "unrepeatable": "the closure does not repeat: it gave different results for the same "
            "parameters, so the support cannot be trusted. Use all rows in every call, not minibatches, and "
            "switch dropout off with model.eval(). If you changed the closure on purpose, call reset() first",
        }[self.value]


@dataclass(frozen=True, eq=False)
class Iteration:
    """One move of the search.

    Attributes
    ----------
    loss : float
        The objective after the move, with any ridge term then in force.
    step_size : float
        The step that detected this support (the paper's tau). A move that is not ``searched`` repeats the
        last one.
    support, entered, left : Tensor
        Sorted int64 columns, on the CPU: all those in use after the move, and those it added and removed.
    move : str
        ``"start"`` (the paper's Step 0), ``"search"`` (Steps 2, 3 and 1, whether or not the support
        changed), ``"grow"``, ``"exchange"``, ``"restart"`` (another start did better) or ``"refit"`` (the
        last solve, without the search's ridge).
    backtracks : int
        How often the line search shrank the step.
    searched : bool
        The move came from thresholding at ``step_size``, and not from a model or a refit. Records of
        format version 1 that lack this say True.
    """

    loss: float
    step_size: float
    support: Tensor
    entered: Tensor
    left: Tensor
    move: str
    backtracks: int = 0
    searched: bool = True

    @classmethod
    def between(
        cls,
        before: list[int],
        after: list[int],
        loss: float,
        step_size: float,
        *rest: Any,
    ) -> "Iteration":
        """Return the record of a move from one sorted support to another; ``rest`` starts with ``move``."""
        support = index(after)
        entered = index(sorted(set(after).difference(before)))
        left = index(sorted(set(before).difference(after)))
        return cls(loss, step_size, support, entered, left, *rest)
