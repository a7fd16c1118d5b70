import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import torch_sdarl as ts
from tests.many import resample_weights
from tests.reference import draw


def regression(n=80, p=20):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return X, 2 * X[:, 3] - 2 * X[:, 9] + rng.normal(size=n)


@pytest.fixture
def weights(monkeypatch):
    return resample_weights(monkeypatch)


@pytest.mark.parametrize(("bootstrap", "size"), [(False, 40), (True, 80)])
def test_frequencies_count_the_best_column_of_each_resample(weights, bootstrap, size, device):
    X, y = regression()
    found = ts.stability_selection(X, y, sparsity=1, resamples=40, bootstrap=bootstrap, device=device)
    taken = [np.repeat(np.arange(80), weight.astype(int)) for weight in weights]
    best = [np.abs(np.corrcoef(y[rows], X[rows].T)[0, 1:]).argmax() for rows in taken]
    assert {len(rows) for rows in taken} == {size}
    assert (np.max(weights) > 1) == bootstrap
    assert [support.item() for support in found.supports] == best
    assert found.frequency.tolist() == (np.bincount(best, minlength=20) / 40).tolist()


@pytest.mark.parametrize("keywords", [{"sparsity": 3}, {"max_sparsity": 4}])
def test_planted_features_are_the_stable_ones(keywords):
    X, y = regression()
    frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(20)])
    found = ts.stability_selection(frame, y, resamples=12, **keywords)
    assert found.selected(0.9).tolist() == [3, 9]
    assert [line.split() for line in str(found).splitlines()[2:4]] == [["1.00", "x3"], ["1.00", "x9"]]


def test_each_class_keeps_its_share_and_at_least_one_row(weights):
    X, _ = regression()
    y = np.array(["a"] * 59 + ["b"] * 20 + ["c"])
    ts.stability_selection(X, y, "multinomial", 1, resamples=3, fraction=0.3)
    assert [[weight[y == each].sum() for each in "abc"] for weight in weights] == [[18, 6, 1]] * 3


def test_only_the_seed_and_the_rows_in_use_decide():
    X, y = regression()

    def supports(X, y, **keywords):
        found = ts.stability_selection(X, y, sparsity=4, resamples=5, **keywords)
        return [support.tolist() for support in found.supports]

    expected = supports(X[20:], y[20:])
    with torch.device("meta"), torch.inference_mode():
        assert supports(sparse.csr_array(X), y, sample_weight=np.arange(80) >= 20) == expected
    assert supports(X[20:], y[20:], seed=1) != expected


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"resamples": 0}, "resamples must be"),
        ({"fraction": 1}, "fraction must be"),
        ({"fraction": "half"}, "fraction must be"),
        ({"sparsity": -1}, "sparsity must be"),
        ({"sparsity": 21}, "only 20 usable"),
    ],
)
def test_bad_input_names_its_cause(keywords, message):
    with pytest.raises(ValueError, match=message):
        ts.stability_selection(*regression(), **keywords)


def test_a_threshold_is_a_share():
    with pytest.raises(ValueError, match="threshold must be"):
        ts.stability_selection(*regression(), sparsity=1, resamples=1).selected(60)


def test_the_bound_on_false_selections():
    X, y, truth = draw("squared", p=60, k=3)
    X = np.c_[X, np.ones((200, 500))]  # Columns that cannot be chosen must not make it look better.
    found = ts.stability_selection(X, y, sparsity=5, resamples=20, always_include=truth[:1])
    assert found.expected_false(0.75) == pytest.approx(5**2 / (0.5 * 59))
    assert len(set(found.selected(0.75).tolist()) - set(truth)) <= 1
    assert "2.1 at 0.6" in str(found)
    with pytest.raises(ValueError, match=r"above 0\.5"):
        found.expected_false(0.5)
    with pytest.raises(ValueError, match="at most half"):
        ts.stability_selection(X, y, sparsity=2, resamples=2, bootstrap=True).expected_false()


@pytest.mark.parametrize("groups", [None, np.arange(60) // 2])
def test_the_bound_counts_the_union_of_the_outputs_supports(groups):
    X = np.random.default_rng(0).normal(size=(100, 60))
    found = ts.stability_selection(
        X, X[:, [0, 2, 4]], sparsity=1, resamples=4, per_output=True, groups=groups
    )
    assert found.expected_false(1) == pytest.approx(3**2 / (60 if groups is None else 30))
