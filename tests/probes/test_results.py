"""Labels of every kind on held-out rows, and what becomes of the scores."""

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sdarl as ts
from tests.fitting.test_per_output import planted

NAMES = [f"unit {j}" for j in range(40)]


@pytest.fixture(scope="module")
def probes():
    X, y, _ = planted(n=300)
    return ts.fit_probes(X, {"low": y < 2, "odd": y % 2}, [1, 3], held_out=0.3, feature_names=NAMES)


@pytest.mark.parametrize("per_output", [False, True])
def test_several_classes(per_output):
    X, y, _ = planted(n=500)
    found = ts.fit_probes(X, y, [2], loss="multinomial", held_out=0.3, l2=0.01, per_output=per_output)
    rows, score = found.held_out_rows, found.score(0, 2)
    chances = found[0][2].predict_proba(X[rows])
    assert score.accuracy == metrics.accuracy_score(y[rows], chances.argmax(1))
    assert score.f1 == pytest.approx(metrics.f1_score(y[rows], chances.argmax(1), average="macro"))
    assert score.auc == pytest.approx(metrics.roc_auc_score(y[rows], chances, multi_class="ovr"))
    assert score.loss == pytest.approx(score.log_loss) == pytest.approx(metrics.log_loss(y[rows], chances))
    train = np.delete(np.arange(500), rows)
    gaps = np.array([X[train][y[train] == c].mean(0) for c in range(4)])
    gaps = np.square(gaps - X[train].mean(0))
    leading = np.argsort(-gaps)[:, :2] if per_output else np.argsort(-gaps.sum(0))[:2]
    assert found.score(0, 2, "mean_difference").support == tuple(np.unique(leading))
    assert found.score(0, 2, "dense").accuracy > 0.6 > 0.4 > found.score(0, 2, "shuffled").accuracy


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_numbers_in_any_unit(unit):
    X, y, coef = ts.datasets.make_linear(300, 30, 3, ratio=2, noise=0.1)
    X, y = X.numpy(), unit * (y.numpy() + 50)
    found = ts.fit_probes(X, y, [1, 3], loss="squared", held_out=0.3)
    rows, score = found.held_out_rows, found.score(0, 3)
    assert score.support == tuple(np.flatnonzero(coef))
    assert score.r2 == pytest.approx(metrics.r2_score(y[rows], found[0][3].predict(X[rows])))
    assert score.loss == pytest.approx(score.rmse**2 / 2)
    assert found.score(0, 3, "dense").r2 > 0.9 * score.r2 > 0.3 > found.score(0, 3, "shuffled").r2
    assert str(found).split()[:7] == ["label", "k", "method", "R2", "RMSE", "MAE", "loss"]


def test_a_class_absent_from_the_training_rows():
    X, y, _ = planted(n=100)
    with pytest.raises(ValueError, match=r"class 3.*absent from the training rows"):
        ts.fit_probes(X, y, [1], loss="multinomial", held_out=y == 3)


def test_saving_keeps_everything(probes, tmp_path):
    probes.save(path := tmp_path / "probes.npz")
    loaded = ts.load(path)
    assert (loaded.scores, loaded.labels, str(loaded)) == (probes.scores, probes.labels, str(probes))
    assert (loaded.held_out_rows == probes.held_out_rows).all()
    assert [str(each[3]) for each in loaded] == [str(each[3]) for each in probes]
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        ts.load(path)


def test_the_table_names_the_features(probes):
    row = probes.to_frame().set_index(["label", "sparsity", "method"]).loc["odd", 3, "sdarl"]
    assert (row.features, row.auc) == (probes["odd"][3].features, probes.score("odd", 3).auc)


def test_each_method_is_a_run_with_a_chart_for_each_label(tmp_path):
    X, y, _ = planted(n=200)
    found = ts.fit_probes(X, {"low": y < 2}, [1, 3], held_out=0.3, l2=0.1, log_dir=tmp_path)
    assert {each.name for each in tmp_path.iterdir()} == {record.method for record in found.scores}
    for folder in tmp_path.iterdir():
        events = EventAccumulator(str(folder)).Reload().Scalars("low/held_out_auc")
        assert {each.step: each.value for each in events} == pytest.approx(
            {size: found.score("low", size, folder.name).auc for size in (1, 3)}
        )
    ts.fit_probes(X, y < 2, [1], log_dir=tmp_path)
    assert EventAccumulator(str(tmp_path / "run2" / "sdarl")).Reload().Scalars("y0/training_loss")
    for folder, first in ((tmp_path, "1_auc"), (tmp_path / "run2", "1_training_loss")):
        images = EventAccumulator(str(folder / "sdarl")).Reload().Tags()["images"]
        assert sorted(images)[0] == f"00/all_probes/{first}"


def test_long_labels_keep_their_own_tags(tmp_path):
    X, _, _ = planted(n=100)
    labels = {f"{'measured.' * 5}{number}{'.quantity' * 3}": X[:, number] for number in range(13)}
    ts.fit_probes(X, labels, [1], loss="squared", log_dir=tmp_path)
    tags = EventAccumulator(str(tmp_path / "sdarl")).Reload().Tags()
    assert len(tags["scalars"]) == 13
    assert "00/all_probes/3_more_labels" in tags["images"]


def test_a_probes_lead_has_the_error_of_its_paired_rows():
    X, y, _ = planted(n=400)
    X, y = X + X[:, :1], y < 2
    found = ts.fit_probes(X, y, [3], held_out=0.5, l2=0.01)
    rows = found.held_out_rows
    losses = {}
    for method in ("sdarl", "mean_difference", "standardized_mean_difference"):
        columns = X[:, found.score(0, 3, method).support]
        fit = ts.fit(np.delete(columns, rows, 0), np.delete(y, rows), "logistic", 3, l2=0.01)
        chances = fit.predict_proba(columns[rows])
        losses[method] = -np.log(chances[np.arange(200), y[rows] * 1])
        wanted = metrics.average_precision_score(y[rows], chances[:, 1])
        assert found.score(0, 3, method).average_precision == pytest.approx(wanted)
    own = losses.pop("sdarl")
    rival = min(losses, key=lambda method: losses[method].mean())
    score = found.score(0, 3)
    assert score.standard_errors["log_loss"] == pytest.approx(stats.sem(own), rel=1e-4)
    lead = own - losses[rival]
    assert lead.any()
    assert score.differences["log_loss"][1:] == pytest.approx((lead.mean(), stats.sem(lead)), rel=1e-4)
    assert found.to_frame().log_loss_difference[0] == score.differences["log_loss"].value
    assert f"{lead.mean():+.4f} +/-{stats.sem(lead):.4f}" in str(found).splitlines()[2]


def test_copies_of_a_row_in_one_group_do_not_shrink_the_errors():
    X, y, _ = planted(n=100)
    once = ts.fit_probes(X, y < 2, [1], held_out=np.arange(100) < 40, l2=0.01)
    rows = np.arange(100).repeat(4)
    often = ts.fit_probes(X[rows], y[rows] < 2, [1], held_out=rows < 40, l2=0.01, cv_groups=rows)
    assert often.score(0, 1).standard_errors == pytest.approx(once.score(0, 1).standard_errors)
