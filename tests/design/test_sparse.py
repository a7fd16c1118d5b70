"""Sparse X read in the order given, and fits that work on its entries alone, against the dense answer."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torch_sdarl as ts
from tests.many import fit_many
from torch_sdarl import numerics
from torch_sdarl.design import as_design, column_moments, sparse
from torch_sdarl.fitting import building
from torch_sdarl.objectives import sparse as objective
from torch_sdarl.objectives import sparse_panels
from torch_sdarl.optim.detect import largest

from .storages import scipy_scrambled
from .test_fits import Operators

RNG = np.random.default_rng(0)
VALUES = RNG.integers(1, 4, (1500, 40)) * (RNG.random((1500, 40)) < 0.03) * 1.0
SCORE = VALUES[:, [3, 11, 20]] @ [1, -1, 0.8] + RNG.logistic(size=1500)
TARGETS = {
    "squared": np.c_[SCORE, VALUES[:, 3] + RNG.normal(size=1500)],
    "logistic": SCORE > 0,
    "multinomial": np.digitize(SCORE, [-1, 1]),
    "ordinal": np.digitize(SCORE, [-1, 1]),
    "poisson": np.floor(np.exp(SCORE / 3)),
    "gamma": np.ceil(np.exp(SCORE / 3)),
    "huber": SCORE,
    "cox": np.c_[np.round(20 - SCORE), RNG.random(1500) < 0.8],
}


@pytest.fixture
def long(monkeypatch):
    monkeypatch.setattr(building, "LONG", 10)


def assert_same(X, y, loss, device="cpu", **keywords):
    with torch.device("meta"):
        found = ts.fit(sp.csr_array(X), y, loss, 4, device=device, **keywords)
    expected = ts.fit(X, y, loss, 4, **keywords)
    assert found.support.tolist() == expected.support.tolist()
    assert found.loss == pytest.approx(expected.loss, rel=1e-9)
    assert_allclose(found.coef.cpu(), expected.coef, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("loss", TARGETS)
def test_each_family_on_entries_alone(loss, long, device):
    assert_same(VALUES, TARGETS[loss], loss, device)


@pytest.mark.parametrize(
    "keywords",
    [
        {"sample_weight": RNG.integers(0, 3, 1500) * 0.7},
        {"offset": RNG.normal(size=1500)},
        {"groups": np.arange(40) % 25},
        {"always_include": [7, 3]},
        {"fit_intercept": False, "l2": 0.01},
        {"standardize": False, "initial_step": 1500, "refine": False},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_each_option_on_entries_alone(loss, keywords, long):
    assert_same(VALUES, TARGETS["logistic"] * 1.0, loss, **keywords)


def test_the_sums_that_cuda_takes(long, monkeypatch):
    for module in (sparse_panels, objective):
        monkeypatch.setattr(module, "add_up", numerics._add_by_sorting)
    assert_same(VALUES, TARGETS["multinomial"], "multinomial")


def test_a_users_loss_sees_every_row(long):
    class Shifted(ts.Loss):
        def pointwise(self, eta, y):
            return (eta - y - torch.from_numpy(VALUES[:, 3])) ** 2

    for loss in (Shifted(), torch.nn.SmoothL1Loss(beta=3)):
        assert_same(VALUES, TARGETS["poisson"], loss)


def test_full_and_empty_columns_among_sparse_ones(long):
    X = VALUES.copy()
    X[:, 0], X[:, 1], X[:, 2], X[:, 4] = (
        1e7 + SCORE + 5 * RNG.normal(size=1500),
        0,
        0.1,
        RNG.normal(size=1500),
    )
    assert_same(X, TARGETS["logistic"], "logistic")


def test_cross_validation_on_entries_alone(long):
    found, expected = (
        fit_many(X, [TARGETS["logistic"]], "logistic", [1, 3], criterion="cv", cv=3)[0].scores
        for X in (sp.csr_array(VALUES), VALUES)
    )
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("loss", ["logistic", "huber"])
def test_gathered_columns_are_not_filled_in(loss, long):
    X = sp.csr_array(sp.random(40_000, 300, 0.002, random_state=np.random.default_rng(0)))
    y = X[:, :30].sum(1) + 0.1 * np.random.default_rng(0).normal(size=40_000) > 0.2
    with Operators() as operators:
        fit = ts.fit(X, y * 1.0, loss, 30)
    assert fit.support.tolist() == list(range(30))
    assert operators.largest < 30 * 40_000 / 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_answers_hold_across_the_move_to_columns(dtype, small_tiles):
    design, vector = as_design(sp.csr_array(VALUES.astype(dtype))), RNG.normal(size=(1, 1500))
    assert_allclose(column_moments(design, None)[1][0], VALUES.std(0), rtol=1e-12)
    for turn in range(sparse.PATIENCE):
        assert ("_stored" in vars(design)) == (turn > sparse.PATIENCE // 2 - 1)
        assert_allclose(design.transposed_product(torch.from_numpy(vector)), vector @ VALUES, atol=1e-4)
        assert_array_equal(design.columns(torch.tensor([turn + 1, 0, turn])), VALUES.T[[turn + 1, 0, turn]])


def test_repeated_entries_are_added_before_they_are_squared():
    X = scipy_scrambled(VALUES, "csr")
    X.sort_indices()
    assert_allclose(column_moments(as_design(X), None)[1][0], VALUES.std(0), rtol=1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1.0])
def test_empty_columns_beside_tiny_ones(scale):
    X = np.c_[VALUES[:, :3] * scale, np.zeros((1500, 30))]
    deviation = column_moments(as_design(sp.csr_array(X)), None)[1][0]
    assert_allclose(deviation, np.r_[VALUES[:, :3].std(0) * scale, np.zeros(30)], rtol=1e-12)


@pytest.mark.parametrize("count", [1, 5, 40])
def test_a_million_columns_are_ranked_as_a_sort_would(count):
    norms = np.random.default_rng(count).integers(-1, 30_000, 1_000_003) * 1.0
    norms[[7, -1]] = np.nan, 30_000
    expected = np.argsort(-norms, kind="stable")[:count].tolist()
    assert largest(norms, count, torch.float64) == expected
