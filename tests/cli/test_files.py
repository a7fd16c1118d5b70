"""However a table was saved, it gives the clean file's result or a message; never another result."""

import bz2
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from safetensors.numpy import save_file

import torch_sdarl as ts
from tests.reference import draw

X, Y, _ = draw("logistic", n=80, p=5, k=2, size=2)
X = X.round(2) * (np.abs(X) > 0.3) + 0.0
EXPECTED = ts.fit(X, Y, "logistic", 2)
FRAME = pd.DataFrame(X, columns=["âge", "Body mass", "c", "d", "e"]).assign(outcome=np.where(Y, "yes", "no"))
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEAD, BODY = CSV.split("\n", 1)


def libsvm(values=X, base=1, extra="", end=""):
    rows = (" ".join(f"{j + base}:{v}" for j, v in enumerate(row) if v) for row in values)
    return "".join(f"{'+1' if y else '-1'} {extra}{row}{end}\n" for y, row in zip(Y, rows, strict=True))


def assert_clean(result):
    assert result["support"] == EXPECTED.support.tolist()
    assert result["coef"] == pytest.approx(EXPECTED.model.weight.tolist())


TABLES = {
    "plain": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "code page": CSV.encode("cp1252"),
    "decimal commas": CSV.replace(",", ";").replace(".", ",").encode(),
    "tabs": CSV.replace(",", "\t").encode(),
    "crlf": CSV.replace("\n", "\r\n").encode(),
    "blank rows": f"\n{HEAD}\n\n{BODY},,,,,\n\n".encode(),
    "title": f"Results, second quarter\n\n{CSV}".encode(),
    "padded title": f"Results,,,,,\n{CSV}".encode(),
    "spaces": CSV.replace(",", " , ").encode(),
    "letter case": CSV.replace("outcome", "OUTCOME").replace("yes", "Yes ", 5).encode(),
    "index": FRAME.to_csv().encode(),
    "quotes": FRAME.to_csv(index=False, quoting=1).encode(),
    "gzip": gzip.compress(CSV.encode()),
}
SPARSE = {
    "plain": libsvm().encode(),
    "from zero": libsvm(base=0).encode(),
    "comments and qid": ("# made by hand\n\n" + libsvm(extra="qid:3 ", end=" # 9:9")).encode(),
    "windows": libsvm().replace("\n", "\r\n").encode("utf-8-sig"),
    "bz2": bz2.compress(libsvm().encode()),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(name, run):
    Path("data.csv").write_bytes(TABLES[name])
    result = run("fit data.csv --target outcome --sparsity 2 --json").json
    assert_clean(result)
    assert result["features"] == FRAME.columns[result["support"]].tolist()


@pytest.mark.parametrize("name", SPARSE)
def test_libsvm(name, run):
    Path("data").write_bytes(SPARSE[name])
    assert_clean(run("fit data --sparsity 2 --json").json)


@pytest.mark.parametrize("test", [X[:, :4], np.c_[X, X]])
def test_a_libsvm_test_file_of_another_width(test, run):
    Path("train").write_text(libsvm())
    Path("test").write_text(libsvm(test))
    predicted = EXPECTED.predict(np.c_[test, 0 * X][:, :5])
    assert run("fit train --test test --sparsity 2 --json").json["test"]["accuracy"] == np.mean(
        predicted == Y
    )


BINARY = {
    "data.parquet": lambda name: FRAME.to_parquet(name),
    "data.npz": lambda name: np.savez(name, X=X, y=Y),
    "data.safetensors": lambda name: save_file({"X": X, "y": Y}, name),
    "data.pt": lambda name: torch.save({"X": torch.tensor(X), "y": torch.tensor(Y)}, name),
    "keys.npz --key acts --target spam": lambda name: np.savez(
        name, acts=X, other=-X, spam=Y, id=np.arange(80)
    ),
    "data.npy --labels y.npy": lambda name: np.save(name, X),
    "sparse.npz --labels y.txt": lambda name: sp.save_npz(name, sp.csr_array(X)),
}


@pytest.mark.parametrize("arguments", BINARY)
def test_binary_files(arguments, run):
    BINARY[arguments](arguments.split()[0])
    np.save("y.npy", Y)
    np.savetxt("y.txt", Y, "%d")
    assert_clean(run("fit", arguments, "--sparsity 2 --json").json)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_no_code_in_a_file_is_run(run):
    torch.save({"X": Trap()}, "data.pt")
    np.savez("data.npz", X=np.array([Trap()]))
    for name in ("data.pt", "data.npz"):
        assert "could run code" in run("fit", name).error
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (f"{HEAD}\n1,2,3,4,5,no\n1,,3,4,5,yes\n{BODY}", ["line 3", "Body mass"]),
        (f"{CSV}1,2,NA,4,5,yes\n", ["line 82", "'c'"]),
        (f"{CSV}1,2,3,4x,5,yes\n", ["line 82", "'d'"]),
        (f"{CSV}1,2,3,inf,5,yes\n", ["line 82", "'d'"]),
        (f"{CSV}1,2,yes\n", ["line 82"]),
        (f"{CSV}1,2,3,4,5,\n", ["line 82", "outcome"]),
        ("a;y\n1,234;0\n2.5;1\n3,5;1\n", ["line"]),
        ("", ["empty"]),
        (libsvm() + "+1 2:nan\n", ["line 81"]),
        (libsvm() + "+1 2:1 x\n", ["line 81"]),
        (libsvm() + "+1 1000000000000:1\n", ["limit"]),
    ],
)
def test_bad_files_name_the_place(content, words, run):
    Path("data").write_text(content, encoding="utf-8")
    message = run("fit data --sparsity 1").error
    assert all(word in message for word in words), message


def test_a_decompression_bomb_is_refused(run):
    Path("data.gz").write_bytes(gzip.compress(b"1" * 80_000_000))
    assert "limit" in run("fit data.gz").error


def test_a_text_column_is_one_group(run):
    city = np.array(["Oslo", "Paris", "Rome"])[np.arange(80) % 3]
    pd.DataFrame({"a": X[:, 0], "city": city, "y": (city == "Paris") * 3 + (city == "Rome") + 0.5}).to_csv(
        "data.csv", index=False
    )
    result = run("fit data.csv --sparsity 1 --json --out run").json
    assert all(name.startswith("city") for name in result["features"])
    Path("new.csv").write_text("city,a\nrome,1\nParis,2\n")
    assert run("predict run new.csv --json").json["predictions"] == pytest.approx([1.5, 3.5])
    Path("new.csv").write_text("city,a\nLima,1\n")
    assert "Lima" in run("predict run new.csv").error
