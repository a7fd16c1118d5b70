"""The perspective relaxation of a quadratic model, on the host.

A unit may be in the support by a share z from 0 to 1, and then pays the ridge over z. The shares add up to
at most the size. Any shares lead to a valid bound, so these need only be good.
"""

import numpy as np

from ..numerics import Array, add_to_diagonal
from ..objectives.layout import Blocks
from ..optim.linalg import by_hessian, from_hessian, inverse, times

# The most steps of ADMM, the change of the shares that ends it, and its over-relaxation.
STEPS, SETTLED, OVER = 200, 1e-2, 1.6


def _shares(sizes: Array, room: int, slack: float) -> Array:
    """Return ``clip(a * sizes - slack, 0, 1)`` for the ``a`` at which they add up to ``room``."""
    alive = sizes > 1e-9 * sizes.max(initial=0)
    if len(live := sizes[alive]) <= room:
        return alive.astype(float)
    knots = np.concatenate([slack / live, (1 + slack) / live])
    order = knots.argsort()
    knots, slopes = knots[order], np.concatenate([live, -live])[order].cumsum()
    totals = (slopes[:-1] * (knots[1:] - knots[:-1])).cumsum()
    return (np.interp(room, np.append(0, totals), knots) * sizes - slack).clip(0, 1)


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
    stiffness = max(float(np.median(hessian.diagonal(0, 1, 2))) * ridge, ridge**2) ** 0.5
    solver, slack = inverse(add_to_diagonal(hessian.copy(), stiffness)), ridge / stiffness
    shares, kept, debt = held.astype(float), coef, -gradient / stiffness
    factor, widths = np.ones((len(coef), 1)), np.array(blocks.widths)
    for step in range(STEPS):
        pull = by_hessian(stiffness * (kept - debt - coef) - gradient, solver)
        wanted = OVER * (coef + from_hessian(times(solver, pull), coef)) + (1 - OVER) * kept + debt
        allowed = wanted if cone is None else wanted.clip(*cone)
        sizes = np.sqrt(np.square(blocks.split(allowed)).sum((1, 2)))[free]
        before, shares[free] = shares[free], _shares(sizes, room, slack)
        factor[blocks.free :, 0] = (shares / (shares + slack)).repeat(widths)
        kept = allowed * factor
        debt = wanted - kept
        if step > 1 and np.abs(shares[free] - before).max() < SETTLED * min(slack, 1):
            break
    return shares
