"""A support for each class or target."""

import warnings
from itertools import combinations, product

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.special import softmax

import torch_sdarl as ts
from tests.reference import with_ones
from torch_sdarl.cli import main
from torch_sdarl.objectives import columns, glm, outputs
from torch_sdarl.sklearn import SDARLClassifier


def planted(classes=4, n=900, p=40, k=2, seed=0):
    rng = np.random.default_rng(seed)
    X, coef = rng.standard_normal((n, p)), np.zeros((p, classes))
    coef[rng.permutation(p)[: k * classes], np.arange(classes).repeat(k)] = rng.choice(
        [-2, -1.5, 1.5, 2], k * classes
    )
    return X, (X @ coef + rng.gumbel(size=(n, classes))).argmax(1), coef


def fit(X, y, k=2, loss="multinomial", **keywords):
    return ts.fit(X, y, loss, k, per_output=True, **keywords)


def used(result):
    return result.coef.cpu().numpy() != 0


@pytest.mark.parametrize(
    "keywords", [{}, {"refine": False}, {"l2": "cv"}, {"restarts": 1, "standardize": False}]
)
@pytest.mark.parametrize("classes", [3, 9])
def test_each_class_gets_its_own_planted_features(classes, keywords, device):
    X, y, coef = planted(classes)
    result = fit(torch.from_numpy(X).to(device), y, **keywords)
    assert (used(result) == (coef != 0)).all()
    assert (result.sparsity, result.support.tolist()) == (2, np.flatnonzero(coef.any(1)).tolist())


@pytest.mark.parametrize("l2", ["auto", 0.05])
def test_the_joint_gradient_vanishes_on_the_supports(l2):
    X, y, _ = planted(8)
    X, rng = X * np.geomspace(0.1, 10, 40) + 3, np.random.default_rng(1)
    weight, offset = rng.integers(0, 3, len(y)), rng.standard_normal((len(y), 8))
    result = fit(X, y, 3, l2=l2, sample_weight=weight, offset=offset, always_include=[5])
    residual = (
        (softmax(result.decision_function(X, offset), 1) - np.eye(8)[y]) * weight[:, None] / weight.sum()
    )
    variance = np.cov(X.T, fweights=weight, ddof=0).diagonal()
    gradient = X.T @ residual + result.l2 * variance[:, None] * result.coef.numpy()
    assert used(result).sum(0).tolist() == [4] * 8
    assert np.abs([*gradient[used(result)], *residual.sum(0)]).max() < 1e-6


def test_least_squares_finds_each_targets_enumerated_best():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 12)).cumsum(1)
    Y = X @ (rng.random((12, 5)) < 0.3) + rng.standard_normal((50, 5))
    subsets = list(combinations(range(12), 3))
    errors = [np.linalg.lstsq(with_ones(X[:, each]), Y)[1] for each in subsets]
    result = fit(X, Y, 3, "squared")
    assert [tuple(np.flatnonzero(own)) for own in used(result).T] == [
        subsets[j] for j in np.argmin(errors, 0)
    ]
    assert result.loss == pytest.approx(np.min(errors, 0).sum() / 100)


def test_two_classes_do_not_spend_their_sizes_on_one_column():
    X, y, coef = planted(2)
    assert fit(X, y).support.tolist() == np.flatnonzero(coef.any(1)).tolist()


def test_every_storage_gives_the_same_supports(tmp_path, monkeypatch):
    X, y, coef = planted(12, n=2400)
    np.save(tmp_path / "X.npy", X.astype(np.float16))
    # These make it gather a few pools at a time, and keep no copies.
    monkeypatch.setattr(glm, "BATCH", 50_000)
    monkeypatch.setattr(columns, "CACHED", 0)
    monkeypatch.setattr(outputs, "COPIED", 0)
    monkeypatch.setattr(outputs, "SHARES", 1)
    for stored in (torch.from_numpy(X).bfloat16(), tmp_path / "X.npy", sparse.csr_matrix(X)):
        assert (used(fit(stored, y)) == (coef != 0)).all()


@pytest.mark.parametrize("refine", [True, False])
def test_groups_of_unequal_widths(refine):
    X, y, coef = planted(7, k=1)
    groups = np.random.default_rng(0).integers(0, 25, 40)
    expected = groups[:, None] == groups[np.abs(coef).argmax(0)]
    assert (used(fit(X, y, 1, groups=groups, refine=refine)) == expected).all()


def test_a_path_chooses_the_size_and_resumes(tmp_path):
    X, y, _ = planted()
    path = ts.fit_path(X, y, "multinomial", per_output=True, checkpoint=tmp_path / "state")
    assert path.best_sparsity == 2
    assert all(used(each).sum(0).tolist() == [size] * 4 for size, each in path.items())
    assert (
        ts.fit_path(X, y, "multinomial", per_output=True, checkpoint=tmp_path / "state").scores == path.scores
    )


@pytest.mark.parametrize(("intercept", "size"), list(product([True, False], [0, 6])))
def test_no_columns_and_all_columns_equal_the_shared_fit(intercept, size):
    X, y, _ = planted(3, p=6)
    shared = ts.fit(X, y, "multinomial", size, fit_intercept=intercept)
    assert fit(X, y, size, fit_intercept=intercept).loss == pytest.approx(shared.loss)


def test_separable_classes_keep_finite_coefficients():
    X, _, coef = planted(3, n=60)
    with warnings.catch_warnings(action="error"):
        result = fit(X, (X @ coef).argmax(1), 3)
    assert result.separable
    assert (result.predict(X) == (X @ coef).argmax(1)).all()


def test_it_prints_and_saves_by_class(tmp_path):
    X, y, coef = planted()
    result = fit(X, np.array(list("abcd"))[y])
    result.save(tmp_path / "model.npz")
    loaded = ts.load(tmp_path / "model.npz")
    assert str(loaded) == str(result)
    for label, own, line in zip("abcd", coef.T, str(loaded).splitlines()[3:], strict=True):
        assert set(loaded.features_by_output[label]) == {f"x{j}" for j in np.flatnonzero(own)}
        assert line.split()[:2] == [label, next(iter(loaded.features_by_output[label]))]


def test_the_classifier_and_the_command_line(tmp_path, capsys):
    X, y, coef = planted()
    assert ((SDARLClassifier(2, per_output=True).fit(X, y).coef_ != 0) == (coef.T != 0)).all()
    np.savez(tmp_path / "data.npz", X=X, y=y)
    assert main(["fit", str(tmp_path / "data.npz"), "--per-output", "--sparsity", "2"]) == 0
    assert str(fit(X, y)) in capsys.readouterr().out


@pytest.mark.parametrize("loss", ["logistic", "squared", "ordinal"])
def test_one_output_is_refused(loss):
    X, y, _ = planted(2)
    with pytest.raises(ValueError, match="per_output=True needs several outputs"):
        fit(X, y, loss=loss)
