"""The search where a quadratic model misleads: rare columns, long paths and many classes."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import torch_sdarl as ts
from tests.design.test_fits import Operators
from tests.reference import draw, mean, value, with_ones
from torch_sdarl.design.dense import DenseDesign

pytestmark = pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")


def words(n, p, seed):
    """Shares of words whose frequencies fall off as in a language; a tenth of them lean towards a class."""
    rng = np.random.default_rng(seed)
    y = rng.random(n) < 0.2
    lean = np.exp(2 * rng.standard_normal(p) * (rng.random(p) < 0.1))
    counts = rng.poisson(rng.uniform(1, 6, (n, 1)) / np.arange(5, p + 5) * np.where(y[:, None], lean, 1))
    return (counts / np.maximum(counts.sum(1, keepdims=True), 1))[:, counts.any(0)], y * 1.0


def alone(x, y):
    Z = with_ones(x / x.max())
    return minimize(lambda coef: value("logistic", Z @ coef, y), [0, 0], tol=1e-9).fun


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_size_of_one_is_the_best_of_all_columns(seed):
    X, y = words(100, 260, seed)
    lowest = min(alone(x, y) for x in X.T)
    for storage in (X, sp.csr_array(X)):
        assert ts.fit(storage, y, "logistic", 1).loss == pytest.approx(lowest, rel=1e-4)


def test_the_best_simulated_latent_has_heavy_tails(data_dir):
    """These latents come from a random model and a random encoder; nothing was trained."""
    X, y = sp.load_npz(data_dir / "sms_latents.npz")[:400], np.load(data_dir / "sms_latents.npz")["y"][:400]
    assert ts.fit(X, y, "logistic", 1).loss <= alone(X[:, [4041]].toarray()[:, 0].astype(float), y) + 1e-6


def test_on_rare_columns_a_path_is_never_worse_than_single_fits():
    X, y = words(400, 900, 0)
    for size, fit in ts.fit_path(X, y, "logistic", range(1, 9)).items():
        assert fit.loss <= ts.fit(X, y, "logistic", size).loss * (1 + 2e-6)


@pytest.mark.slow
def test_a_path_finds_the_common_words(data_dir):
    with np.load(data_dir / "pcmac.npz") as data:
        X, _, y, _ = train_test_split(data["X"], data["y"], test_size=0.3, stratify=data["y"], random_state=0)
    assert ts.fit_path(X, y, "logistic", [3, 7, 12, 16])[16].loss < 0.285


def test_words_of_single_rows_do_not_crowd_out_a_useful_one():
    rng = np.random.default_rng(0)
    strong, useful = rng.random((2, 3000)) < [[0.1], [0.05]]
    y = rng.random(3000) < np.where(strong, 0.9, np.where(useful, 0.07, 0.015))
    flood = np.arange(3000)[:, None] == np.resize(np.flatnonzero(y & ~strong), 600)
    assert ts.fit(np.c_[flood, strong, useful], y, "logistic", 2).support.tolist() == [600, 601]


def test_a_clear_gap_does_not_hide_columns_that_nearly_cancel():
    """At this correlation, neighbours with alternating signs sum to little."""
    X, y, coef = ts.datasets.make_linear(200, 1000, 30, rho=0.5, design="neighbour", ratio=100, seed=10)
    assert ts.fit(X, y, "squared", 30).support.tolist() == np.flatnonzero(coef).tolist()


def test_a_clear_support_takes_two_passes(monkeypatch):
    X, y, truth = draw("logistic", n=4000, p=600, k=12, rho=0.0)
    passes, product = [], DenseDesign.transposed_product
    monkeypatch.setattr(
        DenseDesign, "transposed_product", lambda *a, **k: passes.append(1) or product(*a, **k)
    )
    assert ts.fit(X, y, "logistic", 12).support.tolist() == truth
    assert len(passes) == 2


@pytest.mark.parametrize("l2", [0.01, "auto"])
def test_many_classes_need_no_array_of_their_pairs(l2):
    rng, n, classes = np.random.default_rng(0), 5000, 60
    X = rng.standard_normal((n, 30))
    y = (X[:, :3] @ rng.standard_normal((3, classes)) / 2 + rng.gumbel(size=(n, classes))).argmax(1)
    with Operators() as operators:
        fit = ts.fit(X, y, "multinomial", 3, l2=l2)
    assert (fit.support.tolist(), fit.converged, fit.separable) == ([0, 1, 2], True, False)
    assert operators.largest < n * classes**2 / 20
    Z = X[:, :3] / X[:, :3].std(0)
    peer = LogisticRegression(C=1 / (fit.l2 * n) if fit.l2 else np.inf, tol=1e-10, max_iter=999).fit(Z, y)
    np.testing.assert_allclose(fit.coef[:3].T.numpy() * X[:, :3].std(0), peer.coef_, atol=1e-5)


def test_many_classes_of_which_a_pair_stands_apart_are_separable():
    rng, n = np.random.default_rng(0), 5000
    X, y = rng.standard_normal((n, 4)), rng.integers(0, 60, n)
    X[:, 2] += 12 * (y < 2)
    fit = ts.fit(X, y, "multinomial", 1)
    assert (fit.support.tolist(), fit.converged, fit.separable) == ([2], True, True)


def test_a_column_that_the_support_nearly_explains_is_found():
    """The first two columns differ by little, but that matters. Given one, the other has a small dual."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 1500))
    difference = X[:, 1].copy()
    X[:, 1] = X[:, 0] + 0.02 * difference
    y = 1.5 * X[:, 0] + difference + 0.3 * X[:, 2:12].sum(1) + rng.logistic(size=3000) > 0
    assert ts.fit(X, y, "logistic", 6).support.tolist()[:2] == [0, 1]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(("n", "p"), [(120, 150), (700, 400)])
@pytest.mark.parametrize("seed", range(3))
def test_every_size_ends_where_the_papers_step_stands_still(loss, n, p, seed):
    X, y, _ = draw(loss, n=n, p=p, k=8, rho=0.9, seed=seed, size=0.5)
    Z = (X - X.mean(0)) / X.std(0)
    for size, fit in ts.fit_path(X, y, loss, [2, 8, 17, 18]).items():
        closing = [record for record in fit.history if record.move != "refit"][-1]
        assert (closing.move, closing.searched, len(closing.entered)) == ("search", True, 0)
        assert closing.support.tolist() == fit.support.tolist()
        if fit.separable:
            continue
        beta = fit.coef.numpy() * X.std(0)
        intercept = float(fit.intercept) + X.mean(0) @ fit.coef.numpy()
        dual = Z.T @ (y - mean(loss, Z @ beta + intercept)) / n * (beta == 0)
        # No step of its line search passes the paper's test with another support.
        for step in closing.step_size / 0.9 ** np.arange(closing.backtracks + 1):
            moved = beta + step * dual
            moved[np.argsort(-np.abs(moved))[size:]] = 0
            needed = 0.1 * step * np.sum(dual[moved != 0] ** 2)
            assert not needed or value(loss, Z @ moved + intercept, y) - fit.loss > -needed


def test_a_line_search_that_does_not_move_is_recorded_before_an_exchange():
    X, y, _ = draw("logistic", n=700, p=400, k=30, rho=0.9, size=0.5)
    pairs = [pair for pair in pairwise(ts.fit(X, y, "logistic", 24).history) if pair[1].move == "exchange"]
    assert {(before.move, before.searched, len(before.entered)) for before, _ in pairs} == {
        ("search", True, 0)
    }
