"""For least squares the quadratic model is exact, so its predictions must equal refits."""

import numpy as np
import pytest
import torch

from tests.reference import draw, with_ones
from torch_sdarl.fitting.problem import Problem
from torch_sdarl.numerics import plain_math
from torch_sdarl.optim.detect import largest
from torch_sdarl.optim.solve import EXACT, solve
from torch_sdarl.optim.tableau import Tableau, best, leading

GROUPS = [0, 1, 1, 2, 3, 3, 3, 4, 5, 5, 6, 7]


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("cached", [True, False])
def test_the_tableau_equals_refits(groups, outputs, cached):
    X, _, _ = draw("squared", n=50, p=12, rho=0.7)
    Y = np.random.default_rng(1).standard_normal((50, outputs)) + X[:, :outputs]

    def loss(units):
        Z = with_ones(X[:, np.isin(groups or range(12), units)])
        return np.sum((Z @ np.linalg.lstsq(Z, Y)[0] - Y) ** 2) / 100

    support, pool = (1, 2, 5), [0, 3, 4, 7]
    with plain_math():
        problem = Problem(X, "squared", {"groups": groups})
        problem.loss.quadratic = cached
        (objective,) = problem.objectives([problem.task(Y)])
        start = np.zeros((1, objective.layout.blocks(support).rows, outputs))
        point, units = solve(objective, support, start, EXACT), np.array([*support, *pool])
        blocks = objective.layout.blocks(units.tolist())
        tableau = Tableau(objective.expand(point, pool), point.coef, blocks, 3)
        coef = objective.layout.transfer(point.coef, support, units.tolist())
        flipped = objective.restrict(units.tolist()).values(coef + tableau.flipping(np.arange(7)))
    np.testing.assert_allclose(flipped, [loss(list({*support} ^ {unit})) for unit in units], rtol=1e-7)
    for position in (4, 0, 6, 4, 0, 1):  # After each of a chain of moves, all predictions still hold.
        members, outsiders = units[tableau.inside].tolist(), units[~tableau.inside].tolist()
        now = loss(members)
        changes = [abs(loss(list({*members} ^ {unit})) - now) for unit in units]
        np.testing.assert_allclose(tableau.worth(), changes, rtol=1e-6)
        swapped = [[loss(list({*members} ^ {old, new})) for new in outsiders] for old in members]
        np.testing.assert_allclose(now - tableau.swaps(), swapped, rtol=1e-7)
        kept = np.arange(7) % 4 != 2
        np.testing.assert_allclose(tableau.part(kept).worth(), tableau.worth()[kept])
        tableau.flip(position)


def test_of_equal_scores_the_first_counts():
    scores = np.array([1, 3, -2, 3 + 1e-9, 0, 2, 1 - 1e-9])
    assert (best(scores), leading(scores).tolist(), leading(-abs(scores)).tolist()) == (1, [1, 5, 0], [])
    assert (best(np.array([-1, 0, np.inf, np.inf])), best(np.array([-np.inf, -2 - 1e-9, -2]))) == (2, 1)


def test_largest_breaks_ties_by_index_and_skips_what_cannot_be_chosen(device):
    norms = torch.tensor([0, 2, np.nan, 2 + 4e-16, -1, 5, 2, 0], dtype=torch.float64).to(device)
    assert largest(norms, 3, torch.float64) == [5, 1, 3]
    assert largest(norms, 99, torch.float64) == [5, 1, 3, 6, 0, 7]
