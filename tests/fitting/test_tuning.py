"""l2="cv": the ridge, and the size with it, by cross-validation."""

import matplotlib
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold

import torch_sdarl as ts
from tests.design.storages import ROUTES, STORAGES
from tests.design.test_fits import TARGETS, VALUES
from tests.reference import draw, value
from tests.released.samples import interrupt
from torch_sdarl.design.dense import DenseDesign
from torch_sdarl.sklearn import SDARLClassifier, SDARLRegressor

both = pytest.mark.parametrize("loss", ["squared", "logistic"])


def peer(loss, l2, X, y):
    """Return scikit-learn's intercept and coefficients under the same ridge."""
    C = 1 / (l2 * len(y))
    model = (
        Ridge(1 / C) if loss == "squared" else LogisticRegression(C=C, solver="newton-cholesky", tol=1e-10)
    )
    coef = model.fit((X - X.mean(0)) / X.std(0), y).coef_.ravel() / X.std(0)
    return np.ravel(model.intercept_)[0] - X.mean(0) @ coef, coef


@both
def test_the_grid_is_scikit_learns_and_the_fit_is_at_its_best(loss):
    X, y, _ = draw(loss, n=90, p=12, size=0.5)
    X *= np.geomspace(0.1, 10, 12)
    fit = ts.fit(X, y, loss, 12, l2="cv", cv=KFold(3))
    for cell in fit.grid:
        losses = []
        for train, test in KFold(3).split(X):
            bias, coef = peer(loss, cell.l2, X[train], y[train])
            losses.append(value(loss, X[test] @ coef + bias, y[test]))
        assert cell.score == pytest.approx(np.mean(losses), rel=5e-3)
        assert cell.standard_error == pytest.approx(np.std(losses, ddof=1) / 3**0.5, rel=0.1)
    ridges, scores = zip(*(cell[1:3] for cell in fit.grid), strict=True)
    assert min(ridges) < fit.l2 < max(ridges)
    assert scores[ridges.index(fit.l2)] <= min(scores) * 1.001
    np.testing.assert_allclose(fit.coef, peer(loss, fit.l2, X, y)[1], rtol=1e-6)
    np.testing.assert_allclose(fit.standardized_coef, fit.coef.numpy() * X.std(0))


@pytest.mark.parametrize("noise", [0, 1e-3, 30])
def test_the_grid_extends_as_far_as_the_data_ask(noise):
    X, y, _ = draw("squared", k=0)
    fit = ts.fit(X, X[:, 3] - X[:, 9] + noise * y, sparsity=20 if noise > 1 else 2, l2="cv")
    assert min(cell.l2 for cell in fit.grid) < fit.l2 < max(cell.l2 for cell in fit.grid)
    assert fit.l2 > 0.3 if noise > 1 else fit.l2 < 1e-3


def test_sizes_grow_past_n_over_log_n_and_stop_once_the_score_has_turned():
    X, y, _ = draw("squared", n=300, p=400, k=90, rho=0.0)
    assert ts.fit(X, y, l2="cv").sparsity > 300 / np.log(300)
    X, y, truth = draw("squared", n=400, p=300, k=5)
    path = ts.fit_path(X, y, l2="cv")
    assert (path.criterion, max(path), len(path), path.best.support.tolist()) == ("cv", 64, 15, truth)
    with pytest.warns(ts.PathEdgeWarning):
        ts.fit(X, y, l2="cv", max_sparsity=3)


def test_it_predicts_better_than_the_estimate_without_a_ridge():
    X, y, _ = draw("logistic", n=2200, p=300, k=20, size=0.5)
    tuned, plain = (ts.fit(X[:200], y[:200], "logistic", 24, l2=l2) for l2 in ("cv", "auto"))
    losses = [value("logistic", fit.decision_function(X[200:]), y[200:]) for fit in (tuned, plain)]
    assert losses[0] < min(np.log(2), losses[1] / 3)
    assert 'overconfident; to predict new rows, use l2="cv"' in str(plain)
    assert "overconfident" not in str(tuned)


@pytest.mark.parametrize(("loss", "storage"), list(zip(TARGETS, ROUTES, strict=True)))
def test_every_family_and_storage(loss, storage, tmp_path, device):
    with torch.device("meta"):
        fit = ts.fit(
            STORAGES[storage](VALUES, tmp_path), TARGETS[loss], loss, 3, l2="cv", cv=2, device=device
        )
    expected = ts.fit(VALUES, TARGETS[loss], loss, 3, l2="cv", cv=2)
    assert fit.support.tolist() == [3, 11, 20]
    np.testing.assert_allclose(fit.grid, expected.grid, rtol=1e-3)


def test_rare_columns_are_not_favoured():
    """Many columns of two rows agree with their labels by chance; a few common ones do so weakly."""
    rng = np.random.default_rng(0)
    y = rng.random(400) < 0.15
    common = rng.random((400, 6)) < np.where(y, 0.34, 0.2)[:, None]
    X = np.c_[
        common, np.stack([np.isin(range(400), rng.choice(400, 3, replace=False)) for _ in range(3000)], 1)
    ]
    for storage in (X, sp.csr_array(X * 1.0)):
        fit = ts.fit(storage, y, "logistic", 4, l2="cv")
        assert fit.support.max() < 6 <= ts.fit(storage, y, "logistic", 4, l2=0.1).support.max()


def test_ridges_and_folds_share_passes(monkeypatch):
    passes, product = [], DenseDesign.transposed_product
    monkeypatch.setattr(
        DenseDesign, "transposed_product", lambda *a, **k: passes.append(1) or product(*a, **k)
    )
    path = ts.fit_path(*draw("logistic", p=200)[:2], "logistic", [1, 2, 4, 8, 16], l2="cv")
    assert len(passes) < 3 * len(path) <= len(path.grid)


def test_the_grid_is_saved_printed_and_plotted(tmp_path):
    matplotlib.use("agg")
    X, y, _ = draw("logistic")
    path = ts.fit_path(X, y, "logistic", [1, 4, 40], l2="cv")
    for result in (path, path.best, ts.fit(X, y, "logistic", 4, l2="cv")):
        result.save(tmp_path / "saved")
        loaded = ts.load(tmp_path / "saved")
        assert (loaded.grid, str(loaded)) == (result.grid, str(result))
        assert all(f"{cell.score:.4g} +/- {cell.standard_error:.2g}" in str(result) for cell in result.grid)
        drawn = [score for bars in ts.plots.grid(result).containers for score in bars.lines[0].get_ydata()]
        assert sorted(drawn) == sorted(cell.score for cell in result.grid)
    last = [line.get_ydata()[-1] for line in ts.plots.coefficients(path, standardized=True).lines[:-1]]
    assert set(last) <= set(path[40].standardized_coef.tolist())
    matplotlib.pyplot.close("all")
    with pytest.raises(ValueError, match="no grid"):
        ts.plots.grid(ts.fit(X, y, "logistic", 1))


@both
def test_an_interrupted_path_resumes_to_the_same_result(loss, tmp_path):
    from tests.released.samples import LABELS, SCORE, X

    call = {"y": SCORE if loss == "squared" else LABELS, "loss": loss, "l2": "cv", "max_sparsity": 24}
    interrupt(tmp_path / "run", call, 5)
    whole, resumed = ts.fit_path(X, **call), ts.fit_path(X, **call, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(resumed.grid, whole.grid, rtol=1e-9)
    torch.testing.assert_close(resumed[24].coef, whole[24].coef)


def test_folds_alone_ask_for_cross_validation():
    X, y, _ = draw("squared", p=8)
    expected = ts.fit_path(X, y, criterion="cv", cv=10).scores
    assert ts.fit_path(X, y, cv=10).scores == expected
    assert SDARLRegressor(cv=10).fit(X, y).result_.options["criterion"] == "cv"
    with pytest.warns(UserWarning, match="cv is ignored, since criterion is 'bic'"):
        assert ts.fit_path(X, y, criterion="bic", cv=10).criterion == "bic"


def test_the_estimators_tune():
    X, y, _ = draw("logistic")
    assert SDARLClassifier(3, l2="cv").fit(X, y).result_.grid == ts.fit(X, y, "logistic", 3, l2="cv").grid


@pytest.mark.parametrize(
    ("y", "loss", "keywords", "message"),
    [
        (np.arange(4.0), "squared", {}, "5 folds needs at least 5 rows, but there are only 4; pass cv=4"),
        (np.arange(40) < 3, "logistic", {}, "the class True has only 3; pass cv=3"),
        (np.arange(40) < 1, "logistic", {"cv": 2}, "the class True has only 1; give l2 a number"),
        (np.arange(40.0), "squared", {"criterion": "ebic"}, "but criterion is 'ebic'"),
    ],
)
@pytest.mark.parametrize("size", [None, 1])
def test_bad_input_names_its_cause(y, loss, keywords, message, size):
    with pytest.raises(ValueError, match=message):
        ts.fit(draw("squared", n=len(y))[0], y, loss, size, l2="cv", **keywords)


@pytest.mark.parametrize("size", [2, None])
def test_a_column_of_rounding_errors_is_warned_of_and_left_out_by_probes(size):
    X, y, truth = draw("logistic", k=2, size=2)
    X[:, truth[0]] *= 1e-7
    with pytest.warns(UserWarning, match=rf"column {truth[0]}\) was chosen.*so drop the column"):
        ts.fit(X, y, "logistic", size)
    assert truth[0] in ts.fit(X, y, "logistic", 1, always_include=truth[:1]).support
    probes = ts.fit_probes(X, y, [2], held_out=0.2)
    assert not any(truth[0] in record.support for record in probes.scores)
    assert truth[0] not in ts.fit_probes(X, y, [2])[0][2].support
