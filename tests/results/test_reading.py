"""What a newcomer reads: printed results, tables to deploy from, and messages."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import torch_sdarl as ts
from tests.losses.cases import BINARY, CLASSES, NOISY, N, X
from tests.released.samples import interrupt

pytestmark = pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")
FRAME = pd.DataFrame(X * 3 + 5).add_prefix("f")


def test_the_table_alone_predicts(tmp_path):
    fit = ts.fit(FRAME, NOISY, sparsity=2)
    fit.to_csv(tmp_path / "model.csv")
    table = pd.read_csv(tmp_path / "model.csv")
    pd.testing.assert_frame_equal(table, fit.to_frame())
    assert list(table) == ["feature", "column", "coef", "intercept", "standardized_coef"]
    predicted = FRAME[table.feature].to_numpy() @ table.coef + table.intercept[0]
    np.testing.assert_allclose(predicted, fit.predict(FRAME))
    np.testing.assert_allclose(
        table.standardized_coef, table.coef * FRAME[table.feature].std(ddof=0).to_numpy()
    )


def test_so_does_that_of_several_classes_and_that_of_ordered_ones():
    fit = ts.fit(FRAME, CLASSES, "multinomial", 2)
    table = fit.to_frame()
    logits = FRAME[table.feature].to_numpy() @ table.filter(regex="^coef").to_numpy()
    logits += table.filter(like="intercept").to_numpy()[0]
    np.testing.assert_allclose(special.softmax(logits, 1), fit.predict_proba(FRAME))
    fit = ts.fit(FRAME, CLASSES, "ordinal", 2)
    table = fit.to_frame()
    lowest = special.expit(table["threshold[0]"][0] - FRAME[table.feature].to_numpy() @ table.coef)
    np.testing.assert_allclose(lowest, fit.predict_proba(FRAME)[:, 0])


def test_a_table_without_rows_tells_its_intercept():
    with pytest.warns(UserWarning, match=f"intercept = {NOISY.mean():.6g}"):
        assert ts.fit(X, NOISY, sparsity=0).to_frame().empty


def test_the_strongest_features_come_first():
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(300, 70))
    y = wide @ 1.3 ** np.arange(70)
    lines = str(ts.fit(wide * np.geomspace(1, 1e9, 70), y, sparsity=60)).splitlines()
    assert [line.split()[0] for line in lines[3:6]] == ["x69", "x68", "x67"]
    assert lines[-1] == "... and 10 more features, all weaker"


def test_a_path_names_each_sizes_features():
    lines = str(ts.fit_path(FRAME, NOISY, sparsities=[1, 2, 6, 7])).splitlines()
    assert lines[3].endswith("  f1")
    assert lines[4].endswith("  f1, f6")
    assert lines[6].split()[-1].startswith("+f")


def test_a_much_smaller_size_that_does_as_well_is_named(tmp_path):
    path = ts.fit_path(X, NOISY, sparsities=[1, 6], scoring=lambda y, mean: y.mean() + 1e-4 * np.std(mean))
    assert path.best_sparsity == 6
    path.best.save(tmp_path / "fit")
    for result in (path, path.best, ts.load(tmp_path / "fit")):
        assert "Size 1 is within one standard error of size 6" in str(result)
    assert "within one" not in str(ts.fit_path(X, NOISY, sparsities=[1, 2], cv=5))


def test_text_labels_get_a_classifier():
    fit = ts.fit(X, np.array(["ham", "spam"])[BINARY], sparsity=2)
    assert "The positive class is 'spam', against 'ham'." in str(fit)
    assert fit.loss == ts.fit(X, BINARY, "logistic", 2).loss
    labels = pd.Series(np.array(["a", "b", "c"])[CLASSES]).mask(np.arange(N) == 0)
    assert ts.fit(X, labels, sparsity=2, missing="drop").family.name == "multinomial"
    with pytest.raises(ValueError, match="must hold real numbers"):
        ts.fit(X, NOISY.astype(str), sparsity=2)


@pytest.mark.parametrize("y", [BINARY, BINARY > 0, 2.0 * BINARY - 1, CLASSES])
def test_numbered_labels_keep_least_squares_with_a_warning(y):
    with pytest.warns(UserWarning, match="look like class labels.*logistic"):
        fit = ts.fit(X, y, sparsity=2)
    assert fit.loss == ts.fit(X, y, "squared", 2).loss


@pytest.mark.parametrize(
    ("keyword", "hint"),
    [
        ("k", "here that is sparsity"),
        ("support_size", "here that is sparsity"),
        ("family", "here that is loss"),
        ("random_state", "here that is seed"),
        ("restart", r"did you mean 'restarts'\?"),
        ("solver", r"help\(ts.fit\) lists the keywords"),
    ],
)
def test_another_librarys_keyword_gets_our_name(keyword, hint):
    with pytest.raises(TypeError, match=f"unknown keyword '{keyword}'; {hint}"):
        ts.fit(X, NOISY, **{keyword: 1})


def test_an_interrupted_path_says_that_it_resumes(tmp_path):
    interruption = interrupt(tmp_path / "run", {"y": np.arange(120.0), "max_sparsity": 3}, 2)
    assert "the same call resumes" in str(interruption)


@pytest.mark.parametrize("size", [0, 2])
def test_infer_reports_the_intercept_and_odds_ratios(size):
    columns = [1, 6][:size]
    report = ts.infer(FRAME, BINARY, "logistic", 0, always_include=columns)
    design = np.c_[np.ones(N), FRAME.to_numpy()[:, columns]]
    wanted = sm.GLM(BINARY, design, sm.families.Binomial()).fit(cov_type="HC0")
    assert report.intercept[:2] == pytest.approx((wanted.params[0], wanted.bse[0]))
    assert report.intercept.lower < wanted.conf_int()[0, 0]
    assert "(intercept)" in str(report)
    if size:
        np.testing.assert_allclose(report.to_frame().odds_ratio, np.exp(wanted.params[1:]))
        assert f"{report.ratios.lower[0]:.4g} to" in str(report)


def test_cox_has_hazard_ratios_and_no_intercept():
    report = ts.infer(X, np.c_[np.exp(-NOISY), BINARY], "cox", 1)
    assert (report.intercept, report.ratios.name) == (None, "hazard ratio")
    assert ts.infer(X, NOISY, sparsity=1).ratios is None


def test_long_names_keep_their_layer_in_every_table():
    X, y, _ = ts.datasets.make_linear(120, 4, 4, ratio=2)
    names = [f"language_model.decoder.blocks.{layer}.feed_forward.intermediate[7]" for layer in range(4)]
    results = [
        ts.fit(X, y, sparsity=4, feature_names=names),
        ts.fit_path(X, y, sparsities=[4], feature_names=names),
        ts.fit_probes(X, y, [4], loss="squared", feature_names=names),
        ts.infer(X, y, sparsity=4, feature_names=names),
        ts.stability_selection(X, y, sparsity=4, resamples=2, feature_names=names),
    ]
    for result in results:
        assert all(f".{layer}." in str(result) for layer in range(4)), str(result)
