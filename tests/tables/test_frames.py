"""Frames and files take one route, on which names, labels and types keep their meaning."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.model_selection import GroupKFold

import torch_sdarl as ts
from torch_sdarl.cli import main
from torch_sdarl.sklearn import SDARLClassifier, SDARLRegressor, SDARLSelector

RNG = np.random.default_rng(0)
X = RNG.standard_normal((120, 4))
CITY = RNG.choice(["Oslo", "Lima", "Rome"], 120)
Y = 1.5 * X[:, 1] - X[:, 3] + 0.3 * RNG.standard_normal(120)
FRAME = pd.DataFrame(X, columns=list("abcd"))
PLAIN = ts.fit(X, Y, sparsity=2)
KINDS = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}


def model(fit):
    return dict(zip(fit.features, fit.model.weight.tolist(), strict=True)) | {"": float(fit.intercept)}


def assert_plain(fit):
    assert fit.model.weight.tolist() == pytest.approx(PLAIN.model.weight.tolist())


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 2**32),
    st.permutations(range(6)),
    st.lists(st.text("aé ,\"'1", min_size=1, max_size=4), min_size=3, max_size=3),
)
def test_one_table_in_any_form_and_order_gives_one_model(tmp_path_factory, seed, order, spellings):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("table")
    codes = rng.permutation(np.arange(60) % 3)
    frame = pd.DataFrame(
        {"a": rng.normal(size=60), "b c": rng.integers(9, size=60), "7": rng.normal(size=60)}
    )
    levels = np.array([f"{start}{text}x" for start, text in zip("pqr", spellings, strict=True)])
    frame = frame.assign(
        flag=rng.random(60) < 0.5, word=levels[codes], kind=pd.Categorical(rng.choice(["v", "u"], 60))
    )
    y = frame.a + frame.flag + 2.0 * codes + 0.1 * rng.normal(size=60)
    first, moved = ts.fit(frame, y, sparsity=3), frame.iloc[:, order]
    expected = first.predict(frame)
    assert len(first.support) == 4
    for make in KINDS.values():
        fit = ts.fit(make(moved), y, sparsity=3)
        assert model(fit) == pytest.approx(model(first))
        np.testing.assert_allclose([fit.predict(frame), first.predict(make(moved))], [expected] * 2)
    first.save(folder / "first.npz")
    moved.assign(y=y).to_csv(folder / "data.csv", index=False)
    moved.assign(y=y).to_parquet(folder / "data.parquet")
    for file in (str(folder / "data.csv"), str(folder / "data.parquet")):
        assert main(["fit", file, "--sparsity=3", f"--out={folder}/run", "--overwrite"]) == 0
        fit = ts.load(folder / "run" / "model.npz")
        assert model(fit) == pytest.approx(model(first))
        assert main(["predict", f"{folder}/first.npz", file, f"--out={folder}/out.csv", "--overwrite"]) == 0
        np.testing.assert_allclose([fit.predict(frame), np.loadtxt(folder / "out.csv")], [expected] * 2)


@pytest.mark.parametrize(
    "names",
    [
        range(4),
        range(400, 440, 10),
        [0.5, 1.5, 2.5, 3.5],
        pd.MultiIndex.from_product([["a", "b"], ["u", "v"]]),
    ],
)
def test_every_kind_of_name_is_matched_at_prediction_and_between_shards(names):
    frame = pd.DataFrame(X, columns=names)
    fit = ts.fit([frame[:50], frame[50:].iloc[:, ::-1]], Y, sparsity=2)
    assert_plain(fit)
    for each in (fit, SDARLRegressor(2).fit(frame, Y)):
        np.testing.assert_allclose(each.predict(frame.iloc[:, ::-1]), PLAIN.predict(X))
    with pytest.raises(ValueError, match="lacks the model's columns"):
        fit.predict(frame.iloc[:, [0, 1, 2, 2]].set_axis([*frame.columns[:3], "other"], axis=1))
    with pytest.raises(ValueError, match="shards of X must have the same columns"):
        ts.fit([frame[:50], frame[50:].iloc[:, :3]], Y, sparsity=2)


def test_columns_without_names_go_by_position():
    np.testing.assert_allclose(ts.fit(FRAME, Y, sparsity=2).predict(pd.DataFrame(X)), PLAIN.predict(X))
    np.testing.assert_allclose(
        PLAIN.predict(FRAME.set_axis(["x3", "x2", "x1", "x0"], axis=1)), PLAIN.predict(X)
    )


def test_what_goes_by_column_follows_its_labels():
    frame = FRAME.assign(city=CITY)
    groups = pd.Series({"city": 9, "d": 1, "c": 2, "b": 1, "a": 3})
    for each in (groups, {"b": "pair", "d": "pair"}):
        assert ts.fit(frame, Y, sparsity=1, groups=each).features == ["b", "d"]
    for always in (["city"], [4], groups == 9):
        assert ts.fit(frame, Y, sparsity=0, always_include=always).features == ["city=Oslo", "city=Rome"]
    assert ts.fit(frame, Y, sparsity=2, bounds=({"d": -0.5}, None)).coef[3] == -0.5
    with pytest.raises(ValueError, match=r"lacks \['a'\]"):
        ts.fit(frame, Y, groups=groups[:4])


def test_rows_are_aligned_by_their_labels():
    frame, weight = FRAME.rename(index="s{}".format), np.arange(120) % 3
    y, shuffled = (
        pd.Series(each, frame.index).sample(frac=1, random_state=seed)
        for seed, each in enumerate((Y, weight))
    )
    expected = model(ts.fit(FRAME, Y, sparsity=2, sample_weight=weight))
    assert model(ts.fit(frame, y, sparsity=2, sample_weight=shuffled)) == pytest.approx(expected)
    assert model(SDARLRegressor(2).fit(frame, y, shuffled).result_) == pytest.approx(expected)
    assert ts.fit_probes(frame, {"up": y > 0}, [2], held_out=shuffled == 0, l2=0.1).score("up", 2).auc > 0.95
    assert ts.fit(frame[:60], y, sparsity=2).loss == pytest.approx(ts.fit(X[:60], Y[:60], sparsity=2).loss)


@pytest.mark.parametrize("index", [np.arange(120)[::-1], np.arange(120) + 5])
def test_labels_that_may_mean_nothing_get_a_warning(index):
    with pytest.warns(UserWarning, match="row labels.*paired by position"):
        assert_plain(ts.fit(FRAME, pd.Series(Y, index), sparsity=2))
    with pytest.warns(UserWarning, match="row labels"):
        ts.fit(X, pd.Series(Y, index), sparsity=2, sample_weight=pd.Series(np.ones(120)))


@pytest.mark.parametrize("kind", KINDS)
def test_categories_and_embeddings(kind, tmp_path):
    site = pd.Categorical(np.arange(120) % 3 * 10, [20, 0, 10], ordered=True)
    frame, y = (
        pd.DataFrame({"site": site.rename_categories("at {}".format), "vector": list(X)}),
        Y + np.arange(120) % 3,
    )
    ts.fit(KINDS[kind](frame) if kind != "polars" else pl.from_arrow(pa.table(frame)), y, sparsity=3).save(
        tmp_path / "m"
    )
    fit = ts.load(tmp_path / "m")
    assert (fit.sparsity, fit.features[2:]) == (3, ["vector[1]", "vector[3]"])
    assert kind == "polars" or fit.features[:2] == ["site=at 0", "site=at 10"]
    np.testing.assert_allclose(fit.predict(frame[5:6].astype({"site": str})), fit.predict(frame)[5:6])
    with pytest.raises(ValueError, match="unseen in training: 'at 7'"):
        fit.predict(frame.assign(site="at 7"))


def test_numbers_as_categories_are_no_amounts():
    site = np.arange(120) % 3 * 10
    frame = FRAME.assign(site=pd.Categorical(site))
    assert ts.fit(frame, site == 10, "squared", 1).features == ["site=10", "site=20"]
    frame = pl.DataFrame({"site": pl.Series(site.astype(str), dtype=pl.Categorical)})
    with pytest.warns(UserWarning, match="numbers as categories"):
        assert ts.fit(frame, site == 10, "squared", 1).loss < 1e-20


def test_the_estimators_take_text_columns():
    frame, y = FRAME.assign(city=CITY), np.where(Y + 5 * (CITY == "Rome") > 1.5, "hot", "cold")
    assert SDARLClassifier(3).fit(frame, y).score(frame, y) > 0.9
    assert SDARLSelector(3).set_output(transform="pandas").fit_transform(frame, y).columns.tolist() == [
        "b",
        "d",
        "city",
    ]
    assert (
        ts.fit_probes(frame[:80], y[:80], [3], held_out=(frame[80:].iloc[:, ::-1], y[80:]), l2=0.01)
        .score(0, 3)
        .auc
        > 0.9
    )


def test_a_declared_order_counts_for_the_ordinal_loss():
    bins, words = (
        pd.cut(pd.Series(10 * Y + RNG.normal(0, 9, 120)), [-np.inf, 5, 10, np.inf]),
        ["low", "medium", "high"],
    )
    expected, named = ts.fit(X, bins.cat.codes, "ordinal", 2), bins.cat.rename_categories(words)
    for y in (
        bins,
        np.asarray(bins),
        named,
        pl.Series(named.tolist(), dtype=pl.Enum(words)),
        pa.array(named),
    ):
        torch.testing.assert_close(ts.fit(X, y, "ordinal", 2).coef, expected.coef)
    assert (
        SDARLClassifier(2, loss="ordinal").fit(X, named).predict(X).tolist()
        == np.array(words)[expected.predict(X)].tolist()
    )


def test_proportions_with_their_trials():
    trials = RNG.integers(5, 30, 120)
    hits = RNG.binomial(trials, 1 / (1 + np.exp(-X[:, 1] + X[:, 3])))
    right = sm.GLM(np.c_[hits, trials - hits], sm.add_constant(X[:, [1, 3]]), sm.families.Binomial()).fit()
    for keywords in ({}, {"cv": 3, "one_standard_error": True}):
        fit = ts.fit(X, hits / trials, "logistic", sample_weight=trials, **keywords)
        np.testing.assert_allclose(fit.predict_proba(X)[:, 1], right.fittedvalues, rtol=1e-6)
    with pytest.raises(ValueError, match="pass the numbers of trials"):
        ts.fit(X, hits / trials, "logistic")


def holed():
    frame, y = FRAME.assign(city=CITY), Y.copy()
    frame.loc[3, "a"] = frame.loc[[5, 6], "d"] = frame.loc[8, "city"] = y[9] = np.nan
    return frame, y, ~np.isin(np.arange(120), [3, 5, 6, 8, 9])


def test_missing_values_are_listed_or_left_out():
    frame, y, whole = holed()
    with pytest.raises(ValueError, match=r"row 3.*'a' \(1\), 'd' \(2\), 'city' \(1\).*missing='drop'"):
        ts.fit(frame, y)
    with pytest.raises(ValueError, match=r"2 of its columns .*: 0, 3\."):
        ts.fit(frame.iloc[:, :4].to_numpy(), Y)
    fit = ts.fit(frame, y, cv=3, missing="drop")
    assert model(fit) == pytest.approx(model(ts.fit(frame[whole], y[whole], cv=3)))
    assert "5 rows with missing values were left out" in str(fit)
    assert ts.fit(frame.iloc[:, :4].to_numpy(), y, missing="drop").dropped == 4


@pytest.mark.parametrize(
    "store", [np.array, sparse.csr_matrix, lambda X: torch.tensor(X).half(), pd.DataFrame]
)
def test_rows_of_weight_zero_may_hold_anything(store):
    weight, values, y = np.arange(120) % 4, X.round(1), Y.astype(object)
    expected = ts.fit(store(values), Y, l2="cv", sparsity=2, sample_weight=weight, offset=X[:, 0])
    values[0], values[4, 1], y[8], y[0] = np.nan, np.inf, None, "unknown"
    stored, offset = store(values), np.where(weight, X[:, 0], np.nan)
    torch.testing.assert_close(
        ts.fit(stored, y, l2="cv", sparsity=2, sample_weight=weight, offset=offset).coef, expected.coef
    )
    assert np.isnan(
        sparse.csr_matrix(stored)[0, 0] if not isinstance(stored, torch.Tensor) else float(stored[0, 0])
    )


def test_a_held_out_row_may_not():
    with pytest.raises(ValueError, match="NaN at row 0"):
        ts.fit_probes(np.r_[[[np.nan] * 4], X[1:]], Y > 0, [1], held_out=range(30))


def test_a_total_and_a_counter_get_warnings():
    with pytest.warns(UserWarning, match="row 120 .*looks like a total"):
        ts.fit(pd.concat([FRAME, FRAME.sum().to_frame().T], ignore_index=True), np.r_[Y, Y.sum()], sparsity=1)
    with pytest.warns(UserWarning, match="'n' was chosen, but it only counts the rows"):
        ts.fit(FRAME.assign(n=range(120)), np.sort(Y), sparsity=1)


@pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")
def test_group_splitters_and_generators():
    patient = np.arange(120) // 6
    expected = ts.fit_path(X, Y, sparsities=[1, 2], cv=list(GroupKFold(4).split(X, Y, patient))).scores
    assert ts.fit_path(X, Y, sparsities=[1, 2], cv=GroupKFold(4), cv_groups=patient).scores == expected
    probes = ts.fit_probes(X, np.c_[Y, Y], [1, 2], loss="squared", cv=GroupKFold(4).split(X, Y, patient))
    assert [path.scores for path in probes] == [pytest.approx(expected)] * 2
    assert SDARLRegressor(cv=GroupKFold(4)).fit(X, Y, cv_groups=patient).support_[[1, 3]].all()
    with pytest.raises(ValueError, match="cv_groups"):
        ts.fit(X, Y, cv=GroupKFold(4))


def test_a_forgotten_offset_gets_a_warning(tmp_path):
    ts.fit(X, Y, sparsity=1, offset=X[:, 0]).save(path := Path(tmp_path, "model"))
    for each in (ts.load(path), SDARLRegressor(1).fit(X, Y, offset=X[:, 0])):
        with pytest.warns(UserWarning, match="fitted with an offset"):
            each.predict(X)
        with warnings.catch_warnings(action="error"):
            each.predict(X, offset=np.zeros(120))
