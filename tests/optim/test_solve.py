"""The restricted solve reaches the minimum, or says that it has not."""

import numpy as np
import pytest
import torch

import torch_sdarl as ts
from tests.reference import draw, minimiser, value, with_ones
from torch_sdarl.batching import run, together
from torch_sdarl.fitting.problem import single_task
from torch_sdarl.inputs.call import Call
from torch_sdarl.numerics import plain_math
from torch_sdarl.optim.solve import EXACT, solve


@pytest.mark.parametrize("shift", [0, 100])
def test_starts_where_the_loss_no_longer_bends(shift):
    X, y, _ = draw("logistic", n=60, p=3, k=2)
    Z = with_ones(X)
    lowest = value("logistic", Z @ minimiser("logistic", Z, y), y)
    starts = np.random.default_rng(0).normal(size=(12, 1, 4, 1)) * np.geomspace(1, 1e6, 12).reshape(
        -1, 1, 1, 1
    )
    with plain_math():
        problem, task = single_task(Call(X + shift, "logistic", {"standardize": False}), y)
        (objective,) = problem.objectives([task])
        points = run(together(solve(objective, (0, 1, 2), start, EXACT) for start in starts))
    assert [point.solved for point in points] == [True] * 12
    assert [point.loss for point in points] == pytest.approx([lowest] * 12, rel=1e-9)


def test_a_descent_that_stalls_far_from_the_minimum_is_unsolved():
    class Misleading(ts.Loss):
        """Its value is that of least squares, and its slope points the other way."""

        def pointwise(self, eta, y):
            squares = (eta - y).square()
            return 2 * squares.detach() - squares

        def curvature(self, eta, y, weight):
            return torch.full_like(eta, 2)

    X, y, _ = draw("squared")
    with pytest.warns(ts.ConvergenceWarning, match="not solved"):
        assert ts.fit(X, y, Misleading(), 2, l2=0).stop_reason == "unsolved"


def test_a_gradient_too_small_to_step_along_ends_a_solve_without_a_hessian():
    weight = torch.zeros(138, dtype=torch.float64, requires_grad=True)
    optimizer = ts.SDARL([weight], 133)

    def closure():
        loss = 1 + 1e-160 * (weight - 1).square().sum()
        loss.backward()
        return loss

    assert float(optimizer.step(closure)) == 1
