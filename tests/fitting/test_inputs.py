"""Bad input names its cause; any other input gives a sound fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdarl as ts
from tests.reference import draw

X, Y, _ = draw("logistic", n=30, p=6, k=2)


def changed(array, place, value):
    array = array.astype(object if value is None else float)
    array[place] = value
    return array


BAD = [
    ({"X": changed(X, (7, 2), np.nan)}, "NaN.*row 7, column 2"),
    ({"X": changed(X, (0, 5), -np.inf)}, "row 0, column 5"),
    ({"y": changed(Y, 4, np.nan)}, "y has NaN at row 4"),
    ({"y": changed(Y, 4, np.inf), "loss": "squared"}, "y has infinity at row 4"),
    ({"y": changed(Y, 9, None)}, "missing.*row 9"),
    ({"y": pd.Series(["a", None] * 15, dtype="string")}, "missing.*row 1"),
    ({"y": Y[:-1]}, r"shape \(29,\), but X has 30 rows"),
    ({"y": None}, "y is None"),
    ({"y": np.c_[Y, Y]}, "fit_probes"),
    ({"y": np.array(["a", "b"] * 15), "loss": "squared"}, "real numbers"),
    ({"y": np.array(["a", 1] * 15, dtype=object)}, "mixes text and numbers"),
    ({"y": Y * 1e200, "loss": "squared"}, "too large"),
    ({"X": X[:0], "y": Y[:0]}, "empty|no rows"),
    ({"X": X[:, :0]}, "empty|no columns"),
    ({"sparsity": -1}, "sparsity must be a whole number of at least 0, but is -1"),
    ({"sparsity": 2.5}, "whole number"),
    ({"sparsity": True}, "whole number"),
    ({"sparsity": 7}, "only 6 usable columns"),
    ({"sparsity": 10**12}, "only 6 usable columns"),
    ({"X": changed(X, np.s_[:, 1], 3), "sparsity": 6}, "only 5 usable columns.*constant"),
    ({"X": np.ones((30, 2)), "sparsity": 1}, "only 0 usable"),
    ({"groups": [0, 0, 0, 1, 1, 1], "sparsity": 3}, "only 2 usable groups"),
    ({"y": np.ones(30)}, "only one class"),
    ({"sample_weight": Y}, "only one class.*positive weight"),
    ({"y": np.arange(30) % 3}, "3 classes"),
    ({"loss": "logstic"}, "logistic"),
    ({"sample_weight": changed(np.ones(30), 3, -2)}, r"negative \(-2\) at row 3"),
    ({"sample_weight": np.zeros(30)}, "zero for every row"),
    ({"offset": np.ones(3)}, "offset has shape"),
    ({"offset": np.ones((30, 2))}, "offset has 2 columns"),
    ({"groups": [1, 2]}, "each of X's 6 columns"),
    ({"always_include": [6]}, "always_include has 6"),
    ({"always_include": ["age"]}, "always_include has 'age'"),
    ({"feature_names": ["a"]}, "feature_names has 1"),
    ({"class_weight": {5: 1}}, "label 5"),
    ({"class_weight": "balanced", "loss": "squared"}, "classification loss"),
    ({"l2": -1}, "l2 must"),
    ({"restarts": -1}, "restarts must"),
    ({"refine": "no"}, "refine must"),
    ({"criterion": "hbick"}, "did you mean 'hbic'"),
    ({"checkpoint": "file"}, "fit_path"),
    ({"sparsity": None, "criterion": "cv", "cv": 31}, "cv must be from 2"),
    ({"sparsity": None, "criterion": "cv", "cv": [([0, 1], [30])]}, "split 0"),
    ({"sparsity": None, "criterion": "cv", "cv": [([0, 1], [])]}, "no test rows"),
    ({"sparsity": None, "criterion": "cv", "cv": "loo"}, "cv must be"),
]


@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        ts.fit(**{"X": X, "y": Y, "loss": "logistic", "sparsity": 2, **change})


def test_an_unknown_keyword_suggests_the_nearest():
    with pytest.raises(TypeError, match="did you mean 'standardize'"):
        ts.fit(X, Y, standardze=False)


def test_data_frames_keep_their_names():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    fit = ts.fit(frame, pd.Series(Y).map({0: "no", 1: "yes"}), "logistic", np.int64(0), always_include="e")
    assert (fit.support.tolist(), fit.feature_names, fit.classes.tolist()) == (
        [4],
        list("abcdef"),
        ["no", "yes"],
    )


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 40),
    p=st.integers(1, 12),
    size=st.none() | st.integers(0, 12),
    loss=st.sampled_from(
        ["squared", "logistic", "multinomial", "poisson", "gamma", "huber", "cox", "ordinal"]
    ),
    dtype=st.sampled_from([torch.float64, torch.float32, torch.bfloat16, torch.int32, torch.bool]),
    power=st.sampled_from([0, 3, 8]),
    flags=st.fixed_dictionaries({name: st.booleans() for name in ("refine", "standardize", "fit_intercept")}),
    grouped=st.booleans(),
)
def test_any_input_gives_a_sound_fit_or_a_clear_error(seed, n, p, size, loss, dtype, power, flags, grouped):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) * (rng.random((n, p)) < rng.random(p) + 0.2) + rng.integers(0, 2, p)
    X = torch.from_numpy(X[:, rng.integers(0, p, p)] * 10 ** rng.uniform(-power, power, p)).to(dtype)
    y = {
        "logistic": rng.integers(0, 2, n),
        "multinomial": rng.integers(0, 3, n),
        "ordinal": rng.integers(0, 3, n),
        "poisson": rng.poisson(rng.choice([0.2, 1000]), n),
        "cox": np.c_[rng.integers(1, 9, n), rng.integers(0, 2, n)],
    }.get(loss, rng.gamma(2, 10.0 ** rng.integers(-2, 3), n))
    keywords = {**flags, "groups": rng.integers(0, p, p) if grouped else None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.PathEdgeWarning)
        try:
            fit = ts.fit(X, y, loss, size, **keywords)
        except ValueError as error:
            assert any(cause in str(error) for cause in ("usable", "one class", "no events", "zero")), error
            return
    assert fit.coef.isfinite().all()
    assert fit.intercept.isfinite().all()
    assert size is None or fit.sparsity == size
    assert fit.loss <= ts.fit(X, y, loss, 0, **keywords).loss * (1 + 1e-9) + 1e-5
