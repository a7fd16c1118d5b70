"""Paths, criteria, cross-validation and checkpoints."""

import math

import numpy as np
import pytest
import torch
from sklearn.model_selection import KFold

import torch_sdarl as ts
from tests.many import fit_many
from tests.reference import draw, moves, value
from torch_sdarl.fitting import paths
from torch_sdarl.fitting.folds import make_folds
from torch_sdarl.fitting.problem import single_task
from torch_sdarl.inputs.call import Call

both = pytest.mark.parametrize("loss", ["squared", "logistic"])


@both
def test_the_default_path_runs_to_n_over_log_n_and_finds_the_truth(loss):
    X, y, truth = draw(loss, n=200, p=100, size=2)
    path = ts.fit_path(X, y, loss)
    assert list(path) == list(path.scores) == list(range(int(200 / math.log(200)) + 1))
    assert [len(fit.support) for fit in path.values()] == list(path)
    assert path.best.support.tolist() == ts.fit(X, y, loss).support.tolist() == truth


def test_sizes_asked_for_and_the_increment():
    X, y, _ = draw("squared")
    assert list(ts.fit_path(X, y, sparsities=np.array([8, 0, 4, 4, 30]))) == [0, 4, 8, 30]
    assert list(ts.fit_path(X, y, increment=10)) == [0, 10, 20, 30, 40]
    assert list(ts.fit_path(X, y, increment=4, max_sparsity=9)) == [0, 4, 8, 9]
    assert ts.fit_path(X, y, sparsities=[3], criterion="cv").best.sparsity == 3


@both
@pytest.mark.parametrize("criterion", ["aic", "bic", "ebic", "hbic"])
@pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")
def test_criteria_follow_their_documented_formulas(loss, criterion):
    X, y, _ = draw(loss)
    n, p = X.shape
    path = ts.fit_path(X, y, loss, [0, 2, 4, 9], criterion=criterion)
    for k, fit in path.items():
        mean_loss = value(loss, X @ fit.coef.numpy() + float(fit.intercept), y)
        penalty = {
            "aic": 2 * k,
            "bic": k * math.log(n),
            "ebic": k * math.log(n) + 2 * k * math.log(p),
            "hbic": k * math.log(math.log(n)) * math.log(p),
        }[criterion]
        misfit = math.log(2 * mean_loss) if loss == "squared" else 2 * mean_loss
        assert path.scores[k] == pytest.approx(misfit + penalty / n)
    assert path.best is path[min(path.scores, key=path.scores.get)]


def test_the_largest_size_warns_unless_nothing_is_left():
    X, y, truth = draw("squared")
    with pytest.warns(ts.PathEdgeWarning, match="largest size tried"):
        ts.fit_path(X, y, sparsities=[1, 2])
    assert ts.fit(X[:, truth], y).sparsity == 4


def test_degenerate_shapes():
    X, y, _ = draw("squared")
    assert ts.fit(np.ones((200, 3)), y).intercept == pytest.approx(y.mean())
    assert ts.fit(y[:, None], 2 * y).coef.tolist() == pytest.approx([2])
    assert ts.fit(X, X[:, 1] - X[:, 7]).support.tolist() == [1, 7]
    for n in (1, 2):
        assert ts.fit(X[:n], y[:n], "squared").sparsity == 0


def test_a_long_path_stops_once_its_criterion_has_turned():
    X, y, truth = draw("squared", n=3000, p=400, k=30, rho=0.3)
    path = ts.fit_path(X, y)
    assert path[30].support.tolist() == truth
    assert 30 <= path.best_sparsity <= 32
    assert list(path) == list(range(math.ceil(1.5 * path.best_sparsity) + 1))
    assert max(ts.fit_path(X, y, max_sparsity=140, increment=5)) == 140


@pytest.mark.slow
def test_a_long_path_goes_on_while_many_features_share_the_signal():
    X, y, truth = draw("squared", n=1500, p=300, k=200, rho=0.0)
    assert ts.fit(X, y).support.tolist() == truth


@both
def test_cross_validation_equals_separate_fits_on_each_fold(loss):
    X, y, _ = draw(loss, n=150, p=30)
    X[:, 0] = np.arange(150) < 20  # Constant on the first fold's training rows.
    X[:40] *= 3  # Scaling on all rows would leak.
    splitter, sizes = KFold(3), [0, 2, 4, 20]
    losses = []
    for train, test in splitter.split(X):
        fits = fit_many(X[train], [y[train]], loss, sizes, l2=0.01)[0].values()
        losses.append([value(loss, X[test] @ f.coef.numpy() + float(f.intercept), y[test]) for f in fits])
    for cv in (splitter, splitter.split(X)):
        (path,) = fit_many(X, [y], loss, sizes, criterion="cv", cv=cv, l2=0.01)
        np.testing.assert_allclose(list(path.scores.values()), np.mean(losses, 0), rtol=1e-6)
        np.testing.assert_allclose(
            list(path.standard_errors.values()), np.std(losses, 0, ddof=1) / 3**0.5, rtol=1e-5
        )


def test_the_one_standard_error_rule():
    X, y, _ = draw("squared", k=8, size=0.25)
    path = ts.fit_path(X, y, sparsities=range(20), criterion="cv", one_standard_error=True)
    lowest = min(path.scores, key=path.scores.get)
    bound = path.scores[lowest] + path.standard_errors[lowest]
    assert path.best.sparsity == min(k for k, score in path.scores.items() if score <= bound) < lowest


def test_folds_are_stratified():
    _, task = single_task(Call(np.zeros((103, 2)), "logistic", {}), np.arange(103) < 10)
    held = np.array([fold.test.weight for fold in make_folds(task, 5, seed=0)])
    assert held[:, :10].sum(1).tolist() == [2] * 5
    assert (held.sum(0) == 1).all()


def test_a_class_with_one_row_is_never_held_out():
    X, _, _ = draw("logistic", n=40, p=5)
    with pytest.warns(UserWarning, match="single row"):
        (path,) = fit_many(X, [np.arange(40) == 3], "logistic", [0, 1, 2], criterion="cv")
    assert np.isfinite(list(path.scores.values())).all()


def test_a_fold_that_runs_out_of_columns_keeps_its_last_error():
    X, y, _ = draw("squared", n=60, p=3, k=2)
    X[10:, 2] = 0
    path = ts.fit_path(X, y, sparsities=[2, 3], criterion="cv", cv=[(np.arange(10, 60), np.arange(10))])
    assert path.scores[3] == pytest.approx(path.scores[2])
    assert path.scores[3] > 0.1


@both
def test_shared_passes_change_nothing(loss):
    X, y, _ = draw(loss)
    targets, weights = [y, y[::-1], np.roll(y, 1)], [None, np.arange(200) % 3, None]
    for path, target, weight in zip(
        fit_many(X, targets, loss, [1, 3, 6], weights), targets, weights, strict=True
    ):
        (alone,) = fit_many(X, [target], loss, [1, 3, 6], sample_weight=weight)
        assert list(path.scores.values()) == pytest.approx(list(alone.scores.values()), rel=1e-9)


@both
@pytest.mark.parametrize(
    ("stop", "keywords"), [(3, {"criterion": "cv", "cv": 2}), (19, {}), (2, {"restarts": 1})]
)
def test_an_interrupted_path_resumes_to_the_same_result(loss, stop, keywords, tmp_path, monkeypatch):
    X, y, _ = draw(loss, n=300, p=120, rho=0.8)
    sizes = range(stop + 5)
    whole, receive, done = fit_many(X, [y], loss, sizes, **keywords)[0], paths.PathSearch._record, []

    def interrupted(search, *results):
        done.append(len(search.fits))
        if len(done) == stop + 1:
            raise KeyboardInterrupt
        receive(search, *results)

    monkeypatch.setattr(paths.PathSearch, "_record", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ts.fit_path(X, y, loss, sizes, checkpoint=tmp_path / "run", **keywords)
    resumed = ts.fit_path(X, y, loss, sizes, checkpoint=tmp_path / "run", **keywords)
    assert done == [*range(stop + 1), *range(stop, stop + 5)]
    assert resumed.scores == pytest.approx(whole.scores, rel=1e-9)
    for size in sizes:
        torch.testing.assert_close(resumed[size].coef, whole[size].coef)
        assert [m[::3] for m in moves(resumed[size])] == [m[::3] for m in moves(whole[size])]


def test_a_checkpoint_of_another_call_is_refused_and_kept(tmp_path):
    X, y, _ = draw("squared")
    call = {"X": X, "y": y, "sparsities": [1, 4, 9], "checkpoint": tmp_path / "run"}
    ts.fit_path(**call)
    saved = call["checkpoint"].read_bytes()
    for change in [{"X": X[::-1]}, {"X": X + np.eye(60)[3]}, {"y": -y}, {"nu": 0.5}, {"sparsities": [1, 4]}]:
        with pytest.raises(ValueError, match="from a call with other"):
            ts.fit_path(**{**call, **change})
    assert call["checkpoint"].read_bytes() == saved
