"""Whole fits on every storage, and what they may allocate."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torchgen
import yaml
from sklearn.datasets import load_svmlight_file
from torch.utils._python_dispatch import TorchDispatchMode

import torch_sdarl as ts
from tests.many import fit_many
from torch_sdarl import numerics
from torch_sdarl.design import as_design, column_moments, kernels
from torch_sdarl.fitting import building
from torch_sdarl.objectives import columns, gathered, glm, panels, sparse_panels

from .storages import ROUTES, STORAGES, counts

VALUES = counts(150, 24)
ETA = VALUES[:, [3, 11, 20]] @ [1, -1, 0.8] - 1
NOISE = np.random.default_rng(1).logistic(size=150)
TARGETS = {
    "squared": ETA + NOISE,
    "logistic": ETA + NOISE > 0,
    "multinomial": np.digitize(ETA + NOISE, [-1, 1]),
    "ordinal": np.digitize(ETA + NOISE, [-1, 1]),
    "poisson": np.floor(np.exp((ETA + NOISE) / 4)),
    "gamma": np.exp((ETA + NOISE) / 4),
    "huber": ETA + NOISE,
    "cox": np.c_[np.round(20 - ETA - NOISE), NOISE < 1],
}


class Operators(TorchDispatchMode):
    """Records each operator, and the most entries in any tensor that one allocates."""

    def __init__(self):
        super().__init__()
        self.seen, self.largest = set(), 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.seen.add(operator)
        fresh = all(out.alias_info is None for out in operator._schema.returns)
        if fresh and isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.largest = max(self.largest, result.numel())
        return result


def cross_validated(X, loss, **keywords):
    return fit_many(X, [TARGETS[loss]], loss, [1, 3], criterion="cv", cv=2, **keywords)[0]


@pytest.mark.float32
@pytest.mark.parametrize("storage", STORAGES)
def test_each_storage_gives_the_dense_fit_and_predictions(storage, tmp_path, device):
    X = STORAGES[storage](VALUES, tmp_path)
    with torch.device("meta"):
        fit = ts.fit(X, TARGETS["logistic"], "logistic", 3, device=device)
        predicted = fit.predict_proba(X)
    expected = ts.fit(VALUES, TARGETS["logistic"], "logistic", 3)
    assert fit.support.tolist() == [3, 11, 20]
    assert fit.loss == pytest.approx(expected.loss, rel=1e-7)
    np.testing.assert_allclose(predicted, expected.predict_proba(VALUES), rtol=1e-4)


@pytest.mark.parametrize(("loss", "storage"), list(zip(TARGETS, ROUTES, strict=True)))
def test_cross_validation_by_each_route(loss, storage, tmp_path):
    path = cross_validated(STORAGES[storage](VALUES, tmp_path), loss)
    assert path.scores == pytest.approx(cross_validated(VALUES, loss).scores, rel=1e-5)


@pytest.mark.parametrize("storage", ["float32", "bfloat16", "int8", "scipy-csr", "torch-coo", "memmap"])
def test_nothing_the_size_of_x_is_allocated(storage, tmp_path):
    values = counts(1000, 6000)
    X = STORAGES[storage](values, tmp_path)
    with Operators() as operators:
        fit = ts.fit(X, values[:, 5] - values[:, 77] > 0, "logistic", 2)
    assert fit.support.tolist() == [5, 77]
    assert operators.largest <= max(values.size // 5, np.count_nonzero(values) * ("-" in storage))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_long_columns_take_leaner_routes_to_the_same_fit(loss, monkeypatch):
    expected = cross_validated(VALUES, loss).scores
    monkeypatch.setattr(building, "LONG", 10)
    for module in (columns, gathered, glm, panels):
        monkeypatch.setattr(module, "BLOCK", 400)
    for X in (VALUES.astype(np.float32), sp.csr_array(VALUES)):
        assert cross_validated(X, loss).scores == pytest.approx(expected, rel=1e-6)


def test_a_mean_far_above_the_spread(device):
    X = (torch.randn(4000, 200, generator=torch.Generator().manual_seed(0)) + 1e4).to(device)
    mean, deviation = column_moments(as_design(X), None)
    torch.testing.assert_close(deviation[0], X.double().std(0, correction=0), rtol=1e-5, atol=0)
    torch.testing.assert_close(mean[0], X.double().mean(0), rtol=0, atol=1e-5)
    fit = ts.fit(X, X[:, 7].double() - 0.01 * X[:, 90], sparsity=2, refine=False)
    assert fit.coef[[7, 90]].tolist() == pytest.approx([1, -0.01], rel=1e-4)


def test_a_few_columns_far_from_zero_keep_their_digits(device):
    X = torch.randn(4000, 64, generator=torch.Generator().manual_seed(0))
    X[:, [5, 60]] += 1e5
    vectors = torch.randn(2, 4000, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    vectors -= vectors.mean(1, keepdim=True)
    column_moments(design := as_design(X.to(device)), None)
    product = design.transposed_product(vectors.to(design.device))
    torch.testing.assert_close(product.cpu(), vectors @ X.double(), rtol=0, atol=1e-3)


@pytest.mark.parametrize("tuned", [True, False])
def test_several_vectors_on_rows_a_page_apart(tuned, monkeypatch):
    monkeypatch.setattr(kernels, "_has_tuned_products", lambda: tuned)
    X, vectors = torch.randn(300, 4096), torch.randn(5, 300, dtype=torch.float64)
    torch.testing.assert_close(
        as_design(X).transposed_product(vectors).double(), vectors @ X.double(), rtol=0, atol=1e-3
    )


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"1,000,000,000,000 columns.*[GT]B"):
        ts.fit(sp.csr_array(([1.0], [5], [0, 1, 1]), (2, 10**12)), [0, 1], sparsity=1)
    with pytest.raises(ValueError, match=r"gathering 900000 columns.*[GT]B"):
        ts.fit(sp.eye(10**6, format="csr"), np.arange(10**6), sparsity=900_000)


def test_an_absent_device_and_a_truncated_file(tmp_path):
    with pytest.raises(ValueError, match="'cuda:63' is not available"):
        ts.fit(VALUES, ETA, device="cuda:63")
    np.save(path := tmp_path / "x.npy", VALUES)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"x\.npy"):
        ts.fit(path, ETA)


@pytest.mark.parametrize("name", ["dorothea", "a9a"])
def test_sparse_and_dense_public_data_give_one_loss(name, data_dir):
    X, y = load_svmlight_file(str(data_dir / f"{name}.bz2"), dtype=np.float32)
    sparse, dense = (ts.fit(Z, y, "logistic", 8).loss for Z in (X, X.toarray()))
    assert sparse == pytest.approx(dense, abs=1e-6)


@pytest.mark.slow
def test_every_operator_has_a_cuda_kernel_in_torchs_source(tmp_path, monkeypatch):
    source = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    entries = {entry["func"].split("(")[0]: entry for entry in yaml.load(source.read_text(), loader)}
    with Operators() as operators:
        for loss, storage in zip(TARGETS, ROUTES, strict=True):
            X = STORAGES[storage](VALUES, tmp_path)
            cross_validated(X, loss, groups=np.arange(24) // 2).best.predict(X)
            ts.fit(X, TARGETS[loss], loss, 3, initial_step=1)
            ts.fit_probes(X, TARGETS["logistic"], [1], held_out=0.3, cv=2)
        monkeypatch.setattr(building, "LONG", 10)
        monkeypatch.setattr(sparse_panels, "add_up", numerics._add_by_sorting)
        cross_validated(sp.csr_array(VALUES * (VALUES == 1) * (NOISE[:, None] > 1)), "logistic")
    names = {
        str(op).removeprefix("aten.").removesuffix(".default")
        for op in operators.seen
        if op.namespace == "aten"
    }
    assert len(names) > 80
    for name in names:
        entry = entries[name]
        kernels = str(entries[entry.get("structured_delegate", name)].get("dispatch", "Composite"))
        generic = "ufunc_inner_loop" in entries[entry.get("structured_delegate", name)]
        assert generic or any(key in kernels for key in ("CUDA", "Composite")), name


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_vectors_on_rows_that_do_not_divide_evenly(count):
    X, vectors = torch.randn(301, 2100)[:, :2000], torch.randn(count, 301, dtype=torch.float64)
    torch.testing.assert_close(
        as_design(X).transposed_product(vectors), vectors @ X.double(), rtol=0, atol=1e-3
    )
