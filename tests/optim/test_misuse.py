"""Closures that do not repeat, and schedulers."""

import copy
from itertools import cycle

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torch_sdarl as ts


def parts():
    torch.manual_seed(0)
    X, head = torch.randn(120, 20), nn.Linear(20, 1, bias=False)
    return X, X[:, 3] - X[:, 7] + torch.randn(120), head, ts.SDARL(head.parameters(), sparsity=2)


def backward(prediction, y):
    loss = nn.functional.mse_loss(prediction[:, 0], y)
    loss.backward()
    return loss


@pytest.mark.parametrize("kind", ["dropout", "a batch a call", "a batch a step"])
def test_a_closure_that_does_not_repeat_is_found_out(kind):
    X, y, head, optimizer = parts()
    batches, drop = cycle(torch.arange(120).split(40)), nn.Dropout(0.1 * (kind == "dropout"))
    with pytest.warns(ts.ConvergenceWarning, match=r"not minibatches.*model\.eval\(\)") as caught:
        while not optimizer.converged:
            held = next(batches) if kind == "a batch a step" else slice(None)

            def closure(held=held):
                rows = next(batches) if kind == "a batch a call" else held
                return backward(head(drop(X[rows])), y[rows])

            optimizer.step(closure)
    assert (len(caught), optimizer.stop_reason) == (1, "unrepeatable")


def train(optimizer, head, batches):
    """Step as Lightning does, with a new closure for each batch; return how often each was called."""
    calls = []
    for X, y in batches:
        calls.append(0)

        def closure(X=X, y=y):
            calls[-1] += 1
            value = nn.functional.mse_loss(head(X)[:, 0], y)
            optimizer.zero_grad()
            value.backward()
            return value.detach()

        optimizer.step(closure=closure)
    return calls


@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize("second", [1.0, 1e30], ids=["finite", "overflowing"])
def test_minibatches_leave_the_parameters_as_they_began(second, resumed):
    X, y, head, optimizer = parts()
    start = head.weight.detach().clone()
    batches = list(zip(X.split(8), y.split(8), strict=True))
    train(optimizer, head, batches[:1])
    assert not torch.equal(head.weight, start)
    if resumed:
        saved = optimizer.state_dict()
        optimizer = ts.SDARL(head.parameters(), sparsity=2)
        optimizer.load_state_dict(saved)
    with pytest.warns(ts.ConvergenceWarning, match="before the first step"):
        train(optimizer, head, [(second * X[8:16], y[8:16])])
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.param_groups[0]["sparsity"] = 3
    assert set(train(optimizer, head, batches)) == {1}
    assert torch.equal(head.weight, start)
    assert (optimizer.stop_reason, optimizer.history) == ("unrepeatable", [])
    optimizer.reset()
    train(optimizer, head, [(X, y)] * 8)
    assert optimizer.stop_reason == "converged"
    assert {3, 7} < set(optimizer.support.tolist())


def test_a_shuffled_full_batch_converges_and_its_answer_outlasts_a_later_fault():
    X, y, head, optimizer = parts()
    orders = [torch.randperm(120) for _ in range(8)]
    for size in (1, 2):
        optimizer.param_groups[0]["sparsity"] = size
        train(optimizer, head, [(X[order], y[order]) for order in orders])
    assert (optimizer.stop_reason, optimizer.support.tolist()) == ("converged", [3, 7])
    answer = head.weight.detach().clone()
    with pytest.warns(ts.ConvergenceWarning, match="stay as they are"):
        train(optimizer, head, [(X[:8], y[:8])] * 2)
    assert torch.equal(head.weight, answer)


def test_a_change_of_the_parameters_or_a_reset_is_no_fault():
    X, y, head, optimizer = parts()
    optimizer.step(lambda: backward(head(X), y))
    head.weight.data *= 0.5
    optimizer.step(lambda: backward(head(X), y))
    optimizer.reset()
    while not optimizer.converged:
        optimizer.step(lambda: backward(head(X[:90]), y[:90]))
    assert (optimizer.stop_reason, optimizer.support.tolist()) == ("converged", [3, 7])


@pytest.mark.parametrize(
    "make", [lambda o: lr_scheduler.StepLR(o, 1), lambda o: lr_scheduler.CosineAnnealingLR(o, 5)]
)
def test_a_scheduler_is_refused_with_the_reason(make):
    optimizer = parts()[3]
    optimizer.load_state_dict(optimizer.state_dict())
    for each in (optimizer, copy.deepcopy(optimizer), parts()[3]):
        with pytest.raises(TypeError, match="no learning rate, so it takes no scheduler"):
            make(each)


def test_a_group_is_still_the_callers_own_dict():
    group = {"params": [parts()[2].weight]}
    optimizer = ts.SDARL([group], sparsity=2)
    group["sparsity"] = 3
    assert optimizer.state_dict()["param_groups"][0]["sparsity"] == 3
