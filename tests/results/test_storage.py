"""Saved fits come back whole, and bad files are refused."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torch_sdarl as ts
from tests.reference import draw, moves

X, Y, _ = draw("logistic", p=8, k=2, size=2)
LEVELS = (Y + (X[:, 0] > 0)).astype(np.int8)
SAMPLES = Path(__file__).parent / "samples"


def assert_same(a, b):
    assert str(a) == str(b)
    assert moves(a) == moves(b)
    for name in ("loss", "l2", "separable", "stop_reason", "options", "metadata", "feature_names"):
        assert getattr(a, name) == getattr(b, name)
    torch.testing.assert_close(a.coef.cpu(), b.coef.cpu(), rtol=0, atol=0)
    np.testing.assert_array_equal(a.predict(X), b.predict(X), strict=True)


@pytest.mark.parametrize(
    ("loss", "y"),
    [
        ("logistic", np.where(Y, "ja", "nö")),
        ("logistic", Y > 0),
        ("multinomial", LEVELS),
        ("ordinal", LEVELS),
        ("poisson", LEVELS),
        ("cox", np.c_[np.exp(X[:, 1] + X[:, 2] + X[:, 3]), Y]),
        (ts.HuberLoss(0.3), np.c_[Y, LEVELS]),
        (nn.BCEWithLogitsLoss(), 2 * Y - 1),
        (nn.BCEWithLogitsLoss(), np.c_[Y, X[:, 0] > X[:, 1]]),
        (nn.SmoothL1Loss(), Y),
    ],
)
def test_a_fit_survives_being_saved_twice(loss, y, tmp_path, device):
    fit = ts.fit(X.astype(np.float32), y, loss, 2, feature_names=list("abcdefgh"), device=device)
    fit = replace(fit, metadata={"note": ["é", 1]})
    fit.save(tmp_path / "model.pt")
    ts.load(tmp_path / "model.pt").save(tmp_path / "again")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["again", "model.pt"]
    assert_same(ts.load(tmp_path / "again", device), fit)


def test_a_path_survives(tmp_path):
    path = ts.fit_path(X, Y, "logistic", [0, 2, 8], criterion="cv")
    path.save(tmp_path / "path")
    loaded = ts.load(tmp_path / "path")
    assert (loaded.scores, loaded.standard_errors, str(loaded)) == (
        path.scores,
        path.standard_errors,
        str(path),
    )
    for size in path:
        assert_same(loaded[size], path[size])


class OwnMean(ts.SquaredLoss):
    def mean(self, eta):
        return eta**2


def test_a_mean_of_the_users_own_is_never_guessed(tmp_path):
    fit = ts.fit(X, Y, OwnMean(), 2)
    fit.save(tmp_path / "model")
    loaded = ts.load(tmp_path / "model")
    with pytest.raises(ValueError, match="custom loss"):
        loaded.predict(X)
    np.testing.assert_array_equal(replace(loaded, family=OwnMean()).predict(X), fit.predict(X))


def test_the_files_of_version_one_still_open():
    """The samples are fits to a table of counts with odds of 1:3 and 3:1. Never rewrite them."""
    fit, path = ts.load(SAMPLES / "fit-v1.npz"), ts.load(SAMPLES / "path-v1.npz")
    for each in (fit, path.best):
        assert (each.features, each.options["l2"], each.history[-1].support.tolist()) == (
            ["dose"],
            "auto",
            [1],
        )
        assert each.predict([[5, 0], [5, 1]]).tolist() == ["no", "yes"]
        np.testing.assert_allclose(each.predict_proba([[5, 0], [5, 1]]), [[0.75, 0.25], [0.25, 0.75]])
    assert list(path) == [0, 1, 2]


def rewrite(path, header=(), **arrays):
    with np.load(SAMPLES / "fit-v1.npz") as saved:
        text = json.dumps(json.loads(saved["header"].tobytes()) | dict(header))
        np.savez(path, **{**saved, "header": np.frombuffer(text.encode(), np.uint8), **arrays})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes((SAMPLES / "fit-v1.npz").read_bytes()[:-40]), "truncated"),
        (lambda path: path.write_bytes(b""), "not a file that torch_sdarl saved"),
        (lambda path: torch.save({"a": 1}, path), "not a file that torch_sdarl saved"),
        (lambda path: np.savez(path, X=X), "no header"),
        (lambda path: rewrite(path, classes=np.array([print, print])), "Object arrays"),
        (lambda path: rewrite(path, {"version": 2}), "newer torch_sdarl"),
        (lambda path: rewrite(path, {"kind": "checkpoint"}), "holds a checkpoint"),
        (lambda path: rewrite(path, {"fits": [{}]}), "damaged"),
        (lambda path: rewrite(path, support_0=np.array([2])), "support"),
        (lambda path: rewrite(path, weight_0=np.array([np.nan])), "not finite"),
    ],
)
def test_bad_files_are_refused(spoil, message, tmp_path):
    spoil(tmp_path / "model.npz")
    with pytest.raises(ValueError, match=message):
        ts.load(tmp_path / "model.npz")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        ts.load(SAMPLES / "fit-v1.npz").save(tmp_path / "model")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
