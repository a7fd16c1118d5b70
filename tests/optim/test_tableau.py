"""For least squares the quadratic model is exact, so its predictions must equal refits."""

import numpy as np
import pytest
import torch

from tests.reference import draw, with_ones
from torch_sdarl.batching import run
from torch_sdarl.fitting.problem import Problem
from torch_sdarl.inputs.call import Call
from torch_sdarl.numerics import plain_math
from torch_sdarl.optim.detect import largest
from torch_sdarl.optim.ranking import Rank
from torch_sdarl.optim.solve import EXACT, solve
from torch_sdarl.optim.tableau import Tableau, best, leading

GROUPS = [0, 1, 1, 2, 3, 3, 3, 4, 5, 5, 6, 7]


SUPPORT, POOL = (1, 2, 5), [0, 3, 4, 7]
X = draw("squared", n=50, p=12, rho=0.7)[0] + 3


def refitted(Y, units, groups=None, weight=1.0):
    root = np.sqrt(weight * np.ones((50, 1)))
    Z = with_ones(X[:, np.isin(groups or range(12), units)]) * root
    return np.sum((Z @ np.linalg.lstsq(Z, Y * root)[0] - Y * root) ** 2) / (2 * np.sum(root**2))


def fitted(targets, **keywords):
    """Return an objective for each target, and its point on the support with the dual variable."""
    call = Call(X, "squared", keywords)
    read = list(map(call.target, targets))
    problem = Problem(call, read)
    objectives = problem.objectives(list(map(problem.task, read)))
    points = []
    for objective, Y in zip(objectives, targets, strict=True):
        start = np.zeros((1, objective.layout.blocks(SUPPORT).rows, Y.shape[1]))
        points.append(run(solve(objective, SUPPORT, start, EXACT)))
        run(objective.differentiate(points[-1]))
    return objectives, points


def targets(outputs):
    return np.random.default_rng(1).standard_normal((2, 50, outputs)) + X[:, :outputs]


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("outputs", [1, 3])
def test_the_tableau_equals_refits(groups, outputs):
    units, both = np.array([*SUPPORT, *POOL]), targets(outputs)
    with plain_math():
        objectives, points = fitted(both, groups=groups)
        layout, kind = objectives[0].layout, type(objectives[0])
        model = kind.expand_all(objectives, points, [POOL] * 2)
        tableau = Tableau(model, np.stack([point.coef for point in points]), layout.blocks(units), 3)
        coef = np.stack([layout.transfer(point.coef, SUPPORT, units) for point in points])
        trials = coef[:, None] + tableau.directions(np.tile(np.arange(7), (2, 1)))
        flipped = kind.restrict_all(objectives, [units] * 2).values(trials)
        expected = [[refitted(Y, list({*SUPPORT} ^ {unit}), groups) for unit in units] for Y in both]
        np.testing.assert_allclose(flipped, expected, rtol=1e-7)
        # After each of a chain of moves, which differ between the problems, all predictions still hold.
        for positions in ([4, 5], [0, 2], [6, 3], [4, 0], [0, 2], [1, 5]):
            gain, cost = tableau.swaps()
            for number, Y in enumerate(both):
                members, outsiders = (units[side[number]].tolist() for side in tableau.sides())
                now = refitted(Y, members, groups)
                changes = [abs(refitted(Y, list({*members} ^ {unit}), groups) - now) for unit in units]
                np.testing.assert_allclose(tableau.worth()[number], changes, rtol=1e-6)
                swaps = [[list({*members} ^ {old, new}) for new in outsiders] for old in members]
                swapped = [[refitted(Y, each, groups) for each in row] for row in swaps]
                np.testing.assert_allclose(now - (gain - cost)[number], swapped, rtol=1e-7)
            tableau.flip(np.array(positions))


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("outputs", [1, 3])
def test_the_ranking_equals_refits(standardize, outputs):
    weight, (Y, _) = np.arange(50) % 3, targets(outputs)
    with plain_math():
        (objective,), (point,) = fitted([Y], standardize=standardize, sample_weight=weight)
        promise = run(Rank(objective, point, cross=True))

    def loss(units):
        return refitted(Y, list(units), weight=weight[:, None])

    for new in sorted({*range(12)} - {*SUPPORT}):
        assert promise.gain[new] / 2 == pytest.approx(point.loss - loss([*SUPPORT, new]), rel=1e-5)
        others = [{*SUPPORT} - {old} for old in SUPPORT]
        ratios = [(loss(rest) - loss({*rest, new})) / (loss(rest) - point.loss) for rest in others]
        assert promise.swap[new] == pytest.approx(max(ratios), rel=1e-5)


def test_of_equal_scores_the_first_counts():
    scores = np.array([[1, 3, -2, 3 + 1e-9, 0, 2, 1 - 1e-9]])
    assert (best(scores).tolist(), leading(scores, 3).tolist()) == ([1], [[1, 5, 0]])
    assert best(np.array([[-1, 0, np.inf, np.inf], [-np.inf, -2 - 1e-9, -2, -3]])).tolist() == [2, 1]


def test_largest_breaks_ties_by_index_and_skips_what_cannot_be_chosen():
    norms = np.array([0, 2, np.nan, 2 + 4e-16, -1, 5, 2, 0])
    assert largest(norms, 3, torch.float64) == [5, 1, 3]
    assert largest(norms, 99, torch.float64) == [5, 1, 3, 6, 0, 7]
