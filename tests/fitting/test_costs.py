"""Passes, synchronisations and leaks are counted; torch's global settings change nothing."""

import contextlib
import gc
import weakref

import numpy as np
import pytest
import torch

import torch_sdarl as ts
from tests.many import fit_many
from tests.reference import draw, moves
from torch_sdarl.design.dense import DenseDesign
from torch_sdarl.objectives import responses
from torch_sdarl.objectives.columns import Cache
from torch_sdarl.objectives.gathered import Gathered


@pytest.fixture
def count(monkeypatch):
    def watch(owner, name):
        calls, original = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
        return calls

    return watch


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_one_pass_an_iteration_through_the_optimizer(loss, count):
    X, y, _ = draw(loss, n=300, p=500, k=10, rho=0.7)
    passes, moments = count(DenseDesign, "transposed_product"), count(DenseDesign, "power_sums")
    gathers = count(DenseDesign, "columns")
    fit = ts.fit(X, y, loss, 10, refine=False)
    assert len(passes) == len([r for r in fit.history if r.move != "refit"]) > 2
    assert len(moments) == 1
    gathered = torch.cat([index for _, index in gathers]).tolist()
    assert len(gathered) == len(set(gathered)) <= 10 * len(passes)


def test_folds_and_labels_share_passes(count):
    X, y, _ = draw("squared", p=300)
    passes, moments = count(DenseDesign, "transposed_product"), count(DenseDesign, "power_sums")
    fit_many(X, [y, y[::-1], np.roll(y, 3)], "squared", [1, 2, 4], criterion="cv")
    assert len(moments) == 1
    assert sum(len(vectors) for _, vectors, *_ in passes) > 6 * len(passes)


def test_synchronisations_follow_evaluations_not_backtracks_or_columns(count):
    X, y, _ = draw("logistic", n=400, p=2000, k=10)
    transfers, evaluations = count(responses, "to_host"), count(Gathered, "evaluate")
    fit = ts.fit(X, y, "logistic", 10, refine=False, initial_step=1e4, nu=0.99)
    assert sum(r.backtracks for r in fit.history) > 20 * len(transfers) / 2
    assert len(transfers) <= len(evaluations) + 12 * len(fit.history)


@contextlib.contextmanager
def setting(getter, setter, value):
    before = getter()
    setter(value)
    try:
        yield
        assert getter() == value
    finally:
        setter(before)


SETTINGS = {
    "meta": lambda: torch.device("meta"),
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "float64": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "float16": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.float16),
    "tf32": lambda: setting(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"),
    "numpy": lambda: np.errstate(all="raise"),
}


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_global_settings_change_nothing(name, loss, device):
    X, y, _ = draw(loss, p=24, k=3)
    X, y = torch.tensor(X, dtype=torch.float32, device=device), torch.tensor(y, device=device)

    def run():
        data = X.clone(), y.clone()
        path = ts.fit_path(*data, loss, [1, 3, 9], criterion="cv", cv=2, groups=np.arange(24) // 2)
        return moves(ts.fit(*data, loss, 4, restarts=1, always_include=[0])), path.scores

    expected = run()
    with SETTINGS[name]():
        assert run() == expected


def test_nothing_outlives_a_fit(count):
    X, y, _ = draw("logistic")
    caches = count(Cache, "__init__")
    ts.fit(X, y, "logistic", 3)  # The first call may set up torch's own caches.
    gc.collect()
    gc.disable()
    try:
        kept = [ts.fit(X, y, "logistic", 4), ts.fit_path(X, y, "squared", [0, 4, 20], criterion="cv")]
        alive = [weakref.ref(call[0]) for call in caches[1:]]
        caches.clear()
        assert len(alive) == 2
        assert not any(cache() for cache in alive), "gathered columns wait for the garbage collector"
        assert kept[0].converged
    finally:
        gc.enable()
