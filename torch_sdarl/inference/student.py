"""Student's t distribution, which neither torch nor numpy can integrate."""

import numpy as np

from ..numerics import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)
_SINES = np.sin((_NODES + 1) * np.pi / 4) ** 2


def tails(t: Array, freedom: Array) -> Array:
    """Return P(|T| > |t|) by Craig's integral, which is smooth and keeps its digits far out."""
    ratios = (t * t / freedom)[:, None] / _SINES
    integrand = np.exp(-freedom[:, None] / 2 * np.log1p(ratios))
    return np.minimum(integrand @ _WEIGHTS / 2, 1)


def critical(level: float, freedom: Array) -> Array:
    """Return the t for which P(|T| < t) is ``level``, by bisection of its logarithm."""
    place = np.zeros_like(freedom)
    stride = 32.0
    while stride > 1e-11:
        place += np.where(tails(np.exp(place), freedom) > 1 - level, stride, -stride)
        stride /= 2
    return np.exp(place)
