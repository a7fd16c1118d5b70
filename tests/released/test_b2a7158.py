"""A program against release b2a7158 keeps working, and what that release saved keeps opening."""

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
from torch_sdarl.cli import main

from . import samples
from .samples_b2a7158 import ACTIVATIONS, CHECKPOINTS, SAVED, TABLE, closure_of, describe
from .test_promises import assert_holds, expected

HERE = Path(__file__).parent
FOLDER = HERE / "b2a7158"
# How to ask for the folds that these checkpoints were scored on.
ITS_FOLDS = {"counts": {"weight_kind": "importance"}, "splitter": {"cv": np.arange(120) // 40}}


def test_a_program_keeps_working(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    assert runpy.run_path(str(HERE / "program_b2a7158.py"))["fit"].converged
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("name", SAVED)
def test_models_paths_and_probes_open(name):
    loaded = ts.load(FOLDER / f"{name}.npz")
    assert_holds(describe(loaded), expected(FOLDER, name))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_open(tmp_path):
    things = pickle.loads((FOLDER / "things.pickle").read_bytes())
    for name, thing in things.items():
        assert_holds(describe(thing), expected(FOLDER, name))
        assert repr(thing)
    for name in SAVED:
        things[name].save(tmp_path / name)
        assert_holds(describe(ts.load(tmp_path / name)), expected(FOLDER, name))
    assert set(things["layers"].to_frame().layer) == {"early", "late"}
    assert clone(things["regressor"]).fit(samples.X, samples.SCORE).sparsity_ == 3


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_activation_files_open(name):
    found = ts.Activations.load(FOLDER / name)
    assert_holds(describe(found), expected(FOLDER, name))


@pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_keeps_its_finished_sizes_and_resumes(name, tmp_path):
    call, finished = CHECKPOINTS[name]
    shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path / "run")
    whole = ts.fit_path(samples.X, **call | ITS_FOLDS.get(name, {}))
    for _ in range(2):  # The second call reads what the first wrote.
        path = ts.fit_path(samples.X, **call, checkpoint=tmp_path / "run")
        assert_holds(describe(path)["fits"][:finished], expected(FOLDER, f"{name}.checkpoint"))
        assert list(path) == list(whole)
        for size in path.sparsities[finished:]:
            if path.criterion == "cv":  # Each size may have its own ridge, so training losses do not compare.
                assert path.scores[size] == pytest.approx(whole.scores[size], rel=0.05)
            else:
                assert path[size].loss == pytest.approx(whole[size].loss, rel=0.02)


def assert_resumes(head, optimizer, refine):
    closure = closure_of(head, optimizer)
    while not optimizer.converged:
        optimizer.step(closure)
    losses = [record.loss for record in optimizer.history]
    released = expected(FOLDER, f"optimizer-{refine}")
    finished = released["finished"]
    theirs = released["losses"]
    assert losses[:finished] == theirs[:finished]
    if refine:
        assert losses[-1] <= theirs[-1] * 1.02
        assert losses[-1] <= theirs[finished - 1] * (1 + 1e-9)
    else:  # The paper's steps leave no choice.
        assert losses == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("refine", [False, True])
def test_an_optimizer_resumes_from_its_state(refine):
    head, optimizer, _ = samples.optimizer(refine)
    weights, state = torch.load(FOLDER / f"optimizer-{refine}.pt", weights_only=True)
    head.load_state_dict(weights)
    optimizer.load_state_dict(state)
    assert_resumes(head, optimizer, refine)


@pytest.mark.parametrize("refine", [False, True])
def test_a_pickled_optimizer_resumes(refine):
    head, optimizer = pickle.loads((FOLDER / f"optimizer-{refine}.pickle").read_bytes())
    assert_resumes(head, optimizer, refine)


def test_a_model_of_the_command_line_predicts(tmp_path):
    model = FOLDER / "command-line.npz"
    table = tmp_path / "table.csv"
    out = tmp_path / "out.csv"
    TABLE.to_csv(table, index=False)
    assert main(["predict", str(model), str(table), "--missing=drop", "--out", str(out)]) == 0
    np.testing.assert_allclose(pd.read_csv(out), pd.read_csv(FOLDER / "predicted.csv"), rtol=1e-9)
