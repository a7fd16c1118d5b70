"""One sample of each thing that release b2a7158 saves. With it installed, its folder was written by:

    python -m tests.released.samples_b2a7158 tests/released/b2a7158

The folder is never rewritten. ``expected.json`` holds what that release itself read from its files.
"""

import json
import pickle
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from sklearn.model_selection import KFold
from torch import nn

import torch_sdarl as ts
from torch_sdarl.cli import main
from torch_sdarl.sklearn import SDARLClassifier, SDARLRegressor, SDARLSelector

from . import samples
from .samples import FRAME, LABELS, LEVELS, NAMES, SCORE, X

ROWS = np.arange(120)
SURVIVAL = np.c_[np.ceil(9 * np.exp(-SCORE / 3)), ROWS % 4 > 0]
TABLE = FRAME.assign(f0=FRAME.f0.mask(ROWS == 7))
SAVED = ("tuned", "tuned-path", "per-output", "bounds", "cox", "table", "probes", "number-probes")
ACTIVATIONS = ("dense.npy", "sparse.npz")

# Each checkpoint's call, and the number of sizes after which it was interrupted.
CHECKPOINTS = {
    "tuned-logistic": ({"y": LABELS, "loss": "logistic", "l2": "cv", "cv": 3, "max_sparsity": 5}, 3),
    "tuned-squared": ({"y": SCORE, "l2": "cv", "cv": 3, "max_sparsity": 5}, 4),
    "per-output": ({"y": LEVELS, "loss": "multinomial", "per_output": True, "max_sparsity": 3}, 3),
    "bounds": ({"y": SCORE, "bounds": (-1, 1.5), "max_sparsity": 6}, 4),
    "cv": ({"y": LABELS, "loss": "logistic", "sparsities": [0, 1, 2, 3, 5], "criterion": "cv", "cv": 3}, 3),
    # Its search had gone on to the light ridge when it was interrupted.
    "light": ({"y": LABELS, "loss": "logistic", "max_sparsity": 7}, 5),
    # Its folds kept a row's repeats together, and a splitter dealt the rows of weight zero too.
    "counts": ({"y": SCORE, "max_sparsity": 4, "cv": 3, "sample_weight": ROWS % 3}, 3),
    "splitter": ({"y": SCORE, "max_sparsity": 4, "cv": KFold(3), "sample_weight": ROWS > 9}, 3),
}


def closure_of(head, optimizer):
    """Return the closure of ``samples.optimizer``, for a head and an optimizer that were unpickled."""

    def closure():
        optimizer.zero_grad()
        predicted = head(torch.from_numpy(X))[:, 0]
        loss = nn.functional.mse_loss(predicted, torch.from_numpy(SCORE))
        loss.backward()
        return loss

    return closure


def _read(thing, *names):
    """Return these attributes as JSON values."""
    values = {name: getattr(thing, name) for name in names}
    return json.loads(json.dumps(values, default=lambda array: array.tolist()))


def _describe_fit(fit):
    described = _read(fit, "sparsity", "loss", "l2", "separable", "stop_reason", "options", "metadata")
    described |= _read(fit, "support", "features", "coef", "standardized_coef", "intercept", "classes")
    described |= _read(fit, "outputs", "dropped", "has_offset")
    fields = "move", "loss", "step_size", "backtracks", "searched", "support", "entered", "left"
    described["history"] = [_read(record, *fields) for record in fit.history]
    rows = TABLE[:5] if "site=b" in fit.features else X[:5, : len(fit.coef)]
    described["predicted"] = fit.predict(rows).tolist()
    return described


def _describe_path(path):
    errors = path.standard_errors or {}
    fits = [
        {"size": size, "score": path.scores[size], "error": errors.get(size), **_describe_fit(fit)}
        for size, fit in path.items()
    ]
    return _read(path, "criterion", "best_sparsity", "grid") | {"fits": fits}


def _describe_probes(probes):
    fields = "label", "sparsity", "method", "support", "loss", *probes.metrics
    return {
        **_read(probes, "labels", "held_out_rows"),
        "scores": [_read(record, *fields) for record in probes.scores],
        "paths": [_describe_path(path) for path in probes],
    }


def describe(thing):
    """Return all that a user can read from a result or an estimator, as JSON values."""
    if isinstance(thing, ts.Fit):
        return _describe_fit(thing) | _read(thing, "grid")
    if isinstance(thing, ts.FitPath):
        return _describe_path(thing)
    if isinstance(thing, ts.Activations):
        values = thing.X.to_dense() if torch.is_tensor(thing.X) else thing.X
        return _read(thing, "feature_names", "y", "text", "position") | {"X": values.tolist()}
    if isinstance(thing, dict):
        return {layer: _describe_probes(probes) for layer, probes in thing.items()}
    if hasattr(thing, "labels"):
        return _describe_probes(thing)
    if hasattr(thing, "frequency"):
        return _read(thing, "frequency", "supports", "by_chance") | {"false": thing.expected_false(0.9)}
    if hasattr(thing, "p_values"):
        estimates = _read(thing, "support", "coef", "standard_errors", "lower", "upper", "p_values")
        return estimates | _read(thing, "level", "weights", "notes") | {"fit": describe(thing.fit)}
    if hasattr(thing, "gap"):
        bounds = _read(thing, "lower_bound", "upper_bound", "gap", "optimal")
        work = _read(thing, "stop_reason", "improved", "nodes", "seconds")
        return bounds | work | {"fit": describe(thing.fit)}
    return samples.describe(thing) | {"fit": describe(thing.result_)}


def _collect(**keywords):
    """Return the activations of four texts of three tokens each."""
    batch = torch.from_numpy(X[:4, :6]).reshape(4, 3, 2)
    network = nn.Sequential(nn.ReLU())
    return ts.collect_activations(network, [batch], "0", y=LABELS[:4], feature_dim=-1, **keywords)


def _results():
    names = [f"{layer}[{j}]" for layer in ("early", "late") for j in range(15)]
    layers = ts.Activations(torch.from_numpy(X), names, LABELS)
    features = TABLE.drop(columns="y")
    return {
        "tuned": ts.fit(X, LABELS, "logistic", 3, l2="cv", cv=3, feature_names=NAMES),
        "tuned-path": ts.fit_path(X, SCORE, sparsities=[0, 3], l2="cv", cv=3, cv_groups=ROWS // 2),
        "per-output": ts.fit(X, LEVELS, "multinomial", 2, per_output=True),
        "bounds": ts.fit(X, SCORE, sparsity=3, bounds=(-1, 1.5)),
        "cox": ts.fit(X, SURVIVAL, ts.CoxLoss(ties="efron"), 3, strata=ROWS % 2),
        "table": ts.fit(features, TABLE.y, sparsity=2, missing="drop"),
        "probes": ts.fit_probes(X, {"a": LABELS, "b": X[:, 0] > 0}, [1, 3], held_out=0.25, cv=3),
        "number-probes": ts.fit_probes(X, SCORE, [3], loss="squared", held_out=0.25, l2=0.01),
        "layers": ts.compare_layers(layers, sparsities=[1], l2=0.01),
        "inference": ts.infer(X, SCORE, sparsity=3, level=0.9),
        "proof": ts.certify(X, SCORE, sparsity=3, l2=0.1),
        "stability": ts.stability_selection(X, SCORE, sparsity=3, resamples=5),
        "activations": _collect(pooling=None),
        "classifier": SDARLClassifier(2, per_output=True).fit(X, LEVELS),
        "regressor": SDARLRegressor(3, l2="cv", cv=3).fit(X, SCORE),
        "selector": SDARLSelector(2, loss="cox").fit(X, SURVIVAL, strata=ROWS % 2),
    }


def _write_results(folder):
    things = _results()
    (folder / "things.pickle").write_bytes(pickle.dumps(things))
    for name in SAVED:
        things[name].save(folder / f"{name}.npz")
    things["dense.npy"] = _collect(pooling=None, path=folder / "dense.npy")
    things["sparse.npz"] = _collect(encoder=torch.sqrt, sparse=True, path=folder / "sparse.npz")
    return {name: describe(thing) for name, thing in things.items()}


def _write_checkpoints(folder):
    expected = {}
    for name, (call, finished) in CHECKPOINTS.items():
        samples.interrupt(folder / f"{name}.checkpoint", call, finished)
        whole = describe(ts.fit_path(X, **call))
        expected[f"{name}.checkpoint"] = whole["fits"][:finished]
    with np.load(folder / "light.checkpoint") as arrays:
        header = json.loads(arrays["header"].tobytes())
    assert header["searches"][0]["light"]
    return expected


def _write_optimizers(folder):
    expected = {}
    for refine in (False, True):
        head, optimizer, closure = samples.optimizer(refine)
        if refine:  # At this size an exchange is made. The state is saved after it, with a full pool.
            optimizer.param_groups[0]["sparsity"] = 8
        while len(optimizer.history) < 2 or (refine and optimizer.history[-1].move != "exchange"):
            assert not optimizer.converged
            optimizer.step(closure)
        torch.save([head.state_dict(), optimizer.state_dict()], folder / f"optimizer-{refine}.pt")
        (folder / f"optimizer-{refine}.pickle").write_bytes(pickle.dumps([head, optimizer]))
        finished = len(optimizer.history)
        while not optimizer.converged:
            optimizer.step(closure)
        losses = [record.loss for record in optimizer.history]
        expected[f"optimizer-{refine}"] = {"finished": finished, "losses": losses}
    return expected


def _write_command_line(folder):
    with TemporaryDirectory() as scratch:
        table = f"{scratch}/table.csv"
        run = f"{scratch}/run"
        TABLE.to_csv(table, index=False)
        main(["fit", table, "--sparsity=2", "--l2=cv", "--cv=3", "--missing=drop", "--out", run])
        main(["predict", run, table, "--missing=drop", "--out", str(folder / "predicted.csv")])
        (folder / "command-line.npz").write_bytes(Path(run, "model.npz").read_bytes())


def write(folder):
    folder.mkdir()
    expected = _write_results(folder)
    expected |= _write_checkpoints(folder)
    expected |= _write_optimizers(folder)
    _write_command_line(folder)
    (folder / "expected.json").write_text(json.dumps(expected, separators=(",", ":")))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
