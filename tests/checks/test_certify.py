"""Bounds against enumeration."""

import warnings
from itertools import combinations, count

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torch_sdarl as ts
from tests.reference import best_subset, draw, ridge_optimum
from torch_sdarl.objectives.base import Point
from torch_sdarl.proofs import call, nodes, perspective, tangents, tree


def interrupt(monkeypatch, after):
    """Press Ctrl-C inside the solve of that number."""
    calls, solve = count(), nodes.solve

    def stopping(*arguments):
        if next(calls) == after:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(nodes, "solve", stopping)


def cripple(monkeypatch, noise):
    """Make every solve of a proof take no step, add noise to its start, and claim to have converged."""
    rng = np.random.default_rng(0)

    def solve(objective, support, starts, tolerance):
        yield from ()
        coef = objective.clipped(support, starts[0] + noise * rng.normal(size=starts[0].shape))
        return Point(support, coef, objective.restrict(support).values(coef[None, None]).item())

    monkeypatch.setattr(nodes, "solve", solve)
    monkeypatch.setattr(call, "solve", solve)


@pytest.mark.parametrize("seed", range(48))
def test_the_bounds_enclose_the_optimum_at_any_moment(seed, monkeypatch):
    rng, loss = np.random.default_rng(seed), ("squared", "logistic")[seed % 2]
    l2, k = (0, 0.003, 0.1)[seed % 3], int(rng.integers(1, 5))
    X, y, _ = draw(loss, 90 if seed % 2 or seed % 4 else 9, 10, 3, rng.choice([0, 0.9]), seed, 0.5)
    X = X * rng.uniform(0.1, 10, 10) + rng.normal(0, 3, 10)
    if seed % 5 == 0:  # As for wide X: passes, and no fit of all columns.
        monkeypatch.setattr(perspective, "GATHERED", 0)
        monkeypatch.setattr(tree, "FEW", 0)
    optimum, seen, branch = ridge_optimum(loss, X, y, k, l2), [], tree.Tree._branch
    monkeypatch.setattr(tree.Tree, "_branch", lambda own, node: seen.append(own.lower) or branch(own, node))
    proof = ts.certify(X, y, loss, k, l2=l2, refine=seed % 4 < 2)
    assert max([*seen, proof.lower_bound]) <= optimum + 1e-12
    assert proof.optimal
    assert proof.upper_bound == pytest.approx(optimum, rel=1e-7)
    ridge = l2 / 2 * float(proof.fit.standardized_coef.square().sum())
    assert proof.fit.loss + ridge == pytest.approx(proof.upper_bound, rel=1e-7)


def test_least_squares_needs_no_ridge_and_a_poor_start_is_improved():
    X, y, _ = draw("squared", 60, 25, 5, rho=0.9, seed=1)
    proof = ts.certify(X, y, sparsity=5, refine=False)
    assert (proof.optimal, proof.improved, proof.fit.support.tolist()) == (True, True, best_subset(X, y, 5))
    assert proof.fit.history[-1].support.tolist() == proof.fit.support.tolist()
    assert proof.nodes < 1000
    assert str(proof).startswith("Proved optimal")


def test_many_rows_lend_their_curvature():
    X, y, truth = draw("squared", 1500, 300, 5)
    proof = ts.certify(X, y, sparsity=5)
    assert (proof.optimal, proof.nodes, proof.fit.support.tolist()) == (True, 1, truth)


@pytest.mark.float32
@pytest.mark.parametrize("stored", [torch.Tensor.float, torch.Tensor.half, lambda X: X.float().to_sparse()])
def test_every_storage_on_every_device(stored, device):
    X, y, truth = draw("logistic", 300, 400, 3, size=1.5)
    X = torch.from_numpy(X).half()
    proof, expected = (
        ts.certify(each, y, "logistic", 3, l2=0.1, device=at)
        for each, at in ((stored(X), device), (X.double(), "cpu"))
    )
    assert (proof.optimal, proof.fit.support.tolist()) == (True, truth)
    assert proof.lower_bound == pytest.approx(expected.lower_bound, rel=1e-5)


X, Y, _ = draw("squared", 70, 8, 3, rho=0.8, size=0.4)
CLASSES, WEIGHT = np.digitize(Y, [-0.5, 0.5]), np.linspace(0, 2, 70)
CASES = {
    "poisson": (np.round(np.exp(Y / 2)), "poisson", {"offset": WEIGHT / 3}),
    "gamma": (np.exp(Y), "gamma", {}),
    "huber": (Y, "huber", {}),
    "cox": (np.c_[np.exp(-Y).round(1), np.arange(70) % 4 > 0], ts.CoxLoss("efron"), {}),
    "ordinal": (CLASSES, "ordinal", {}),
    "multinomial": (CLASSES, "multinomial", {}),
    "targets": (np.c_[Y, Y**2], "squared", {}),
    "module": (Y, torch.nn.MSELoss(), {}),
    "weights": (Y, "squared", {"sample_weight": WEIGHT}),
    "no intercept": (Y + 1, "squared", {"fit_intercept": False}),
    "raw units": (Y, "squared", {"standardize": False}),
    "bounds": (Y, "squared", {"bounds": (0, 0.3)}),
    "always": (Y, "squared", {"always_include": [7]}),
    "groups": (Y, "squared", {"groups": [0, 0, 1, 2, 2, 2, 3, 4]}),
}


@pytest.mark.parametrize("l2", [0, 0.05])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_every_family_and_option(case, l2, monkeypatch):
    y, loss, keywords = CASES[case]
    always, groups = keywords.get("always_include", []), np.array(keywords.get("groups", range(8)))
    values = []
    shared = {key: value for key, value in keywords.items() if key not in ("groups", "always_include")}
    for chosen in combinations(sorted(set(groups.tolist()) - set(always)), 2):
        columns = sorted([*np.flatnonzero(np.isin(groups, chosen)), *always])
        fit = ts.fit(X[:, columns], y, loss, len(columns), l2=l2, **shared)
        coef = fit.coef if case == "raw units" else fit.standardized_coef
        values.append(fit.loss + l2 / 2 * float(coef.square().sum()))
    for few in (64, 0):
        monkeypatch.setattr(tree, "FEW", few)
        monkeypatch.setattr(perspective, "GATHERED", few)
        proof = ts.certify(X, y, loss, 2, l2=l2, refine=False, **keywords)
        assert proof.optimal
        assert proof.lower_bound <= min(values) == pytest.approx(proof.upper_bound, rel=1e-7)
    cripple(monkeypatch, (0, 0.01, 30)[len(case) % 3])
    monkeypatch.setattr(tree, "FEW", 64)
    monkeypatch.setattr(perspective, "MOST_ROUNDS", 1)
    monkeypatch.setattr(tangents, "STEPS", 4)
    proof = ts.certify(X, y, loss, 2, l2=l2, refine=False, **keywords)
    assert proof.lower_bound <= min(values)
    assert not proof.optimal or proof.upper_bound == pytest.approx(min(values), rel=2e-6)


def test_shifted_columns_in_their_own_units():
    rng = np.random.default_rng(4)
    X = rng.normal(size=(30, 6)) / 2
    y = (X @ rng.normal(size=(6, 2)) * 2 + rng.gumbel(size=(30, 2))).argmax(1)
    optimum = ridge_optimum("logistic", X, y, 2, 0)
    for shift in (100.35, 1e6):
        proof = ts.certify(X + shift, y, "logistic", 2, standardize=False)
        assert proof.optimal
        assert proof.lower_bound <= optimum == pytest.approx(proof.fit.loss)


@pytest.mark.parametrize("distance", [1e-7, 1e-10])
def test_a_signal_in_the_difference_of_two_columns_is_not_overlooked(distance):
    twin = X[:, 0] + distance * Y
    difference = twin - X[:, 0]
    optimum = ridge_optimum("squared", np.c_[X[:, 0], difference], Y, 2, 0)
    assert ts.certify(np.c_[X[:, :4], twin], Y, sparsity=2).lower_bound <= optimum + 1e-15


def test_a_column_that_separates_some_rows_does_not_prevent_a_proof():
    rare = np.zeros(len(Y))
    rare[Y.argsort()[:2]] = 1
    proof = ts.certify(np.c_[X[:, :4], rare], Y > 0, "logistic", 2)
    assert proof.optimal


@pytest.mark.parametrize("after", [1, 2, 5, 12])
def test_ctrl_c_returns_the_gap_reached(after, monkeypatch):
    X, y, _ = draw("squared", 40, 16, 4, rho=0.9, size=0.3)
    interrupt(monkeypatch, after)
    proof = ts.certify(X, y, sparsity=4, l2=0.001)
    assert (proof.stop_reason, proof.optimal) == ("interrupted", False)
    assert proof.lower_bound <= ridge_optimum("squared", X, y, 4, 0.001) <= proof.upper_bound + 1e-12
    assert proof.gap == pytest.approx(1 - proof.lower_bound / proof.upper_bound)


def test_a_time_limit_returns_the_first_fit_and_shows_progress(capsys):
    proof = ts.certify(X, Y, sparsity=3, time_limit=0, progress=True)
    assert (proof.stop_reason, proof.fit.loss) == ("time_limit", ts.fit(X, Y, sparsity=3).loss)
    assert "NOT PROVED" in str(proof)
    assert "gap" in capsys.readouterr().err


@pytest.mark.parametrize("l2", ["auto", 1e-5])
def test_wide_data_without_a_ridge_names_the_remedy_at_once(l2):
    X, y, _ = draw("squared", 80, 300)
    with pytest.warns(UserWarning, match="nothing useful can be proved.*larger l2"):
        proof = ts.certify(sp.csr_array(X), y, sparsity=4, l2=l2, time_limit=None)
    assert (proof.stop_reason, proof.nodes, proof.lower_bound) == ("hopeless", 1, 0)


def test_plain_cases():
    assert all(ts.certify(X, Y, sparsity=size).optimal for size in (0, 8, None))
    assert ts.certify(X, Y, sparsity=2, l2="cv").optimal
    assert ts.certify(np.c_[X, X, 0 * Y], X[:, 2] - X[:, 5], sparsity=3).gap == 0
    assert ts.certify(X, X[:, 2] > X[:, 5], "logistic", 2).optimal
    assert ts.certify(*draw("squared", 30, 100)[:2], sparsity=1).optimal


def test_a_loss_with_kinks_gets_no_proof():
    with warnings.catch_warnings(action="ignore"):
        proof = ts.certify(X[:, :4], Y, torch.nn.L1Loss(), 2)
    assert (proof.optimal, proof.stop_reason) == (False, "unsolved")


class Cauchy(ts.Loss):
    def pointwise(self, eta, y):
        return (eta - y).square().log1p()


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        (Y, {"loss": Cauchy()}, "convex"),
        (Y, {"time_limit": -1}, "time_limit"),
        (Y, {"time_limit": float("nan")}, "time_limit"),
        (np.c_[Y, -Y], {"per_output": True}, "per_output"),
    ],
)
def test_bad_input(y, keywords, message):
    with pytest.raises(ValueError, match=message):
        ts.certify(X, y, sparsity=2, **keywords)
