"""What a fit at one size returns."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression, Ridge

import torch_sdarl as ts
from tests.reference import best_subset, draw, minimiser, moves, value, with_ones

both = pytest.mark.parametrize("loss", ["squared", "logistic"])


@both
@pytest.mark.parametrize(
    "keywords", [{}, {"refine": False}, {"standardize": False}, {"fit_intercept": False}]
)
def test_coefficients_are_the_unpenalised_fit(loss, keywords, device):
    X, y, _ = draw(loss, n=300)
    X = X * np.linspace(0.5, 3, 60) + 2
    fit = ts.fit(torch.from_numpy(X).to(device), y, loss, 5, **keywords)
    assert (fit.support.dtype, fit.coef.device.type, fit.coef.shape) == (torch.int64, device.type, (60,))
    support = fit.support.tolist()
    assert support == fit.coef.nonzero()[:, 0].tolist()
    assert len(support) == 5
    if keywords.get("fit_intercept", True):
        expected = minimiser(loss, with_ones(X[:, support]), y)
    else:
        expected = np.r_[0, minimiser(loss, X[:, support], y)]
    np.testing.assert_allclose([float(fit.intercept), *fit.coef[support].tolist()], expected, rtol=1e-7)
    assert fit.loss == pytest.approx(value(loss, with_ones(X[:, support]) @ expected, y), rel=1e-12)
    assert (fit.converged, fit.separable, fit.l2) == (True, False, 0)


@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("refine", [True, False])
def test_rescaled_columns_give_the_same_support(loss, dtype, refine):
    X, y, _ = draw(loss, rho=0.8)
    factors = 10 ** np.random.default_rng(0).uniform(-6, 6, 60)
    plain, scaled = (ts.fit(Z.astype(dtype), y, loss, 6, refine=refine) for Z in (X, X * factors))
    assert scaled.support.tolist() == plain.support.tolist()
    np.testing.assert_allclose(scaled.coef.numpy() * factors, plain.coef, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_y_does_not_matter(scale):
    X, y, _ = draw("squared", rho=0.8)
    plain, scaled = (ts.fit(X, v, sparsity=6) for v in (y, (y + 1e6) * scale))
    np.testing.assert_allclose(scaled.coef / scale, plain.coef, rtol=1e-7)


def test_an_explicit_ridge_acts_on_standardised_coefficients():
    for loss, peer in [
        ("squared", Ridge(alpha=0.3 * 200)),
        ("logistic", LogisticRegression(C=1 / (0.3 * 200), tol=1e-10)),
    ]:
        X, y, _ = draw(loss)
        X *= np.linspace(0.1, 9, 60)
        fit = ts.fit(X, y, loss, 4, l2=0.3)
        Z = X[:, fit.support]
        expected = peer.fit(Z / Z.std(0), y).coef_.ravel() / Z.std(0)
        np.testing.assert_allclose(fit.coef[fit.support], expected, rtol=1e-5)
        assert fit.loss == pytest.approx(value(loss, X @ fit.coef.numpy() + float(fit.intercept), y))


@both
def test_runs_repeat_exactly_and_leave_no_trace(loss):
    X, y, _ = draw(loss, rho=0.9)
    X, y = torch.from_numpy(X).requires_grad_(), torch.from_numpy(y)
    before, state = (X.detach().clone(), y.clone()), torch.get_rng_state()
    first, second = (ts.fit(X, y, loss, 6, restarts=2) for _ in range(2))
    assert moves(first) == moves(second)
    assert torch.equal(first.coef, second.coef)
    assert all(map(torch.equal, (X, y, torch.get_rng_state()), (*before, state)))
    assert X.grad is None


@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_dead_and_duplicate_columns(loss, dtype):
    X, y, truth = draw(loss, n=400, p=21, size=2)
    dead = 1e-33 * (y + 0.01 * X[:, 0])
    wide = np.column_stack([X, np.full(400, 0.1), np.zeros(400), dead, X]).astype(dtype)
    fit = ts.fit(wide, y, loss, 4)
    assert fit.support.tolist() == truth  # Of two equal columns, the first.
    assert ts.fit(wide, y, loss, 1, refine=False).support.item() < 21
    everything = ts.fit(wide, y, loss, 42)
    assert everything.converged
    np.testing.assert_allclose(everything.coef[:21], everything.coef[24:], rtol=1e-4)


def test_more_features_than_rows_gives_the_shortest_interpolant():
    X, y, _ = draw("squared", n=8, p=20)
    fit = ts.fit(X, y, sparsity=12, standardize=False, fit_intercept=False)
    np.testing.assert_allclose(fit.coef[fit.support], np.linalg.pinv(X[:, fit.support]) @ y, atol=1e-8)


def test_noiseless_data_converge_at_and_above_the_true_size():
    X, _, _ = draw("squared")
    for size in (2, 7):
        fit = ts.fit(X, 3 * X[:, 5] - X[:, 40] + 2, sparsity=size)
        assert fit.converged
        np.testing.assert_allclose(fit.coef, 3 * np.eye(60)[5] - np.eye(60)[40], atol=1e-10)


def test_a_constant_response_has_no_coefficients():
    fit = ts.fit(draw("squared")[0], np.full(200, 0.1), sparsity=3)
    assert float(fit.intercept) == pytest.approx(0.1)
    assert fit.coef.abs().max() < 1e-12
    assert ts.fit(draw("squared")[0], np.full(200, 0.1)).sparsity == 0


@pytest.mark.parametrize("l2", ["auto", 0])
def test_separable_data_give_a_finite_fit_that_says_so(l2):
    X, _, _ = draw("logistic")
    y = X[:, 3] + X[:, 30] > 0
    fit = ts.fit(X, y, "logistic", 2, l2=l2)
    assert fit.support.tolist() == [3, 30]
    assert (fit.converged, fit.separable, fit.l2 > 0) == (True, True, l2 == "auto")
    assert fit.coef.isfinite().all()
    assert ((X @ fit.coef.numpy() + float(fit.intercept) > 0) == y).mean() > 0.99


def test_a_column_seen_in_one_class_reaches_the_infimum():
    X, y, truth = draw("logistic", n=400, k=2)
    X[:, 0] = (y == 1) & (np.arange(400) < 80)
    fit, rest = ts.fit(X, y, "logistic", 3), X[:, 0] == 0
    assert fit.support.tolist() == [0, *truth]
    assert fit.separable
    Z = with_ones(X[rest][:, truth])
    infimum = value("logistic", Z @ minimiser("logistic", Z, y[rest]), y[rest]) * rest.mean()
    assert fit.loss == pytest.approx(infimum, abs=1e-7)


@pytest.mark.parametrize("labels", [(-1, 1), (False, True), ("ham", "spam"), (2.5, 7.0)])
def test_labels_of_any_kind(labels):
    X, y, _ = draw("logistic")
    fit = ts.fit(X, np.array(labels)[y.astype(int)], "logistic", 4)
    assert torch.equal(fit.coef, ts.fit(X, y, "logistic", 4).coef)
    assert fit.classes.tolist() == list(labels)


@both
@pytest.mark.parametrize("seed", range(8))
def test_refinement_never_ends_worse_and_tells_its_moves(loss, seed):
    X, y, _ = draw(loss, n=80, p=120, k=6, rho=0.9, seed=seed)
    alone, refined, restarted = (
        ts.fit(X, y, loss, 6, **keywords) for keywords in ({"refine": False}, {}, {"restarts": 2})
    )
    assert max(refined.loss, restarted.loss) <= alone.loss * (1 + 1e-14)
    for fit in (refined, restarted):
        assert len(fit.history[0].support) == 1
        assert fit.history[-1].support.tolist() == fit.support.tolist()
        for a, b in pairwise(fit.history):
            assert b.loss <= a.loss
            assert {*a.support.tolist(), *b.entered.tolist()} - {*b.left.tolist()} == {*b.support.tolist()}


@pytest.mark.slow
def test_refinement_mostly_finds_the_enumerated_optimum():
    hits = {0: 0, 4: 0}
    for seed in range(40):
        X, y, _ = draw("squared", n=60, p=25, k=5, rho=0.9, seed=seed)
        optimum = best_subset(X, y, 5)
        for restarts in hits:
            hits[restarts] += ts.fit(X, y, sparsity=5, restarts=restarts).support.tolist() == optimum
    assert hits[0] >= 34
    assert hits[4] >= 39


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_rare_indicators_are_judged_by_the_true_loss(seed):
    rng = np.random.default_rng(seed)
    y = (rng.random(600) < 0.12) * 1.0
    rates = rng.uniform(0.003, 0.03, 16) * np.where(
        y[:, None], rng.uniform(1, 12, 16), rng.integers(0, 2, 16)
    )
    X = (rng.random((600, 16)) < rates) * 1.0
    X = X[:, X.any(0)]
    pairs = [[i, j] for i in range(X.shape[1]) for j in range(i)]
    best = min(ts.fit(X[:, pair], y, "logistic", 2, refine=False, l2=1e-9).loss for pair in pairs)
    assert ts.fit(X, y, "logistic", 2).loss <= best + 1e-6


@both
def test_groups_in_any_order_and_always_include(loss):
    X, y, truth = draw(loss, n=500, p=40, k=3, rho=0.2, size=2)
    groups = np.array([f"g{j % 13}" for j in range(40)])
    always = [j for j in range(40) if groups[j] not in groups[truth]][:2]
    expected = sorted([*np.flatnonzero(np.isin(groups, groups[truth])), *always])
    fit = ts.fit(X, y, loss, len(set(groups[truth])), groups=groups, always_include=always)
    assert fit.support.tolist() == expected == fit.history[-1].support.tolist()
    np.testing.assert_allclose(
        fit.coef[expected], minimiser(loss, with_ones(X[:, expected]), y)[1:], rtol=1e-6
    )
    assert ts.fit(X, y, loss, 0, always_include=always).support.tolist() == always


def test_a_one_hot_group_with_an_empty_level():
    rng = np.random.default_rng(0)
    level = rng.integers(0, 3, 200)
    X = np.column_stack([rng.standard_normal((200, 5)), np.eye(4)[level]])
    y = np.array([0.0, 2, 5])[level] + rng.standard_normal(200)
    fit = ts.fit(X, y, sparsity=1, groups=[0, 1, 2, 3, 4, 5, 5, 5, 5])
    assert fit.support.tolist() == [5, 6, 7, 8]
    np.testing.assert_allclose(fit.coef[5:8] + fit.intercept, [y[level == c].mean() for c in range(3)])


def test_an_offset_is_a_known_part_of_the_predictor():
    X, y, _ = draw("squared")
    offset = 5 * X[:, 9] ** 2
    np.testing.assert_allclose(
        ts.fit(X, y + offset, sparsity=4, offset=offset).coef, ts.fit(X, y, sparsity=4).coef
    )


@both
@pytest.mark.parametrize("size", [5, None])
def test_whole_weights_are_repeats_and_zero_weights_are_absence(loss, size):
    X, y, _ = draw(loss, n=120, p=30, rho=0.7)
    weights = np.random.default_rng(0).integers(0, 3, 120)
    repeated = ts.fit(X.repeat(weights, 0), y.repeat(weights), loss, size)
    X[weights == 0], y[weights == 0] = 1e6, 7
    weighted = ts.fit(X, y, loss, size, sample_weight=weights)
    np.testing.assert_allclose(weighted.coef, repeated.coef, rtol=1e-6)
    assert weighted.loss == pytest.approx(repeated.loss)


def test_balanced_class_weights_match_scikit_learn():
    X, y, _ = draw("logistic", n=400)
    y *= np.arange(400) % 3 == 0
    fit = ts.fit(X, y, "logistic", 3, class_weight="balanced")
    peer = LogisticRegression(C=np.inf, class_weight="balanced", tol=1e-10).fit(X[:, fit.support], y)
    np.testing.assert_allclose(fit.coef[fit.support], peer.coef_[0], rtol=1e-5)


def test_the_iteration_limit_warns_with_its_remedy():
    with pytest.warns(ts.ConvergenceWarning, match="raise max_iter") as caught:
        fit = ts.fit(*draw("squared")[:2], sparsity=4, max_iter=1)
    assert (fit.converged, fit.stop_reason, caught[0].filename) == (False, "max_iter", __file__)
