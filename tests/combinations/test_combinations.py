"""Combinations of call, family, storage and options, against oracles from outside the package.

``pytest tests/combinations --draws 3000`` runs more of them.
"""

import traceback
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit

import torch_sdarl as ts

from .draws import CLASSIFIERS, FAMILIES, LARGE, SMALL, WIDE, draw_case, pick
from .oracles import Model, Oracle, class_factors

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# Few enough columns for all of them to be fitted, or all subsets.
NARROW = [(40, 3), (60, 5), (90, 6)]


class Refused(Exception):
    """The call ended in a message of the package's own."""


def attempt(case, *arguments, **keywords):
    """Return the call's result, or else ``Refused``. Any other error fails the test."""
    try:
        return case.run(*arguments, **keywords)
    except ValueError as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        if "torch_sdarl" in last.filename and last.line.startswith("raise "):
            return Refused(error)
        raise


def result(case, *arguments, **keywords):
    found = attempt(case, *arguments, **keywords)
    if isinstance(found, Refused):
        raise found
    return found


def with_twin(case, *arguments, **keywords):
    """Return the results of a case and of its twin. Neither may be refused without the other."""
    own = attempt(case, *arguments, **keywords)
    twin = attempt(case.twin(), *arguments, **keywords)
    assert isinstance(own, Refused) == isinstance(twin, Refused), (own, twin)
    if isinstance(own, Refused):
        raise own
    return own, twin


def assert_stationary(case, fit):
    oracle = Oracle(case.take(case.weight > 0), fit.feature_names)
    model = Model.of(fit)
    tolerance = 1e-5 if case.storage in WIDE else 1e-3
    assert fit.converged
    assert fit.loss == pytest.approx(float(oracle.loss(model)), rel=tolerance, abs=tolerance)
    lower, upper = oracle.limits()
    assert lower <= model.coef.min() <= model.coef.max() <= upper
    # The manual gives a tuned ridge other units on rare columns, and "auto" a ridge only on separable data.
    tuned_on_rare = fit.options["l2"] == "cv" and ((oracle.X != 0).double().mean(0) < 0.7).any()
    if not tuned_on_rare and not (fit.options["l2"] == "auto" and fit.separable):
        assert oracle.steepest_slope(model, fit.l2) < tolerance


def assert_same_fit(case, own, twin):
    if case.storage in WIDE:
        assert own.sparsity == twin.sparsity
        assert own.loss == pytest.approx(twin.loss, rel=1e-4, abs=1e-4)
    if case.category is not None:
        assert own.feature_names == twin.feature_names


def some_size(rng, case):
    n, p = case.X.shape
    return pick(rng, [4, 20]) if min(n / 10, p / 3) >= 20 else pick(rng, [1, 2])


def some_folds(rng, case):
    splitter = GroupKFold(3) if "cv_groups" in case.by_row else KFold(3, shuffle=True, random_state=0)
    return pick(rng, [2, 3, splitter, ShuffleSplit(1, test_size=0.3, random_state=0)])


def check_fit(rng, shapes, folder):
    case = draw_case(rng, shapes)
    size = pick(rng, [some_size(rng, case)] * 3 + [None])
    if size is None:
        case = case.with_options(max_sparsity=4, criterion=pick(rng, ["ebic", "bic"]))
    elif rng.random() < 0.3:
        case = case.with_options(l2="cv", cv=3)
    own, twin = with_twin(case, ts.fit, folder, sparsity=size)
    assert_stationary(case, own)
    assert_same_fit(case, own, twin)
    assert own.dropped == np.sum((case.weight == 0) & (case.by_row.get("sample_weight", 1) > 0))


def check_dealt_folds(rng, shapes, folder):
    case = draw_case(rng, shapes).with_options(l2=pick(rng, [0.05, "cv"]))
    own, twin = with_twin(case, ts.fit_path, folder, sparsities=[0, 1, 2], cv=some_folds(rng, case))
    assert_stationary(case, own[2])
    assert np.isfinite(list(own.scores.values())).all()
    assert own.standard_errors[2] > 0
    if case.storage in WIDE:
        assert own.scores == pytest.approx(twin.scores, rel=1e-3)
        assert own.standard_errors == pytest.approx(twin.standard_errors, rel=1e-2, abs=1e-4)


def score_by_hand(case, folds, columns, names):
    """Return the mean held-out loss of fits on given columns."""
    whole = {"names": names, "factors": class_factors(case), "classes": np.unique(case.y)}
    total = 0.0
    for fold in np.unique(folds):
        train = case.take(folds != fold)
        if case.family in CLASSIFIERS and len(np.unique(train.y)) < len(np.unique(case.y)):
            raise Refused("a fold lacks a class, so that its fit has no minimum")
        trained = Oracle(train, names)
        model = trained.minimum(columns, case.options["l2"])
        # Held-out survival times are scored by what they add to the partial likelihood.
        tested = Oracle(case if case.family == "cox" else case.take(folds == fold), **whole)
        total += tested.mass * tested.loss(model)
        if case.family == "cox":
            total -= trained.mass * trained.loss(model)
    return float(total) / Oracle(case, **whole).mass


def check_given_folds(rng, shapes, folder):
    case = draw_case(rng, NARROW if shapes is SMALL else [(17_000, 4), (34_000, 5)])
    case = case.with_options(l2=0.05, groups=None, always_include=None)
    n, p = case.X.shape
    size = p + (case.category is not None)
    folds = rng.integers(0, 3, n)
    pairs = [(np.flatnonzero(folds != fold), folds == fold) for fold in range(3)]
    path = result(case, ts.fit_path, folder, sparsities=[0, size], cv=pick(rng, [folds, pairs]))
    used = case.weight > 0
    names = path[0].feature_names
    for size, columns in zip(path, [[], range(len(path[0].coef))], strict=True):
        wanted = score_by_hand(case.take(used), folds[used], columns, names)
        assert path.scores[size] == pytest.approx(wanted, rel=1e-3)


def check_probes(rng, shapes, folder):
    families = [family for family in FAMILIES if family not in ("cox", "ordinal")]
    case = draw_case(rng, shapes, families, several=False).with_options(l2=pick(rng, [0.05, "cv"]), cv=3)
    held_out = pick(rng, [0.25, np.arange(len(case.X)) % 4 == 1])
    probes = result(case, ts.fit_probes, folder, sparsities=[1, 2], held_out=held_out)
    held = np.isin(np.arange(len(case.X)), probes.held_out_rows)
    assert (case.weight[held] > 0).all()
    training = case.take(~held)
    alone = training.twin().run(ts.fit_path, folder, sparsities=[1, 2])
    fit = probes[0][2]
    assert_stationary(training, fit)
    assert_same_fit(case, fit, alone[2])
    # Each held-out row counts once.
    tested = case.take(held).with_rows(sample_weight=np.ones(held.sum()))
    oracle = Oracle(tested, fit.feature_names, {}, fit.classes)
    assert probes.score(0, 2).loss == pytest.approx(float(oracle.loss(Model.of(fit))), rel=1e-4)


def check_stability(rng, shapes, folder):
    case = draw_case(rng, shapes).with_options(l2=0.05)
    keywords = {"sparsity": 2, "resamples": 3, "bootstrap": rng.random() < 0.3}
    own, twin = with_twin(case, ts.stability_selection, folder, **keywords)
    assert len(own.supports) == 3
    if case.storage in WIDE:
        assert own.frequency.tolist() == twin.frequency.tolist()


def check_infer(rng, shapes, folder):
    families = [family for family in FAMILIES if family != "multinomial"]
    case = draw_case(rng, [(2 * n, p) for n, p in shapes], families, several=False)
    own, twin = with_twin(case, ts.infer, folder, sparsity=pick(rng, [1, 2]))
    known = own.coef.isfinite()
    assert ((own.lower <= own.coef) & (own.coef <= own.upper))[known].all()
    assert ((own.p_values >= 0) & (own.p_values <= 1)).all()
    if known.all():
        options = {"fit_intercept": case.options.get("fit_intercept", True)}
        estimating = replace(case, options=options).with_rows(sample_weight=own.weights)
        assert_stationary(estimating, own.fit)
    # Where many supports fit the selecting rows perfectly, rounding decides among them.
    if case.storage in WIDE and own.fit.history[-1].loss > 0.01:
        assert own.support.tolist() == twin.support.tolist()
        for name in ("coef", "standard_errors", "lower"):
            np.testing.assert_allclose(getattr(own, name), getattr(twin, name), rtol=1e-3, atol=1e-5)


def check_certify(rng, shapes, folder):
    convex = [family for family in FAMILIES if family != "negative_binomial"]
    case = draw_case(rng, NARROW[:2] if shapes is SMALL else [(17_000, 4), (34_000, 4)], convex)
    case = case.with_options(l2=pick(rng, [0.002, 0.1]), per_output=False)
    size = pick(rng, [1, 2])
    proof = result(case, ts.certify, folder, sparsity=size)
    assert_stationary(case, proof.fit)
    oracle = Oracle(case.take(case.weight > 0), proof.fit.feature_names)
    p = case.X.shape[1]
    always = case.options.get("always_include", [])
    owners = case.options.get("groups", np.arange(p + 1))[np.minimum(np.arange(oracle.X.shape[1]), p)]
    owners[always] = -1
    lowest = np.inf
    for chosen in combinations(set(owners) - {-1}, size):
        columns = np.flatnonzero(np.isin(owners, [-1, *chosen])).tolist()
        model = oracle.minimum(columns, case.options["l2"])
        lowest = min(lowest, float(oracle.objective(model, case.options["l2"])))
    assert proof.lower_bound <= lowest * (1 + 1e-7)
    assert proof.optimal
    assert proof.upper_bound == pytest.approx(lowest, rel=1e-5)


CHECKS = [
    check_fit,
    check_dealt_folds,
    check_given_folds,
    check_probes,
    check_fit,
    check_stability,
    check_infer,
    check_certify,
]
# The draws from this one on, of which an ordinary run makes none, take a large shape now and then.
FIRST_LARGE = 200


def test_a_combination(draw, tmp_path):
    rng = np.random.default_rng(draw)
    large = draw >= FIRST_LARGE and rng.random() < 0.1
    try:
        CHECKS[draw % len(CHECKS)](rng, LARGE if large else SMALL, tmp_path)
    except Refused as refusal:
        pytest.skip(f"refused: {refusal}")
