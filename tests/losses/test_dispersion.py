"""The negative binomial and Tweedie families, against statsmodels and scipy."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose
from scipy import stats

import torch_sdarl as ts

from .cases import BUILT_IN, ETA, SUPPORT, N, X, negative_binomial_fit, reference_fit

Y = {case.name: case.y for case in BUILT_IN}
COUNTS = Y["negative_binomial"]
DESIGN = sm.add_constant(X[:, SUPPORT])


def parameters(fit):
    return np.append(fit.intercept, fit.coef[SUPPORT])


def lost_likelihood(y, mean, dispersion):
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    return np.mean(stats.poisson.logpmf(y, y) - law.logpmf(y))


def test_the_dispersion_is_that_of_greatest_likelihood(device):
    offset = np.sin(np.arange(N))
    repeats = np.arange(N) % 3
    rows = np.arange(N).repeat(repeats)
    fit = ts.fit(X, COUNTS, "negative_binomial", 2, offset=offset, sample_weight=repeats, device=device)
    expected = negative_binomial_fit(X[rows][:, SUPPORT], COUNTS[rows], offset[rows]).params
    found = [float(fit.intercept), *fit.coef[SUPPORT].tolist(), fit.family.dispersion]
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "family"),
    [
        (ts.NegativeBinomialLoss(0.3), sm.families.NegativeBinomial(alpha=0.3)),
        (ts.NegativeBinomialLoss(0), sm.families.Poisson()),
        (ts.TweedieLoss(1.001), sm.families.Tweedie(var_power=1.001)),
        (ts.TweedieLoss(1.8), sm.families.Tweedie(var_power=1.8)),
    ],
)
def test_a_given_setting_is_held_and_can_be_certified(loss, family):
    weight = np.linspace(0.5, 2, N)
    proof = ts.certify(X[:, :7], COUNTS, loss, 2, sample_weight=weight)
    expected = sm.GLM(COUNTS, DESIGN, family, var_weights=weight).fit(tol=1e-13).params
    assert proof.optimal
    assert proof.fit.family.settings() == loss.settings()
    assert_allclose(parameters(proof.fit), expected, rtol=1e-6)


def test_underdispersed_counts_get_poissons_fit():
    y = np.round(3 * np.exp(ETA))
    fit = ts.fit(X, y, "negative_binomial", 2)
    assert fit.family.dispersion == 0
    assert_allclose(fit.coef[SUPPORT], reference_fit("poisson", X[:, SUPPORT], y), rtol=1e-6)


def test_huge_counts_get_the_gamma_fit():
    y = np.round(1e13 * Y["gamma"])
    fit = ts.fit(X, y, "negative_binomial", 2)
    shape, _, _ = stats.gamma.fit(y / fit.predict(X), floc=0)
    assert_allclose(fit.coef[SUPPORT], reference_fit("gamma", X[:, SUPPORT], y), rtol=1e-6)
    assert fit.family.dispersion == pytest.approx(1 / shape, rel=1e-5)


def test_one_large_count_that_is_fitted_exactly_does_not_hide_the_scatter():
    y = np.append(COUNTS, 10**7)
    eta = np.append(ETA, np.log(1e7))
    loss = ts.NegativeBinomialLoss()(torch.from_numpy(eta), torch.from_numpy(y))
    assert loss <= lost_likelihood(y, np.exp(eta), 0.5)


def test_new_rows_are_scored_at_the_training_dispersion(tmp_path):
    held = np.arange(N) >= 100
    probes = ts.fit_probes(X, COUNTS, [1, 2], loss="negative_binomial", held_out=held, l2=0.01)
    fit = probes[0][2]
    expected = lost_likelihood(COUNTS[held], fit.predict(X[held]), fit.family.dispersion)
    assert probes.score(0, 2).loss == pytest.approx(expected)
    fit.save(tmp_path / "fit.npz")
    for each in (ts.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert each.score(X[held], COUNTS[held]).loss == pytest.approx(expected)
        assert f"dispersion: {fit.family.dispersion:.5g}" in str(each)


def test_the_errors_are_the_sandwich_of_the_joint_likelihood():
    report = ts.infer(X, COUNTS, "negative_binomial", 2)
    rows = report.weights > 0
    fitted = negative_binomial_fit(X[rows][:, report.support], COUNTS[rows])
    scores = fitted.model.score_obs(fitted.params)
    bread = np.linalg.inv(fitted.model.hessian(fitted.params))
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert_allclose(report.standard_errors, errors[1:-1], rtol=1e-4)
    assert report.ratios.name == "rate ratio"


def test_overdispersion_admits_no_noise():
    rng = np.random.default_rng(0)
    wide = np.column_stack([X, rng.standard_normal((N, 40))])
    y = rng.poisson(rng.gamma(1, 30 * np.exp(ETA)))
    with pytest.warns(ts.PathEdgeWarning):
        ts.fit(wide, y, "poisson", max_sparsity=3)
    assert ts.fit(wide, y, "negative_binomial", max_sparsity=5).support.tolist() == SUPPORT


def test_amounts_that_are_nearly_all_zero_admit_no_noise():
    rng = np.random.default_rng(0)
    y = rng.gamma(rng.poisson(0.1, N), 1000)
    assert ts.fit(rng.standard_normal((N, 200)), y, "tweedie").sparsity == 0
