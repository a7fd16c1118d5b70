"""Predictions, tables, and the model as a torch module."""

import copy
import csv
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torch_sdarl as ts
from tests.reference import draw, mean

X, Y, TRUTH = draw("logistic", p=12, k=3, size=2)
NAMES = ["=1+1", "a|b", "$x$", "<b>", "-3", "@a", "tab\there", "_x", "é", "a,b", "`", "z" * 90]


@pytest.fixture(scope="module")
def fit():
    return ts.fit(pd.DataFrame(X, columns=NAMES), np.where(Y, "spam", "ham"), "logistic", 3)


def test_predictions_follow_the_coefficients(fit):
    chance = mean("logistic", X @ fit.coef.numpy() + float(fit.intercept))
    np.testing.assert_allclose(fit.predict_proba(X), np.c_[1 - chance, chance], atol=1e-15)
    assert fit.predict(torch.from_numpy(X)).tolist() == np.where(chance > 0.5, "spam", "ham").tolist()
    np.testing.assert_allclose(fit.decision_function(X, offset=Y) - fit.decision_function(X), Y, atol=1e-12)
    assert fit.predict_proba(X[:0]).shape == (0, 2)
    assert set(fit.predict_proba(X * 1e9).ravel()) == {0, 1}


@pytest.mark.parametrize("y", [torch.tensor(Y > 0), torch.tensor(2 * Y - 1).int(), torch.tensor(Y).float()])
def test_labels_come_back_as_given(y, device):
    tensor = torch.tensor(X, device=device)
    predicted = ts.fit(tensor, y, "logistic", 3).predict(tensor)
    assert (predicted.dtype, predicted.device) == (y.dtype, tensor.device)
    assert (predicted.cpu() == y).float().mean() > 0.8


def test_frames_are_matched_by_name(fit):
    frame = pd.DataFrame(X, columns=NAMES)
    np.testing.assert_array_equal(
        fit.predict_proba(frame.iloc[:, ::-1].assign(note="x")), fit.predict_proba(X)
    )
    with pytest.raises(ValueError, match="lacks the model's columns"):
        fit.predict(frame.drop(columns=fit.features[0]))


def test_bad_input_to_predict(fit):
    holed = X.copy()
    holed[4, TRUTH[1]] = np.nan
    with pytest.raises(ValueError, match=f"row 4, column {TRUTH[1]}"):
        fit.predict(holed)
    with pytest.raises(ValueError, match="11 columns, but the model was fitted on 12"):
        fit.predict(X[:, 1:])
    with pytest.raises(ValueError, match="offset has shape"):
        fit.predict(X, offset=[1, 2])
    counts = ts.fit(X, Y, "poisson", 2)
    with pytest.raises(ValueError, match="needs a classifier"):
        counts.predict_proba(X)
    with pytest.raises(ValueError, match="overflows"):
        counts.predict(X * 1e6)


def test_tables_name_the_features_and_keep_them_text(tmp_path):
    fit = ts.fit(X, X[:, 0] > 0, "logistic", 12, feature_names=NAMES)
    assert all(word in str(fit) for word in ("a|b", r"tab\there", "(intercept)", "separable", "converged"))
    fit.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["feature"] for row in rows] == ["'=1+1", *NAMES[1:4], "'-3", "'@a", *NAMES[6:]]
    assert [float(row["coef"]) for row in rows] == fit.coef.tolist()


def test_a_path_prints_its_choice_and_lists_its_sizes():
    path = ts.fit_path(X, Y, "logistic", [0, 3, 6])
    assert "Size 3 has the lowest ebic" in str(path)
    assert path[torch.tensor(3)] is path.best
    with pytest.raises(KeyError, match=r"\[0, 3, 6\]"):
        path[4]


def test_fits_pickle_and_copy(fit):
    for other in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert str(other) == str(fit)


@pytest.mark.parametrize(("loss", "y"), [("logistic", Y), ("multinomial", Y + (X[:, 0] > 0))])
def test_the_model_is_a_head(loss, y, device):
    with torch.inference_mode():
        fit = ts.fit(X, y, loss, 3)
    head, batch = fit.model.to(device, torch.float32), torch.randn(5, 7, 12, device=device)
    expected = batch @ fit.coef + fit.intercept
    torch.testing.assert_close(head(batch), expected)
    torch.testing.assert_close(head(batch[0].to_sparse()), expected[0])
    torch.testing.assert_close(head.to_linear()(batch).squeeze(-1), expected)
    rows = {"X": {0: torch.export.Dim("rows")}}
    torch.testing.assert_close(
        torch.export.export(head, (batch,), dynamic_shapes=rows).module()(batch[:2]), expected[:2]
    )
    network = nn.Sequential(nn.Linear(12, 12, device=device), head)
    network(batch).square().sum().backward()
    assert network[0].bias.grad.nonzero()[:, 0].tolist() == fit.support.tolist()
    with pytest.raises(ValueError, match="takes 12 columns"):
        head(batch[..., :11])
