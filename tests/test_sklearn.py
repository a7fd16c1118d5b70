import importlib
import inspect
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import torch_sdarl as ts
from torch_sdarl.estimator import ELSEWHERE
from torch_sdarl.sklearn import SDARLClassifier, SDARLRegressor, SDARLSelector

RNG = np.random.default_rng(0)
X = RNG.standard_normal((200, 12))
SUPPORT = [2, 7]
ETA = X[:, SUPPORT] @ [1.5, -1.0]
AMOUNT = ETA + 0.3 * RNG.standard_normal(200)
COUNT = RNG.poisson(np.exp(ETA / 2))
BINARY = np.where(ETA + RNG.logistic(size=200) > 0, "spam", "ham")
THREE = np.digitize(2 * ETA + RNG.logistic(size=200), [-1.5, 1.5])
ESTIMATORS = [SDARLRegressor(), SDARLClassifier(), SDARLSelector()]


# Many checks fit pure noise, where the right choice is no feature at all, or a few rows of many columns.
@pytest.mark.filterwarnings("ignore:No features were selected", "ignore::torch_sdarl.PathEdgeWarning")
@parametrize_with_checks(ESTIMATORS)
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:No features were selected")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_scikit_learns_check_of_column_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize(
    ("ours", "theirs", "y"),
    [
        (SDARLRegressor(2), LinearRegression(), AMOUNT),
        (SDARLRegressor(2), LinearRegression(), AMOUNT[:, None]),
        (SDARLRegressor(2), LinearRegression(), np.column_stack([AMOUNT, X[:, 7] - AMOUNT])),
        (SDARLRegressor(2, loss=torch.nn.MSELoss()), LinearRegression(), AMOUNT),
        (SDARLRegressor(2, loss="poisson"), PoissonRegressor(alpha=0, tol=1e-10), COUNT),
        (SDARLClassifier(2), LogisticRegression(C=np.inf, tol=1e-10), BINARY),
        (SDARLClassifier(2), LogisticRegression(C=np.inf, tol=1e-10), THREE),
        (
            SDARLClassifier(2, class_weight={"ham": 3}),
            LogisticRegression(C=np.inf, tol=1e-10, class_weight={"ham": 3}),
            BINARY,
        ),
    ],
)
def test_attributes_and_predictions_are_scikit_learns_on_the_support(ours, theirs, y):
    weight = np.linspace(0.5, 2, 200)
    ours, theirs = clone(ours).fit(X, y, weight), theirs.fit(X[:, SUPPORT], y, weight)
    assert np.flatnonzero(ours.support_).tolist() == SUPPORT
    assert not ours.coef_[..., ~ours.support_].any()
    pairs = [(ours.coef_[..., SUPPORT], theirs.coef_, 1e-5), (ours.intercept_, theirs.intercept_, 1e-5)]
    for method in ["predict_proba", "decision_function"] if hasattr(ours, "classes_") else ["predict"]:
        pairs.append((getattr(ours, method)(X), getattr(theirs, method)(X[:, SUPPORT]), 1e-4))
    for found, expected, tolerance in pairs:
        assert (np.shape(found), np.result_type(found)) == (np.shape(expected), np.result_type(expected))
        assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize(("loss", "y"), [("ordinal", THREE), ("ordinal", BINARY), ("multinomial", BINARY)])
def test_other_classifier_losses_predict_their_most_probable_class(loss, y):
    model = SDARLClassifier(2, loss=loss).fit(X, y)
    assert_array_equal(model.predict(X), model.classes_[model.predict_proba(X).argmax(1)])
    assert model.score(X, y) >= LogisticRegression().fit(X[:, SUPPORT], y).score(X[:, SUPPORT], y) - 0.02


def test_a_grid_search_over_a_pipeline_finds_the_size_and_pickles():
    pipeline = make_pipeline(SDARLSelector(), LinearRegression())
    search = GridSearchCV(pipeline, {"sdarlselector__sparsity": np.array([1, 2])}, cv=3).fit(X, AMOUNT)
    restored = pickle.loads(pickle.dumps(search))
    assert restored.best_estimator_[0].get_support(indices=True).tolist() == SUPPORT
    assert_array_equal(restored.predict(X), search.predict(X))


def test_the_size_is_chosen_by_a_splitter():
    model = SDARLRegressor(criterion="cv", cv=KFold(3), max_sparsity=12, random_state=None).fit(X, ETA)
    assert model.support_[SUPPORT].all()
    assert model.sparsity_ == model.support_.sum()


def test_data_frames_keep_their_names():
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    selector = SDARLSelector(2, always_include=["a"]).set_output(transform="pandas").fit(frame, BINARY)
    assert selector.transform(frame).columns.tolist() == ["a", "c", "h"]
    assert selector.result_.feature_names == list("abcdefghijkl")


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.coo_array])
def test_sparse_input_equals_dense(kind):
    thin = np.where(abs(X) > 0.7, X, 0)
    dense = SDARLClassifier(2).fit(thin, THREE).predict_proba(thin)
    assert_allclose(SDARLClassifier(2).fit(kind(thin), THREE).predict_proba(kind(thin)), dense, atol=1e-6)


@pytest.mark.parametrize(
    ("data", "name"),
    [
        ((X, BINARY), "logistic"),
        ((X, AMOUNT), "squared"),
        (load_iris(return_X_y=True), "multinomial"),
        (load_diabetes(return_X_y=True), "squared"),
    ],
)
def test_the_selector_infers_the_loss(data, name):
    assert SDARLSelector(1).fit(*data).result_.family.name == name


def test_the_selector_takes_survival_data():
    y = np.column_stack([np.random.default_rng(1).exponential(np.exp(-ETA)), np.arange(200) % 4 > 0])
    assert SDARLSelector(2, loss="cox").fit(X, y).get_support(indices=True).tolist() == SUPPORT


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (SDARLRegressor(loss="logistic"), "use SDARLClassifier"),
        (SDARLRegressor(loss="cox"), "use SDARLSelector"),
        (SDARLClassifier(loss="poisson"), "does not take labels"),
        (SDARLClassifier(13), "sparsity is 13, but X has only n_features=12"),
    ],
)
def test_wrong_parameters_name_the_way_out(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, THREE)


def test_a_failed_refit_leaves_no_stale_model():
    model = SDARLClassifier(2).fit(X, THREE)
    with pytest.raises(ValueError, match="one class"):
        model.fit(X, np.zeros(200))
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_a_missing_scikit_learn_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "torch_sdarl.sklearn")
    with pytest.raises(ImportError, match=r"\[sklearn\]"):
        importlib.import_module("torch_sdarl.sklearn")


def test_selection_by_coefficients_goes_by_the_columns_of_a_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"kind": list("uvw") * 20, "vector": list(rng.normal(size=(60, 2)))})
    frame = frame.assign(a=rng.normal(size=60), b=rng.normal(size=60))
    y = 3 * frame.a + (frame.kind == "v") - (frame.kind == "w")
    selector = SelectFromModel(SDARLRegressor(2), threshold=1e-9).fit(frame, y)
    assert selector.get_feature_names_out().tolist() == ["kind", "a"]
    assert selector.estimator_.feature_importances_ == pytest.approx([2, 0, 3, 0])
    assert selector.estimator_.coef_ == pytest.approx([1, -1, 0, 0, 3, 0])


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_the_parameters_are_the_keywords_of_fit(estimator):
    keywords = inspect.signature(ts.fit).parameters
    shared = keywords.keys() - {"X", "y", *ELSEWHERE}
    if isinstance(estimator, SDARLRegressor):
        shared.remove("class_weight")
    parameters = estimator.get_params()
    assert parameters.keys() == shared | {"random_state"}
    for name in shared - {"loss", "criterion", "progress"}:
        assert parameters[name] == keywords[name].default


def test_the_options_reach_the_fit(tmp_path):
    options = {"scoring": "auc", "cv": 3, "one_standard_error": True, "max_sparsity": 4, "increment": 2}
    files = {"log_dir": tmp_path / "run", "checkpoint": tmp_path / "path.npz"}
    model = SDARLClassifier(**options, **files).fit(X, BINARY)
    assert model.result_.options == ts.fit(X, BINARY, "logistic", **options).options
    assert all(file.exists() for file in files.values())


@pytest.mark.parametrize(
    ("kind", "y"),
    [(SDARLRegressor, AMOUNT), (SDARLClassifier, BINARY.astype(object)), (SDARLSelector, THREE * 1.0)],
)
def test_rows_with_missing_values_are_dropped(kind, y):
    holed_X, holed_y = X.copy(), y.copy()
    holed_X[0, 2] = holed_X[1, 0] = holed_y[2] = np.nan
    model = kind(2, missing="drop").fit(holed_X, holed_y)
    assert_allclose(model.coef_, kind(2).fit(X[3:], y[3:]).coef_, atol=1e-6)
    if kind is not SDARLSelector:
        assert_array_equal(model.predict(holed_X[1:]), model.predict(X[1:]))
        with pytest.raises(ValueError, match="NaN or infinity at row 0"):
            model.predict(holed_X)


@pytest.mark.parametrize(
    ("keyword", "hint"),
    [
        ("k", "here that is sparsity$"),
        ("alpha", "here that is l2"),
        ("seed", "here that is random_state"),
        ("weights", "pass sample_weight to fit"),
        ("restart", "did you mean 'restarts'"),
        ("zzz", r"help\(SDARL"),
    ],
)
def test_unknown_parameters_get_our_name(keyword, hint):
    for estimator in ESTIMATORS:
        with pytest.raises(TypeError, match=hint):
            type(estimator)(**{keyword: 3})
