"""Bounds on the coefficients: holding some at theirs, and the minima of a quadratic model within them."""

import numpy as np

from ..numerics import Array
from ..objectives.base import Restricted
from .linalg import newton_step

# A model's minimum is sought with this many guesses at which bounds hold.
GUESSES = 8


def pinned(coef: Array, gradient: Array, limits: Array) -> Array:
    """Return a mask of the coefficients that are at a bound, and that the gradient does not draw from it."""
    return ((coef <= limits[0]) & (gradient >= 0)) | ((coef >= limits[1]) & (gradient <= 0))


def decoupled(hessian: Array, held: Array) -> Array:
    """Return a Hessian (..., 1, rows, rows) in which the rows ``held`` (..., rows, 1) affect no others."""
    linked = ~held & ~held.swapaxes(-1, -2) | np.eye(held.shape[-2], dtype=bool)
    return hessian * linked[..., None, :, :]


class Holding(Restricted):
    """A problem with one output, as seen by a solver that may not move the coefficients ``held``."""

    def __init__(self, problem: Restricted, held: Array) -> None:
        self.problem, self.held, self.batch = problem, held, problem.batch

    def values(self, coefs: Array) -> Array:
        return self.problem.values(coefs)

    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        value, gradient = self.problem.evaluate(coef)
        return value, np.where(self.held, 0, gradient)

    def hessian(self, coef: Array) -> Array | None:
        return None if (whole := self.problem.hessian(coef)) is None else decoupled(whole, self.held)

    def true_hessian(self, coef: Array) -> Array | None:
        return None if (whole := self.problem.true_hessian(coef)) is None else decoupled(whole, self.held)


def minima(hessian: Array, at_zero: Array, limits: Array, coef: Array) -> tuple[Array, Array]:
    """Minimise a batch of quadratics within ``limits`` from ``coef``; return the points and values.

    ``hessian`` is (problems, 1, rows, rows). The gradient ``at_zero``, and each bound, is (problems, rows,
    1).
    """
    best, lowest = coef.copy(), np.full(len(coef), np.inf)
    gradient, held = at_zero + hessian[:, 0] @ coef, limits[0] == limits[1]
    for _ in range(GUESSES):
        target = coef + newton_step(decoupled(hessian, held), np.where(held, 0, gradient))
        coef = target.clip(*limits)
        gradient = at_zero + hessian[:, 0] @ coef
        values = (coef * (gradient + at_zero)).sum((1, 2)) / 2
        best[values < lowest], lowest = coef[values < lowest], np.fmin(values, lowest)
        before, held = held, (coef != target) | pinned(coef, gradient, limits)
        if (held == before).all():
            break
    return best, lowest
