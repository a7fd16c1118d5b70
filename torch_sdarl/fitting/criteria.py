"""Information criteria, and the choice of a size from scores."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

# A residual sum of squares below this share of the null model's is rounding: such fits are equally good.
PERFECT = 1e-13


@dataclass(frozen=True)
class Information:
    """A criterion for ``n`` rows and ``p`` features or groups to choose from.

    Where the noise level is unknown, ``null_loss`` is given and the fit enters by its logarithm, once for
    each of the ``outputs``.
    """

    criterion: str
    n: float
    p: int
    outputs: int
    null_loss: float | None

    def score(self, loss: float, size: int, coefficients: int, criterion: str | None = None) -> float:
        """Score a fit of ``size`` features or groups with ``coefficients`` free values among them."""
        n, log_p = self.n, math.log(max(self.p, 2))
        if self.null_loss is None:
            misfit = 2 * loss
        else:
            misfit = self.outputs * math.log(2 * max(loss, PERFECT * self.null_loss, 1e-300) / self.outputs)
        penalty = {
            "aic": 2 * coefficients,
            "bic": coefficients * math.log(max(n, 2)),
            "ebic": coefficients * math.log(max(n, 2)) + 2 * size * log_p,
            "hbic": coefficients * math.log(math.log(max(n, 3))) * log_p,
            # About what the luckiest of p columns of pure noise gains.
            "noise": coefficients + 2 * size * log_p,
        }[criterion or self.criterion]
        return misfit + penalty / n


def choose(scores: Mapping[int, float], errors: Mapping[int, float] | None = None) -> int:
    """Return the smallest size with the lowest score, or within one of its standard ``errors`` of it."""
    best = min(scores, key=scores.__getitem__)
    if errors is None:
        return best
    return min(size for size, score in scores.items() if score <= scores[best] + errors[best])


def has_turned(scores: Mapping[int, float], against_noise: Mapping[int, float]) -> bool:
    """Return whether the path is ten sizes, and half as far again, past its best, and now fits only noise.

    The last matters where many features share the signal: each of the first gains less than a criterion
    charges, although all of them together gain far more.
    """
    best = choose(scores)
    beyond = [size for size in scores if size > best]
    if len(beyond) < 10 or beyond[-1] < 1.5 * best:
        return False
    return against_noise[beyond[-1]] >= against_noise[beyond[-10]]
