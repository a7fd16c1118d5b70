"""Rows are paired by any kind of index, and long identifiers keep every digit."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import torch_sdarl as ts
from torch_sdarl.cli.pairing import with_labels
from torch_sdarl.readers import Hints, read
from torch_sdarl.sklearn import SDARLClassifier

N = 24
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((N, 2)).round(3), columns=["a", "b"])
Y = (2 * X.a).rename("y")
SHUFFLE = RNG.permutation(N)
LONG = 1_300_000_000_000_000_001
INDEXES = {
    "default": pd.RangeIndex(N),
    "range": pd.RangeIndex(100, 100 - 3 * N, -3),
    "named range": pd.RangeIndex(1, N + 1, name="id"),
    "long": pd.Index(LONG + SHUFFLE, name="id"),
    "text": pd.Index([f"s{row}" for row in range(N)]),
    "dates": pd.date_range("2020-01-01", periods=N),
    "zoned": pd.date_range("2020-01-01", periods=N, freq="h", tz="Europe/Oslo"),
    "levels": pd.MultiIndex.from_product([["u", "v"], range(N // 2)], names=["g", "i"]),
}


def in_parts(frame, path):
    Path(path).mkdir()
    frame.iloc[:10].to_parquet(f"{path}/0.parquet")
    frame.iloc[10:].to_parquet(f"{path}/1.parquet")


def as_workbook(frame, path):
    # A spreadsheet keeps 15 digits of a number, so its identifiers are text.
    frame.astype({name: str for name in frame if frame[name].dtype.kind in "iu"}).to_excel(
        "book.xlsx", index=False
    )
    Path("book.xlsx").rename(path)


def as_arrays(frame, path):
    with open(path, "wb") as file:
        np.savez(file, **frame)


WITH_INDEX = {"parquet": pd.DataFrame.to_parquet, "feather": pd.DataFrame.to_feather, "parts": in_parts}
WITH_COLUMNS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": as_workbook,
    "npz": as_arrays,
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_paired():
    with pytest.warns(UserWarning, match="paired by their labels"):
        _, labels = with_labels(read("data"), "labels", Hints(expected=["y"]))
    assert labels.values(labels.named("y")) == pytest.approx(Y)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("form", WITH_INDEX)
def test_files_are_paired_by_their_index(index, form):
    WITH_INDEX[form](X.set_axis(INDEXES[index]), "data")
    labels = Y.set_axis(INDEXES[index]).to_frame().iloc[SHUFFLE]
    for write in (labels.to_parquet, labels.to_csv):
        write("labels")
        assert_paired()


@pytest.mark.parametrize("first", [10**15, 2**53, LONG, 2**64 - N])
@pytest.mark.parametrize("form", WITH_COLUMNS)
def test_files_are_paired_by_long_identifiers(first, form):
    identifiers = np.array([first + row for row in range(N)], dtype=np.uint64)
    WITH_COLUMNS[form](X.assign(id=identifiers), "data")
    labels = Y.to_frame().assign(id=identifiers).iloc[SHUFFLE]
    labels.reset_index(drop=True).to_parquet("labels")
    assert_paired()


def test_doubtful_pairings_are_told():
    Y.to_frame().to_parquet("labels")
    X.assign(g=["u", "v"] * 12).to_parquet("parts", partition_cols=["g"])
    with pytest.warns(UserWarning, match="partition by partition"):
        with_labels(read("parts"), "labels", Hints())
    X[:20].to_parquet("data")
    with pytest.raises(ValueError, match="24 labels"):
        with_labels(read("data"), "labels", Hints())
    X.assign(id=float(LONG)).to_parquet("data")
    with pytest.warns(UserWarning, match="as floats, which round them"):
        read("data").declare(2)


@pytest.mark.parametrize("index", list(INDEXES)[1:])
def test_arrow_tables_are_paired_by_their_index(index):
    frame = X.set_axis(INDEXES[index])
    y = Y.set_axis(INDEXES[index]).iloc[SHUFFLE]
    weight = pa.table((y * 0 + 1).to_frame())
    for features, target in [(pa.table(frame), y), (frame, pa.table(y.to_frame()))]:
        fit = ts.fit(features, target, sparsity=1, sample_weight=weight)
        assert fit.coef.tolist() == pytest.approx([2, 0])
    offset = pa.table((-y).to_frame())
    assert np.asarray(fit.predict(pa.table(frame), offset=offset)) == pytest.approx(np.zeros(N))


def test_arrow_labels_keep_their_index_in_probes_and_estimators():
    frame = X.set_axis(INDEXES["text"])
    labels = pa.table((frame[["a"]] > 0).iloc[SHUFFLE])
    assert SDARLClassifier(1, l2=0.01).fit(frame, labels).support_.tolist() == [True, False]
    (path,) = ts.fit_probes(frame, labels, [1], l2=0.01)
    assert path[1].features == ["a"]


@pytest.mark.parametrize("form", WITH_COLUMNS)
def test_long_categories_and_classes_stay_apart(form, run):
    site = np.arange(N) % 3
    WITH_COLUMNS[form](X.assign(site=LONG + site, y=LONG + (site == 1)), "data")
    result = run("fit data --categorical site --l2 0.01 --sparsity 1 --test data --out run --json").json
    assert result["features"] == [f"site={LONG + 1}", f"site={LONG + 2}"]
    assert result["test"]["accuracy"] == 1
    predicted = run("predict run data").out.split()
    assert predicted == [str(LONG + int(each == 1)) for each in site]


@pytest.mark.parametrize("flags", ["--strata g --sparsity 1", "--cv-groups g --cv 3 --sparsities 1"])
def test_long_groups_are_those_of_short_ones(flags, run):
    results = []
    for first in (0, LONG):
        time = np.exp(X.a + np.cos(np.arange(N)))
        X.assign(g=first + np.arange(N) % 3, time=time, event=1).to_csv("data", index=False)
        results.append(run("fit data --json", flags).json)
    assert results[0] == results[1]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.from_pandas, pa.table])
def test_a_frame_of_long_integers_is_matched_to_its_categories(make):
    site = np.arange(N) % 3
    frame = X.assign(site=LONG + site)
    fit = ts.fit(frame.astype({"site": "category"}), 1.0 * site, "squared", 1)
    assert np.asarray(fit.predict(make(frame))) == pytest.approx(site)
    only = make(frame[["site"]])
    assert np.asarray(fit.predict(only)) == pytest.approx(site)


def test_long_integers_are_still_amounts_as_features():
    nanoseconds = LONG + 10**15 * SHUFFLE
    fit = ts.fit(X.assign(t=nanoseconds), 1.0 * SHUFFLE, sparsity=1)
    assert float(fit.coef[2]) * 1e15 == pytest.approx(1)


def test_shards_keep_an_order_or_tell_its_loss():
    def shard(*levels):
        return pd.DataFrame({"g": pd.Categorical(levels * 3, levels, ordered=True)})

    y = np.arange(12.0)
    fit = ts.fit([shard("mid", "high"), shard("low", "mid")], y, sparsity=1)
    assert fit.feature_names == ["g=mid", "g=high"]
    with pytest.warns(UserWarning, match="do not agree on one order"):
        ts.fit([shard("mid", "high"), shard("high", "mid")], y, sparsity=1)


def test_polars_objects_are_read_by_value():
    frame = pl.DataFrame([pl.Series("z", [1, 2] * 12, pl.Object)])
    assert ts.fit(frame, np.array([3.0, 6.0] * 12), "squared", 1).coef.tolist() == pytest.approx([3])


def test_a_lazy_frame_is_to_be_collected():
    lazy = pl.from_pandas(X).lazy()
    fit = ts.fit(X, Y, sparsity=1)
    for call in (ts.fit, SDARLClassifier(1).fit, lambda X, _: fit.predict(X)):
        with pytest.raises(ValueError, match=r"X\.collect\(\)"):
            call(lazy, Y)
