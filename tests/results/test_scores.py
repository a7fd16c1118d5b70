"""``Fit.score``, against scikit-learn and against pairs counted one by one."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics

import torch_sdarl as ts
from tests.losses.cases import BINARY, CASES, COUNTS, NOISY, N, X, named
from torch_sdarl.scoring.concordance import concordance

WEIGHT = np.random.default_rng(0).lognormal(0, 0.5, N)


def harrell(y, risk, sample_weight, strata=0):
    time, event = y.T
    longer = (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
    together = np.equal.outer(*[strata + 0 * time] * 2)
    pairs = np.outer(event * sample_weight, sample_weight) * longer * together
    return np.sum(pairs * (1 + np.sign(risk[:, None] - risk))) / 2 / pairs.sum()


@pytest.mark.parametrize("count", [2, 3, 16, 17, 100])
def test_concordance_with_ties_weights_and_strata(count):
    rng = np.random.default_rng(count)
    time, risk = rng.integers(0, 5, (2, count)) * 1.0
    event, strata = rng.random((2, count)) < [[0.7], [0.3]]
    time[:2], event[0], strata[:2] = [0, 1], True, False
    found = concordance(risk, np.c_[time, event, strata], WEIGHT[:count])
    assert found == pytest.approx(harrell(np.c_[time, event], risk, WEIGHT[:count], strata))


@pytest.mark.parametrize("case", CASES, ids=named)
def test_on_its_own_rows_every_family_scores_its_loss(case, tmp_path):
    fit = ts.fit(X, case.y, case.loss, 2, sample_weight=WEIGHT)
    scores = fit.score(torch.from_numpy(X), case.y, sample_weight=WEIGHT)
    assert scores.loss == pytest.approx(fit.loss)
    lead = "concordance" if case.name == "cox" else "r2" if fit.classes is None else "auc"
    assert [name for name in ("auc", "r2", "concordance") if getattr(scores, name) is not None] == [lead]
    fit.save(tmp_path / "fit")
    loaded = ts.load(tmp_path / "fit").score(X, case.y, sample_weight=WEIGHT)
    assert getattr(loaded, lead) == pytest.approx(getattr(scores, lead))


def test_labels_are_those_of_the_fit_and_rows_are_paired_by_theirs():
    frame = pd.DataFrame(X, index=range(N, 2 * N)).add_prefix("f")
    y = pd.Series(np.array(["ham", "spam"])[BINARY], frame.index)
    fit = ts.fit(frame[:100], y[:100], "logistic", 2)
    scores = fit.score(frame[100:][fit.features], y[::-1])
    chances = fit.predict_proba(frame[100:])[:, 1]
    assert scores.auc == pytest.approx(metrics.roc_auc_score(BINARY[100:], chances))
    assert scores.f1 == pytest.approx(metrics.f1_score(BINARY[100:], chances > 0.5))
    assert f"{scores.auc:.4f} +/-" in str(scores)
    assert fit.score(X[BINARY == 1], y[BINARY == 1].to_numpy()).auc is None
    with pytest.raises(ValueError, match="y has the class 0, but training saw only"):
        fit.score(X, BINARY)


def test_an_offset_and_strata():
    offset = X[:, 0] / 3
    fit = ts.fit(X, COUNTS, "poisson", 2, offset=offset)
    wanted = metrics.mean_absolute_error(COUNTS, fit.predict(X, offset))
    assert fit.score(X, COUNTS, offset=offset).mae == pytest.approx(wanted)
    y, strata = np.c_[np.exp(-NOISY), BINARY], np.arange(N) % 4
    fit = ts.fit(X, y, "cox", 2, strata=strata)
    scores = fit.score(X, y, strata=strata)
    assert (scores.loss, scores.concordance) == pytest.approx(
        (fit.loss, harrell(y, fit.predict(X), np.ones(N), strata))
    )


@pytest.mark.parametrize("storage", [np.array, pd.DataFrame])
def test_rows_that_lack_a_value_are_treated_as_in_the_fit(storage):
    gaps, y = X.copy(), NOISY.copy()
    gaps[0, 1] = y[1] = np.nan
    gaps[2, 0] = np.nan  # The model does not use this column.
    dropping = ts.fit(X, NOISY, "squared", 2, missing="drop")
    assert dropping.score(storage(gaps), y).to_dict() == pytest.approx(dropping.score(X[2:], y[2:]).to_dict())
    strict = ts.fit(X, NOISY, "squared", 2)
    assert strict.score(storage(gaps), y, sample_weight=np.arange(N) > 1).rows == N - 2
    with pytest.raises(ValueError, match="NaN"):
        strict.score(storage(gaps), NOISY)
    with pytest.raises(ValueError, match=r"y has shape \(160, 2\), but the model predicts \(160,\)"):
        strict.score(X, X[:, :2])
