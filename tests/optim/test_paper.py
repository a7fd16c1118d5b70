"""With the printed settings, the iterates are those of the paper's algorithm box."""

from itertools import pairwise

import numpy as np
import pytest
import torch

import torch_sdarl as ts
from tests.reference import draw, paper_sdarl

PRINTED = {"refine": False, "standardize": False, "l2": 0, "fit_intercept": False}
CASES = [("squared", 1), ("squared", 5), ("logistic", 1), ("logistic", 400)]


def assert_follows(history, trace):
    assert [r.support.tolist() for r in history] == [A for A, _, _ in trace]
    assert [r.step_size for r in history] == pytest.approx([tau for _, tau, _ in trace], rel=1e-12)
    assert [r.loss for r in history] == pytest.approx([F for _, _, F in trace], rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("loss", "first"), CASES)
def test_fit_follows_the_transcription(loss, first, seed):
    X, y, _ = draw(loss, n=400, p=150, k=10, rho=0.8, seed=seed, size=0.7)
    trace, beta = paper_sdarl(loss, X, y, 10, first)
    fit = ts.fit(X, y, loss, 10, initial_step=first, **PRINTED)
    assert_follows(fit.history, trace)
    assert all(b.loss <= a.loss for a, b in pairwise(fit.history))
    np.testing.assert_allclose(fit.coef, beta, rtol=1e-6)


def test_those_cases_backtrack_and_iterate():
    X, y, _ = draw("logistic", n=400, p=150, k=10, rho=0.8, size=0.7)
    history = ts.fit(X, y, "logistic", 10, initial_step=400, **PRINTED).history
    assert len(history) > 3
    assert all(
        r.backtracks > 0 and r.step_size == pytest.approx(400 * 0.9**r.backtracks) for r in history[1:]
    )


@pytest.mark.parametrize("start", ["zero", "dense"])
@pytest.mark.parametrize(("loss", "first"), CASES)
def test_a_closure_follows_the_transcription(loss, first, start):
    X, y, _ = draw(loss, n=400, p=150, k=10, rho=0.8, seed=1, size=0.7)
    beta = np.zeros(150) if start == "zero" else np.random.default_rng(0).normal(0, 0.05, 150)
    trace, _ = paper_sdarl(loss, X, y, 10, first, nu=0.7, sigma=0.3, beta=beta)
    weight = torch.tensor(beta, requires_grad=True)
    module = ts.SquaredLoss() if loss == "squared" else ts.LogisticLoss()
    optimizer = ts.SDARL([weight], sparsity=10, initial_step=first, nu=0.7, sigma=0.3)

    def closure():
        value = module(torch.from_numpy(X) @ weight, torch.from_numpy(y))
        value.backward()
        return value

    while not optimizer.converged:
        optimizer.step(closure)
    assert_follows(optimizer.history, trace)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_path_is_warm_started_sdarl(loss):
    X, y, _ = draw(loss, n=400, p=100, k=9, rho=0.7, size=0.7)
    path, beta = ts.fit_path(X, y, loss, [3, 6, 9, 12, 15], initial_step=1, **PRINTED), None
    for size, fit in path.items():
        trace, beta = paper_sdarl(loss, X, y, size, beta=beta)
        assert_follows(fit.history, trace)


def test_a_fixed_step_is_sdar_and_its_cycle_is_reported():
    X, y, _ = draw("squared", n=100, p=80, k=8, rho=0.9)
    trace, _ = paper_sdarl("squared", X, y, 8, first=30, line_search=False)
    assert len(trace) == 60  # The transcription never settles.
    with pytest.warns(ts.ConvergenceWarning, match="line_search=True"):
        fit = ts.fit(X, y, "squared", 8, initial_step=30, line_search=False, **PRINTED)
    assert (fit.converged, fit.stop_reason) == (False, "cycle")
    assert_follows(fit.history[:-1], trace[: len(fit.history) - 1])
    refined = ts.fit(X, y, "squared", 8, initial_step=30, line_search=False)
    assert refined.converged
    assert refined.loss <= fit.loss


@pytest.mark.parametrize("rho", [0.2, 0.5, 0.8])
@pytest.mark.slow
def test_table_one(rho):
    found, errors = [], []
    for seed in range(10):
        X, y, coef = ts.datasets.make_linear(800, 5000, 100, rho=rho, seed=seed)
        fit = ts.fit(X, y, "squared", 100)
        found.append(ts.datasets.pdr(fit.support, coef.nonzero()[:, 0]))
        errors.append(ts.datasets.relative_error(fit.coef, coef))
    assert np.mean(found) >= 0.999
    assert np.mean(errors) < 1e-3
