"""Cross-validation by a metric or a function, against scikit-learn on folds fitted by hand."""

from functools import partial

import numpy as np
import pytest
from sklearn import metrics

import torch_sdarl as ts
from tests.losses.cases import BINARY, CLASSES, NOISY, N, X
from tests.losses.cases import BUILT_IN as CASES
from tests.results.test_scores import harrell

pytestmark = pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")

FOLDS = np.arange(N) % 3
WEIGHT = np.random.default_rng(0).lognormal(0, 0.5, N)
SURVIVAL = next(case.y for case in CASES if case.name == "cox")


def second(fit, X):
    return fit.predict_proba(X)[:, 1]


def brier(y, chances, sample_weight=None):
    return -metrics.brier_score_loss(y, chances, sample_weight=sample_weight)


@pytest.mark.parametrize(
    ("scoring", "loss", "y", "metric", "predict"),
    [
        ("auc", "logistic", BINARY, metrics.roc_auc_score, second),
        ("average_precision", "logistic", BINARY, metrics.average_precision_score, second),
        (brier, "logistic", np.array(["no", "yes"])[BINARY] == "yes", brier, second),
        ("accuracy", "multinomial", CLASSES, metrics.accuracy_score, ts.Fit.predict),
        ("auc", "ordinal", CLASSES, partial(metrics.roc_auc_score, multi_class="ovr"), ts.Fit.predict_proba),
        ("mae", "squared", NOISY, metrics.mean_absolute_error, ts.Fit.predict),
        ("concordance", "cox", SURVIVAL, harrell, ts.Fit.predict),
    ],
)
def test_scores_are_the_folds_means_and_the_best_is_chosen(scoring, loss, y, metric, predict, device):
    path = ts.fit_path(
        X, y, loss, [0, 2], cv=FOLDS, scoring=scoring, sample_weight=WEIGHT, l2=0.01, device=device
    )
    by_hand = []
    for fold in range(3):
        test = fold == FOLDS
        fit = ts.fit(X[~test], y[~test], loss, 2, sample_weight=WEIGHT[~test], l2=0.01)
        by_hand.append(metric(y[test], predict(fit, X[test]), sample_weight=WEIGHT[test]))
    assert path.scores[2] == pytest.approx(np.mean(by_hand), rel=1e-6)
    assert path.standard_errors[2] == pytest.approx(np.std(by_hand, ddof=1) / 3**0.5, rel=1e-4)
    assert path.best_sparsity == 2


def test_a_tuned_path_keeps_the_scores_own_sign(tmp_path):
    call = partial(ts.fit_path, X, BINARY, "logistic", l2="cv", scoring="auc", checkpoint=tmp_path / "run")
    path = call()
    assert path.scores[0] == 0.5
    assert path.scores[path.best_sparsity] == max(path.scores.values()) > 0.7
    assert max(cell.score for cell in path.grid) >= max(path.scores.values())
    assert "has the highest cv AUC" in str(path)
    assert "held-out AUC of" in str(path.best)
    assert call().scores == path.scores
    path.save(tmp_path / "path.npz")
    assert str(ts.load(tmp_path / "path.npz")) == str(path)


def test_one_standard_error_goes_down_from_the_highest():
    path = ts.fit_path(X, BINARY, "logistic", range(7), scoring="auc", one_standard_error=True)
    top = max(path.scores, key=path.scores.get)
    least = path.scores[top] - path.standard_errors[top]
    assert path.best_sparsity == min(size for size, score in path.scores.items() if score >= least) > 0


def test_probes_and_resamples_take_a_scorer():
    probes = ts.fit_probes(X, BINARY, [2], held_out=0.25, scoring="auc")
    assert 0.7 < probes[0].scores[2] < 1
    stable = ts.stability_selection(X, BINARY, "logistic", resamples=2, scoring="auc", max_sparsity=3)
    assert stable.frequency[1] == 1


def test_a_function_without_a_value_for_the_empty_model_passes_it_over():
    def correlation(y, predicted):
        return np.nan if np.ptp(predicted) == 0 else np.corrcoef(y, predicted)[0, 1]

    assert ts.fit_path(X, NOISY, "squared", [0, 1], scoring=correlation).best_sparsity == 1


def test_a_function_that_always_wants_more_ridge_ends():
    fit = ts.fit(X, NOISY - NOISY.mean(), "squared", 1, l2="cv", cv=2, scoring=lambda y, mean: -np.ptp(mean))
    assert 1e6 < fit.l2 < np.inf


def test_a_checkpoint_tells_two_functions_apart(tmp_path):
    call = partial(ts.fit_path, X, NOISY, "squared", [1], checkpoint=tmp_path / "run")
    call(scoring=lambda y, mean: -np.abs(y - mean).max())
    with pytest.raises(ValueError, match="from a call with other scoring"):
        call(scoring=lambda y, mean: -np.abs(y - mean).mean())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scoring": "mae"}, "'mae', which does not suit the logistic loss; choose from accuracy"),
        ({"scoring": "roc_auc"}, "did you mean 'auc'"),
        ({"scoring": 3}, "a metric's name or a function"),
        ({"criterion": "auc"}, "pass scoring='auc'"),
        ({"scoring": "auc", "criterion": "bic"}, "scoring needs criterion='cv'"),
        ({"scoring": "auc", "cv": np.where(BINARY, 1 + FOLDS % 2, FOLDS)}, "fold 0.*only the class 0"),
        ({"scoring": metrics.make_scorer(metrics.f1_score)}, "pass the metric itself"),
        ({"scoring": metrics.accuracy_score}, r"failed on y \(32,\) and probabilities"),
        ({"scoring": lambda y, p: 0, "sample_weight": WEIGHT}, "must take .*sample_weight"),
        ({"scoring": lambda y, p: p}, "must return one number"),
        ({"scoring": lambda y, p: np.nan}, "undefined on fold 0.*return NaN"),
    ],
)
def test_a_scorer_that_cannot_serve_names_the_cause(keywords, message):
    with pytest.raises(ValueError, match=message):
        ts.fit_path(X, BINARY, "logistic", [0, 1], **keywords)
