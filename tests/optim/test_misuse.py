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
