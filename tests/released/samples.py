"""One sample of each thing that users save. With a release installed, write its folder once:

    python -m tests.released.samples tests/released/COMMIT

A folder is never rewritten. ``expected.json`` holds what that release itself read from its files.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn

import torch_sdarl as ts
from torch_sdarl.cli import main
from torch_sdarl.sklearn import SDARLClassifier, SDARLRegressor, SDARLSelector

# Legacy streams are frozen, so every numpy draws these same numbers.
RNG = np.random.RandomState(0)
X = RNG.standard_normal((120, 30)) + RNG.standard_normal((120, 1))
SCORE = X[:, [2, 11, 17]] @ [2, -2, 1.5] + RNG.logistic(size=120)
LABELS = np.where(SCORE > 0, "yes", "no")
LEVELS = np.digitize(SCORE, [-1, 2])
NAMES = [f"f{j}" for j in range(30)]
FRAME = pd.DataFrame(X[:, :4], columns=NAMES[:4]).assign(site=np.array(list("abc"))[LEVELS], y=SCORE)

# Each checkpoint's call, and the number of sizes after which it was interrupted.
CHECKPOINTS = {
    "cv": (
        {"y": LABELS, "loss": "logistic", "sparsities": [0, 1, 2, 3, 5, 9], "criterion": "cv", "cv": 3},
        3,
    ),
    "default": ({"y": SCORE}, 20),
    "groups": ({"y": LEVELS, "loss": "multinomial", "max_sparsity": 6, "groups": np.arange(30) // 2}, 2),
    "weights": ({"y": SCORE, "max_sparsity": 7, "sample_weight": np.arange(120) % 3, "refine": False}, 4),
}


def optimizer(refine):
    """Return a head, its optimizer and the closure."""
    head = nn.Linear(30, 1, dtype=torch.float64)
    for parameter in head.parameters():
        nn.init.zeros_(parameter)
    sdarl = ts.SDARL([{"params": [head.weight]}, {"params": [head.bias], "sparsity": None}], 6, refine=refine)

    def closure():
        sdarl.zero_grad()
        loss = nn.functional.mse_loss(head(torch.from_numpy(X))[:, 0], torch.from_numpy(SCORE))
        loss.backward()
        return loss

    return head, sdarl, closure


def describe(thing):
    """Return all that a user can read from a result or an estimator, as JSON values."""
    if isinstance(thing, ts.Fit):
        plain = ("sparsity", "loss", "l2", "separable", "stop_reason", "options", "metadata", "features")
        history = [
            [r.move, r.loss, r.step_size, r.backtracks, *(t.tolist() for t in (r.support, r.entered, r.left))]
            for r in thing.history
        ]
        own = {"coef": thing.coef.tolist(), "predicted": thing.predict(X[:5]).tolist(), "history": history}
        return {name: getattr(thing, name) for name in plain} | own
    if isinstance(thing, ts.FitPath):
        errors = thing.standard_errors and list(thing.standard_errors.items())
        fits = [[size, thing.scores[size], describe(fit)] for size, fit in thing.items()]
        return {"criterion": thing.criterion, "best": thing.best_sparsity, "errors": errors, "fits": fits}
    if hasattr(thing, "labels"):
        scores = [[s.label, s.sparsity, s.method, s.auc, s.log_loss, list(s.support)] for s in thing.scores]
        return {"paths": list(map(describe, thing)), "scores": scores, "rows": thing.held_out_rows.tolist()}
    if hasattr(thing, "frequency"):
        return {"frequency": thing.frequency.tolist(), "selected": thing.selected().tolist()}
    if hasattr(thing, "result_"):
        output = thing.predict(X[:5]) if hasattr(thing, "predict") else thing.transform(X[:5])
        return {"fit": describe(thing.result_), "output": output.tolist(), "params": thing.get_params()}
    return {"X": thing.X.tolist(), "names": thing.feature_names, "y": thing.y.tolist()}


def interrupt(path, call, finished):
    """Run a path until its checkpoint holds ``finished`` sizes, as Ctrl-C would leave it."""
    savez, saves = np.savez, []

    def counted(*arguments, **arrays):
        if len(saves) == finished:
            raise KeyboardInterrupt
        saves.append(savez(*arguments, **arrays))

    np.savez = counted
    try:
        ts.fit_path(X, **call, checkpoint=path)
    except KeyboardInterrupt as interruption:
        return interruption
    finally:
        np.savez = savez


def write(folder):
    batches = [(torch.from_numpy(X[:6, :3]), torch.from_numpy(LEVELS[:6]))]
    network = nn.Sequential(nn.ReLU())
    ts.collect_activations(network, batches, ["0"], path=folder / "activations.npy")
    things = {
        "fit": ts.fit(X, LABELS, "logistic", 3, feature_names=NAMES, restarts=1),
        "path": ts.fit_path(X, SCORE, sparsities=[0, 3, 9], criterion="cv"),
        "ordinal": ts.fit(X, LEVELS, "ordinal", 3),
        "cox": ts.fit(X, np.c_[np.exp(-SCORE / 3), np.arange(120) % 4 > 0], "cox", 3),
        "module": ts.fit(X, LEVELS, nn.CrossEntropyLoss(), 2),
        "probes": ts.fit_probes(X, {"a": LABELS, "b": X[:, 0] > 0}, [1, 3], held_out=0.25),
        "stability": ts.stability_selection(X, SCORE, sparsity=3, resamples=5),
        "activations": ts.collect_activations(network, batches, ["0"]),
        "classifier": SDARLClassifier(3).fit(X, LABELS),
        "regressor": SDARLRegressor(max_sparsity=6).fit(X, SCORE),
        "selector": SDARLSelector(2).fit(X, LEVELS),
    }
    (folder / "things.pickle").write_bytes(pickle.dumps(things))
    for name in ("fit", "path", "ordinal", "cox", "module"):
        things[name].save(folder / f"{name}.npz")
    expected = {name: describe(thing) for name, thing in things.items()}

    for name, (call, finished) in CHECKPOINTS.items():
        interrupt(folder / f"{name}.checkpoint", call, finished)
        expected[f"{name}.checkpoint"] = describe(ts.fit_path(X, **call))["fits"][:finished]

    for refine in (False, True):
        head, sdarl, closure = optimizer(refine)
        for _ in range(2):
            sdarl.step(closure)
        torch.save([head.state_dict(), sdarl.state_dict()], folder / f"optimizer-{refine}.pt")
        while not sdarl.converged:
            sdarl.step(closure)
        expected[f"optimizer-{refine}"] = [record.loss for record in sdarl.history]

    FRAME.to_csv(table := folder / "table.csv", index=False)
    main(["fit", str(table), "--sparsity", "2", "--out", str(folder / "run")])
    main(["predict", str(folder / "run"), str(table), "--out", str(folder / "predicted.csv")])
    (folder / "run" / "model.npz").rename(folder / "command-line.npz")
    for file in (table, *(folder / "run").iterdir()):
        file.unlink()
    (folder / "run").rmdir()
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
