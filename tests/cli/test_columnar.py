"""Parquet and Arrow: folders of parts, the order of categories, and types that Python lacks."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from torch_sdarl.readers import read

FRAME = pd.DataFrame({"a": np.arange(12) % 5 / 2, "y": np.arange(12) % 5 * 1.0})


@pytest.fixture(autouse=True)
def in_a_folder_for_parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("parts").mkdir()


def column(path, name):
    table = read(path)
    return table.stored(table.named(name))


def write_parts(*columns):
    for number, values in enumerate(columns):
        parquet.write_table(pa.table({"g": values, "y": range(len(values))}), f"parts/{number}.parquet")


def ordered(values, levels):
    return pa.array(pd.Categorical(values, levels, ordered=True))


def test_partition_values_are_decoded():
    cities = ["New York", "São Paulo", "a/b=5%", None]
    contents = pa.table(FRAME.assign(city=cities * 3))
    parquet.write_to_dataset(contents, "parts", partition_cols=["city"])
    assert set(column("parts", "city").tolist()) == {*cities[:3], ""}


@pytest.mark.parametrize(
    ("pieces", "expected"),
    [
        ([pa.array(["u"]).dictionary_encode(), ["v"], [np.nan]], ["u", "v", ""]),
        ([[1], ["v"], [None]], ["1", "v", ""]),
        ([[2**60 + 1], [3.0]], [str(2**60 + 1), "3"]),
        ([[1], [Decimal("2.5")], pa.array([0.5], pa.float32())], [1, 2.5, 0.5]),
    ],
)
def test_parts_of_differing_types_join(pieces, expected):
    write_parts(*pieces)
    assert column("parts", "g").tolist() == expected


def test_stray_files_are_skipped_but_a_damaged_part_is_named():
    write_parts([1], [2])
    for name in ("README.md", "_SUCCESS", ".0.parquet.crc"):
        Path("parts", name).write_text("About these data")
    table = read("parts")
    assert table.values(0).tolist() == [1, 2]
    assert "README.md" in table.notes[0]
    Path("parts/2.parquet").touch()
    with pytest.raises(ValueError, match=r"2\.parquet is damaged"):
        read("parts")


def test_an_order_is_kept_across_parts():
    write_parts(ordered(["mid"], ["mid", "high"]), ordered(["low", "mid"], ["low", "mid"]), ["high"])
    found = column("parts", "g")
    assert (found.kind, found.levels[:3]) == ("ordered", ["low", "mid", "high"])
    assert found.tolist() == ["mid", "low", "mid", "high"]


def test_feather_and_polars_keep_an_order():
    feather.write_feather(pa.table({"g": ordered([1, 2, 3], [3, 2, 1])}), "feather")
    enum = pl.Series("g", ["1", "2", "3"], pl.Enum(["3", "2", "1"]))
    enum.to_frame().write_parquet("polars", row_group_size=1)
    for path in ("feather", "polars"):
        found = column(path, "g")
        assert (found.kind, found.levels[:3], found.tolist()) == ("ordered", list("321"), list("123"))


LOSSES = {
    "integers": lambda: FRAME.assign(g=pd.Categorical([1, 2] * 6, [2, 1], True)).to_parquet("parts/0"),
    "partitions": lambda: FRAME.assign(g=pd.Categorical(list("uv" * 6), ["v", "u"], True)).to_parquet(
        "parts", partition_cols=["g"]
    ),
    "conflict": lambda: write_parts(ordered(["u"], ["u", "v"]), ordered(["v"], ["v", "u"])),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_lost_order_is_told(name):
    LOSSES[name]()
    with pytest.warns(UserWarning, match="'g' was an ordered category"):
        assert column("parts", "g").kind == "category"


FAR = pa.array([253_402_300_800_000] * 12, pa.timestamp("ms"))
ODD = {
    "far time": FAR,
    "far date": pa.array([2**30] * 12, pa.date32()),
    "nested far time": pa.StructArray.from_arrays([FAR], ["until"]),
    "unknown zone": pa.array(range(12), pa.timestamp("s", "Mars/Olympus")),
    "nanoseconds": pa.array(range(12), pa.time64("ns")),
    "invalid text": pa.array([b"\xff"] * 12).view(pa.string()),
    "binary": pa.array([b"\xff\0"] * 12),
    "decimal": pa.array([Decimal(10**50)] * 12),
    "half": pa.array(np.ones(12, np.float16)),
    "map": pa.array([[("k", 1)]] * 12, pa.map_(pa.string(), pa.int8())),
    "interval": pa.array([(1, 2, 3)] * 12, pa.month_day_nano_interval()),
    "null": pa.nulls(12),
}


def test_odd_columns_matter_only_if_they_are_used(run):
    feather.write_feather(pa.table({**FRAME, **ODD}), "data")
    dropped = Path(",".join(ODD))
    result = run("fit data --loss squared --sparsity 1 --json --out run --drop", dropped).json
    assert result["coef"] == pytest.approx([2])
    assert run("predict run data --json").json["predictions"] == pytest.approx(FRAME.y)
    parquet.write_table(pa.table({**FRAME, "until": FAR}), "data")
    assert "'until' holds timestamp[ms] values that cannot be read" in run("fit data").error
