"""Which rows each fold gets, and how the folds' scores are put together."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import KFold, LeaveOneOut, PredefinedSplit, StratifiedKFold

import torch_sdarl as ts

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 4))
Y = X[:, 0] + RNG.normal(size=150)
ROWS = np.arange(150)
FIVE = [(ROWS[fold != ROWS % 5], ROWS[fold == ROWS % 5]) for fold in range(5)]


def one_size(cv, **keywords):
    return ts.fit_path(X, Y, sparsities=[1], cv=cv, **keywords)


def table_of_counts(n=2000):
    """Return the distinct rows of three binary columns and a label, and how often each occurs."""
    rng = np.random.default_rng(0)
    features = (rng.random((n, 3)) < 0.5) * 1.0
    labels = rng.random(n) < 1 / (1 + np.exp(features[:, 1] - features[:, 0]))
    rows, counts = np.unique(np.c_[features, labels], axis=0, return_counts=True)
    return rows[:, :3], rows[:, 3], counts


@pytest.mark.parametrize("cv", [5, StratifiedKFold(4, shuffle=True, random_state=0)])
@pytest.mark.parametrize("l2", ["auto", "cv"])
def test_counts_get_the_folds_of_their_repeated_rows(cv, l2):
    X, y, counts = table_of_counts()
    counted = ts.fit_path(X, y, "logistic", cv=cv, l2=l2, sample_weight=counts, weight_kind="counts")
    repeated = ts.fit_path(X.repeat(counts, 0), y.repeat(counts), "logistic", cv=cv, l2=l2)
    assert counted.scores == pytest.approx(repeated.scores, rel=1e-5)
    assert {0, 1} <= set(counted.best.support.tolist())


@pytest.mark.parametrize("bootstrap", [False, True])
def test_counts_get_the_resamples_of_their_repeated_rows(bootstrap):
    X, y, counts = table_of_counts(200)
    keywords = {"resamples": 12, "bootstrap": bootstrap, "weight_kind": "counts"}
    counted = ts.stability_selection(X, y, "logistic", 1, sample_weight=counts, **keywords)
    repeated = ts.stability_selection(X.repeat(counts, 0), y.repeat(counts), "logistic", 1, **keywords)
    assert counted.frequency.tolist() == repeated.frequency.tolist()


def test_counts_of_billions_are_not_listed_one_by_one():
    X, y, counts = table_of_counts()
    keywords = {"sample_weight": counts * 1e7, "weight_kind": "counts"}
    path = ts.fit_path(X, y, "logistic", [2], cv=3, **keywords)
    assert path.scores[2] == pytest.approx(path[2].loss, rel=1e-3)
    report = ts.infer(X, y, "logistic", 2, **keywords)
    np.testing.assert_allclose(report.weights, counts * 5e6, rtol=1e-3)


def test_folds_warn_before_they_share_out_what_may_be_survey_weights():
    with pytest.warns(UserWarning, match="the folds share out 15,000 rows and not 150"):
        one_size(5, sample_weight=np.full(150, 100))
    whole = one_size(5, sample_weight=np.full(150, 100), weight_kind="importance")
    assert whole.scores == pytest.approx(one_size(5).scores)


def test_a_proportion_stays_whole_whatever_its_trials():
    shares = np.round(20 / (1 + np.exp(-Y))) / 20
    paths = [
        ts.fit_path(X, shares, "logistic", [1], cv=5, sample_weight=np.full(150, 20), weight_kind=kind)
        for kind in ("counts", "importance")
    ]
    assert paths[0].scores == pytest.approx(paths[1].scores)


def test_leaving_one_out_does_not_list_every_repeat():
    keywords = {"sample_weight": np.full(20, 5000), "weight_kind": "counts"}
    with pytest.warns(UserWarning, match="holds out all of its repeats"):
        path = ts.fit_path(X[:20], Y[:20], sparsities=[0], cv=LeaveOneOut(), **keywords)
    assert path.scores[0] == pytest.approx(Y[:20].var() / 2 * (20 / 19) ** 2)


@pytest.mark.parametrize(
    "cv",
    [
        ROWS % 5,
        (ROWS % 5).tolist(),
        torch.arange(150) % 5,
        np.array(list("vwxyz"))[ROWS % 5],
        PredefinedSplit(ROWS % 5),
    ],
)
@pytest.mark.parametrize("weight", [None, ROWS % 3])
def test_a_fold_for_each_row(cv, weight):
    wanted = one_size(FIVE, sample_weight=weight).scores
    assert one_size(cv, sample_weight=weight).scores == pytest.approx(wanted)


def test_folds_by_row_are_paired_by_label_and_minus_one_always_trains():
    labels = [f"r{row}" for row in ROWS]
    folds = pd.Series(np.where(ROWS % 5 < 2, ROWS % 5, -1), labels)
    path = ts.fit_path(pd.DataFrame(X, labels), Y, sparsities=[1], cv=folds[::-1])
    assert path.scores == pytest.approx(one_size(FIVE[:2]).scores)


def test_a_split_whose_test_rows_take_no_part_is_left_out():
    weight = ROWS < 120
    with pytest.warns(UserWarning, match="split 4 of cv has no test rows"):
        path = one_size(KFold(5).split(X), sample_weight=weight)
    assert path.scores == pytest.approx(ts.fit_path(X[:120], Y[:120], sparsities=[1], cv=KFold(4)).scores)


def test_repeated_folds_keep_the_standard_error():
    assert one_size(FIVE * 10).standard_errors == pytest.approx(one_size(FIVE).standard_errors)


@pytest.mark.parametrize("repeats", [1, 3])
def test_a_single_split_has_the_standard_error_of_its_rows(repeats):
    train, test = ROWS[20:], ROWS[:20]
    slope, intercept = np.polyfit(X[train, 0], Y[train], 1)
    losses = (Y[test] - slope * X[test, 0] - intercept) ** 2 / 2
    path = one_size([(train, test)] * repeats)
    assert path.standard_errors[1] == pytest.approx(losses.std(ddof=1) / 20**0.5)


def test_balanced_weights_balance_the_score_though_each_fold_tests_one_class():
    y = ROWS[:120] < 18
    x = (X[:120, 0] + 0.5 * y + 3 * y * (ROWS[:120] >= 6))[:, None]
    folds = ROWS[:120] // 6
    keywords = {"class_weight": "balanced", "l2": 0.05}
    eta = np.zeros(120)
    for fold in range(20):
        fit = ts.fit(x[folds != fold], y[folds != fold], "logistic", 1, **keywords)
        eta[folds == fold] = fit.decision_function(x[folds == fold])
    losses = np.logaddexp(0, eta) - y * eta
    path = ts.fit_path(x, y, "logistic", [1], cv=folds, **keywords)
    assert path.scores[1] == pytest.approx((losses[y].mean() + losses[~y].mean()) / 2, rel=1e-5)


def test_a_class_that_a_fold_never_trains_on_is_named():
    y = np.repeat(["a", "b", "c"], 50)
    with pytest.warns(UserWarning, match=r"test the classes \['c'\] without having trained"):
        ts.fit_path(X, y, "multinomial", [1], cv=np.where(y == "c", 0, ROWS % 3), l2=0.1)


def test_huber_cross_validates_a_support_for_each_of_two_targets_among_many_columns():
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(30, 100))
    targets = 3 * wide[:, :2] + rng.normal(size=(30, 2))
    fit = ts.fit(wide, targets, "huber", 2, per_output=True, l2="cv")
    assert [next(iter(own)) for own in fit.features_by_output.values()] == ["x0", "x1"]


def test_a_sample_of_the_rows_makes_do_with_the_columns_that_it_has():
    rare = np.c_[X[:40, 0], np.eye(40)[:, :3]]
    y = 3 * X[:40, 0] + X[:40, 1]
    assert ts.stability_selection(rare, y, sparsity=2, resamples=20).frequency[0] == 1
    with warnings.catch_warnings(action="ignore"):  # A rare column may be left without an interval.
        assert 0 in ts.infer(np.c_[rare, np.zeros(40)], y, sparsity=4).support
    for call in (ts.stability_selection, ts.infer):
        with pytest.raises(ValueError, match="asks for 5 features, but X has only 4"):
            call(np.c_[rare, np.zeros((40, 2))], y, sparsity=5)
