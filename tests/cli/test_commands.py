import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sdarl as ts
from tests.reference import draw
from torch_sdarl.cli import options
from torch_sdarl.inputs.options import CRITERIA

CONFIGS = Path(__file__).parents[2] / "configs"
X, Y, TRUTH = draw("logistic", p=6, k=2, size=2)
FRAME = pd.DataFrame(X, columns=list("abcdef")).assign(label=np.where(Y, "spam", "ham"))


@pytest.fixture(autouse=True)
def data(run):
    FRAME.to_csv("data.csv", index=False)


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def test_fit_says_its_loss_and_equals_the_library(run):
    outcome, fit = run("fit data.csv --test data.csv --json"), ts.fit(X, Y, "logistic")
    assert "using the logistic loss" in outcome.err
    assert outcome.json["support"] == TRUTH
    assert [outcome.json[key] for key in ("intercept", "loss")] == pytest.approx(
        [float(fit.intercept), fit.loss]
    )
    assert outcome.json["test"]["log_loss"] == pytest.approx(fit.loss)


def test_the_ridge_is_cross_validated(run):
    result, fit = (
        run("fit data.csv --sparsity 2 --l2 cv --cv 3 --json").json,
        ts.fit(X, Y, "logistic", 2, l2="cv", cv=3),
    )
    assert [result["l2"], *result["standardized_coef"]] == pytest.approx(
        [fit.l2, *fit.standardized_coef[TRUTH].tolist()]
    )
    assert [cell["score"] for cell in result["grid"]] == pytest.approx([cell.score for cell in fit.grid])
    assert "standard error" in run("fit data.csv --l2 cv --out run").out
    assert ts.load("run/model.npz").grid
    assert "criterion is 'bic'" in run("fit data.csv --l2 cv --criterion bic").error


def test_flags_reach_the_library(run):
    weights, time = np.arange(200) % 3, np.exp(-X[:, 0] - Y)
    FRAME.assign(w=weights, o=X[:, 1] ** 2, time=time, event=Y).to_csv("more.csv", index=False)
    result = run(
        "fit more.csv --target time,event --drop label --weights w --offset o",
        "--always-include f --group a,c --sparsity 1 --l2 0.1 --json",
    ).json
    keywords = {
        "sample_weight": weights,
        "offset": X[:, 1] ** 2,
        "always_include": [5],
        "groups": [0, 1, 0, 3, 4, 5],
    }
    assert result["coef"] == pytest.approx(
        ts.fit(X, np.c_[time, Y], "cox", 1, l2=0.1, **keywords).model.weight.tolist()
    )


def test_predict_matches_columns_by_name(run):
    fit = ts.fit(FRAME.iloc[:, :6], FRAME.label, "logistic", 2)
    fit.save("model.npz")
    FRAME.iloc[:, ::-1].rename(columns=str.upper).to_csv("new.csv", index=False)
    assert run("predict model.npz new.csv").out.split() == fit.predict(X).tolist()
    np.testing.assert_allclose(
        run("predict model.npz new.csv --probabilities --json").json["probabilities"], fit.predict_proba(X)
    )
    FRAME.drop(columns=fit.features).to_csv("new.csv", index=False)
    assert all(repr(name) in run("predict model.npz new.csv").error for name in fit.features)


def test_a_second_run_destroys_nothing_unless_told_to(run):
    assert run("fit data.csv --sparsity 1 --out run").status == 0
    first = contents("run")
    assert "--overwrite" in run("fit data.csv --sparsity 2 --out run").error
    assert "usable" in run("fit data.csv --sparsity 7 --out run --overwrite").error
    assert contents("run") == first
    assert run("fit data.csv --sparsity 2 --out run --overwrite").status == 0
    assert len(contents("run")) == 3
    assert len(EventAccumulator("run").Reload().Scalars("loss")) == len(ts.load("run/model.npz").history)


def test_an_interrupted_run_leaves_nothing(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ts.Fit, "to_csv", interrupt)
    assert run("fit data.csv --out new/run").status == 130
    assert not Path("new").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit data.csv --target lable", "label"),
        ("fit data.csv --sparsity -1", "sparsity"),
        ("fit data.csv --loss logstic", "logistic"),
        ("fit data.csv --device cuda:63", "not available"),
        ("fit data.csv --test odd.csv", "eggs"),
        ("fit --config odd.toml", "did you mean 'sparsity'"),
        ("predict data.csv data.csv", "not a file that torch_sdarl saved"),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, cause, run):
    FRAME.replace("ham", "eggs").to_csv("odd.csv", index=False)
    Path("odd.toml").write_text('data = "data.csv"\nsparsty = 2\n')
    assert cause in run(arguments).error


@pytest.mark.parametrize("name", ["quickstart", "cross-validation"])
def test_the_configs_run_twice_and_find_the_true_features(name, run):
    for number in (1, 2):
        outcome = run("fit --json --config", CONFIGS / f"{name}.toml")
        assert sum(repr(feature) in outcome.err for feature in outcome.json["features"]) >= 8
        assert Path(f"runs/{name}/{number}/features.csv").exists()


def test_help_and_version_do_not_load_torch():
    for arguments in (["--version"], ["fit", "--help"]):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "torch_sdarl", *arguments],
            capture_output=True,
            text=True,
            cwd=CONFIGS.parent,
        )
        assert (done.returncode, "torch-sdarl" in done.stdout) == (0, True)
        assert "torch" not in {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_the_names_listed_without_torch_are_the_librarys():
    assert options.CRITERIA == CRITERIA


def test_splice(run, data_dir):
    result = run(
        "fit", data_dir / "splice.bz2", "--test", data_dir / "splice.t.bz2", "--sparsity 11 --out run --json"
    ).json
    assert result["test"]["accuracy"] >= 0.83
    assert EventAccumulator("run").Reload().Scalars("loss")[-1].value == pytest.approx(result["loss"])
