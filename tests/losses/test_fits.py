"""Every loss through ``fit``, with every option."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torch_sdarl as ts

from .cases import BUILT_IN, CASES, SUPPORT, N, X, named, reference_fit

every_loss = pytest.mark.parametrize("case", CASES, ids=named)
built_in = pytest.mark.parametrize("case", BUILT_IN, ids=named)


def assert_matches_reference(fit, name, X, y, offset=None):
    assert fit.converged and not fit.separable
    expected = reference_fit(name, X[:, fit.support.numpy()], y, offset)
    assert_allclose(fit.coef[fit.support].numpy(), expected, rtol=1e-4, atol=1e-6 * abs(expected).max())


@built_in
def test_coefficients_with_groups_and_a_column_always_included(case):
    fit = ts.fit(X, case.y, case.loss, 1, groups=list("abcadebc"), always_include=[4])
    assert fit.support.tolist() == [1, 4, 6]
    assert_matches_reference(fit, case.loss, X, case.y)


@pytest.mark.parametrize("case", [case for case in BUILT_IN if case.name != "multinomial"], ids=named)
def test_coefficients_with_an_offset(case):
    offset = np.sin(np.arange(N)) + 0.5
    assert_matches_reference(ts.fit(X, case.y, case.loss, 2, offset=offset), case.loss, X, case.y, offset)


@pytest.mark.parametrize(
    ("file", "name", "response"),
    [
        ("eyedata", "squared", lambda data: data["y"]),
        ("eyedata", "huber", lambda data: 20 * data["y"]),
        ("eyedata", "gamma", lambda data: data["y"]),
        ("eyedata", "ordinal", lambda data: np.digitize(data["y"], [8.3, 8.4, 8.5])),
        ("eyedata", "multinomial", lambda data: np.digitize(data["y"], [8.35, 8.45])),
        ("physician", "poisson", lambda data: data["y"]),
        ("physician", "negative_binomial", lambda data: data["y"]),
        ("physician", "logistic", lambda data: data["y"] > 0),
        ("sorlie", "cox", lambda data: np.column_stack([data["time"], data["status"]])),
    ],
)
def test_coefficients_on_public_data(data_dir, file, name, response):
    with np.load(data_dir / f"{file}.npz") as data:
        X, y = data["X"].astype(float), response(data).astype(float)
    assert_matches_reference(ts.fit(X, y, name, 5), name, X, y)


@every_loss
def test_whole_weights_are_repeated_rows_along_a_path(case):
    counts = np.arange(N) % 4
    weighted = ts.fit_path(X, case.y, case.loss, [1, 2, 8], sample_weight=counts)
    repeated = ts.fit_path(X.repeat(counts, 0), case.y.repeat(counts, 0), case.loss, [1, 2, 8])
    assert weighted.scores == pytest.approx(repeated.scores, rel=1e-9)
    assert weighted[2].support.tolist() == SUPPORT
    assert_close(weighted[2].coef, repeated[2].coef, rtol=1e-6, atol=1e-7)


@every_loss
def test_cross_validation_scores_a_fit_to_the_training_rows(case):
    train, test = np.arange(100), np.arange(100, N)
    path = ts.fit_path(X, case.y, case.loss, [2], criterion="cv", cv=[(train, test)])
    fit = ts.fit(X[train], case.y[train], case.loss, 2)
    eta, y = torch.from_numpy(X[test]) @ fit.coef + fit.intercept, torch.from_numpy(case.y[test])
    y = y.double() if case.name == "BCEWithLogitsLoss" else y
    expected = float(fit.family(eta, y))
    if fit.family.partial:
        whole = fit.family(torch.from_numpy(X) @ fit.coef, torch.from_numpy(case.y))
        expected = (N * float(whole) - len(train) * fit.loss) / len(test)
    assert path.scores[2] == pytest.approx(expected, rel=1e-6)


@built_in
def test_sparse_storage_equals_dense(case):
    thin = np.where(abs(X) > 0.6, X, 0)
    sparse, dense = (ts.fit(each, case.y, case.loss, 2) for each in (scipy.sparse.csr_array(thin), thin))
    assert_close(sparse.coef, dense.coef, rtol=1e-6, atol=1e-7)


@every_loss
def test_global_settings_change_nothing(case):
    expected = ts.fit(X, case.y, case.loss, 2, refine=False)
    with torch.device("meta"), torch.inference_mode(), torch.autocast("cpu"):
        fit = ts.fit(X, case.y, case.loss, 2, refine=False)
    assert_close(fit.coef, expected.coef, rtol=0, atol=0)
