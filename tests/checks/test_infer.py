"""Intervals against statsmodels, closed forms and their own coverage."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import torch_sdarl as ts
from tests.reference import draw, with_ones
from torch_sdarl.inference import student

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")
RNG = np.random.default_rng(0)
X, Y, TRUTH = draw("squared", 400, 30, 3, size=0.5)
X = X * RNG.uniform(0.1, 10, 30) + RNG.normal(0, 5, 30)
WEIGHT, OFFSET = RNG.uniform(0.2, 2, 400), RNG.normal(0, 0.3, 400)
FAMILIES = {
    "squared": (Y * 1e6, sm.families.Gaussian()),
    "logistic": ((Y > 0) * 1.0, sm.families.Binomial()),
    "poisson": (np.round(np.exp(Y / 2)), sm.families.Poisson()),
    "gamma": (np.exp(Y / 2), sm.families.Gamma(sm.families.links.Log())),
}
GIVEN = {"sparsity": 0, "always_include": TRUTH}


@pytest.mark.parametrize("extras", [{}, {"sample_weight": WEIGHT, "offset": OFFSET}])
@pytest.mark.parametrize("loss", FAMILIES)
def test_errors_are_statsmodels_robust_ones_on_the_other_rows(loss, extras, device):
    y, family = FAMILIES[loss]
    report = ts.infer(X, y, loss, 3, device=device, **extras)
    rows = report.weights > 0
    assert (report.support.tolist(), rows.sum()) == (TRUTH, pytest.approx(200, abs=1))
    first = ts.fit(X[~rows], y[~rows], loss, 3, **{key: value[~rows] for key, value in extras.items()})
    assert first.loss == pytest.approx(report.fit.history[-1].loss)
    model = sm.GLM(
        y[rows],
        with_ones(X[rows][:, TRUTH]),
        family,
        OFFSET[rows] * bool(extras),
        var_weights=report.weights[rows],
    )
    expected = model.fit(cov_type="HC0", tol=1e-12)
    assert_allclose(report.coef, expected.params[1:], rtol=1e-6)
    assert_allclose(report.standard_errors, expected.bse[1:], rtol=1e-5)
    assert_allclose(report.fit.coef.cpu()[TRUTH], report.coef)
    assert_allclose(report.upper - report.lower, np.diff(expected.conf_int())[1:, 0], rtol=0.12)


def test_cox_errors_are_lin_and_weis():
    time, event = np.exp(-Y), np.arange(400) % 4 > 0
    report, Z = ts.infer(X, np.c_[time, event], "cox", **GIVEN), X[:, TRUTH]
    model = sm.PHReg(time, Z, event)
    beta = model.fit().params
    at_risk = (time >= time[:, None]) * np.exp(Z @ beta)
    shares = at_risk / at_risk.sum(1, keepdims=True)
    excess = Z - (shares @ Z)[:, None]  # (event, row, column)
    scores = event[:, None] * excess.diagonal().T - np.einsum("e,er,erc->rc", event, shares, excess)
    assert_allclose(
        report.standard_errors, np.linalg.norm(scores @ np.linalg.inv(model.hessian(beta)), axis=0), rtol=1e-5
    )


def test_cox_errors_with_ties_and_strata_follow_each_rows_influence():
    y, weight = np.c_[np.exp(-Y).round(0), np.arange(400) % 4 > 0][:40], WEIGHT[:40]
    problem, keywords = (X[:40, TRUTH[:1]], y, ts.CoxLoss(), 1), {"strata": np.arange(40) % 2}
    base, *nudged = (
        ts.fit(*problem, sample_weight=weight * (1 + 1e-5 * row), **keywords).coef.item()
        for row in np.eye(41, 40, -1)
    )
    expected = np.linalg.norm(np.subtract(nudged, base)) / 1e-5
    assert ts.infer(*problem, sample_weight=weight, **keywords).standard_errors.item() == pytest.approx(
        expected, rel=1e-3
    )


def test_ordinal_errors_allow_for_the_thresholds():
    y = np.digitize(Y, [-1, 0, 1])
    Z = X[:, TRUTH] - X[:, TRUTH].mean(0)
    expected = OrderedModel(y, Z, distr="logit").fit(method="newton", cov_type="HC0", disp=0)
    assert_allclose(ts.infer(X, y, "ordinal", **GIVEN).standard_errors, expected.bse[:3], rtol=1e-3)


def test_huber_and_modules_use_their_true_second_derivative():
    report, Z = ts.infer(X, Y, "huber", **GIVEN), with_ones(X[:, TRUTH])
    residual = Y - report.fit.predict(X)
    influence = np.linalg.solve(Z.T @ (Z * (abs(residual) < 1)[:, None]), Z.T * residual.clip(-1, 1))
    assert_allclose(report.standard_errors, np.linalg.norm(influence, axis=1)[1:])
    assert_allclose(ts.infer(X, Y, torch.nn.HuberLoss(), **GIVEN).upper, report.upper, rtol=1e-6)


def test_groups_of_rows_stay_whole_and_may_depend_on_each_other():
    groups = np.arange(400) % 80
    report = ts.infer(X, Y, sparsity=3, cv_groups=groups)
    rows = report.weights > 0
    assert not set(groups[rows]) & set(groups[~rows])
    model = sm.OLS(Y[rows], with_ones(X[rows][:, report.support]))
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": groups[rows], "use_correction": False})
    assert_allclose(report.standard_errors, expected.bse[1:])


def test_counts_are_repeated_rows_but_trials_are_not():
    counts, y = RNG.integers(0, 4, 400), (Y > 0) * 1.0
    weighted, repeated = (
        ts.infer(X, y, "logistic", sample_weight=counts, **GIVEN),
        ts.infer(X.repeat(counts, 0), y.repeat(counts), "logistic", **GIVEN),
    )
    assert_allclose(weighted.lower, repeated.lower)
    halves = ts.infer(X, y, "logistic", 3, sample_weight=counts).weights
    assert ((halves > 0) & (halves < counts)).any()
    shares = RNG.binomial(20, stats.norm.cdf(Y)) / 20
    trials = ts.infer(X, shares, "logistic", sample_weight=np.full(400, 20), **GIVEN)
    expected = sm.GLM(shares, with_ones(X[:, TRUTH]), sm.families.Binomial()).fit(cov_type="HC0")
    assert_allclose(trials.standard_errors, expected.bse[1:], rtol=1e-5)


def test_long_sparse_columns_give_what_dense_ones_do():
    long = sp.csr_array(sp.random(70_000, 8, 0.01, random_state=np.random.default_rng(0)))
    y = long @ np.arange(8.0) + np.random.default_rng(0).logistic(size=70_000) > 2
    assert_allclose(*(ts.infer(each, y, "logistic", 3).lower for each in (long, long.toarray())), rtol=1e-6)


def test_the_split_is_stratified_and_seeded():
    y = np.quantile(Y, 0.85) < Y
    first, again, other = (
        ts.infer(sp.csr_array(X), y, "logistic", 1, seed=seed, fraction=0.25) for seed in (0, 0, 1)
    )
    assert (first.weights @ y, first.weights.sum()) == (45, 300)
    assert first.weights.tolist() == again.weights.tolist() != other.weights.tolist()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.slow
def test_selected_noise_is_not_significant(loss):
    reports = [
        ts.infer(*draw(loss, 120, 150, size=0, seed=seed)[:2], loss, 3, level=0.8, refine=False)
        for seed in range(70)
    ]
    p_values, lower, upper = (
        torch.cat([getattr(each, name) for each in reports]) for name in ("p_values", "lower", "upper")
    )
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert ((lower < 0) & (upper > 0)).tolist() == (p_values > 0.2).tolist()


def test_students_distribution():
    t, freedom = (each.ravel() for each in np.meshgrid([0.1, 1, 3, 20], [1, 2.5, 30, 1e6]))
    assert_allclose(student.tails(t, freedom), 2 * stats.t.sf(t, freedom), rtol=1e-7)
    assert_allclose(student.critical(0.95, freedom), stats.t.ppf(0.975, freedom), rtol=1e-8)


@pytest.mark.parametrize(
    ("column", "message"),
    [(np.arange(400) == Y.argmax(), "separable"), (np.sort(Y)[-9] < Y, "separable"), (0 * Y, "constant")],
)
def test_a_coefficient_that_the_rows_do_not_fix_has_no_interval(column, message):
    frame = pd.DataFrame({"a": X[:, TRUTH[0]], "word": column})
    with pytest.warns(UserWarning, match=f"{message}.*no interval for word"):
        report = ts.infer(frame, Y > 0, "logistic", 0, always_include=["a", "word"])
    assert (report.lower[1], report.upper[1], report.p_values[1]) == (-np.inf, np.inf, 1)
    assert_allclose(
        report.coef[0],
        ts.fit(frame[["a"]][column == 0], (Y > 0)[column == 0], "logistic", 1).coef[0],
        rtol=1e-5,
    )
    assert "Caution" in str(report)


def test_a_rare_column_gets_a_wide_interval_or_none():
    thrice, once = np.arange(400) < 3, np.arange(400) == 9
    with pytest.warns(UserWarning, match="single row.*no interval for x1"):
        report = ts.infer(np.c_[thrice, once], Y, sparsity=2)
    assert (report.upper[0] - report.lower[0]) / 2 == pytest.approx(
        stats.t.ppf(0.975, 2) * stats.sem(Y[:3]), rel=0.05
    )


def test_the_report_says_what_it_is_for(tmp_path):
    report = ts.infer(pd.DataFrame(X).add_prefix("f"), Y, level=0.9)
    assert "90% intervals for the coefficients of the selected squared model" in str(report)
    report.to_csv(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table.feature.tolist() == report.features == [f"f{j}" for j in report.support]
    assert_allclose(table.p_value, report.p_values)
    assert "No feature was selected" in str(ts.infer(X, WEIGHT))


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((X[:18], Y[:18], "squared", 2), {}, "too few rows.*9 rows"),
        ((X, np.sort(Y)[-9] < Y, "logistic", 1), {}, "4 rows outside the largest class"),
        ((X, np.c_[WEIGHT, Y > 2.5], "cox", 1), {}, "too few rows.*events"),
        ((X, Y, "squared", 2), {"cv_groups": np.arange(400) % 10}, "5 cv_groups"),
        ((X, X[:, 3] > X[:, 3].mean(), "logistic", 2), {}, "separable"),
        ((X, np.c_[np.exp(-X[:, 3] / 10), WEIGHT > 0], "cox", 1), {}, "separable"),
        ((X, np.digitize(X[:, 3], np.quantile(X[:, 3], [0.3, 0.6])), "ordinal", 1), {}, "separable"),
        ((X, Y, torch.nn.L1Loss(), 2), {}, "does not bend"),
        ((X, np.digitize(Y, [-1, 1]), "multinomial", 2), {}, "one output"),
        ((X, Y), {"level": 95}, "level must be"),
        ((X, Y), {"fraction": 1}, "fraction must be"),
    ],
)
def test_bad_input(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        ts.infer(*arguments, **keywords)


def test_cox_loses_only_a_column_that_rests_on_one_row():
    for rng in map(np.random.default_rng, range(20)):
        X = np.c_[rng.normal(size=(60, 2)), np.arange(60) == 0]
        y = np.c_[rng.exponential(np.exp(-X[:, 0] - X[:, 1])), np.ones(60)]
        keywords = {"always_include": [0, 1, 2], "strata": np.arange(60) % 2, "cv_groups": np.arange(60) // 2}
        with pytest.warns(UserWarning, match="no interval for x2$"):
            assert ts.infer(X, y, "cox", 0, **keywords).upper.isfinite().tolist() == [True, True, False]


def test_uneven_groups_keep_their_intervals_and_their_coverage():
    hits = []
    for rng in map(np.random.default_rng, range(60)):
        groups = np.arange(40).repeat(np.ceil(rng.lognormal(2, 1.2, 40)).astype(int))
        values = rng.normal(size=(len(groups), 9)) + rng.normal(size=(40, 9))[groups]
        report = ts.infer(values[:, 1:], values[:, 0], sparsity=0, always_include=range(8), cv_groups=groups)
        assert report.upper.isfinite().all()
        hits += (report.p_values > 0.1).tolist()
    assert 0.87 < np.mean(hits) < 0.96


@pytest.mark.parametrize("size", [2, 4, 50])
@pytest.mark.slow
def test_null_features_keep_their_level_in_cox_strata(size):
    n = 400
    strata = np.arange(n) // size
    p_values = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, 8))
        y = np.c_[np.ones(n), np.arange(n) % 2] if size == 2 else np.c_[rng.random(n), np.ones(n)]
        report = ts.infer(X, y, "cox", 0, always_include=range(8), strata=strata)
        p_values += report.p_values.tolist()
        # Under the null model, a conditional likelihood's own errors are right.
        model = sm.PHReg(y[:, 0], X, y[:, 1], strata=strata).fit()
        assert (report.standard_errors.numpy() / model.bse).mean() == pytest.approx(1, abs=0.1)
        assert ((report.upper - report.coef).numpy() >= 1.96 * model.bse).all()
    assert np.mean(np.array(p_values) < 0.05) <= 0.1


def test_matched_pairs_are_not_parted():
    X = np.random.default_rng(0).normal(size=(200, 5))
    y = np.c_[np.ones(200), np.arange(200) % 2]
    weights = ts.infer(X, y, "cox", 1, strata=np.arange(200) // 2).weights
    assert weights[::2].tolist() == weights[1::2].tolist()
    assert weights.sum() == 100


def test_bounds_select_on_other_rows_than_those_that_estimate():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2))
    report = ts.infer(X, X[:, 0] - X[:, 1] + rng.normal(size=60), sparsity=2, bounds=(0, None))
    assert report.support.tolist() == [0]
    assert report.weights.sum() == 30
