"""Text that could be misread: codes, times, quotes, very wide rows, and formats of other programs."""

import csv
import gzip
import io
import os
import pickle
import sqlite3
import tarfile
import threading
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_sdarl.design import memory
from torch_sdarl.readers import Hints, delimited, read

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.standard_normal((48, 2)).round(3), columns=["a", "b"])
FRAME["y"] = 2 * FRAME.a


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


ODD_COLUMNS = {
    "date and time": [f"1/{1 + row // 24}/17 {row % 24}:00" for row in range(48)],
    "day and time": [f"Mon {row % 24}:{10 + row}" for row in range(48)],
    "time": [f"{row % 24}:{10 + row}" for row in range(48)],
    "score": [f"won {row}:1" for row in range(48)],
    "hexadecimal": [hex(row + 16) for row in range(48)],
    "far date": ["9999-12-31", "0001-01-01"] * 24,
    "truth and numbers": ["true", "0", "1", "False"] * 12,
}


@pytest.mark.parametrize("name", ODD_COLUMNS)
@pytest.mark.parametrize(("place", "delimiter"), [(0, ","), (3, ","), (1, "\t")])
def test_an_odd_column_is_text_beside_the_numbers(name, place, delimiter):
    frame = FRAME.copy()
    frame.insert(place, "odd", ODD_COLUMNS[name])
    frame.to_csv("data", sep=delimiter, index=False)
    table = read("data")
    assert table.text[place].tolist() == ODD_COLUMNS[name]
    assert table.values(table.named("y")).tolist() == FRAME.y.tolist()


@pytest.mark.parametrize(
    ("content", "is_libsvm"),
    [("1 3:10 5:25\n0 2:30\n", True), ("y\tat\n1\t3:10\n0\t2:30\n", False), ("1\t3:05\n0\t2:30\n", False)],
)
def test_times_are_told_from_pairs(content, is_libsvm):
    Path("data").write_text(content)
    assert (read("data").index_base is not None) == is_libsvm


@pytest.mark.parametrize("source", ["file", "gzip", "pipe"])
def test_codes_keep_their_spelling_before_the_first_word(source, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 50)
    codes = ["01", "1", "1.10", "1e3", "+2", "NA"] * 9 + ["A"]
    content = "".join(f"{code},0.5\n" for code in ["g", *codes]).replace("0.5", "y", 1).encode()
    if source != "pipe":
        Path("data").write_bytes(gzip.compress(content) if source == "gzip" else content)
    elif hasattr(os, "mkfifo"):
        os.mkfifo("data")
        threading.Thread(target=Path("data").write_bytes, args=[content]).start()
    else:
        pytest.skip("needs named pipes")
    assert read("data").text[0].tolist() == codes


CELLS = st.text('a1 ,"\né', max_size=4).map("x{}".format) | st.sampled_from(["", "01", "2.50"])


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=9), st.sampled_from([0, 1]), st.integers(1, 60))
def test_fields_are_those_that_python_wrote(tmp_path_factory, pairs, quoting, block):
    path = tmp_path_factory.mktemp("fields") / "data"
    rows = [(first, number, last) for number, (first, last) in enumerate([*pairs, ("x", "x")])]
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=quoting).writerows([("u", "n", "v"), *rows])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_BLOCK", block)
        table = read(path, Hints(delimiter=",", header=1))
    columns = table.text[0].tolist(), table.values(1), table.text[2].tolist()
    assert list(zip(*columns, strict=True)) == rows


def test_the_sampled_lines_may_end_amid_a_quoted_field():
    Path("data").write_text("g,y\n" + '"two\nlines",1\n' * 300)
    assert read("data").text[0].tolist() == ["two\nlines"] * 300


def write_wide(width, place):
    with open("data", "w") as file:
        print(",".join(f"g{column}" for column in range(width)), file=file)
        for row in range(4):
            cells = [f"{row}.5"] * width
            cells[place] = "ab"[row % 2]
            print(",".join(cells), file=file)


@pytest.mark.parametrize("place", [0, 1000, 1999])
def test_a_wide_file_is_parsed_as_a_few_long_columns(place, monkeypatch):
    parse = pyarrow.csv.read_csv
    widths = []

    def counted(source, options, *others):
        widths.append(len(options.column_names))
        return parse(source, options, *others)

    monkeypatch.setattr(pyarrow.csv, "read_csv", counted)
    write_wide(2000, place)
    table = read("data")
    assert sum(widths) <= 3
    assert table.text[place].tolist() == list("abab")
    assert (np.delete(table.matrix, place, 1).T == [0.5, 1.5, 2.5, 3.5]).all()


def test_a_wide_file_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_control_groups", lambda: [20_000_000])
    write_wide(60_000, -1)
    with pytest.raises(ValueError, match="20 MB of memory"):
        read("data")


def test_a_geo_table_is_read_without_its_notes():
    samples = [f'"GSM{number}"' for number in range(3)]
    lines = ['!Series_title\t"A study"', *["\t".join(["!Sample_title", *samples])] * 600]
    lines += ["!series_matrix_table_begin", "\t".join(['"ID_REF"', *samples])]
    lines += ["7157\t1.5\t2.5\tnull", "672\t3.5\t4.5\t5.5", "!series_matrix_table_end"]
    Path("data").write_text("\n".join(lines))
    table = read("data", Hints(transpose=True))
    assert (table.names, table.index) == (["7157", "672"], ["GSM0", "GSM1", "GSM2"])
    np.testing.assert_equal(table.matrix, [[1.5, 3.5], [2.5, 4.5], [np.nan, 5.5]])


def test_numbered_genes_are_names_and_no_sample(run):
    samples = [f"GSM{number}" for number in range(12)]
    genes = pd.Index([7157, 672, 1956], name="entry")
    counts = pd.DataFrame(RNG.poisson(50, (3, 12)), genes, samples)
    counts.to_csv("data", sep="\t")
    pd.DataFrame({"sample": samples, "y": counts.loc[672] / 4}).to_csv("labels", index=False)
    result = run("fit data --labels labels --sparsity 1 --json").json
    assert (result["features"], result["coef"]) == (["672"], pytest.approx([0.25]))
    counts.to_csv("data", index=False)
    assert read("data", Hints(transpose=True)).n_rows == 12


def zipped(member):
    with zipfile.ZipFile("data", "w") as archive:
        archive.writestr(member, "a,y\n1,2\n")


def tarred():
    with tarfile.open("data", "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("table.csv"), io.BytesIO())


def database():
    with closing(sqlite3.connect("data")) as connection:
        FRAME.to_sql("rows", connection)


def holding(content):
    return lambda: Path("data").write_bytes(content)


FOREIGN = {
    "MatrixMarket.*mmread": holding(b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1.5\n"),
    "HDF5.*anndata": holding(b"\x89HDF\r\n\x1a\n"),
    "RDS.*with R": holding(gzip.compress(b"X\n\0\0\0\3")),
    "Stata.*read_stata": lambda: FRAME.to_stata("data"),
    "JSON lines.*read_json": lambda: FRAME.to_json("data", orient="records", lines=True),
    "JSON.*read_json": lambda: FRAME.to_json("data", orient="values"),
    "pickle.*if you trust it": holding(pickle.dumps([1])),
    "zstd.*unpack": holding(pyarrow.compress(b"a,y\n1,2\n", "zstd", asbytes=True)),
    "ods.*xlsx": lambda: zipped("content.xml"),
    "zip archive.*unpack": lambda: zipped("table.csv"),
    "tar archive.*unpack": tarred,
    "SQLite.*read_sql": database,
}


@pytest.mark.parametrize("words", FOREIGN)
def test_another_format_is_named_with_a_way_out(words):
    FOREIGN[words]()
    with pytest.raises(ValueError, match=words):
        read("data")
