"""The bare optimizer, on closures."""

import copy
import io

import numpy as np
import pytest
import torch
from torch import nn

import torch_sdarl as ts
from tests.reference import best_subset, draw, minimiser, with_ones


class Run:
    def __init__(self, X, y, loss="squared", size=4, dtype=torch.float64, device="cpu", **settings):
        self.X, self.y = (torch.as_tensor(a, dtype=dtype, device=device) for a in (X, y))
        self.head = nn.Linear(X.shape[1], 1, dtype=dtype, device=device)
        for p in self.head.parameters():
            nn.init.zeros_(p)
        self.loss = nn.MSELoss() if loss == "squared" else nn.BCEWithLogitsLoss()
        groups = [{"params": [self.head.weight]}, {"params": [self.head.bias], "sparsity": None}]
        self.optimizer = ts.SDARL(groups, sparsity=size, **settings)

    def closure(self):
        self.optimizer.zero_grad()
        value = self.loss(self.head(self.X)[:, 0], self.y)
        value.backward()
        return value

    def finish(self):
        while not self.optimizer.converged:
            self.optimizer.step(self.closure)
        return self

    @property
    def coef(self):
        return np.r_[self.head.bias.tolist(), self.head.weight[0, self.optimizer.support].tolist()]


def solve(optimizer, function):
    def closure():
        optimizer.zero_grad()
        value = function()
        value.backward()
        return value

    while not optimizer.converged:
        value = optimizer.step(closure)
    return value


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-6), (torch.float32, 5e-3)])
def test_it_finds_the_estimate_at_any_scale(loss, scale, dtype, rtol, device):
    X, y, truth = draw(loss, n=500, rho=0.3, size=1.5)
    run = Run(X * scale, y, loss, dtype=dtype, device=device).finish()
    assert isinstance(run.optimizer, torch.optim.Optimizer)
    assert run.optimizer.stop_reason == "converged"
    assert run.head.weight[0].nonzero()[:, 0].tolist() == run.optimizer.support.tolist() == truth
    expected = minimiser(loss, with_ones(X[:, truth]), y)
    np.testing.assert_allclose(run.coef * [1, *[scale] * 4], expected, rtol=rtol, atol=rtol / 10)


def test_lbfgs_solves_the_restricted_problems(monkeypatch):
    calls, step = [], torch.optim.LBFGS.step
    monkeypatch.setattr(torch.optim.LBFGS, "step", lambda self, c: calls.append(1) or step(self, c))
    X, y, _ = draw("logistic")
    Run(X, y, "logistic").finish()
    bare = len(calls)
    ts.fit(X, y, "logistic", 4)
    assert 0 < bare < len(calls)


@pytest.mark.parametrize("settings", [{}, {"refine": True}, {"line_search": False, "initial_step": 0.4}])
def test_a_resumed_run_equals_an_unbroken_one(settings):
    X, y, _ = draw("squared", n=60, p=80, k=10, rho=0.7, seed=3)
    whole = Run(X, y, size=10, **settings).finish()
    assert len(whole.optimizer.history) > 2
    first = Run(X, y, size=10, **settings)
    for _ in range(2):
        first.optimizer.step(first.closure)
    state, weights = first.optimizer.state_dict(), copy.deepcopy(first.head.state_dict())
    first.finish()  # The snapshot must not follow the run.
    file = io.BytesIO()
    torch.save(state, file)
    second = Run(X, y, size=3)
    second.head.load_state_dict(weights)
    second.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    second.finish()
    assert torch.equal(second.head.weight, whole.head.weight)
    assert second.optimizer.state_dict() == whole.optimizer.state_dict()


def test_a_foreign_state_is_refused():
    run = Run(*draw("squared")[:2])
    with pytest.raises(ValueError, match="not an SDARL state"):
        run.optimizer.load_state_dict(torch.optim.SGD(run.head.parameters()).state_dict())


def test_each_group_has_its_own_size():
    a, b = torch.zeros(2, 3, requires_grad=True), torch.zeros(4, requires_grad=True)
    A, B = torch.tensor([[1.0, -9, 3], [7, 0, 2]]), torch.tensor([0.1, 0.4, -0.2, 0.3])
    optimizer = ts.SDARL([{"params": [a]}, {"params": [b], "sparsity": 1}], sparsity=2)
    solve(optimizer, lambda: (a - A).square().sum() + (b - B).square().sum())
    assert optimizer.support.tolist() == [1, 3, 7]
    torch.testing.assert_close(a.detach(), A * (A.abs() > 5), atol=1e-3, rtol=0)


def test_feature_dim_counts_columns_and_sizes_can_change():
    torch.manual_seed(0)
    X, head = torch.randn(300, 20), nn.Linear(20, 3)
    Y = X[:, [2, 11]] @ torch.tensor([[3.0, -3, 1], [1, 2, -1]]) + 0.1 * torch.randn(300, 3)
    groups = [{"params": [head.weight], "feature_dim": 1}, {"params": [head.bias], "sparsity": None}]
    optimizer = ts.SDARL(groups, sparsity=1)
    for size, expected in [(1, [2]), (2, [2, 11]), (1, [2]), (0, [])]:
        optimizer.param_groups[0]["sparsity"] = size
        solve(optimizer, lambda: (head(X) - Y).square().mean())
        assert head.weight.abs().sum(0).nonzero()[:, 0].tolist() == optimizer.support.tolist() == expected


def test_many_free_parameters_and_no_convexity():
    torch.manual_seed(0)
    X = torch.randn(300, 12)
    y = torch.tanh(2 * X[:, 3]) - torch.tanh(X[:, 7])
    gate, net = nn.Linear(12, 2, bias=False), nn.Sequential(nn.Linear(2, 40), nn.Tanh(), nn.Linear(40, 1))
    optimizer = ts.SDARL([{"params": gate.parameters()}, {"params": net.parameters(), "sparsity": None}], 4)
    value = solve(
        optimizer,
        lambda: (
            (net(gate(X))[:, 0] - y).square().mean()
            + 1e-4 * sum(p.square().sum() for p in net.parameters())
            + 1e-4 * gate.weight.square().sum()
        ),
    )
    assert int(gate.weight.count_nonzero()) <= 4
    assert value < 0.1 * y.var()


def test_equal_columns_share_a_coefficient():
    X, y, _ = draw("squared", p=3, k=1)
    X = np.column_stack([X, 2 * X[:, 0]])
    run = Run(X, y)
    nn.init.uniform_(run.head.weight, generator=torch.Generator().manual_seed(0))
    np.testing.assert_allclose(run.finish().coef, minimiser("squared", with_ones(X), y), atol=1e-6)


def test_exchanges_serve_closures_too():
    hits = {False: 0, True: 0}
    for seed in range(6):
        X, y, _ = draw("squared", n=60, p=14, k=4, rho=0.9, seed=seed)
        X -= X.mean(0)
        for refine in hits:
            hits[refine] += Run(X, y, refine=refine).finish().optimizer.support.tolist() == best_subset(
                X, y, 4
            )
    assert hits[True] >= 5 > hits[False]


def test_hooks_see_every_record_until_removed():
    run, seen, once = Run(*draw("squared")[:2]), [], []
    run.optimizer.register_iteration_hook(seen.append)
    handle = run.optimizer.register_iteration_hook(once.append)
    run.optimizer.step(run.closure)
    handle.remove()
    run.finish()
    assert [r.loss for r in seen] == [r.loss for r in run.optimizer.history]
    assert len(once) == 1
    assert once[0].entered.tolist() == once[0].support.tolist()


def test_a_step_after_convergence_changes_nothing_until_reset():
    X, y, truth = draw("squared")
    run = Run(X, y).finish()
    before = run.head.weight.clone()
    assert float(run.optimizer.step(run.closure)) == run.optimizer.history[-1].loss
    assert torch.equal(run.head.weight, before)
    run.X = run.X.flip(1)
    run.optimizer.reset()
    assert run.finish().optimizer.support.tolist() == sorted(59 - j for j in truth)


def test_a_failing_closure_leaves_the_parameters_alone():
    run, calls = Run(*draw("squared")[:2]), []
    nn.init.normal_(run.head.weight)
    before = run.head.weight.clone()

    def closure():
        calls.append(1)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return run.closure()

    with pytest.raises(KeyboardInterrupt):
        run.optimizer.step(closure)
    assert torch.equal(run.head.weight, before)


def test_overflow_is_survived():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 20))
    run = Run(100 * X, rng.poisson(np.exp(3 + X[:, 5])), size=1)
    run.loss = nn.PoissonNLLLoss()
    np.testing.assert_allclose(run.finish().coef, [3, 0.01], rtol=0.03)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [({"max_iter": 1}, "max_iter"), ({"line_search": False, "initial_step": 30}, "cycle")],
)
def test_a_loop_on_converged_ends_with_a_warning(settings, reason):
    run = Run(*draw("squared", n=100, p=80, k=8, rho=0.9)[:2], size=8, **settings)
    with pytest.warns(ts.ConvergenceWarning):
        run.finish()
    assert run.optimizer.stop_reason == reason


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"size": -1}, "sparsity must be"),
        ({"size": 61}, "only 60"),
        ({"size": None}, "no parameter group"),
        ({"nu": 1}, "nu must"),
        ({"sigma": 0.5}, "sigma must"),
        ({"initial_step": "big"}, "initial_step must"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        Run(*draw("squared")[:2], **settings)


def test_bad_closures():
    run = Run(*draw("squared")[:2])
    with pytest.raises(TypeError, match="needs a closure"):
        run.optimizer.step()
    with pytest.raises(ValueError, match="backward"):
        run.optimizer.step(lambda: run.head(run.X).sum())
    run.X[3, 4] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        run.optimizer.step(run.closure)
