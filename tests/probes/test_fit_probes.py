from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_sdarl as ts

N, P = 240, 30
TEST, TRAIN = np.arange(0, N, 3), np.setdiff1d(np.arange(N), np.arange(0, N, 3))


def problem():
    """Two labels of two columns each. The columns' scales differ, which misleads the mean difference."""
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(N, P))
    logits = np.stack([3 * Z[:, 2] - 2 * Z[:, 11], 3 * Z[:, 7] + 2 * Z[:, 20] - 3], 1)
    return Z * np.geomspace(1, 30, P) + 1, (rng.logistic(size=logits.shape) < logits).astype(np.int64)


@pytest.fixture(scope="module")
def scored():
    return ts.fit_probes(*problem(), [1, 2], held_out=TEST)


def assert_same_paths(found, expected, rtol=1e-6, sizes=None):
    assert list(found) == (sizes or list(expected))
    assert found.best_sparsity == expected.best_sparsity
    for size in found:
        assert found[size].loss == pytest.approx(expected[size].loss, rel=rtol)
        torch.testing.assert_close(found[size].coef, expected[size].coef, rtol=10 * rtol, atol=0)


def assert_same_scores(found, expected, rel=1e-5):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.log_loss == pytest.approx(theirs.log_loss, rel=rel)
        assert ours == replace(theirs, log_loss=ours.log_loss, loss=pytest.approx(theirs.loss, rel=rel))


def reference_scores(y, probability):
    return {
        "accuracy": metrics.accuracy_score(y, probability > 0.5),
        "f1": metrics.f1_score(y, probability > 0.5),
        "auc": metrics.roc_auc_score(y, probability),
        "log_loss": metrics.log_loss(y, probability),
    }


@pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")
@pytest.mark.parametrize("keywords", [{}, {"class_weight": "balanced"}, {"loss": "squared"}])
def test_each_path_equals_a_separate_call(keywords, device):
    X, Y = (torch.from_numpy(each).to(device) for each in problem())
    probes = ts.fit_probes(X, Y, sparsities=[1, 2, 5], **keywords)
    assert (len(probes), probes.scores, probes.held_out_rows) == (2, [], None)
    for path, y in zip(probes, Y.T, strict=True):
        assert_same_paths(path, ts.fit_path(X, y, sparsities=[1, 2, 5], **{"loss": "logistic", **keywords}))


def test_frames_keep_their_names_and_their_kinds_of_label():
    X, Y = problem()
    X = pd.DataFrame(X, columns=[f"unit[{j}]" for j in range(P)])
    Y = pd.DataFrame({"spam": np.where(Y[:, 0], "yes", "no"), "rare": Y[:, 1] == 1})
    probes = ts.fit_probes(X, Y, [2])
    assert probes.labels == ["spam", "rare"]
    assert probes["rare"] is probes[-1] is probes[1:][0]
    assert "spam" in probes
    assert [path[2].classes.tolist() for path in probes] == [["no", "yes"], [False, True]]
    assert str(probes).splitlines()[1].endswith("unit[2], unit[11]")
    with pytest.raises(KeyError, match="did you mean 'spam'"):
        probes["spams"]


@pytest.mark.parametrize("method", ["sdarl", "mean_difference", "standardized_mean_difference"])
def test_scores_equal_scikit_learns(method):
    X, Y = problem()
    scored = ts.fit_probes(X, Y, [2], held_out=TEST, l2=1 / len(TRAIN))
    for label, planted in enumerate([[2, 11], [7, 20]]):
        y = Y[TRAIN, label]
        differences = np.abs(X[TRAIN][y == 1].mean(0) - X[TRAIN][y == 0].mean(0))
        differences /= X[TRAIN].std(0) if method.startswith("standard") else 1
        support = planted if method == "sdarl" else sorted(np.argsort(-differences)[:2])
        model = make_pipeline(StandardScaler(), LogisticRegression(C=1, solver="newton-cholesky", tol=1e-10))
        model.fit(X[TRAIN][:, support], y)
        expected = reference_scores(Y[TEST, label], model.predict_proba(X[TEST][:, support])[:, 1])
        record = scored.score(label, 2, method)
        assert list(record.support) == support
        assert {name: getattr(record, name) for name in expected} == pytest.approx(expected, rel=1e-5)


def test_the_default_ridge_is_cross_validated_where_it_can_be(scored):
    X, Y = problem()
    assert_same_paths(
        scored[0], ts.fit_path(X[TRAIN], Y[TRAIN, 0], "logistic", [1, 2, 30], l2="cv"), sizes=[1, 2]
    )
    labels = {"rare": np.isin(np.arange(N), TRAIN[:3]), "usual": Y[:, 0], "single": np.arange(N) == TRAIN[0]}
    mixed = ts.fit_probes(X, labels, [2], held_out=TEST)
    assert [path[2].options["l2"] for path in mixed] == [1 / len(TRAIN), "cv", 1 / len(TRAIN)]
    assert list(dict.fromkeys(record.label for record in mixed.scores)) == mixed.labels == list(labels)
    assert ts.fit_probes(X, Y, [2], held_out=TEST, criterion="bic")[0][2].l2 == 1 / len(TRAIN)


def test_the_dense_probe_is_a_ridge_near_the_best(scored):
    X, Y = problem()
    for label, y in enumerate(Y.T):
        models = (
            make_pipeline(StandardScaler(), LogisticRegression(C=C)) for C in np.geomspace(0.01, 100, 9)
        )
        losses = [metrics.log_loss(y[TEST], m.fit(X[TRAIN], y[TRAIN]).predict_proba(X[TEST])) for m in models]
        record = scored.score(label, 1, "dense")
        assert record.support == tuple(range(P))
        assert 0.98 * min(losses) < record.log_loss < 1.2 * min(losses)


def test_the_control_is_at_chance(scored):
    assert all(abs(record.auc - 0.5) < 0.2 for record in scored.scores if record.method == "shuffled")
    assert all(scored.score(label, 2).auc > 0.85 for label in scored.labels)


def test_the_table_has_a_row_for_each_record(scored):
    lines = str(scored).splitlines()
    assert (len(lines), len(pd.DataFrame(scored.scores))) == (1 + 2 * (2 * 5 + 1) + 2, 2 * 2 * 5)
    assert lines[11].split()[:3] == ["y0", "all", "dense"]
    assert lines[6].split()[:4] == ["y0", "2", "sdarl", f"{scored.score('y0', 2).accuracy:.4f}"]


@pytest.mark.parametrize("keywords", [{}, {"class_weight": "balanced", "criterion": "cv", "cv": 2}])
def test_held_out_rows_and_labels_change_no_fit(keywords):
    X, Y = problem()
    before = ts.fit_probes(X, Y, [1, 2], held_out=0.3, **keywords)
    rows = before.held_out_rows
    assert len(rows) == 72
    Y[rows] = 1 - Y[rows]
    X[rows] = 1e4 * Y[rows, :1] + X[rows] ** 2
    after = ts.fit_probes(X, Y, [1, 2], held_out=0.3, **keywords)
    assert after.held_out_rows.tolist() == rows.tolist()
    assert [record.support for record in after.scores] == [record.support for record in before.scores]
    for ours, theirs in zip(after, before, strict=True):
        assert_same_paths(ours, theirs, rtol=1e-8)
        assert ours.scores == pytest.approx(theirs.scores, rel=1e-8)


def test_every_way_to_hold_rows_out_agrees(scored):
    X, Y = problem()
    frame = pd.DataFrame(Y, columns=["y0", "y1"])
    masked = ts.fit_probes(X, Y, [1, 2], held_out=torch.arange(N) % 3 == 0)
    separate = ts.fit_probes(X[TRAIN], frame.iloc[TRAIN], [1, 2], held_out=(X[TEST], frame.iloc[TEST, ::-1]))
    assert_same_scores(masked.scores, scored.scores)
    assert_same_scores(separate.scores, scored.scores)
    assert separate.held_out_rows is None


@pytest.mark.parametrize("storage", ["sparse", "file"])
def test_other_storage_gives_the_same_scores(scored, storage, tmp_path):
    X, Y = problem()
    np.save(tmp_path / "X.npy", X)
    stored = sparse.csr_array(X) if storage == "sparse" else tmp_path / "X.npy"
    assert_same_scores(ts.fit_probes(stored, Y, [1, 2], held_out=TEST).scores, scored.scores)


def test_rows_of_weight_zero_change_nothing():
    X, Y = problem()
    weight = (np.arange(N) >= 40).astype(float)
    weighted = ts.fit_probes(X, Y[:, 0], [2], held_out=0.25, sample_weight=weight)
    assert_same_scores(weighted.scores, ts.fit_probes(X[40:], Y[40:, 0], [2], held_out=0.25).scores)
    assert weight.sum() == N - 40


def test_global_settings_change_nothing(scored):
    X, Y = problem()
    with torch.device("meta"), torch.inference_mode():
        probes = ts.fit_probes(X, Y, [1, 2], held_out=TEST)
    assert probes.scores == scored.scores


def test_the_baseline_shares_class_weights_groups_and_fixed_columns():
    X, Y = problem()
    y, groups = Y[TRAIN, 1], np.arange(P) % 10
    keywords = {"class_weight": "balanced", "groups": groups, "always_include": [0], "l2": "auto"}
    record = ts.fit_probes(X, Y[:, 1], [1], held_out=TEST, **keywords).score(0, 1, "mean_difference")
    squares = (X[TRAIN][y == 1].mean(0) - X[TRAIN][y == 0].mean(0)) ** 2
    best = np.bincount(groups[1:], squares[1:]).argmax()
    support = sorted({0, *np.flatnonzero(groups == best)})
    model = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10, class_weight="balanced")
    probability = model.fit(X[TRAIN][:, support], y).predict_proba(X[TEST][:, support])[:, 1]
    assert list(record.support) == support
    assert record.log_loss == pytest.approx(metrics.log_loss(Y[TEST, 1], probability), rel=1e-5)


def test_the_offset_reaches_the_held_out_scores():
    X, Y = problem()
    offset = np.linspace(-1, 1, N)
    probes = ts.fit_probes(X, Y[:, 0], [0], held_out=TEST, offset=offset)
    probability = 1 / (1 + np.exp(-offset[TEST] - probes[0][0].intercept.item()))
    for method in ("sdarl", "mean_difference"):
        assert probes.score(0, 0, method).log_loss == pytest.approx(metrics.log_loss(Y[TEST, 0], probability))


def test_duplicate_and_constant_columns_give_finite_scores():
    X, Y = problem()
    X = np.column_stack([np.ones(N), X[:, 2], X[:, 2], X[:, 5]])
    probes = ts.fit_probes(X, Y[:, 0], [1, 2, 3], held_out=TEST, l2="auto")
    one, two = (probes.score(0, size, "mean_difference") for size in (1, 2))
    assert (one.support, two.support) == ((1,), (1, 2))
    assert two.log_loss == pytest.approx(one.log_loss, rel=1e-5)


def test_a_class_absent_from_the_held_out_rows_has_no_auc():
    X, Y = problem()
    probes = ts.fit_probes(X, Y[:, 1], [1], held_out=np.flatnonzero(Y[:, 1] == 0)[:20])
    assert probes.score(0, 1).auc is None
    assert " - " in str(probes)


X0, Y0 = problem()
ONLY_HELD_OUT = np.isin(np.arange(N), TEST[:5])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"Y": {"fine": Y0[:, 0], "never": np.zeros(N)}}, "label 'never': .*only one class"),
        ({"Y": {"late": ONLY_HELD_OUT}, "held_out": TEST}, "label 'late': .*only one class"),
        ({"Y": np.where(ONLY_HELD_OUT, 7, Y0[:, 0]), "held_out": TEST}, "class 7, but training saw only"),
        ({"Y": np.column_stack([Y0[:, 0], np.arange(N) % 3])}, "label 'y1': .*3 classes"),
        ({"Y": np.where(Y0, 1, np.nan)}, "label 'y0': y has NaN"),
        ({"Y": Y0.T}, r"Y has shape \(2, 240\)"),
        ({"Y": {}}, "Y has no columns"),
        ({"label_names": ["a"]}, "2 labels, but there are 1"),
        ({"label_names": ["a", "a"]}, "distinct label_names"),
        ({"held_out": 20}, "strictly between 0 and 1"),
        ({"held_out": 0.001}, "0 to score"),
        ({"held_out": np.ones(N, dtype=bool)}, "0 rows of positive weight to train"),
        ({"held_out": [0, N]}, "row numbers from 0 to 239"),
        ({"held_out": Y0[:, 0]}, "a mask must be boolean"),
        ({"held_out": (X0[:, :5], Y0)}, "has 5 columns, but X has 30"),
        ({"held_out": (X0 * np.nan, Y0)}, "held_out: .*NaN"),
        ({"held_out": (X0, {"y0": Y0[:, 0]})}, r"lacks the labels \['y1'\]"),
        ({"held_out": (X0, Y0), "offset": np.ones(N)}, "offset has no values"),
        ({"held_out": 0.2, "loss": "ordinal"}, "ties rows together"),
        ({"held_out": 0.2, "sparsities": None}, "list the sizes"),
    ],
)
def test_bad_input_names_its_cause(keywords, message):
    with pytest.raises(ValueError, match=message):
        ts.fit_probes(**{"X": X0, "Y": Y0, **keywords})
