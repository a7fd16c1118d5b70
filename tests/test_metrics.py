import math

import numpy as np
import pytest
from sklearn import metrics as reference

from torch_sdarl import metrics


@pytest.mark.parametrize("seed", range(3))
def test_class_scores_equal_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    y, predicted = rng.choice(["ham", "spam"], size=(2, 50))
    tied = rng.integers(5, size=50) + (y == "spam")
    assert metrics.accuracy(y, predicted) == pytest.approx(reference.accuracy_score(y, predicted))
    assert metrics.f1(y, predicted, "spam") == pytest.approx(
        reference.f1_score(y, predicted, pos_label="spam")
    )
    assert metrics.auc(y == "spam", tied) == pytest.approx(reference.roc_auc_score(y == "spam", tied))
    positions, table = rng.integers(3, size=50), rng.dirichlet(np.ones(3), size=50)
    assert metrics.log_loss(positions, table) == pytest.approx(reference.log_loss(positions, table))


@pytest.mark.parametrize("shape", [(40,), (40, 3)])
def test_regression_scores_equal_scikit_learns(shape):
    y, noise = np.random.default_rng(0).normal(size=(2, *shape))
    assert metrics.rmse(y, y + noise) == pytest.approx(math.sqrt(reference.mean_squared_error(y, y + noise)))
    assert metrics.r2(y, y + noise) == pytest.approx(reference.r2_score(y, y + noise))


def test_undefined_scores_are_none():
    assert metrics.accuracy([], []) is None
    assert metrics.f1([0, 0], [0, 0], 1) is None
    assert metrics.auc([True, True], [0.1, 0.2]) is None
    assert metrics.auc([True, False], [math.nan, 0.2]) is None
    assert metrics.log_loss([], np.empty((0, 2))) is None
    assert metrics.rmse([], []) is None
    assert metrics.rmse([1.0], [math.inf]) is None
    assert metrics.r2([0.1, 0.1, 0.1], [1, 2, 3]) is None


def test_a_confident_mistake_has_a_finite_log_loss():
    assert metrics.log_loss([0], [[0.0, 1.0]]) == pytest.approx(52 * math.log(2))


def test_mismatched_input_is_refused():
    with pytest.raises(ValueError, match=r"\(3,\) but the predictions \(3, 1\)"):
        metrics.rmse(np.zeros(3), np.zeros((3, 1)))
    with pytest.raises(ValueError, match="must lie in"):
        metrics.log_loss([-1], [[0.5, 0.5]])
