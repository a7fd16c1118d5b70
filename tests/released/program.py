"""A program against the interface of release bd84595. Later releases must run it as it stands."""

import numpy as np
import torch

import torch_sdarl as ts
from torch_sdarl.cli import main
from torch_sdarl.sklearn import SDARLClassifier, SDARLRegressor, SDARLSelector

data = ts.datasets.make_linear(200, 60, 3, seed=1)
X, y, truth = data.X, data.y, data.support.tolist()
names = [f"f{j}" for j in range(60)]
search = {
    "initial_step": "auto",
    "line_search": True,
    "nu": 0.8,
    "sigma": 0.2,
    "max_iter": 99,
    "refine": True,
}
model = {"fit_intercept": True, "standardize": True, "l2": "auto", "restarts": 1, "seed": 3}
rows = {"sample_weight": np.ones(200), "class_weight": None, "offset": np.zeros(200)}
columns = {"groups": np.arange(60), "always_include": [], "feature_names": names}
where = {"device": "cpu", "process_group": None, "progress": False}
choice = {"criterion": "cv", "cv": 3, "one_standard_error": True, "max_sparsity": 6, "increment": 1}
shared = search | model | rows | columns | where

fit = ts.fit(X, y, "squared", 3, log_dir="log", checkpoint=None, **shared, **choice)
assert fit.support.tolist() == truth and fit.features == [names[j] for j in truth]
assert fit.converged and fit.stop_reason is ts.StopReason.CONVERGED and not fit.separable and fit.l2 == 0
assert isinstance(fit.history[-1], ts.Iteration) and fit.history[-1].support.tolist() == truth
assert isinstance(fit.model, ts.SparseLinear) and isinstance(fit.family, ts.SquaredLoss)
assert fit.options["nu"] == 0.8 and fit.metadata == {} and fit.classes is None and "f" in str(fit)
torch.testing.assert_close(fit.predict(X, offset=None), X @ fit.coef + fit.intercept)
torch.testing.assert_close(fit.model.to_linear()(X)[:, 0], fit.decision_function(X))
fit.to_csv("features.csv")
fit.save("fit.npz")
assert ts.load("fit.npz", device="cpu").loss == fit.loss

path = ts.fit_path(
    X=X, y=y, loss=ts.HuberLoss(delta=50.0), sparsities=None, checkpoint="c", **shared, **choice
)
assert isinstance(path, ts.FitPath) and path.sparsities == list(path.scores) == list(path.standard_errors)
assert path.best is path[path.best_sparsity] and path[3].support.tolist() == truth
assert ts.fit(X, y, sparsity=None, criterion="bic", cv=5).sparsity >= 3
assert ts.fit(X, y, sparsity=3, **fit.options).support.tolist() == truth
for plot in ("loss", "step_size", "support", "criterion", "coefficients"):
    assert getattr(ts.plots, plot)(path, ax=None).has_data()

labels = y > y.median()
probes = ts.fit_probes(
    X, labels, [1, 3], loss="logistic", held_out=0.25, label_names=["high"], seed=1, **where
)
assert probes["high"][3].predict_proba(X).shape == (200, 2) and len(probes.held_out_rows) == 50
assert probes.score("high", 3).auc > probes.score("high", 3, "shuffled").auc
assert probes.score(0, 1, method="mean_difference") in probes.scores
stability = ts.stability_selection(X, y, "squared", 3, resamples=4, fraction=0.9, bootstrap=True, **shared)
assert stability.selected(threshold=0.9).tolist() == truth and len(stability.supports) == 4

head = torch.nn.Linear(60, 1, dtype=X.dtype)
groups = [{"params": [head.weight], "feature_dim": 1}, {"params": [head.bias], "sparsity": None}]
optimizer, records = ts.SDARL(groups, sparsity=3, **search), []
optimizer.register_iteration_hook(records.append)


def closure():
    optimizer.zero_grad()
    loss = ts.SquaredLoss()(head(X), y)
    loss.backward()
    return loss


with ts.TensorBoardLogger("bare", feature_names=names).attach(optimizer):
    while not optimizer.converged:
        optimizer.step(closure)
assert optimizer.support.tolist() == truth and len(records) == len(optimizer.history)
optimizer.load_state_dict(optimizer.state_dict())
optimizer.reset()

found = ts.collect_activations(torch.nn.Sequential(head), [X], ["0"], pooling="mean", path="found.npy")
assert found.X.shape == (200, 1) and found.feature_names == ["0[0]"]
assert SDARLRegressor(3, random_state=1).fit(X.numpy(), y.numpy()).support_.nonzero()[0].tolist() == truth
assert SDARLClassifier(3, class_weight="balanced").fit(X.numpy(), labels.numpy()).coef_.shape == (1, 60)
assert SDARLSelector(criterion="hbic").fit_transform(X.numpy(), y.numpy()).shape[1] >= 3

np.savez("data.npz", X=X.numpy(), y=y.numpy())
assert main(["fit", "data.npz", "--sparsity", "3", "--l2", "auto", "--out", "run", "--json"]) == 0
assert main(["predict", "run", "data.npz"]) == 0
