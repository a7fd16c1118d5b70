"""For least squares the quadratic model is exact, so its predictions must equal refits."""

import numpy as np
import pytest
import torch

from tests.reference import draw, with_ones
from torch_sdarl.fitting.problem import Problem
from torch_sdarl.numerics import plain_math
from torch_sdarl.optim.batches import Batch
from torch_sdarl.optim.detect import largest
from torch_sdarl.optim.exchange import Neighbourhood, Union
from torch_sdarl.optim.solve import EXACT, solve

GROUPS = [0, 1, 1, 2, 3, 3, 3, 4, 5, 5, 6, 7]


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("cached", [True, False])
def test_the_table_equals_refits(groups, outputs, cached):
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
        point = solve(objective, support, np.zeros((objective.layout.blocks(support).rows, outputs)), EXACT)
        near, union = Neighbourhood(objective, point, pool), Union(objective, point, pool)
        table = near.table
        splices = Batch(table, union.outside, *near._model_on(union)).splices([2, 4])
        swapped = point.loss + table.cost() - table.gain
    np.testing.assert_allclose(point.loss - table.gain, [loss([*support, j]) for j in pool], rtol=1e-7)
    assert splices
    for change, added, dropped in splices:
        units = np.array(union.units)[union.mask(added, dropped)]
        assert (len(units), point.loss + change) == (3, pytest.approx(loss(units), rel=1e-7))
    rest = [[u for u in support if u != i] for i in support]
    np.testing.assert_allclose(point.loss + table.drop, [loss(units) for units in rest], rtol=1e-7)
    np.testing.assert_allclose(swapped, [[loss([*units, j]) for j in pool] for units in rest], rtol=1e-7)


def test_largest_breaks_ties_by_index_and_skips_what_cannot_be_chosen(device):
    norms = torch.tensor([0, 2, np.nan, 2 + 4e-16, -1, 5, 2, 0], dtype=torch.float64, device=device)
    assert largest(norms, 3, torch.float64) == [5, 1, 3]
    assert largest(norms, 99, torch.float64) == [5, 1, 3, 6, 0, 7]
