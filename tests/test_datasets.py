import math

import numpy as np
import pytest
import torch

from torch_sdarl import datasets
from torch_sdarl.datasets import cdr, fdr, make_linear, make_logistic, pdr, relative_error

designs = pytest.mark.parametrize("design", ["ar1", "neighbour"])
makers = pytest.mark.parametrize("make", [make_linear, make_logistic])


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.8])
def test_ar1_has_the_stated_covariance_and_column_length(rho):
    X = make_linear(40_000, 6, 2, design="ar1", rho=rho).X.numpy()
    lag = np.abs(np.subtract.outer(range(6), range(6)))
    np.testing.assert_allclose(X.T @ X / len(X), rho**lag, atol=0.02)
    np.testing.assert_allclose(np.linalg.norm(X, axis=0), 200)


@pytest.mark.parametrize("p", [1, 2, 3, 9])
def test_neighbour_mixes_normalised_columns_but_for_the_ends(p):
    Z, X = (make_linear(30, p, 1, rho=rho).X.numpy() for rho in (0, 0.5))
    expected = Z.copy()
    for j in range(1, p - 1):
        expected[:, j] += 0.5 * (Z[:, j + 1] + Z[:, j - 1])
    np.testing.assert_allclose(np.linalg.norm(Z, axis=0), math.sqrt(30))
    np.testing.assert_allclose(X, expected)


@pytest.mark.parametrize(("design", "least"), [("ar1", 1), ("neighbour", 5 * math.sqrt(math.log(3000) / 10))])
def test_coefficients_are_uniform_over_their_range(design, least):
    data = make_linear(20, 3000, 2000, design=design, ratio=5)
    values = data.coef[data.support].numpy() / least
    assert len(values) == 2000
    assert 1 <= values.min() < 1.02 and 4.98 < values.max() <= 5
    np.testing.assert_allclose(np.quantile(values, [0.25, 0.5, 0.75]), [2, 3, 4], atol=0.15)


@designs
@pytest.mark.parametrize("noise", [0, 3])
def test_linear_response_has_intercept_one_and_the_stated_noise(design, noise):
    X, y, coef = make_linear(20_000, 5, 3, design=design, noise=noise)
    residual = y - X @ coef
    assert float(residual.mean()) == pytest.approx(1, abs=0.03 * noise + 1e-10)
    assert float(residual.std()) == pytest.approx(noise, rel=0.03, abs=1e-10)


def test_labels_follow_the_sigmoid():
    X, y, coef = make_logistic(40_000, 4, 2, design="ar1", ratio=2)
    signal, order = (X @ coef).sort()
    assert y.unique().tolist() == [0, 1]
    np.testing.assert_allclose(y[order].view(8, -1).mean(1), signal.sigmoid().view(8, -1).mean(1), atol=0.025)


@designs
@makers
@pytest.mark.parametrize("block", [1, 20, 30])
def test_a_seed_fixes_the_draw_whatever_the_block(monkeypatch, make, design, block):
    expected = make(10, 11, 4, design=design, seed=3)
    monkeypatch.setattr(datasets, "_BLOCK", block)
    torch.testing.assert_close(make(10, 11, 4, design=design, seed=3), expected, rtol=0, atol=0)
    assert not torch.equal(make(10, 11, 4, design=design, seed=4).X, expected.X)


@makers
def test_global_state_is_neither_used_nor_changed(make, device):
    expected = [part.float().to(device) for part in make(10, 20, 3)]
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()
    with torch.device("meta"):
        found = make(10, 20, 3, dtype=torch.float32, device=device)
        assert make(2, 2, 1).X.device.type == "cpu"
    torch.testing.assert_close(list(found), expected)
    assert torch.equal(torch.get_rng_state(), torch_state)
    np.testing.assert_equal(np.random.get_state(), numpy_state)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 0}, "n must be .* but is 0"),
        ({"p": 2.5}, "p must be .* but is 2.5"),
        ({"k": 21}, "k must be at most p = 20, but is 21"),
        ({"design": "neighbor"}, "did you mean 'neighbour'"),
        ({"rho": 1.5}, "rho must be .* from -1 to 1"),
        ({"rho": math.nan}, "rho .* but is nan"),
        ({"ratio": 0.5}, "ratio must be .* at least 1"),
        ({"noise": -1}, "noise must be .* at least 0"),
        ({"seed": None}, "seed must be"),
        ({"dtype": torch.int64}, "dtype must be"),
        ({"dtype": torch.float16, "ratio": 1e9}, "overflows torch.float16"),
        ({"device": "cuda:99"}, "on device 'cuda:99'"),
        ({"n": 10**9, "p": 10**9}, r"8e\+09 GB"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        make_linear(**{"n": 10, "p": 20, "k": 3} | change)


@pytest.mark.parametrize("kind", [list, set, np.array, torch.tensor])
@pytest.mark.parametrize(
    ("found", "true", "expected"),
    [
        ([9, 1, 4, 4, 7], [1, 2], (0.5, 0.75, 0.75)),
        ([2, 1], [1, 2], (1, 0, 2)),
        ([], [1], (0, 0, 1)),
        ([1], [], (1, 1, 1)),
    ],
)
def test_discovery_rates(kind, found, true, expected):
    assert tuple(rate(kind(found), kind(true)) for rate in (pdr, fdr, cdr)) == expected


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_relative_error(scale):
    found = torch.tensor([3, 4, 10], dtype=torch.float64, requires_grad=True)
    assert relative_error(scale * found, scale * np.array([3.0, 4, 0])) == pytest.approx(2)


@pytest.mark.parametrize(
    ("metric", "found", "true", "message"),
    [
        (relative_error, [1.0], [1.0, 2.0], "shape"),
        (relative_error, [1.0], [0.0], "all zero"),
        (relative_error, [math.nan], [1.0], "coef must be finite"),
        (pdr, [1], [0.0, 2.5], "true_support must be a list of column numbers"),
        (fdr, [True, False], [0], "mask"),
        (cdr, [-1], [0], "count columns from 0"),
    ],
)
def test_metrics_refuse_what_they_would_misread(metric, found, true, message):
    with pytest.raises(ValueError, match=message):
        metric(found, true)
