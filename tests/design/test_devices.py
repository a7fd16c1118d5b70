"""What a device is asked to do, counted on the simulated one; and stand-ins for what cannot be run here."""

import ctypes
import os
import sys
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist
from scipy import sparse

import torch_sdarl as ts
from torch_sdarl import files
from torch_sdarl.cli import demo, main
from torch_sdarl.design import Ranks, as_design, base, column_moments, dense, memory, transfer
from torch_sdarl.numerics import add_up, plain_math

from .test_fits import TARGETS, VALUES


@pytest.fixture(scope="module")
def problem():
    return ts.datasets.make_logistic(2000, 2000, 10, dtype=torch.float32)


@pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")
@pytest.mark.parametrize(
    ("keywords", "operators", "read_backs"),
    [
        ({"sparsity": 10}, 200, 30),
        ({"max_sparsity": 20, "cv": 5}, 3000, 900),
        ({"sparsity": 10, "l2": "cv"}, 1000, 200),
    ],
)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_budgets(loss, keywords, operators, read_backs, problem, simulated):
    X = problem.X.to(simulated.DEVICE)
    simulated.reset()
    ts.fit(X, problem.y, loss, **keywords)
    assert simulated.STATE.operators.total() <= operators
    assert simulated.STATE.read_backs <= read_backs


@pytest.fixture(scope="module")
def long_columns():
    """Columns too long to be left to the host, and eight labels with ten features each."""
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(20_000, 500, generator=generator)
    scores = (X[:, :80] * (0.5 + torch.rand(80, generator=generator))).view(-1, 8, 10).sum(2)
    return X, torch.bernoulli(scores.sigmoid(), generator=generator)


def operators_of(simulated, call, X, *arguments, **keywords):
    X = X.to(simulated.DEVICE)
    simulated.reset()
    call(X, *arguments, **keywords)
    return simulated.STATE.operators.total()


def test_eight_probes_launch_at_most_twice_the_operators_of_one(long_columns, simulated):
    X, Y = long_columns
    one, eight = (operators_of(simulated, ts.fit_probes, X, Y[:, :count]) for count in (1, 8))
    assert eight <= 2 * one <= 4000


def test_the_budget_of_a_tuned_fit(long_columns, simulated):
    X, Y = long_columns
    assert operators_of(simulated, ts.fit, X, Y[:, 0], "logistic", l2="cv") <= 9000
    assert simulated.STATE.read_backs <= 700


def test_the_budget_of_a_scored_probe(long_columns, simulated):
    X, Y = long_columns
    assert operators_of(simulated, ts.fit_probes, X, Y[:, 0], held_out=0.25) <= 15_000


def test_many_problems_on_short_columns_stay_on_the_device(problem, simulated):
    for count, on_device in ((2, False), (9, True)):
        operators_of(simulated, ts.fit_probes, problem.X, problem.y[:, None].repeat(1, count), [1])
        assert ("softplus" in simulated.STATE.operators) == on_device


@pytest.mark.float32
@pytest.mark.parametrize("loss", TARGETS)
def test_each_family_on_a_device_equals_the_cpus(loss, device, tmp_path):
    X, y = torch.from_numpy(VALUES).float(), TARGETS[loss]
    expected, fit = (
        ts.fit(X, y, loss, max_sparsity=8, device=each, checkpoint=tmp_path / str(n))
        for n, each in enumerate(("cpu", device))
    )
    assert (fit.coef.device.type, fit.loss) == (device.type, pytest.approx(expected.loss))
    assert torch.equal(X[:, fit.support], X[:, expected.support])
    fit.save(tmp_path / "model")
    for each in (fit, ts.load(tmp_path / "model", device)):
        predicted = each.predict(X.to(device))
        assert (predicted.device.type, str(each).split(":")[0]) == (device.type, str(expected).split(":")[0])
        torch.testing.assert_close(predicted.cpu(), expected.predict(X), rtol=1e-4, atol=1e-4)


@pytest.mark.float32
def test_probes_heads_and_the_bare_optimizer_on_a_device(device):
    X, y = torch.from_numpy(VALUES).float(), torch.from_numpy(TARGETS["multinomial"])

    def results(X, y):
        weight = torch.zeros(24, device=X.device, requires_grad=True)
        optimizer = ts.SDARL([weight], sparsity=3)

        def closure():
            loss = ((X - X.mean(0)) @ weight - y).square().mean()
            loss.backward()
            return loss

        while not optimizer.converged:
            optimizer.step(closure)
        probes = ts.fit_probes(X.half(), y > 0, [2], held_out=0.3, cv=2, offset=X[:, 0])
        head = ts.fit(X, y, "multinomial", 2, per_output=True, l2=0.01)
        bounded = ts.fit(X, y, "squared", bounds=(0, None), sample_weight=X[:, 1] + 0.5)
        return [
            *optimizer.support.tolist(),
            *(each.log_loss for each in probes.scores),
            head.loss,
            bounded.loss,
        ]

    assert results(X.to(device), y.to(device)) == pytest.approx(results(X, y), rel=1e-2)


def test_no_kernel_that_fails_to_repeat_or_that_starves_cuda(simulated, monkeypatch):
    monkeypatch.setattr(base, "SHORT", 0)
    ts.fit(
        sparse.csr_array(VALUES),
        TARGETS["cox"],
        ts.CoxLoss("efron"),
        3,
        l2="cv",
        cv=2,
        device=simulated.DEVICE,
    )
    used = " ".join(simulated.STATE.operators)
    assert "segment_reduce" in used
    assert not simulated.STATE.unordered


@pytest.mark.parametrize("loss", TARGETS)
def test_every_family_adds_in_a_fixed_order(loss, simulated, monkeypatch):
    monkeypatch.setattr(base, "SHORT", 0)
    weight = np.linspace(1, 2, len(VALUES))
    ts.fit(VALUES, TARGETS[loss], loss, 2, sample_weight=weight, device=simulated.DEVICE)
    assert not simulated.STATE.unordered


@pytest.mark.parametrize("size", [3, 5000])
def test_a_sum_onto_few_indices_has_no_long_chain(size, simulated):
    rng = np.random.default_rng(0)
    terms, at = rng.normal(size=(2, 3000)), rng.integers(size, size=3000)
    totals = add_up(*(torch.from_numpy(each).to(simulated.DEVICE) for each in (terms, at)), size)
    np.testing.assert_allclose(totals.cpu(), [np.bincount(at, row, size) for row in terms])
    assert 0 < simulated.STATE.chain <= 8


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_read_as_it_is(dtype, problem, simulated):
    X, vectors = (problem.X + 3).to(dtype), torch.randn(2, 2000, dtype=torch.float64)
    vectors -= vectors.mean(1, keepdim=True)
    design = as_design(X.to(simulated.DEVICE))
    simulated.reset()
    product = design.transposed_product(vectors.to(simulated.DEVICE), rough=True).cpu()
    assert simulated.STATE.largest[torch.float32] <= 4 * 2000
    torch.testing.assert_close(product, vectors @ X.double(), rtol=torch.finfo(dtype).eps, atol=0.1)
    assert torch.equal(
        *(ts.fit(X, problem.y, "logistic", 5, device=each).support for each in ("cpu", simulated.DEVICE))
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("mean", [5, 40, 1000])
@pytest.mark.parametrize("storage", ["resident", "shards", "streamed", "one rank's rows"])
def test_large_means_cancel_before_a_half_product_is_rounded(dtype, mean, storage, simulated, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    X = (torch.randn(4000, 40, generator=generator) + mean).to(dtype)
    vector = (
        torch.linspace(-1, 1, 4000, dtype=torch.float64).sign()[None] / 3
    )  # The rows are sorted by class.
    if storage == "streamed":
        monkeypatch.setattr(dense, "GPU_TILE", 2**16)
        monkeypatch.setattr(dense, "free_memory", lambda _: 0)
    if storage == "one rank's rows":
        X, vector = X[:2500], vector[:, :2500]
    design = as_design(list(X.split(2000)) if storage == "shards" else X, simulated.DEVICE)
    column_moments(design, None)
    product = design.transposed_product(vector.to(simulated.DEVICE), rough=True).cpu()
    # A column of noise has a product of about the vector's length.
    torch.testing.assert_close(product, vector @ X.double(), rtol=0, atol=0.03 * float(vector.norm()))


def test_half_precision_shards_of_one_class_each_give_the_true_features(simulated):
    generator = torch.Generator().manual_seed(0)
    y = (torch.arange(20_000) < 10_000).float()
    X = torch.randn(20_000, 600, generator=generator)
    X[:, 50::100] += 0.1 * (y[:, None] - 0.5)
    shards = list((X + 40).bfloat16().split(10_000))
    fit = ts.fit(shards, y, "logistic", sparsity=6, device=simulated.DEVICE)
    assert fit.support.tolist() == list(range(50, 600, 100))


def test_a_half_product_that_overflows_is_taken_again(simulated):
    signs = torch.linspace(-1, 1, 400, dtype=torch.float64).sign()[None]
    design = as_design((6e4 * signs.T).half(), simulated.DEVICE)
    assert design.transposed_product(signs.to(simulated.DEVICE), rough=True).tolist() == [[2.4e7]]


@pytest.mark.parametrize(("size", "moves"), [(2, True), (20, False)])
def test_x_is_moved_only_if_the_fit_has_room_beside_it(size, moves, simulated, monkeypatch):
    monkeypatch.setattr(base, "SHORT", 0)
    monkeypatch.setattr(dense, "GPU_TILE", 2**13)
    monkeypatch.setattr(dense, "free_memory", lambda _: 2.2 * VALUES.nbytes)
    fit = ts.fit(design := as_design(VALUES, simulated.DEVICE), TARGETS["squared"], sparsity=size)
    assert (design.parts[0].device == simulated.DEVICE) == moves
    assert fit.loss == pytest.approx(ts.fit(VALUES, TARGETS["squared"], sparsity=size).loss)


class Stream:
    """Logs what it is asked. An event is named by its stream and its number there."""

    def __init__(self, name, log):
        self.name, self.log, self.events = name, log, iter(range(9))

    def record_event(self):
        name = f"{self.name} {next(self.events)}"
        self.log.append(f"record {name}")
        return SimpleNamespace(name=name, synchronize=lambda: self.log.append(f"host awaits {name}"))

    def wait_event(self, event):
        self.log.append(f"{self.name} awaits {event.name}")


def test_tiles_are_copied_beside_the_work_and_nothing_is_reused_too_soon(simulated, monkeypatch):
    log, empty = [], torch.empty
    work = Stream("work", log)

    @contextmanager
    def on(stream):
        before = simulated.STATE.uploads
        yield
        log.append(f"{simulated.STATE.uploads - before} upload on {stream.name}")

    backend = {"current_stream": lambda _: work, "Stream": lambda _: Stream("copy", log), "stream": on}
    for name, stand_in in backend.items():
        monkeypatch.setattr(torch.sim, name, stand_in, False)
    monkeypatch.setattr(transfer, "ASYNCHRONOUS", ("sim",))
    monkeypatch.setattr(simulated.Remote, "record_stream", lambda _, by: log.append(f"kept for {by.name}"))
    monkeypatch.setattr(
        torch, "empty", lambda *a, pin_memory, **k: log.append(pin_memory and "pinned") or empty(*a, **k)
    )
    upload = transfer.Uploader(simulated.DEVICE)
    first_steps = [
        ["pinned"],
        ["pinned", "copy awaits work 0"],
        ["host awaits copy 0", "copy awaits work 1"],
        ["host awaits copy 1", "copy awaits work 2"],
    ]
    for number, tile in enumerate(torch.arange(24.0).view(4, 3, 2)):
        log.clear()
        assert upload(tile, tile.dtype).tolist() == tile.tolist()
        sending = [f"record work {number}", "1 upload on copy", f"record copy {number}"]
        assert log == [*first_steps[number], *sending, f"work awaits copy {number}", "kept for work"]


@pytest.mark.parametrize("allowed", [True, False])
@pytest.mark.parametrize(
    "setting",
    ["fp16_reduced_precision_reduction", "bf16_reduced_precision_reduction", "fp16_accumulation"],
)
def test_half_products_add_in_float32_and_the_setting_is_restored(setting, allowed, request):
    matmul, name = torch.backends.cuda.matmul, f"allow_{setting}"
    if not hasattr(matmul, name):
        pytest.skip("this version of torch lacks the setting")
    request.addfinalizer(partial(setattr, matmul, name, getattr(matmul, name)))
    setattr(matmul, name, allowed)
    with plain_math():
        assert not getattr(matmul, name)
    assert getattr(matmul, name) == allowed


@pytest.mark.float32
def test_the_demo_compares_a_device_with_the_cpu(device, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "PROBLEM", demo.PROBLEM | {"n": 300, "p": 30, "k": 2})
    monkeypatch.setattr(demo, "COMPARED", (500, 50, 3))
    assert main(["demo", "--device", str(device)]) == 0
    assert "The two agree" in capsys.readouterr().out
    assert (tmp_path / "runs" / "demo" / "1" / "model.npz").exists()


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_a_fit_leaves_tf32_following_its_parent(request):
    request.addfinalizer(lambda: setattr(torch.backends, "fp32_precision", "none"))
    for level in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        level.fp32_precision = "none"
    torch.backends.fp32_precision = "tf32"
    ts.fit(VALUES, TARGETS["squared"], sparsity=1)
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    torch.backends.fp32_precision = "ieee"
    assert torch.backends.cuda.matmul.fp32_precision == "ieee"


@pytest.fixture
def group(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    dist.init_process_group("gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1)
    yield dist.group.WORLD
    dist.destroy_process_group()


@pytest.mark.parametrize(
    ("config", "carriers"),
    [
        ("cuda:nccl", ["cuda:1"] * 2),
        ("cpu:gloo,cuda:nccl", ["cpu", "cuda:1"]),
        ("cpu:gloo,cuda:gloo", ["cpu"] * 2),
    ],
)
def test_traffic_takes_the_fits_device_where_the_backend_needs_one(config, carriers, group, monkeypatch):
    monkeypatch.setattr(dist, "get_backend", lambda _: "undefined")
    monkeypatch.setattr(dist, "get_backend_config", lambda _: config)
    ranks = Ranks(group, torch.device("cuda:1"))
    assert [str(ranks._carrier(torch.device(each))) for each in ("cpu", "cuda:1")] == carriers


@pytest.mark.parametrize(
    ("cause", "lost"), [("Connection reset by peer", True), ("No backend type for cpu", False)]
)
def test_not_every_error_is_a_lost_rank(cause, lost, group):
    def collective(*_, **__):
        raise RuntimeError(cause)

    with pytest.raises(RuntimeError, match=cause) as caught:
        Ranks(group)._exchange(collective, torch.ones(1), on_host=True)
    assert ("lost the other ranks" in str(caught.value)) == lost


def test_windows_reports_its_free_memory(monkeypatch, tmp_path):
    def fill(reference):
        assert reference._obj[0] == ctypes.sizeof(reference._obj)
        reference._obj[4] = 10**9
        return 1

    monkeypatch.setattr(
        ctypes, "windll", SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill)), False
    )
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(ValueError, match="needs 2 GB of memory, but cpu has 1 GB free"):
        memory.check_memory(2 * 10**9, torch.device("cpu"), "this")


def test_windows_says_before_the_work_that_a_mapped_file_cannot_be_replaced(monkeypatch, tmp_path):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    np.save(path := tmp_path / "acts.npy", VALUES)
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(PermissionError, match=r"acts\.npy.*open or mapped"), files.atomic_path(path):
        pytest.fail("the work began")
    assert list(tmp_path.iterdir()) == [path]
