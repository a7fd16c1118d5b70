"""Each family's own errors and hard cases."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from torch.testing import assert_close

import torch_sdarl as ts

from .cases import BUILT_IN, ETA, SCORES, SUPPORT, N, X, reference_fit, reference_loss

Y = {case.name: case.y for case in BUILT_IN}


def changed(y, place, value):
    y = y.astype(float)
    y[place] = value
    return y


@pytest.mark.parametrize(
    ("loss", "y", "message"),
    [
        ("poisson", changed(Y["poisson"], 7, -2), r"negative value \(-2\) at row 7"),
        ("gamma", changed(Y["gamma"], 9, 0), r"non-positive value \(0\) at row 9"),
        ("poisson", np.ones((N, 2)), "one value a row"),
        ("gamma", np.ones((N, 2)), "one value a row"),
        ("cox", changed(Y["cox"], (slice(None), 1), 0), "no events"),
        ("cox", changed(Y["cox"], (3, 1), 2), r"event code \(2\) at row 3"),
        ("cox", Y["cox"][:, 0], r"\(n, 2\): time, event"),
        ("logistic", Y["multinomial"], "3 classes.*multinomial"),
        ("poison", Y["poisson"], "did you mean 'poisson'"),
        ("binomial", Y["logistic"], "did you mean 'logistic'"),
        ("negbin", Y["poisson"], "did you mean 'negative_binomial'"),
        ("negative_binomial", changed(Y["poisson"], 7, -2), r"negative value \(-2\) at row 7"),
        ("tweedie", changed(Y["poisson"], 7, -2), r"negative value \(-2\) at row 7"),
        ("negative_binomial", np.zeros(N), "y is zero in all the rows"),
        ("tweedie", np.zeros(N), "y is zero in all the rows"),
        ("zzz", Y["logistic"], "choose from cox, gamma"),
    ],
)
def test_bad_responses_name_the_cause(loss, y, message):
    with pytest.raises(ValueError, match=message):
        ts.fit(X, y, loss, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.HuberLoss(0), "delta must be"),
        (lambda: ts.TweedieLoss(2), "power must be"),
        (lambda: ts.NegativeBinomialLoss(-1), "dispersion must be"),
        (lambda: ts.NegativeBinomialLoss(math.nan), "dispersion must be"),
        (lambda: ts.certify(X, Y["poisson"], "negative_binomial", 1), "only at a fixed dispersion"),
        (lambda: ts.OrdinalLoss([1, 0]), "increasing"),
        (lambda: ts.OrdinalLoss().mean(torch.zeros(2)), "no thresholds"),
        (lambda: ts.fit(np.eye(300), np.arange(300), "ordinal", 1), "at most 256"),
        (lambda: ts.LogisticLoss()(torch.zeros(2), torch.tensor([1, 2])), r"label \(2\) at row 1"),
        (lambda: ts.LogisticLoss()(torch.zeros(3), torch.tensor([-1, 0, 1])), r"label \(0\) at row 1"),
        (lambda: ts.MultinomialLoss()(torch.zeros(2, 3), torch.tensor([0, 3])), r"class \(3\) at row 1"),
        (lambda: ts.SquaredLoss()(torch.zeros(2), torch.ones(2), torch.tensor([2, -1])), "none negative"),
    ],
)
def test_bad_arguments_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("y", [[0, 1, 1], [-1.0, 1.0, 1.0], [False, True, True], [[0], [1], [1]]])
def test_logistic_label_codes(y):
    eta = torch.tensor([0.5, -2.0, 3.0])
    expected = torch.nn.BCEWithLogitsLoss()(eta, torch.tensor([0.0, 1.0, 1.0]))
    assert_close(ts.LogisticLoss()(eta, torch.tensor(y)), expected)


def test_logistic_keeps_its_digits_in_the_tail():
    eta = torch.tensor([-100.0], dtype=torch.float64)
    assert float(ts.LogisticLoss()(eta, torch.tensor([0]))) == pytest.approx(math.exp(-100), rel=1e-12, abs=0)
    assert float(ts.LogisticLoss().mean(-eta)[0, 0]) == pytest.approx(math.exp(-100), rel=1e-12, abs=0)


def test_a_weight_of_zero_hides_an_overflow():
    assert ts.PoissonLoss()(torch.tensor([0.0, 1e4]), torch.tensor([0, 1]), torch.tensor([2, 0])) == 1


def test_counts_that_are_nearly_all_zero():
    y = np.random.default_rng(0).poisson(np.exp(1.5 * ETA - 5))
    assert (y == 0).mean() > 0.9
    fit = ts.fit(X, y, "poisson", 2)
    assert_allclose(fit.coef[fit.support], reference_fit("poisson", X[:, fit.support], y), rtol=1e-6)


@pytest.mark.parametrize("name", ["poisson", "gamma", "cox"])
def test_columns_that_would_overflow_exp(name):
    fit = ts.fit(1e4 * X + 1e5, Y[name], name, 2, standardize=False)
    assert_allclose(1e4 * fit.coef[SUPPORT], reference_fit(name, X[:, SUPPORT], Y[name]), rtol=1e-5)


@pytest.mark.parametrize("name", ["poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_units_of_y_move_only_the_intercept(name, scale):
    fit = ts.fit(X, scale * Y[name], name, 2)
    assert_allclose(fit.coef[SUPPORT], reference_fit(name, X[:, SUPPORT], Y[name]), rtol=1e-5)


@pytest.mark.parametrize("scale", [1e3, 1e6])
def test_huber_with_nearly_all_residuals_past_delta(scale):
    y = scale * Y["huber"]
    fit = ts.fit(X, y, "huber", 2)
    pulls = np.clip(X @ fit.coef.numpy() + float(fit.intercept) - y, -1, 1)
    assert fit.support.tolist() == SUPPORT
    assert_allclose(pulls @ np.column_stack([X[:, SUPPORT], np.ones(N)]) / N, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "y"),
    [
        ("multinomial", SCORES.argmax(1)),
        ("ordinal", np.digitize(ETA, [-1, 0, 1])),
        ("cox", np.column_stack([np.exp(-ETA), np.ones(N)])),
    ],
)
def test_separable_data_give_a_finite_fit_that_says_so(name, y):
    fit = ts.fit(X, y, name, 2)
    assert fit.support.tolist() == SUPPORT
    assert fit.converged and fit.separable and fit.coef.isfinite().all()


def test_cox_keeps_close_times_apart_in_float32():
    y = torch.tensor([[1.7e9, 1], [1.7e9 + 1, 0]], dtype=torch.float64)
    assert_close(ts.CoxLoss()(torch.zeros(2), y.flip(0)), torch.tensor(math.log(2) / 2))
    assert ts.CoxLoss()(torch.zeros(2), torch.stack([-y[:, 0], y[:, 1]], 1)) == 0


def test_cox_scores_rows_without_events_as_zero():
    assert ts.CoxLoss()(torch.ones(2), torch.tensor([[1.0, 0], [2, 0]])) == 0


def test_ordinal_thresholds_and_probabilities():
    columns = X + 3
    fit = ts.fit(columns, Y["ordinal"], "ordinal", 2)
    model = OrderedModel(Y["ordinal"], columns[:, SUPPORT], distr="logit")
    expected = model.fit(method="newton", disp=False)
    assert fit.intercept == 0
    assert_allclose(fit.family.thresholds, model.transform_threshold_params(expected.params)[1:-1], atol=1e-5)
    assert_allclose(fit.predict_proba(columns), expected.predict(), atol=1e-6)


@pytest.mark.parametrize("scale", [0.0, 5.0, 15.0])
def test_ordinal_thresholds_are_found_for_skewed_predictors_and_rare_classes(scale):
    y = np.digitize(ETA + np.random.default_rng(0).logistic(size=N) / 4, [-3, -2.9, 0, 0.1, 2.5])
    y, eta = np.unique(y, return_inverse=True)[1], scale * np.exp(ETA / 4)
    found = ts.OrdinalLoss()(torch.from_numpy(eta), torch.from_numpy(y))
    with np.errstate(all="ignore"):
        assert float(found) == pytest.approx(reference_loss("ordinal", eta, y), rel=1e-8)


@pytest.mark.filterwarnings("ignore:some folds test the classes")
@pytest.mark.parametrize("absent", [0, 1, 3])
def test_ordinal_scores_a_class_that_training_lacks(absent):
    y = Y["ordinal"]
    split = np.flatnonzero(y != absent), np.flatnonzero(y == absent)
    score = ts.fit_path(X, y, "ordinal", [2], criterion="cv", cv=[split]).scores[2]
    assert 10 < score < 20


def test_ordinal_warns_that_text_has_no_order():
    with pytest.warns(UserWarning, match="high < low < medium"):
        ts.fit(X, np.array(["low", "medium", "high", "high"])[Y["ordinal"]], "ordinal", 1)
