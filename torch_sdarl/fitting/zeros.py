"""What exact zeros among positive amounts do to a criterion that reads the noise level off the loss.

A zero adds little to the deviance. Among many of them the mean deviance is far below the true dispersion, and
a column of noise would seem to gain several times as much as it does.
"""

import numpy as np
from torch import Tensor

from ..objectives.response import Response


def positive_share(response: Response) -> float:
    """Return the share of the weight on rows that can tell the noise level: all but the exact zeros."""
    if not response.loss.exact_zeros:
        return 1.0
    positive = (response.y > 0).double()
    weighted = positive if response.weight is None else positive * response.weight
    (share,) = response.means(weighted.sum())
    return float(share)


def deviance_share(response: Response, linear: Tensor) -> float:
    """Return the mean deviance at ``linear`` over Pearson's estimate of the dispersion, but at most one.

    Features that are still missing inflate Pearson's estimate without bound. So the share is at least that of
    the positive rows, which is its value under the saddlepoint approximation of the likelihood.
    """
    total, slope = response.total_and_slope(linear)
    squares = slope.square() if response.weight is None else slope.square() / response.weight
    loss, scatter, curvature = response.means(total, squares.sum(), response.curvature(linear).sum())
    if not scatter > 0:
        return 1.0
    share = 2 * loss * (curvature / scatter)
    return float(np.clip(share, positive_share(response), 1))
