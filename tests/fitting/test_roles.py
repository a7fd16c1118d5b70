"""Rows that are dropped or held out leave no trace, and each row keeps its own values."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import KFold

import torch_sdarl as ts


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_rows_dropped_for_y_leave_no_category_behind():
    X = pd.DataFrame({"c": ["a"] + ["b", "c"] * 20})
    y = 3.0 * (X.c == "c").to_numpy() + normal(41)
    y[0] = np.nan
    report = ts.infer(X, y, sparsity=0, always_include=["c"], missing="drop")
    assert report.features == ["c=c"]
    assert report.coef.item() == pytest.approx(y[2::2].mean() - y[1::2].mean())


@pytest.mark.parametrize("kind", [str, "category"])
def test_held_out_rows_leave_no_category_behind(kind):
    X = pd.DataFrame({"c": ["a", "c", *["b", "c"] * 20]}, dtype=kind)
    y = 3.0 * (X.c == "c").to_numpy()
    with pytest.warns(UserWarning, match="only held-out rows have 'a'.*baseline 'b'"):
        probes = ts.fit_probes(X, y, [1], loss="squared", held_out=range(4), l2=0)
    assert probes[0][1].features == ["c=c"]
    assert probes.score(0, 1).r2 == pytest.approx(1)


@pytest.mark.parametrize("gap", ["y", "X", "frame"])
@pytest.mark.parametrize("separate", [False, True])
def test_held_out_rows_that_lack_a_value_are_dropped(gap, separate):
    X = normal(40, 2)
    y = X[:, 0] + X[:, 1] / 2
    whole = ts.fit_probes(X[1:], y[1:], [1], loss="squared", held_out=np.arange(9), l2=0.01)
    (y if gap == "y" else X)[0] = np.nan
    X = pd.DataFrame(X) if gap == "frame" else X
    rows = slice(10 * separate, None)
    held_out = (X[:10], y[:10]) if separate else np.arange(10)
    probes = ts.fit_probes(X[rows], y[rows], [1], loss="squared", held_out=held_out, missing="drop", l2=0.01)
    assert probes.score(0, 1).r2 == pytest.approx(whole.score(0, 1).r2)
    with pytest.raises(ValueError, match="NaN"):
        ts.fit_probes(X[rows], y[rows], [1], loss="squared", held_out=held_out, l2=0.01)


def test_each_label_drops_its_own_rows():
    X = normal(60, 3)
    Y = X[:, :2] + X[:, 2:] / 2
    Y[[0, 30], 0] = Y[[1, 40], 1] = np.nan
    keywords = {"loss": "squared", "held_out": np.arange(15), "missing": "drop", "l2": 0.01}
    together = ts.fit_probes(X, Y, [1], **keywords)
    for label in range(2):
        alone = ts.fit_probes(X, Y[:, label], [1], **keywords)
        assert together.score(label, 1).rmse == pytest.approx(alone.score(0, 1).rmse)
        assert together[label][1].dropped == 2


def test_a_fraction_is_drawn_from_the_rows_that_take_part():
    X = normal(50, 2)
    y = np.where(np.arange(50) < 10, np.nan, X[:, 0])
    dropped = ts.fit_probes(X, y, [1], loss="squared", held_out=0.25, missing="drop", l2=0.01)
    removed = ts.fit_probes(X[10:], y[10:], [1], loss="squared", held_out=0.25, l2=0.01)
    assert (dropped.held_out_rows - 10).tolist() == removed.held_out_rows.tolist()


def test_a_splitter_deals_the_rows_that_train():
    X = normal(60, 2)
    y = X[:, 0] + X[:, 1] / 2 > 0
    probes = ts.fit_probes(X, y, [1], held_out=np.arange(45, 60), cv=KFold(5))
    alone = ts.fit_path(X[:45], y[:45], "logistic", [1], l2="cv", cv=KFold(5))
    assert probes[0].scores == pytest.approx(alone.scores)


def test_probes_pair_an_ordered_label_by_row_labels():
    X = pd.DataFrame(normal(100, 2), [f"r{row}" for row in range(100)], ["a", "b"])
    y = pd.Series(pd.Categorical(np.where(X.a > 0, "hi", "lo"), ["lo", "hi"], ordered=True), X.index)
    assert ts.fit_probes(X, y[::-1], [1], held_out=0.3, l2=0.01).score(0, 1).auc == 1
    fit = ts.fit_probes(X, y[::-1], [1], loss="ordinal", l2=0.01)[0][1]
    assert fit.classes.tolist() == ["lo", "hi"]
    assert fit.coef[0] > 1


def test_cut_intervals_with_a_missing_value_keep_their_order():
    X = normal(40, 2)
    score = pd.Series(X[:, 0] + X[:, 1])
    score[0] = np.nan
    fit = ts.fit(X, pd.cut(score, [-9, -1, 1, 9]), "ordinal", 1, missing="drop")
    assert fit.classes.tolist() == ["(-9, -1]", "(-1, 1]", "(1, 9]"]
    assert fit.dropped == 1


@pytest.mark.parametrize(
    "column",
    [
        lambda ids: pd.Series(ids, dtype="Int64"),
        lambda ids: pl.Series(ids),
        lambda ids: pl.Series(ids).to_arrow(),
        lambda ids: [np.nan, *ids[1:]],
        lambda ids: [None, *(each * 10**6 + each % 10**6 for each in ids[1:])],
    ],
)
def test_long_identifiers_beside_a_gap_stay_apart(column):
    X = normal(41, 2)
    y = X[:, 0] + X[:, 1]
    groups = np.arange(40) // 4
    ids = [None, *(1_300_000_000_000_000_000 + groups).tolist()]
    path = ts.fit_path(X, y, sparsities=[1], cv=5, cv_groups=column(ids), missing="drop")
    plain = ts.fit_path(X[1:], y[1:], sparsities=[1], cv=5, cv_groups=groups)
    assert path.scores == pytest.approx(plain.scores)


def test_always_include_is_no_list_of_lists():
    with pytest.raises(ValueError, match=r"always_include must list columns.*\[0, 1\]"):
        ts.fit(normal(20, 3), np.arange(20), sparsity=1, always_include=[[0, 1]])


def test_a_long_identifier_is_not_taken_for_its_neighbour_at_prediction():
    first = 1_300_000_000_000_000_000
    X = pd.DataFrame({"site": pd.Categorical([first, first + 1000] * 10)})
    fit = ts.fit(X, np.arange(20) % 2 + normal(20), sparsity=1)
    with pytest.raises(ValueError, match="unseen in training"):
        fit.predict(pd.DataFrame({"site": pd.Categorical([first + 1])}))
