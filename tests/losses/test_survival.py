"""Survival data as its users write it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from statsmodels.duration.hazard_regression import PHReg

import torch_sdarl as ts
from torch_sdarl.sklearn import SDARLRegressor, SDARLSelector

RNG = np.random.default_rng(0)
X = RNG.standard_normal((150, 5))
TIME, EVENT = np.ceil(4 * RNG.exponential(np.exp(X[:, 3] - X[:, 1]))), RNG.random(150) < 0.8
Y, SITE = np.c_[TIME, EVENT], RNG.geometric(0.25, 150)
DAYS = pd.to_timedelta(TIME, "D")


@pytest.mark.parametrize("strata", [None, SITE])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_it_equals_statsmodels(ties, strata, device, tmp_path):
    right = PHReg(TIME, X[:, [1, 3]], EVENT * 1, strata=strata, ties=ties).fit().params
    ts.fit(torch.from_numpy(X).to(device), Y, ts.CoxLoss(ties), 2, strata=strata).save(tmp_path / "model")
    fit = ts.load(tmp_path / "model")
    assert (fit.family.ties, fit.coef[[1, 3]].tolist()) == (ties, pytest.approx(right, abs=1e-6))


def test_whole_weights_are_repeated_rows_under_efrons_rule():
    weight = np.arange(150) % 3
    rows = np.arange(150).repeat(weight)
    fit = ts.fit(X, Y, ts.CoxLoss("efron"), 2, strata=SITE, sample_weight=weight)
    assert fit.loss == pytest.approx(ts.fit(X[rows], Y[rows], ts.CoxLoss("efron"), 2, strata=SITE[rows]).loss)


@pytest.mark.parametrize(
    "y",
    [
        np.array(list(zip(EVENT, TIME, strict=True)), dtype=[("died", "?"), ("days", "f8")]),
        np.c_[TIME, EVENT + 1],
        pd.DataFrame({"Status": EVENT + 1, "Time": TIME}),
        pd.DataFrame({"followed": DAYS, "died": EVENT}),
        pl.DataFrame({"died": EVENT * 1, "followed": DAYS.to_numpy().astype("m8[ms]")}),
    ],
)
def test_each_way_to_write_y(y):
    assert ts.fit(X, y, "cox", 2).loss == pytest.approx(ts.fit(X, Y, "cox", 2).loss)


def test_least_squares_is_no_default_for_time_and_status():
    y = pd.DataFrame({"time": TIME, "status": EVENT})
    with pytest.warns(UserWarning, match="the loss is 'cox'"):
        assert ts.fit(X, y, sparsity=2).family.name == "cox"
    assert ts.fit(X, y, "squared", 2).family.name == "squared"
    assert SDARLSelector(2).fit(X, y, strata=SITE).result_.family.name == "cox"
    with pytest.raises(ValueError, match="a time and an event"):
        SDARLRegressor(2).fit(X, y)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"y": np.c_[TIME - 2, EVENT]}, "negative time"),
        ({"y": np.c_[TIME, SITE % 3]}, "unknown event code"),
        ({"y": TIME, "loss": "poisson", "strata": SITE}, "strata are for the cox loss"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        ts.fit(X, **{"loss": "cox", "sparsity": 1} | keywords)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("slope", [-0.6, -0.07, 0.02, 0.07, 0.6])
def test_risks_stay_distinct_beside_a_calendar_year(slope, dtype, tmp_path):
    rng = np.random.default_rng(0)
    Z = np.c_[rng.integers(2000, 2021, 300), rng.normal(size=300)].astype(dtype)
    time = rng.exponential(np.exp(-slope * (Z[:, 0] - 2010) - Z[:, 1]))
    ts.fit(Z, np.c_[time, np.ones(300)], "cox", 2).save(tmp_path / "model")
    fit = ts.load(tmp_path / "model")
    shift = Z.astype(float) @ fit.coef.double().numpy() - np.log(fit.predict(Z))
    # Only risks that float64 cannot hold are taken relative to the mean.
    assert shift == pytest.approx(np.full(300, shift[0] if abs(slope) > 0.5 else 0), abs=1e-4)


@pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")
def test_leaving_one_out_scores_what_a_row_adds_to_the_partial_likelihood():
    path, added = ts.fit_path(X[:25], Y[:25], "cox", [0, 2], cv=25, l2=0.01), []
    for rest in (np.delete(np.arange(25), row) for row in range(25)):
        eta = torch.from_numpy(ts.fit(X[rest], Y[rest], "cox", 2, l2=0.01).decision_function(X[:25]))
        y = torch.from_numpy(Y[:25])
        added.append(25 * ts.CoxLoss()(eta, y) - 24 * ts.CoxLoss()(eta[rest], y[rest]))
    assert path.scores[0] > path.scores[2] == pytest.approx(np.mean(added), rel=1e-5)
