"""Problems that are solved together get the answers that they get alone."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_sdarl as ts
from tests.many import fit_many
from tests.reference import draw
from torch_sdarl.fitting import batches
from torch_sdarl.objectives import columns, derivatives, glm
from torch_sdarl.objectives.gathered import Gathered

N, P = 300, 260
X = draw("squared", n=N, p=P, rho=0.8)[0]
FAMILIES = {
    "squared": lambda score, rng: score,
    "logistic": lambda score, rng: score > rng.uniform(0, 2),
    "multinomial": lambda score, rng: np.digitize(score, [-1, 1]),
    "poisson": lambda score, rng: rng.poisson(np.exp(score / 3)),
    "gamma": lambda score, rng: np.exp(score / 3),
    "huber": lambda score, rng: score,
    "ordinal": lambda score, rng: np.digitize(score, [-1, 1]),
    "cox": lambda score, rng: np.c_[np.exp(-score), rng.random(N) < 0.8],
}
OPTIONS = {
    "tuned": {"l2": "cv", "cv": 3},
    "folds": {"cv": 3, "class_weight": "balanced"},
    "even groups": {"groups": np.arange(P) // 2},
    "uneven groups": {"groups": np.random.default_rng(0).integers(0, 400, P), "always_include": [7]},
    "bounds": {"bounds": (0, 0.8)},
    "offset": {"offset": X[:, 0], "fit_intercept": False, "standardize": False},
    "the paper's steps": {"refine": False, "initial_step": 30, "l2": 0.01},
}


def targets(loss, count=3):
    rng = np.random.default_rng(1)
    scores = (X[:, rng.choice(P, 4)] @ rng.normal(size=4) + rng.logistic(size=N) for _ in range(count))
    return [FAMILIES[loss](score, rng) for score in scores]


def assert_as_alone(X, ys, loss, weights=None, sizes=(1, 4), **keywords):
    together = fit_many(X, ys, loss, sizes, weights, **keywords)
    for number, path in enumerate(together):
        own = weights and [weights[number]]
        (alone,) = fit_many(X, [ys[number]], loss, sizes, own, **keywords)
        assert path.scores == pytest.approx(alone.scores, rel=1e-5)
        for size in sizes:
            assert path[size].support.tolist() == alone[size].support.tolist()
            assert (path[size].converged, path[size].separable) == (True, alone[size].separable)
            torch.testing.assert_close(path[size].coef, alone[size].coef, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("loss", FAMILIES)
def test_each_family_on_rows_of_its_own(loss, device):
    rng = np.random.default_rng(2)
    weights = [None, rng.integers(0, 3, N), rng.random(N) < 0.5]
    assert_as_alone(X, targets(loss), loss, weights, device=device)


@pytest.mark.parametrize("name", OPTIONS)
def test_each_option(name):
    assert_as_alone(X, targets("logistic"), "logistic", **OPTIONS[name])


def test_rare_columns_and_a_loss_of_ones_own():
    assert_as_alone(sparse.csr_array(X * (X > 1.3)), targets("logistic"), "logistic")
    assert_as_alone(X, targets("squared", 2), torch.nn.SmoothL1Loss(beta=3))


def test_labels_with_different_numbers_of_classes():
    three, _ = targets("multinomial", 2)
    assert_as_alone(X, [three, three > 0, three + (X[:, 5] > 1)], "multinomial")


def test_batches_are_cut_to_fit_memory(monkeypatch):
    ys = targets("logistic", 5)
    whole = fit_many(X, ys, "logistic", [3], cv=2)
    monkeypatch.setattr(batches, "HELD", 2 * 3 * batches.PER_ENTRY * (N + P))
    monkeypatch.setattr(glm, "BATCH", 20 * N)
    monkeypatch.setattr(derivatives, "PASS", 3 * N)
    monkeypatch.setattr(columns, "CACHED", 0)
    for cut, path in zip(fit_many(X, ys, "logistic", [3], cv=2), whole, strict=True):
        torch.testing.assert_close(cut[3].coef, path[3].coef, rtol=1e-6, atol=1e-6)


def test_a_separable_label_neither_slows_nor_spoils_the_rest(monkeypatch):
    evaluated, evaluate = [], Gathered.evaluate
    monkeypatch.setattr(Gathered, "evaluate", lambda own, at: evaluated.append(len(at)) or evaluate(own, at))

    def work(ys):
        evaluated.clear()
        fit_many(X, ys, "logistic", [2])
        return sum(evaluated)

    usual, separable = targets("logistic", 8), X[:, 3] + X[:, 90] > 0
    assert work([*usual, separable]) <= 1.15 * (work(usual) + work([separable]))
    assert_as_alone(X, [*usual[:2], separable], "logistic", sizes=[2])


def test_references_do_not_depend_on_other_labels():
    labels = dict(zip("abc", targets("logistic"), strict=True))
    together = ts.fit_probes(X, labels, [2], held_out=0.3, cv=3)
    alone = ts.fit_probes(X, {"b": labels["b"]}, [2], held_out=0.3, cv=3)
    for record in alone.scores:
        found = together.score("b", 2, record.method)
        assert (found.support, found.log_loss) == (record.support, pytest.approx(record.log_loss, rel=1e-5))


def test_the_scale_of_one_target_does_not_reach_the_dense_probe_of_another():
    y, other = targets("squared", 2)
    keywords = {"loss": "squared", "held_out": 0.3, "l2": 0.1}
    probes = (ts.fit_probes(X.astype(np.float32), Y, [1], **keywords) for Y in (y, np.c_[y, 1e25 * other]))
    scores = [each.score(0, 1, "dense").r2 for each in probes]
    assert scores[1] == pytest.approx(scores[0], abs=1e-3)


def test_a_warning_and_an_error_name_their_label():
    easy, hard = X[:, 4] * 5, X[:, :40] @ np.cos(np.arange(40))
    with pytest.warns(ts.ConvergenceWarning, match="label 'hard': .* size 6") as caught:
        ts.fit_probes(X, {"easy": easy, "hard": hard}, [6], loss="squared", max_iter=2)
    assert len(caught) == 1
    with pytest.raises(ValueError, match=r"label 'huge': .*not finite"):
        ts.fit_probes(X, {"fine": easy, "huge": 1e200 * hard}, [1], loss="squared")
    with pytest.warns(UserWarning, match="label 'lone': .*single row"):
        ts.fit_probes(X, {"usual": easy > 0, "lone": np.arange(N) == 0}, [1], cv=2, l2=0.1)
    censored = np.c_[np.arange(N), np.zeros(N)]
    with pytest.raises(ValueError, match=r"label 'none': .*no events"):
        ts.fit_probes(X, {"some": targets("cox")[0], "none": censored}, [1], loss="cox")


def test_one_lbfgs_serves_a_batch(monkeypatch):
    calls, step = [], torch.optim.LBFGS.step
    monkeypatch.setattr(torch.optim.LBFGS, "step", lambda own, closure: calls.append(1) or step(own, closure))
    (y,) = targets("logistic", 1)
    fit_many(X, [y], "logistic", [3])
    alone = len(calls)
    fit_many(X, [y] * 8, "logistic", [3])
    assert 0 < alone == len(calls) - alone
