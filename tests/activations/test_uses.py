"""What was collected goes straight into fits, probes and the command line."""

import json

import numpy as np
import pytest
import torch
from torch import nn

import torch_sdarl as ts
from tests.many import resample_weights
from torch_sdarl.cli import main
from torch_sdarl.fitting.folds import make_folds
from torch_sdarl.fitting.problem import single_task
from torch_sdarl.inputs.call import Call


def collect(**keywords):
    """Forty texts of five tokens. Unit 2 of the first layer decides a text's label."""
    torch.manual_seed(0)
    x = torch.randn(40, 1, 6) + 0.1 * torch.randn(40, 5, 6)
    model, y = nn.Sequential(nn.Identity(), nn.Linear(6, 3)), np.where(x[:, 0, 2] > 0, "up", "down")
    return ts.collect_activations(model, x.split(16), ["0", "1"], y=y, **keywords)


@pytest.mark.parametrize("sparse", [False, True])
def test_names_and_labels_come_along(sparse):
    found = collect(sparse=sparse)
    fit = ts.fit(found, loss="logistic", sparsity=1)
    assert fit.features == ["0[2]"]
    assert (fit.predict(found) == found.y).mean() > 0.9
    assert ts.fit_probes(found, sparsities=[1])[0][1].features == ["0[2]"]
    assert "0[2]" in repr(ts.stability_selection(found, loss="logistic", sparsity=1, resamples=3))
    layers = found.by_layer()
    assert torch.equal(layers["1"].X.to_dense(), found.X.to_dense()[:, 6:])
    assert (fit.predict(layers["0"]) == fit.predict(found)).all()
    with pytest.raises(ValueError, match="lacks the model's columns"):
        fit.predict(layers["1"])


def test_a_texts_tokens_are_held_out_folded_and_resampled_together(monkeypatch):
    found = collect(pooling=None)
    held = ts.fit_probes(found, sparsities=[1], held_out=0.25).held_out_rows
    assert np.bincount(found.text[held]).tolist().count(5) == 10 == len(held) / 5
    _, task = single_task(Call(found, "logistic", {}), None)
    tests = np.array([fold.test.weight for fold in make_folds(task, 4, 0)]).reshape(4, 40, 5)
    assert (tests == tests[..., :1]).all()
    assert tests[..., 0].sum(1).tolist() == [10] * 4
    weights = resample_weights(monkeypatch)
    ts.stability_selection(found, loss="logistic", sparsity=1, resamples=2)
    assert set(np.reshape(weights, (2, 40, 5)).sum(2).ravel()) == {0, 5}


@pytest.mark.parametrize("name", ["acts.npy", "acts.npz"])
def test_the_command_line_reads_names_labels_and_texts(name, tmp_path, capsys):
    found, path = collect(pooling=None, path=tmp_path / name), str(tmp_path / name)
    loaded = ts.Activations.load(path)
    assert loaded.top_rows("0[2]", 3) == found.top_rows(2, 3)
    assert main(["fit", path, "--sparsities", "1,2", "--cv", "4", "--json"]) == 0
    printed, expected = (
        json.loads(capsys.readouterr().out),
        ts.fit_path(loaded, None, "logistic", [1, 2], cv=4),
    )
    assert (printed["features"], printed["classes"]) == (expected.best.features, ["down", "up"])
    assert printed["path"]["scores"] == pytest.approx(list(expected.scores.values()), rel=1e-3)


def test_top_rows():
    found = collect(pooling=None)
    values, rows = found.X[:, 7].topk(3)
    assert found.top_rows("1[1]", 3) == [
        (row, value, row // 5, row % 5, found.y[row])
        for row, value in zip(rows.tolist(), values.tolist(), strict=True)
    ]
    with pytest.raises(ValueError, match=r"no feature '1\[7\]'; the nearest are '1\["):
        found.top_rows("1[7]")


def test_layers_are_compared_on_the_same_rows():
    compared = ts.compare_layers(collect(), sparsities=[1], held_out=0.4)
    assert (compared["0"].held_out_rows == compared["1"].held_out_rows).all()
    frame = compared.to_frame().query("method == 'sdarl'").set_index("layer")
    assert frame.log_loss["0"] < frame.log_loss["1"]
    assert frame.features["0"] == ["0[2]"]
    assert len(repr(compared).splitlines()) == 6
