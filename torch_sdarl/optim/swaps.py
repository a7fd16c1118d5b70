"""What a quadratic model predicts for adding, dropping and swapping units."""

import numpy as np

from ..numerics import Array, add_to_diagonal
from ..objectives.base import Expansion
from ..objectives.layout import Blocks
from .linalg import inverse, times

# An outsider with less than this share of its curvature outside the support's span adds nothing.
COLLINEAR = 1e-9


def top(scores: Array, count: int) -> Array:
    """Return the positions of the highest scores, highest first and NaN last.

    float32 hides the rounding that tells equal columns apart, so their ties break by index.
    """
    mantissa, exponent = np.frexp(scores)
    return np.argsort(-np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent), kind="stable")[
        :count
    ]


def energy(coef: Array, covariance: Array) -> Array:
    """Return the rise in loss when blocks ``coef`` are forced to zero and the other coefficients adapt."""
    return 0.5 * (coef * times(inverse(covariance), coef)).sum((-2, -1))


class SwapTable:
    """Every single move between the support and a pool, with the other coefficients refitted.

    Attributes
    ----------
    gain : (pool,)
        The fall in loss from adding a unit.
    drop : (support,)
        The rise from dropping one.
    slack : float
        The fall still to be had on the support itself, which was solved only roughly.
    """

    def __init__(self, model: Expansion, coef: Array, inside: Blocks, outside: Blocks) -> None:
        self.inside = inside
        self.covariance = inverse(model.inner)
        projection = times(self.covariance, model.cross)
        gradient = outside.split(
            model.gradient[inside.rows :] - times(projection.T, model.gradient[: inside.rows])
        )
        # Each outsider's regression on the support: (support rows, pool, width).
        self._regression = outside.split(projection, 1)
        left = model.own - np.einsum("rja,rjb->jab", outside.split(model.cross, 1), self._regression)
        self._spare = inverse(add_to_diagonal(left, COLLINEAR * model.own.diagonal(0, 1, 2)))
        self._step = -times(self._spare, gradient)
        self.coef = coef
        self._coef, self._variance = inside.split(coef), inside.diagonal(self.covariance)
        self.gain = np.fmax(-0.5 * (gradient * self._step).sum((1, 2)), 0)
        own_gradient = model.gradient[: inside.rows]
        self.slack = 0.5 * float((own_gradient * times(self.covariance, own_gradient)).sum())
        self.drop = energy(self._coef, self._variance)

    def cost(self) -> Array:
        """Return (support, pool), the rise from dropping a member once the outsider is in.

        Swapping the two changes the loss by this, less the outsider's gain.
        """
        link = self.inside.split(self._regression).swapaxes(1, 2)
        variance = self._variance[:, None] + times(times(link, self._spare), link.swapaxes(2, 3))
        return energy(self._coef[:, None] - times(link, self._step), variance)

    def dropping(self) -> Array:
        """Return the change of the coefficients, (support, rows, outputs), that drops each unit."""
        columns = self.inside.split(self.covariance, 1).swapaxes(0, 1)
        return -times(columns, times(inverse(self._variance), self._coef))

    def adding(self, chosen: Array, blocks: Blocks) -> Array:
        """Return the change (chosen, rows, outputs) that adds each unit; ``blocks`` lays out the chosen."""
        step = self._step[chosen]
        old = -times(self._regression[:, chosen].swapaxes(0, 1), step)
        new = blocks.spread(np.eye(blocks.count, dtype=bool))[:, :, None] * blocks.join(
            step[:, : blocks.width]
        )
        return np.concatenate([old, new], 1)


def masked(hessian: Array, rows: Array) -> Array:
    """Return a Hessian for each mask in ``rows`` (masks, rows), with the identity on the rows left out."""
    return add_to_diagonal(hessian * (rows[:, :, None] & rows[:, None, :]), ~rows)
