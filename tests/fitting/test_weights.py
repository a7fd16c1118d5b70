"""Weights do not corrupt the choice of a size."""

import numpy as np
import pytest

import torch_sdarl as ts
from tests.reference import draw
from torch_sdarl.sklearn import SDARLClassifier, SDARLRegressor


@pytest.mark.parametrize("seed", range(3))
def test_balanced_classes_select_no_noise(seed):
    X, y = np.random.default_rng(seed).normal(size=(1000, 20)), np.arange(1000) < 15
    X[y, 3] += 2
    assert ts.fit(X, y, "logistic", class_weight="balanced").support.tolist() == [3]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("seed", range(3))
def test_uneven_weights_select_no_noise(loss, seed):
    X, y, truth = draw(loss, n=400, k=1, seed=seed, size=2)
    weight = np.random.default_rng(seed + 9).lognormal(size=400)
    assert ts.fit(X, y, loss, sample_weight=weight, max_sparsity=15).support.tolist() == truth


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_even_weights_change_no_score(loss):
    X, y, _ = draw(loss, p=8)
    plain = ts.fit_path(X, y, loss).scores
    assert ts.fit_path(X, y, loss, sample_weight=np.full(200, 0.3)).scores == pytest.approx(plain)


def test_the_unit_of_exposure_does_not_matter():
    rng = np.random.default_rng(0)
    X, days = rng.normal(size=(300, 30)), rng.uniform(1, 365, 300)
    claims = rng.poisson(days / 200 * np.exp(0.4 * X[:, 1] - 0.4 * X[:, 4]))
    paths = [
        ts.fit_path(X, claims / time, "poisson", sample_weight=time, max_sparsity=20)
        for time in (days / 365, days, days * 24)
    ]
    assert [path.best.support.tolist() for path in paths] == [[1, 4]] * 3
    assert paths[0].scores == pytest.approx(paths[2].scores, rel=0.01)


def test_whole_survey_weights_are_warned_of():
    X, y, truth = draw("squared", n=300, p=30, k=2)
    weight = np.random.default_rng(1).integers(500, 3000, 300)
    with pytest.warns(UserWarning, match="weight_kind='importance'"):
        counted = ts.fit(X, y, sample_weight=weight)
    assert ts.fit(X, y, sample_weight=weight, weight_kind="counts").sparsity == counted.sparsity > 20
    assert ts.fit(X, y, sample_weight=weight, weight_kind="importance").support.tolist() == truth
    assert SDARLRegressor(weight_kind="importance").fit(X, y, weight).sparsity_ == 2
    assert ts.fit(X, y, sparsity=2, sample_weight=weight).support.tolist() == truth
    with pytest.raises(ValueError, match="did you mean 'counts'"):
        ts.fit(X, y, weight_kind="count")


@pytest.mark.parametrize(
    ("model", "loss"), [(SDARLRegressor(2, loss="poisson"), "poisson"), (SDARLClassifier(2), "logistic")]
)
def test_the_estimators_take_an_offset(model, loss):
    (X, y, _), offset = draw("logistic"), np.linspace(-1, 1, 200)
    fit, method = ts.fit(X, y, loss, 2, offset=offset), "predict" if loss == "poisson" else "predict_proba"
    model.fit(X, y, offset=offset)
    np.testing.assert_allclose(getattr(model, method)(X, offset=offset), getattr(fit, method)(X, offset))
    with pytest.raises(ValueError, match="offset has shape"):
        model.predict(X, offset=offset[:5])
