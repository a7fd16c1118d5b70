"""A program against what release b2a7158 added to bd84595. Later releases must run it as it stands."""

import contextlib
import inspect
import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pyarrow
import torch

import torch_sdarl as ts
from torch_sdarl.cli import main
from torch_sdarl.sklearn import SDARLClassifier, SDARLRegressor, SDARLSelector

warnings.simplefilter("ignore", ts.PathEdgeWarning)

# The signal is strong, so any sound search finds these columns.
rng = np.random.RandomState(0)
X = rng.standard_normal((200, 12))
truth = [1, 4, 7]
signal = X[:, truth] @ [2, -2, 1.5]
y = signal + 0.3 * rng.standard_normal(200)
labels = signal + rng.logistic(size=200) > 0
classes = (3 * X[:, :3] + rng.gumbel(size=(200, 3))).argmax(1)
survival = pd.DataFrame({"time": np.ceil(9 * np.exp(-y / 4)), "status": np.arange(200) % 5 > 0})
names = [f"f{j}" for j in range(12)]
patients = np.arange(200) // 4
wards = np.arange(200) % 2

# A ridge by cross-validation.
tuned = ts.fit(X, labels, "logistic", l2="cv", cv=3, cv_groups=patients, max_sparsity=4)
assert set(truth) <= set(tuned.support.tolist())
assert (tuned.sparsity, tuned.l2) in [(cell.sparsity, cell.l2) for cell in tuned.grid]
assert all(cell.score > 0 and cell.standard_error > 0 for cell in tuned.grid)
assert ts.plots.grid(run=tuned, ax=None).has_data()
path = ts.fit_path(X, y, sparsities=[1, 3], l2="cv", cv=3)
assert {cell.sparsity for cell in path.grid} == {1, 3}
assert ts.plots.coefficients(path, standardized=True, shaded=False).has_data()
assert ts.plots.coefficients(path, shaded=True).has_data()
assert ts.fit_path(X, y, sparsities=[1, 3], cv=3).criterion == "cv"

# Options, and what a fit says of itself.
fit = ts.fit(X, y, sparsity=3, sample_weight=1 + wards, weight_kind="importance")
assert fit.support.tolist() == truth
assert fit.grid is None and fit.dropped == 0 and not fit.has_offset
assert {record.searched for record in fit.history} <= {False, True}
assert "<table" in fit._repr_html_()
assert "bounds" in inspect.signature(ts.fit).parameters
counted = ts.fit(X, y, sparsity=3, sample_weight=1 + wards, weight_kind="counts")
repeated = X.repeat(1 + wards, axis=0)
np.testing.assert_allclose(counted.standardized_coef, counted.coef.numpy() * repeated.std(0), rtol=1e-6)
assert ts.fit(X, y, sparsity=2, bounds=(0, None)).support.tolist() == [1, 7]
head = ts.fit(X, classes, "multinomial", 1, per_output=True, l2=1e-3)
assert head.outputs == [0, 1, 2]
assert [list(own) for own in head.features_by_output.values()] == [["x0"], ["x1"], ["x2"]]
cox = ts.fit(X, survival, ts.CoxLoss(ties="efron"), 3, strata=wards)
assert cox.support.tolist() == truth and cox.family.centre == 0
with warnings.catch_warnings(action="ignore"):  # It says which loss it chose.
    assert isinstance(ts.fit(X, survival, sparsity=1).family, ts.CoxLoss)
shares = 1 / (1 + np.exp(-signal))
assert ts.fit(X, shares, "logistic", 3, sample_weight=np.full(200, 5)).support.tolist() == truth

# Frames.
frame = pd.DataFrame(X, columns=names, copy=True)
frame["city"] = np.array(["Lima", "Oslo", "Rome"])[np.arange(200) % 3]
frame["embedding"] = list(rng.standard_normal((200, 2)))
frame.loc[0, "f0"] = np.nan
frame.index = [f"row {i}" for i in range(200)]
price = pd.Series(y + 4 * (frame.city == "Rome"))
table = ts.fit(frame, price[::-1], sparsity=4, missing="drop", bounds=(None, {"f1": 1.5}))
assert table.features == ["f1", "f4", "f7", "city=Oslo", "city=Rome"]
assert table.dropped == 1 and "embedding[1]" in table.feature_names
assert abs(table.coef[1] - 1.5) < 1e-9
assert table.predict(frame[["city", "f7", "f4", "f1"]]).shape == (200,)
for kind in (polars.DataFrame, pyarrow.table):
    columns = kind(dict(zip(names, X.T, strict=True)))
    assert ts.fit(columns, y, sparsity=3).features == ["f1", "f4", "f7"]

# Checks.
report = ts.infer(X=X, y=y, loss="squared", sparsity=3, level=0.9, fraction=0.5, seed=0)
assert report.support.tolist() == truth and report.features == report.fit.features
assert (report.lower < report.coef).all() and (report.coef < report.upper).all()
assert (report.standard_errors > 0).all() and (report.p_values < 1e-6).all()
assert report.level == 0.9 and np.count_nonzero(report.weights) == 100 and report.notes
report.to_csv("intervals.csv")
assert ts.infer(X, y, sparsity=0, always_include=truth).weights.all()
proof = ts.certify(X=X, y=y, loss="squared", sparsity=3, l2=0.1, time_limit=60)
assert proof.optimal and proof.stop_reason == "optimal" and not proof.improved
assert proof.fit.support.tolist() == truth and proof.gap <= 1e-6
assert 0 < proof.lower_bound <= proof.upper_bound and proof.nodes >= 0 and proof.seconds >= 0
stability = ts.stability_selection(X, y, sparsity=3, resamples=4)
assert stability.by_chance == stability.expected_false(threshold=1.0) == 3**2 / 12

# Probes.
probes = ts.fit_probes(X, {"high": labels}, [3], held_out=0.25, cv=3, log_dir="probes")
assert probes.score("high", 3, "dense").auc > 0.8
assert probes.score("high", 3, "standardized_mean_difference").auc > 0.8
assert probes.metrics == ["accuracy", "f1", "auc", "log_loss"]
assert {"label", "sparsity", "method", "auc", "features"} <= set(probes.to_frame())
assert any(Path("probes").iterdir())
probes.save(path="probes.npz")
assert ts.load("probes.npz").scores == probes.scores
numbers = ts.fit_probes(X[:150], y[:150], [3], loss="squared", held_out=(X[150:], y[150:]), l2=0.0)
record = numbers.score(0, 3)
assert record.r2 > 0.9 and abs(record.rmse**2 / 2 - record.loss) < 1e-6
many = ts.fit_probes(X, classes, [3], loss="multinomial", held_out=0.25, l2=1e-2)
assert many.score(0, 3).accuracy > 0.6


# Activations of texts.
def tokenizer(texts, **_):
    return {"input_ids": [[ord(letter) - ord("a") for letter in text] for text in texts]}


class Letters(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.early = torch.nn.Embedding.from_pretrained(torch.eye(8))
        self.late = torch.nn.Tanh()

    def forward(self, input_ids, attention_mask):
        return self.late(self.early(input_ids))


texts = ["".join(rng.choice(list("abcdefgh"), rng.randint(2, 7))) for _ in range(120)]
has_c = ["c" in text for text in texts]
reading = {"tokenizer": tokenizer, "batch_size": 16, "y": has_c, "feature_dim": -1}
found = ts.collect_activations(Letters(), texts, ["early", "late"], pooling="max", **reading)
assert isinstance(found, ts.Activations) and list(found.by_layer()) == ["early", "late"]
(top,) = found.top_rows(feature="early[2]", count=1)
assert top.value == 1 and top.label and top.row == top.text and top.position is None
early = found.by_layer()["early"]
detector = ts.fit(early, loss="logistic", sparsity=1, l2=1e-3)
assert detector.features == ["early[2]"] and detector.predict(early).tolist() == has_c
layers = ts.compare_layers(activations=found, Y=None, sparsities=[1], held_out=0.25, log_dir="by", l2=1e-3)
assert layers["late"].score(0, 1).auc == 1 and set(layers.to_frame().layer) == {"early", "late"}
given = ts.Activations(X=torch.from_numpy(X), feature_names=names, y=y)
assert ts.fit(given, sparsity=3).support.tolist() == truth
tokens = ts.collect_activations(Letters(), texts, "late:input", pooling=None, **reading)
assert len(tokens.X) == len(tokens.text) == len(tokens.position) == len("".join(texts))
ts.collect_activations(Letters(), texts, "early", encoder=torch.relu, sparse=True, path="c.npz", **reading)
assert ts.Activations.load("c.npz").X.layout == torch.sparse_csr

# Estimators.
offset = 0.1 * wards
rows = {"offset": offset, "cv_groups": patients}
regressor = SDARLRegressor(3, l2="cv", cv=3, bounds=(-9, 9), weight_kind="counts").fit(X, y, **rows)
np.testing.assert_allclose(regressor.predict(X, offset=offset), y, atol=2)
classifier = SDARLClassifier(3).fit(X, labels, **rows)
for method in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
    assert len(getattr(classifier, method)(X, offset=offset)) == 200
assert SDARLClassifier(1, per_output=True, l2=1e-3).fit(X, classes).coef_.shape == (3, 12)
selector = SDARLSelector(3, loss="cox").fit(X, survival, strata=wards)
assert selector.get_support(indices=True).tolist() == truth


# The command line.
def command(line):
    """Run a command, and return the JSON object that it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*line.split(), "--json"]) == 0
    return json.loads(output.getvalue())


plain = pd.DataFrame(X, columns=names)
plain.assign(y=y).to_csv("plain.csv", index=False)
plain.assign(y=classes).to_parquet("classes.parquet")
plain.assign(y=y).to_excel("plain.xlsx", index=False)
plain.assign(y=y).T.to_csv("turned.csv")
plain.assign(y=y, patient=patients, w=1 + wards, f0=frame.f0.to_numpy()).to_csv("gaps.csv", index=False)
plain.join(survival).assign(ward=wards).to_csv("survival.csv", index=False)

answer = command("infer plain.csv --sparsity 3 --level 0.9 --fraction 0.5")
assert {"standard_errors", "lower", "upper", "p_values", "standardized_coef"} <= set(answer)
assert command("certify plain.csv --sparsity 3 --l2 0.1 --time-limit 60")["proof"]["optimal"]
assert command("fit plain.csv --sparsity 2 --lower 0 --upper f1=1")["support"] == [1, 7]
assert command("fit plain.xlsx --sparsity 3")["support"] == truth
assert command("fit turned.csv --transpose --sparsity 3")["support"] == truth
assert command("fit classes.parquet --loss multinomial --per-output --sparsity 1")["support"] == [0, 1, 2]
answer = command(
    "fit gaps.csv --missing drop --sparsity 3 --l2 cv --cv 3 --cv-groups patient "
    "--weights w --weight-kind importance --out run"
)
assert answer["support"] == truth and answer["grid"]
assert main(["predict", "run", "gaps.csv", "--missing", "drop"]) == 0
answer = command("fit survival.csv --target time,status --loss cox --ties efron --strata ward --sparsity 3")
assert answer["support"] == truth
assert main(["demo"]) == 0
