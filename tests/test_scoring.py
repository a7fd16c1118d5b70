"""Metrics against scikit-learn, and their standard errors against closed forms and the bootstrap."""

import numpy as np
import pytest
import torch
from scipy import special
from sklearn import metrics as reference

import torch_sdarl as ts
from torch_sdarl.scoring.metrics import METRICS, estimate, standard_error
from torch_sdarl.scoring.predictions import Predictions

RNG = np.random.default_rng(0)
N = 300
Y = (RNG.random(N) < 0.3) * 1
# Few distinct values, so that many rows tie.
ETA = np.round(2 * Y - 1 + RNG.normal(size=N)) + 0.25
WEIGHT = RNG.lognormal(size=N)


def measured(name, loss, eta, y, weight=None, n_classes=None):
    """Return one model's metric, and its rows' influence."""
    eta, y = torch.tensor(np.array(eta, float)), torch.tensor(np.array(y))
    weight = torch.tensor(np.ones(len(y)) if weight is None else weight)
    values, influence = estimate(METRICS[name], Predictions.of(loss, eta[None], y, n_classes), weight)
    return values[0], influence[0]


def binary(name, eta=ETA, y=Y, weight=None):
    return measured(name, ts.LogisticLoss(), eta, y, weight, 2)


BINARY = {
    "accuracy": lambda y, eta, **weight: reference.accuracy_score(y, eta > 0, **weight),
    "f1": lambda y, eta, **weight: reference.f1_score(y, eta > 0, **weight),
    "auc": reference.roc_auc_score,
    "average_precision": reference.average_precision_score,
    "log_loss": lambda y, eta, **weight: reference.log_loss(y, special.expit(eta), **weight),
}


@pytest.mark.parametrize("name", BINARY)
def test_two_classes(name):
    assert binary(name, weight=WEIGHT)[0] == pytest.approx(BINARY[name](Y, ETA, sample_weight=WEIGHT))


@pytest.mark.parametrize("name", BINARY)
def test_a_proportion_counts_as_its_trials(name):
    successes = np.random.default_rng(1).binomial(3, special.expit(ETA))
    trials = (np.arange(3) < successes[:, None]).ravel()
    found, _ = measured(name, ts.LogisticLoss(), ETA, successes / 3)
    assert found == pytest.approx(BINARY[name](trials, ETA.repeat(3)))


def test_several_classes():
    y = RNG.integers(3, size=N)
    eta = RNG.normal(size=(N, 3)) + np.eye(3)[y]
    chances = special.softmax(eta, 1)
    weighted = {"sample_weight": WEIGHT}
    wanted = {
        "f1": reference.f1_score(y, eta.argmax(1), average="macro", **weighted),
        "auc": reference.roc_auc_score(y, chances, multi_class="ovr", **weighted),
        "average_precision": reference.average_precision_score(np.eye(3)[y], chances, **weighted),
        "loss": reference.log_loss(y, chances, **weighted),
    }
    found = {name: measured(name, ts.MultinomialLoss(), eta, y, WEIGHT, 3)[0] for name in wanted}
    assert found == pytest.approx(wanted)


@pytest.mark.parametrize("shape", [(N,), (N, 3)])
def test_numbers(shape):
    y, noise = np.random.default_rng(0).normal(size=(2, *shape))
    wanted = {
        "rmse": reference.mean_squared_error(y, y + noise, sample_weight=WEIGHT) ** 0.5,
        "r2": reference.r2_score(y, y + noise, sample_weight=WEIGHT),
    }
    found = {name: measured(name, ts.SquaredLoss(), y + noise, y, WEIGHT)[0] for name in wanted}
    assert found == pytest.approx(wanted)


def test_what_is_undefined_is_nan():
    assert np.isnan(binary("f1", [-1, -1], [0, 0])[0])
    assert np.isnan(binary("auc", [0.1, 0.2], [1, 1])[0])
    assert np.isnan(binary("auc", [np.nan, 0.2], [1, 0])[0])
    assert np.isnan(binary("average_precision", [0.1, 0.2], [0, 0])[0])
    assert np.isnan(measured("r2", ts.SquaredLoss(), [1, 2, 3], [0.1, 0.1, 0.1])[0])


def test_confident_predictions_neither_tie_nor_overflow():
    assert binary("auc", [900, 800], [1, 0])[0] == 1
    assert binary("log_loss", [900, 800], [1, 0])[0] == 400


def test_the_error_of_a_mean_allows_for_clusters():
    losses = np.logaddexp(0, ETA) - Y * ETA
    _, influence = binary("log_loss")
    assert standard_error(influence, None) == pytest.approx(losses.std(ddof=1) / N**0.5)
    by_cluster = losses.reshape(30, 10).mean(1)
    assert standard_error(influence, np.arange(N) // 10) == pytest.approx(by_cluster.std(ddof=1) / 30**0.5)


@pytest.mark.parametrize("name", ["f1", "auc", "average_precision"])
def test_other_errors_are_near_the_bootstraps(name):
    resamples = np.random.default_rng(0).integers(N, size=(200, N))
    spread = np.std([BINARY[name](Y[rows], ETA[rows]) for rows in resamples])
    assert standard_error(binary(name)[1], None) == pytest.approx(spread, rel=0.15)
