"""Tables as people make them: each gives the right result, or a message that names the way to it."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import torch_sdarl as ts
from torch_sdarl.design import memory
from torch_sdarl.readers import delimited

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.standard_normal((40, 3)).round(2), columns=list("abc")).rename(index="s{}".format)
Y = (2 * FRAME.a - FRAME.c + 0.1 * RNG.standard_normal(40)).round(2).rename("y")
WHOLE = FRAME.assign(y=Y).reset_index(drop=True)
COEF = ts.fit(FRAME, Y, sparsity=2).model.weight.tolist()
FIT = "--sparsity 2 --json"


def parts():
    for number in range(11):
        Path(f"data/part={number // 6}").mkdir(parents=True, exist_ok=True)
        WHOLE.iloc[4 * number : 4 * number + 4, :: (-1) ** number].to_parquet(
            f"data/part={number // 6}/{number}.parquet"
        )
    Path("data/_SUCCESS").touch()


def two(features, labels, **keywords):
    return lambda: (features.to_csv("data", **keywords), labels.to_csv("labels", **keywords))


SHUFFLED, IDS = Y.sample(frac=1, random_state=0), FRAME.reset_index(names="id")
FORMS = {
    "feather": ("", lambda: WHOLE.to_feather("data")),
    "xlsx": (
        "",
        lambda: (WHOLE.to_excel("data.xlsx", index=False, startrow=1), Path("data.xlsx").rename("data")),
    ),
    "parts": ("--drop part", parts),
    "spaces and tabs": ("", lambda: np.savetxt("data", WHOLE, "%.2f %.2f %.2f\t%.2f")),
    "row names": ("", lambda: WHOLE.to_csv("data", index_label="rownames")),
    "total": (
        "--drop id",
        lambda: pd.concat([IDS.assign(y=Y.values), WHOLE.sum().to_frame().T.assign(id="Total")]).to_csv(
            "data", index=False
        ),
    ),
    "currency": (
        "",
        lambda: WHOLE.assign(a=[f"${v}" if v > 0 else f"(${-v})" for v in WHOLE.a]).to_csv(
            "data", index=False
        ),
    ),
    "per cent": ("", lambda: WHOLE.assign(a=[f"{v:.0%}" for v in WHOLE.a]).to_csv("data", index=False)),
    "shuffled labels": ("--labels labels", two(FRAME, SHUFFLED)),
    "counted rows": ("--labels labels", two(WHOLE[list("abc")], WHOLE.y)),
    "shuffled by a key": (
        "--labels labels --drop id",
        two(IDS, SHUFFLED.rename_axis("id").reset_index(), index=False),
    ),
    "samples as columns": ("--labels labels", two(FRAME.T, SHUFFLED.rename_axis("sample"))),
    "transposed": ("--transpose", lambda: FRAME.assign(y=Y).T.to_csv("data")),
    "gaps": (
        "--missing drop",
        lambda: Path("data").write_text(WHOLE.to_csv(index=False) + "1,,2,3\n1,2,3,?\n"),
    ),
    "weight zero": (
        "--weights w",
        lambda: Path("data").write_text(WHOLE.assign(w=1).to_csv(index=False) + "oops,,inf,NA,0\n"),
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_plain_result(name, run, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 100)  # Columns then change their kind between blocks.
    flags, write = FORMS[name]
    write()
    result = run("fit data", flags, FIT).json
    assert (result["coef"], result["dropped"]) == (pytest.approx(COEF), 2 * (name == "gaps"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (WHOLE.set_axis(range(2015, 2019), axis=1).to_csv(index=False), ["--header 1"]),
        (WHOLE.set_axis([7157, 672, 1956, 4609], axis=1).to_csv(index=False), ["--header 1"]),
        ("a;y\n1,450;1\n490;2\n2,860;3\n", ["1,450", "--decimal"]),
        ("a,y\n$5,1\n€6,2\n$7,3\n", ["mixes the units"]),
        (
            "a,b,g,y\n1,2,u,3\n,2,v,4\n2,3,?,5\n3,4,u,NA\n",
            ["line 3", "'a' (1), 'g' (1), 'y' (1)", "--missing drop"],
        ),
        ("% made by hand\n@RELATION t\n@attribute a numeric\n@data\n1\n", ["ARFF", "CSV"]),
        ('a,y\n1,2\n"3,4\n5,6\n', ["line 3", "quotation mark"]),
    ],
)
def test_refusals_name_the_cause(content, words, run):
    Path("data").write_text(content, encoding="utf-8")
    message = run("fit data").error
    assert all(word in message for word in words), message


def test_a_matlab_file_is_named(run):
    savemat("data.mat", {"X": FRAME.to_numpy()})
    assert "MATLAB" in run("fit data.mat").error


def test_predictions_keep_one_line_a_row(run):
    frame = WHOLE.set_axis([900, 902, 904, "y"], axis=1)
    frame.to_csv("data", index=False)
    assert run("fit data --header 1 --out m", FIT).status == 0
    frame.iloc[2] = np.nan
    frame.iloc[:, :3].to_csv("new", index=False)
    assert "line 4" in run("predict m new").error
    found = run("predict m new --missing drop --json").json["predictions"]
    np.testing.assert_allclose(np.array(found, dtype=float), np.where(frame.y.isna(), np.nan, Y), atol=0.4)
    assert run("predict m new --missing drop").out.splitlines()[2:4] == ['""', str(found[3])]


def test_parquet_keeps_categories_and_their_order(run):
    level = pd.cut(Y + RNG.normal(0, 2, 40), 3, labels=["low", "mid", "high"])
    FRAME.assign(y=level, g=pd.Categorical(np.arange(40) % 3 * 10)).to_parquet("data")
    result = run("fit data --loss ordinal --always-include g --sparsity 1 --test data --json").json
    assert (result["classes"], result["features"]) == (["low", "mid", "high"], ["a", "g=10", "g=20"])
    assert result["test"]["log_loss"] == pytest.approx(result["loss"])


def test_survival_with_strata_ties_and_bounds(run):
    time, event, site = (
        np.ceil(3 * np.exp(-Y / 4)).to_numpy(),
        np.arange(40) % 4 > 0,
        np.array(list("uv") * 20),
    )
    FRAME.assign(status=event + 1, time=pd.to_timedelta(time, "D"), site=site).to_csv("data")
    result = run("fit data --ties efron --strata site --upper a=0.5 --lower=-9 --test data", FIT).json
    fit = ts.fit(FRAME, np.c_[time, event], ts.CoxLoss("efron"), 2, strata=site, bounds=(-9, {"a": 0.5}))
    assert [*result["coef"], result["test"]["loss"]] == pytest.approx([*fit.model.weight.tolist(), fit.loss])


def test_the_memory_limit_is_the_containers(run, monkeypatch):
    monkeypatch.setattr(memory, "_control_groups", lambda: [20_000_000])
    np.savez("data.npz", X=np.zeros((3000, 1000)))
    assert "20 MB of memory" in run("fit data.npz").error


def test_the_next_run_tidies_what_a_kill_left(run):
    WHOLE.to_csv("data", index=False)
    assert run("fit data --out m", FIT).status == 0
    (events,) = Path("m").glob("events*")
    Path("m", events.name.replace("tfevents", "replaced") + "0").touch()
    for name in (".model.npz.0123abcd.tmp", "..features.csv.0123abcd.tmp.4567abcd.tmp", ".notes.tmp"):
        Path("m", name).touch()
    assert run("fit data --out m --overwrite", FIT).status == 0
    assert sorted(file.name[:14] for file in Path("m").iterdir()) == [
        ".notes.tmp",
        "events.out.tfe",
        "features.csv",
        "model.npz",
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_failed_write_is_one_message_that_names_the_file(run):
    WHOLE.to_csv("data", index=False)
    limited = "from resource import *; from torch_sdarl.cli import main; setrlimit(RLIMIT_FSIZE, (600, 600))"
    program = (
        f"import sys; sys.path.insert(0, {str(Path(ts.__file__).parents[1])!r}); {limited}; sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", program, "fit", "data", "--out", "full"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n"), Path("full").exists()) == (2, 1, False)
    assert "full/events.out.tfevents" in done.stderr
