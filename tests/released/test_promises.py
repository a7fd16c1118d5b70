"""Programs written against a release keep working, and what it saved keeps opening."""

import json
import pickle
import runpy
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone

import torch_sdarl as ts
from torch_sdarl.activations import Activations
from torch_sdarl.cli import main

from . import samples

HERE = Path(__file__).parent
pytestmark = pytest.mark.parametrize("folder", [HERE / "bd84595"], ids=lambda folder: folder.name)


def expected(folder, name):
    return json.loads((folder / "expected.json").read_text())[name]


def assert_holds(found, wanted):
    """Everything that was there still is; a later release may add keys."""
    if isinstance(wanted, dict):
        for key, value in wanted.items():
            assert_holds(found[key], value)
    elif isinstance(wanted, list):
        for pair in zip(found, wanted, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(wanted, rel=1e-12) if isinstance(wanted, float) else wanted)


def test_a_program_keeps_working(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    assert runpy.run_path(str(HERE / "program.py"))["fit"].converged
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("name", ["fit", "path", "ordinal", "cox", "module"])
def test_models_and_paths_open(folder, name):
    assert_holds(samples.describe(ts.load(folder / f"{name}.npz")), expected(folder, name))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_open(folder, tmp_path):
    things = pickle.loads((folder / "things.pickle").read_bytes())
    for name, thing in things.items():
        assert_holds(samples.describe(thing), expected(folder, name))
        assert repr(thing)
    things["path"].save(tmp_path / "again")
    assert_holds(samples.describe(ts.load(tmp_path / "again")), expected(folder, "path"))
    assert clone(things["classifier"]).fit(samples.X, samples.LABELS).sparsity_ == 3


def test_activation_files_open(folder):
    found = Activations.load(folder / "activations.npy")
    assert_holds(samples.describe(found), expected(folder, "activations"))


@pytest.mark.parametrize("name", samples.CHECKPOINTS)
def test_a_checkpoint_keeps_its_finished_sizes_and_resumes(folder, name, tmp_path):
    call, finished = samples.CHECKPOINTS[name]
    shutil.copy(folder / f"{name}.checkpoint", tmp_path / "run")
    whole = ts.fit_path(samples.X, **call)
    for _ in range(2):  # The second call reads what the first wrote.
        path = ts.fit_path(samples.X, **call, checkpoint=tmp_path / "run")
        assert_holds(samples.describe(path)["fits"][:finished], expected(folder, f"{name}.checkpoint"))
        assert list(path) == list(whole)
        assert path.best.support.tolist() == whole.best.support.tolist()
        assert path[max(path)].loss == pytest.approx(whole[max(path)].loss, rel=0.02)


@pytest.mark.parametrize("refine", [False, True])
def test_an_optimizer_resumes(folder, refine):
    head, optimizer, closure = samples.optimizer(refine)
    weights, state = torch.load(folder / f"optimizer-{refine}.pt", weights_only=True)
    head.load_state_dict(weights)
    optimizer.load_state_dict(state)
    while not optimizer.converged:
        optimizer.step(closure)
    losses, theirs = [record.loss for record in optimizer.history], expected(folder, f"optimizer-{refine}")
    assert losses[:2] == theirs[:2]
    assert losses[-1] <= theirs[-1] * (1 + 1e-9)
    assert refine or losses == pytest.approx(theirs, rel=1e-9)


def test_a_model_of_the_command_line_predicts(folder, tmp_path):
    table, out = tmp_path / "table.csv", tmp_path / "out.csv"
    samples.FRAME.to_csv(table, index=False)
    assert main(["predict", str(folder / "command-line.npz"), str(table), "--out", str(out)]) == 0
    np.testing.assert_allclose(pd.read_csv(out), pd.read_csv(folder / "predicted.csv"), rtol=1e-9)
