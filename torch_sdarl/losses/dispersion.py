"""The negative binomial likelihood as a function of its dispersion, and the best dispersion for a predictor.

With r = 1 / dispersion, a row's loss is half its deviance plus a normaliser that depends on y and r alone.
Both are written so that they keep their digits as r or y grows without bound. All is in float64.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ..design import Ranks
from ..numerics import Array, to_device, to_host

# The formulas take this for zero. They then equal Poisson's to the last digit.
TINY = 1e-40
# A dispersion that adds less than this share to the largest count's variance is zero.
NEGLIGIBLE = 1e-7
# The search is in the dispersion's logarithm. Longer steps could leap over the maximum.
LONGEST_STEP = 3.0
HIGHEST = 60.0
STEPS = 60
# One more step follows, after which the error is far smaller.
TOLERANCE = 1e-7
# From here on, Stirling's series are exact in float64.
LARGE = 30.0
# The means at which the dispersion is sought stay in range.
FARTHEST = 300.0


def half_deviance(eta: Tensor, y: Tensor, dispersion: Tensor) -> Tensor:
    """Return y log(y / mean) - (y + r) log((y + r) / (mean + r)) for each row."""
    y = y.clamp(min=1e-200)
    ratio = eta - y.log()
    near = ratio.abs() < 1

    # The mean is near y, and the terms of the plain formula would cancel.
    small = ratio.masked_fill(~near, 0)
    odds = dispersion * y
    of_count = (torch.expm1(-small) / (1 + odds)).log1p()
    of_shape = (torch.expm1(small) * odds / (1 + odds)).log1p()
    if_near = y * of_count + of_shape / dispersion

    # Elsewhere it is a logistic loss, with y successes and r failures, which cannot overflow.
    logit = eta + dispersion.log()
    best_logit = odds.log()
    of_count = _softplus(-logit) - _softplus(-best_logit)
    of_shape = _softplus(logit) - _softplus(best_logit)
    if_far = y * of_count + of_shape / dispersion
    return torch.where(near, if_near, if_far)


def second_derivative(eta: Tensor, y: Tensor, dispersion: Tensor) -> Tensor:
    """Return that of :func:`half_deviance` in ``eta``."""
    logit = eta + dispersion.log()
    return (y + 1 / dispersion) * logit.sigmoid() * torch.sigmoid(-logit)


def normaliser(y: Tensor, dispersion: Tensor) -> Tensor:
    """Return the log-likelihood of y at a mean of y under Poisson's law, less that under this one."""
    shape = 1 / dispersion
    return torch.log1p(dispersion * y) / 2 + (_stirling_error(shape) - _stirling_error(shape + y))


def _softplus(x: Tensor) -> Tensor:
    return softplus(x, threshold=40)


def _stirling_error(x: Tensor) -> Tensor:
    """Return what Stirling's formula lacks of lgamma(x)."""
    square = x**-2
    tail = 1 / 1260 - square / 1680
    series = (1 / 12 - square * (1 / 360 - square * tail)) / x
    stirling = (x - 0.5) * x.log() - x + math.log(2 * math.pi) / 2
    return torch.where(x < LARGE, x.lgamma() - stirling, series)


def _log_less_digamma(x: Tensor) -> Tensor:
    square = x**-2
    tail = 1 / 120 - square / 252
    series = 0.5 / x + square * (1 / 12 - square * tail)
    return torch.where(x < LARGE, x.log() - x.digamma(), series)


class Counts:
    """This process's rows of a response, whose dispersion is estimated from those of all ``ranks``."""

    def __init__(self, y: Tensor, weight: Tensor | None, ranks: Ranks) -> None:
        self.y = y
        self.weight = weight
        self.ranks = ranks
        self.counts = y.double()
        self.mass = torch.ones_like(self.counts) if weight is None else weight.double()

        # Counts repeat, so the costly functions are taken once for each value. The host adds up their weights
        # in the same order every time.
        counts, mass = to_host(self.counts, self.mass)
        values, owners = np.unique(counts, return_inverse=True)
        self.values = to_device(values, y.device)
        self.value_mass = to_device(np.bincount(owners, mass).astype(np.float64), y.device)
        self.largest = max(ranks.gather(float(values.max(initial=0))))

    def total(self, eta: Tensor, dispersion: Tensor) -> Tensor:
        """Return the summed loss (...) at ``eta`` (..., n) and a positive ``dispersion`` (..., 1)."""
        deviances = half_deviance(eta, self.counts, dispersion)
        normalisers = normaliser(self.values, dispersion)
        return deviances @ self.mass + normalisers @ self.value_mass

    @torch.no_grad()
    def best(self, eta: Tensor) -> Tensor:
        """Return the dispersion (..., 1) of greatest likelihood at ``eta`` (..., n), and at least ``TINY``.

        It is the root of :meth:`_imbalance`, by secant steps within a bracket. They start at one, since a
        single large count that is fitted well makes zero a local maximum, however the others scatter.
        """
        shape = (*eta.shape[:-1], 1)
        if not self.largest:
            return eta.new_full(shape, TINY)
        mean = eta.clamp(-FARTHEST, FARTHEST).exp()
        lowest = math.log(NEGLIGIBLE / max(self.largest, 1))
        low = np.full(shape, -np.inf)
        high = np.full(shape, np.inf)
        point = np.zeros(shape)
        slope = np.full(shape, -1.0)
        moving = np.ones(shape, bool)
        imbalance = self._imbalance(mean, point)
        for _ in range(STEPS):
            low = np.where(imbalance > 0, point, low)
            high = np.where(imbalance < 0, point, high)
            trial = _next_point(point, imbalance, slope, low, high).clip(lowest, HIGHEST)
            step = np.where(moving, trial - point, 0)
            point = np.where(moving, trial, point)
            moving &= np.abs(step) > TOLERANCE
            if not moving.any():
                break
            previous = imbalance
            imbalance = self._imbalance(mean, point)
            slope = (imbalance - previous) / np.where(moving, step, 1)
        dispersion = np.where(point > lowest, np.exp(point), TINY)
        return to_device(dispersion, eta.device)

    def _imbalance(self, mean: Tensor, log_dispersion: Array) -> Array:
        """Return the log of how fast the deviances fall with the dispersion, over how fast the rest rises.

        Unlike the difference of the two, this is nearly a line in the logarithm of the dispersion.
        """
        shape = to_device(np.exp(-log_dispersion), mean.device)
        ratio = (self.counts + shape) / (mean + shape)
        fall = (ratio - 1 - ratio.log()) @ self.mass
        gaps = _log_less_digamma(shape + pad(self.values, (1, 0)))
        rise = (gaps[..., :1] - gaps[..., 1:]) @ self.value_mass
        sums = to_host(*self.ranks.sum(fall, rise))
        # Either may round to zero, and a predictor of NaN has a loss of NaN at any dispersion.
        log_fall, log_rise = np.log(np.fmax(sums, 1e-300))
        return (log_fall - log_rise)[..., None]


def _next_point(point: Array, value: Array, slope: Array, low: Array, high: Array) -> Array:
    """Return the secant's root of a falling function, or the middle of its bracket if that lies outside."""
    # Where the function is flat or rises, its sign alone gives the direction.
    step = value / np.fmax(-slope, 1e-12)
    trial = point + step.clip(-LONGEST_STEP, LONGEST_STEP)
    inside = (low <= trial) & (trial <= high)
    middle = (np.fmax(low, point - LONGEST_STEP) + np.fmin(high, point + LONGEST_STEP)) / 2
    return np.where(inside, trial, middle)
