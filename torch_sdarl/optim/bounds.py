"""Bounds on the coefficients, (2, ..., rows, 1): holding some coefficients at theirs."""

import numpy as np

from ..numerics import Array


def pinned(coef: Array, gradient: Array, limits: Array) -> Array:
    """Return a mask of the coefficients that are at a bound, and that the gradient does not draw from it."""
    lower, upper = limits
    at_lower = (coef <= lower) & (gradient >= 0)
    at_upper = (coef >= upper) & (gradient <= 0)
    return at_lower | at_upper


def projected(coef: Array, gradient: Array, limits: Array | None) -> Array:
    """Return the gradient without the entries that a bound stops."""
    if limits is None:
        return gradient
    return np.where(pinned(coef, gradient, limits), 0, gradient)


def decoupled(hessian: Array, held: Array) -> Array:
    """Return a Hessian (..., 1, rows, rows) in which the rows ``held`` (..., rows, 1) affect no others."""
    both_free = ~held & ~held.swapaxes(-1, -2)
    linked = both_free | np.eye(held.shape[-2], dtype=bool)
    return hessian * linked[..., None, :, :]


def room(coef: Array, direction: Array, limits: Array) -> Array:
    """Return the step along each problem's ``direction`` that just passes the next bound, or infinity."""
    ahead = np.where(direction > 0, limits[1], limits[0])
    steps = (ahead - coef) / direction
    forward = np.where(steps > 0, steps, np.inf)
    # The margin keeps rounding from leaving a coefficient just short of its bound.
    return forward.min((1, 2)) * (1 + 1e-9)
