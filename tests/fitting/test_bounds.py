"""Bounds on the coefficients."""

from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, nnls

import torch_sdarl as ts
from tests.design.test_fits import TARGETS
from tests.design.test_fits import VALUES as SHARED
from torch_sdarl.sklearn import SDARLRegressor


def problem(seed, positive):
    rng = np.random.default_rng(seed)
    X = (
        rng.standard_normal((40, 10))
        @ np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(10), range(10)))).T
    )
    X = np.exp(X / 2) if positive else X
    return X, X @ (rng.standard_normal(10) + 0.5 * positive) + rng.standard_normal(40)


@pytest.mark.parametrize("positive", [False, True])
def test_non_negative_least_squares_finds_the_enumerated_optimum(positive):
    hits = 0
    for X, y in (problem(seed, positive) for seed in range(25)):
        fit = ts.fit(X, y, sparsity=3, bounds=(0, None), fit_intercept=not positive)
        Z, centred = (X, y) if positive else (X - X.mean(0), y - y.mean())
        assert (fit.model.weight > 0).all()
        hits += (
            fit.loss
            <= min(nnls(Z[:, each], centred)[1] for each in combinations(range(10), 3)) ** 2 / 80 + 1e-10
        )
    assert hits >= 24


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "gamma", "huber", "cox", "ordinal"])
def test_each_family_reaches_the_minimum_within_a_box(loss, refine):
    X, y = np.asarray(SHARED, dtype=float)[:, :8], TARGETS[loss]
    free = ts.fit(X, y, loss, 4)
    limit = float(free.coef.abs().max()) / 2
    lower = np.where(np.arange(8) % 2, 0, -limit)
    fit = ts.fit(X, y, loss, 4, bounds=(lower, limit), refine=refine)
    support, family = fit.support.numpy(), type(fit.family)()
    target = torch.from_numpy(
        np.unique(y, return_inverse=True)[1] if family.categorical else np.asarray(y, float)
    )

    def objective(values):
        values = torch.from_numpy(values).requires_grad_()
        value = family(torch.from_numpy(X[:, support]) @ values[1:] + values[0], target)
        return value.item(), torch.autograd.grad(value, values)[0].numpy()

    box = [(None, None), *((lower[j], limit) for j in support)]
    best = minimize(
        objective, np.zeros(len(box)), jac=True, bounds=box, options={"ftol": 1e-14, "gtol": 1e-9}
    )
    assert fit.converged
    assert ((lower <= fit.coef.numpy()) & (fit.coef.numpy() <= limit)).all()
    assert free.loss < fit.loss == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize(
    "keywords", [{}, {"cv": 3}, {"l2": "cv"}, {"groups": np.arange(10) // 2, "always_include": [0]}]
)
def test_paths_and_cross_validation_keep_the_bounds(keywords):
    X, y = problem(1, False)
    path = ts.fit_path(X.astype(np.float32), y, sparsities=range(6), bounds=(0, 0.3), **keywords)
    coefs = torch.stack([fit.coef for fit in path.values()]).double()
    assert (coefs.min(), coefs.max()) == (0, pytest.approx(0.3)) and coefs.max() <= 0.3
    assert path[3].loss < path[1].loss < path[0].loss


def test_a_column_that_can_do_nothing_is_not_listed():
    X = np.random.default_rng(0).standard_normal((200, 4))
    fit = SDARLRegressor(3, bounds=(0, [None, None, None, 0])).fit(X, X @ [1, -1, -1, 1]).result_
    assert (fit.sparsity, fit.features) == (3, ["x0"])


def test_a_box_ends_separation():
    X = np.random.default_rng(0).standard_normal((60, 3))
    fit = ts.fit(X, X[:, 0] > 0, "logistic", 1, bounds=(-5, 5))
    assert (fit.coef.tolist(), fit.separable, fit.l2) == ([5, 0, 0], False, 0)
    assert ts.fit(X, X[:, 0] > 0, "logistic", 1, bounds=(0, None)).separable


@pytest.mark.parametrize(
    ("bounds", "loss", "message"),
    [
        ((1, 2), "squared", "must contain zero"),
        ((np.nan, None), "squared", "must contain zero"),
        (0, "squared", "a pair"),
        (([0, 0], None), "squared", "each of X's 10 columns"),
        ((0, None), "multinomial", "one output"),
    ],
)
def test_bad_bounds(bounds, loss, message):
    with pytest.raises(ValueError, match=message):
        ts.fit(problem(0, False)[0], np.arange(40) % 3, loss, 2, bounds=bounds)


def test_more_features_than_rows_are_reached_though_the_model_is_singular():
    for rng in map(np.random.default_rng, range(20)):
        X, y = rng.normal(2000, 1, (3, 12)).astype(np.float32), rng.normal(size=3)
        fit = ts.fit(X, y, torch.nn.MSELoss(), 5, bounds=(None, 0))
        assert fit.converged and fit.loss <= y.var() + 1e-9
