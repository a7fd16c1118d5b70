"""The perspective relaxation of a quadratic model, on the host.

A unit may be in the support by a share z from 0 to 1, and then pays the ridge over z. The shares add up to
at most the size. Any shares lead to a valid bound, so these need only be good.
"""

import numpy as np

from ..numerics import Array, add_to_diagonal
from ..objectives.layout import Blocks
from ..optim.linalg import by_hessian, from_hessian, inverse, times

# The most steps of ADMM, the change of the shares that ends it, and its over-relaxation.
STEPS = 200
SETTLED = 1e-2
OVER_RELAXATION = 1.6


def _shares(sizes: Array, room: int, slack: float) -> Array:
    """Return ``clip(a * sizes - slack, 0, 1)`` for the ``a`` at which they add up to ``room``."""
    alive = sizes > 1e-9 * sizes.max(initial=0)
    if len(live := sizes[alive]) <= room:
        return alive.astype(float)
    knots = np.concatenate([slack / live, (1 + slack) / live])
    order = knots.argsort()
    knots = knots[order]
    slopes = np.concatenate([live, -live])[order].cumsum()
    totals = (slopes[:-1] * np.diff(knots)).cumsum()
    scale = np.interp(room, np.append(0, totals), knots)
    return (scale * sizes - slack).clip(0, 1)


def best_shares(
    hessian: Array,
    gradient: Array,
    coef: Array,
    blocks: Blocks,
    held: Array,
    free: Array,
    room: int,
    ridge: float,
    cone: Array | None,
) -> Array:
    """Return each unit's share, for the model of a loss around ``coef``.

    Units are ``held`` in, or ``free`` to share ``room``, or else out. ``cone`` (2, rows, 1) limits the signs.
    """
    # ADMM converges best with a stiffness between the loss's curvature and the ridge.
    curvature = float(np.median(hessian.diagonal(0, 1, 2)))
    stiffness = ridge**0.5 * max(ridge, curvature) ** 0.5
    solver = inverse(add_to_diagonal(hessian.copy(), stiffness))
    slack = ridge / stiffness
    shares = held.astype(float)
    kept = coef
    debt = -gradient / stiffness
    factor = np.ones((len(coef), 1))
    widths = np.array(blocks.widths)
    for step in range(STEPS):
        pull = by_hessian(stiffness * (kept - debt - coef) - gradient, solver)
        lowest = coef + from_hessian(times(solver, pull), coef)
        wanted = OVER_RELAXATION * lowest + (1 - OVER_RELAXATION) * kept + debt
        allowed = wanted if cone is None else wanted.clip(*cone)
        squares = np.square(blocks.split(allowed)).sum((1, 2))
        sizes = np.sqrt(squares[free])
        before = shares[free]
        shares[free] = _shares(sizes, room, slack)
        factor[blocks.free :, 0] = (shares / (shares + slack)).repeat(widths)
        kept = allowed * factor
        debt = wanted - kept
        change = np.abs(shares[free] - before).max()
        if step > 1 and change < SETTLED * min(slack, 1):
            break
    return shares
