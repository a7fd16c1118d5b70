"""What every storage must do, checked against numpy on the dense values."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from torch_sdarl.design import as_design, column_moments, filled_shares

from .storages import STORAGES, counts

VALUES = counts(270, 41)
VALUES[:, [5, 40]], VALUES[:, 6], VALUES[[0, 100, 269]] = 0, 3, 0
VALUES[:, 7] = 2


@pytest.fixture(params=STORAGES)
def X(request, tmp_path):
    return STORAGES[request.param](VALUES, tmp_path)


@pytest.fixture(params=["whole", "tiled"])
def design(request, X, device):
    if request.param == "tiled":
        request.getfixturevalue("small_tiles")
    # Under this default, a tensor made without a device has no data.
    with torch.device("meta"):
        yield as_design(X, device)


def tolerance(design):
    return 1e-5 if design.dtype == torch.float32 else 1e-12


def test_predictors_and_filled_shares_equal_the_dense_ones(design):
    coef, weights = (np.random.default_rng(0).random((3, length)) for length in VALUES.shape[::-1])
    found = design.product(torch.from_numpy(coef).to(design.device))
    assert_allclose(found.cpu(), coef @ VALUES.T, rtol=tolerance(design))
    shares = filled_shares(design, torch.from_numpy(weights).to(design.device))
    assert_allclose(shares.cpu(), weights @ (VALUES != 0) / weights.sum(1)[:, None], rtol=tolerance(design))


def test_products_equal_the_dense_ones(design):
    assert (design.n_rows, design.n_columns) == VALUES.shape
    for count in (1, 2, 19):
        vectors = np.random.default_rng(count).normal(size=(count, len(VALUES)))
        product = design.transposed_product(torch.from_numpy(vectors).to(design.device))
        assert (product.dtype, product.device) == (torch.float64, design.device)
        assert_allclose(product.cpu(), vectors @ VALUES, rtol=0, atol=30 * tolerance(design))
    exact = design.exact_product(torch.from_numpy(vectors).to(design.device))
    assert_allclose(exact.cpu(), vectors @ VALUES, rtol=0, atol=3e-11)


@pytest.mark.parametrize("share", [1.0, 0.3])
def test_products_and_squares_equal_the_dense_ones(design, share):
    rng = np.random.default_rng(0)
    weights = rng.random((2, len(VALUES))) * (rng.random(len(VALUES)) < share)
    vectors = rng.normal(size=(5, len(VALUES))) * weights[0]
    given = (torch.from_numpy(each).to(design.dtype).to(design.device) for each in (vectors, weights))
    products, squares = design.products_and_squares(*given)
    assert (products.dtype, squares.dtype, squares.device) == (torch.float64, torch.float64, design.device)
    assert_allclose(products.cpu(), vectors @ VALUES, rtol=0, atol=30 * tolerance(design))
    assert_allclose(squares.cpu(), weights @ VALUES**2, rtol=tolerance(design))


def test_moments_equal_the_dense_ones(design):
    weights = np.random.default_rng(0).integers(0, 4, (3, len(VALUES))).astype(float)
    for given in (None, weights[:1], weights):
        mean, deviation = column_moments(
            design, given if given is None else torch.from_numpy(given).to(design.device)
        )
        repeated = [VALUES] if given is None else [VALUES.repeat(row.astype(int), 0) for row in given]
        assert_allclose(mean.cpu(), [each.mean(0) for each in repeated], rtol=tolerance(design))
        assert_allclose(deviation.cpu(), [each.std(0) for each in repeated], rtol=tolerance(design))


def test_columns_are_exact_copies_before_and_after_a_pass(design):
    for _ in range(2):
        for index in ([40, 3, 3, 0, 6], [], list(range(41))):
            columns = design.columns(torch.tensor(index, dtype=torch.int64, device="cpu"))
            assert (columns.dtype, columns.device) == (design.dtype, design.device)
            assert_array_equal(columns.cpu(), VALUES.T[index])
            columns.fill_(-1)
        column_moments(design, None)


def contents(X):
    if hasattr(X, "iloc"):
        return X.to_dict(), X.dtypes.to_dict()
    if not isinstance(X, torch.Tensor):
        return pickle.dumps(X)
    if X.layout == torch.sparse_coo:
        return X._indices().tolist(), X._values().tolist()
    return (X if X.layout == torch.strided else X.values()).tolist()


def test_the_callers_object_is_unchanged(X):
    before, design = contents(X), as_design(X)
    column_moments(design, torch.rand(2, len(VALUES), dtype=torch.float64))
    design.transposed_product(torch.ones(1, len(VALUES), dtype=torch.float64))
    assert contents(X) == before
