"""What every loss promises the search."""

import copy
import json
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_sdarl.losses import FAMILIES, Loss, as_loss, predicts_like

from .cases import BUILT_IN, CASES, named, reference_loss

ROWS = 40
every_loss = pytest.mark.parametrize("case", CASES, ids=named)
built_in = pytest.mark.parametrize("case", BUILT_IN, ids=named)
both_weights = pytest.mark.parametrize("weighted", [False, True])


@dataclass
class Ready:
    """A loss as the search holds it, with three predictors in ``etas``."""

    loss: Loss
    etas: torch.Tensor
    y: torch.Tensor
    weight: torch.Tensor | None

    def total(self, eta):
        return self.loss.total(eta, self.y, self.weight)

    def curvature(self, eta):
        return self.loss.curvature(eta, self.y, self.weight)


def ready(case, weighted=False, device="cpu"):
    rng, loss = np.random.default_rng(0), copy.deepcopy(as_loss(case.loss)).to(device, torch.float64)
    y = torch.from_numpy(case.y[:ROWS]).to(device, torch.int64 if loss.categorical else torch.float64)
    n_classes = int(y.max()) + 1 if loss.categorical else None
    y = loss.target(y, n_classes)
    outputs = loss.outputs(y, n_classes)
    etas = torch.from_numpy(rng.standard_normal((3, ROWS, outputs) if outputs else (3, ROWS))).to(device)
    weight = torch.from_numpy(rng.integers(1, 4, ROWS)).to(device, torch.float64) if weighted else None
    return Ready(loss.adapted(y, weight), etas, y, weight)


def test_every_family_is_in_this_suite():
    assert {case.loss for case in BUILT_IN} == set(FAMILIES)


@built_in
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-5), (torch.bfloat16, 1e-5)]
)
def test_as_a_module_it_is_the_reference_mean(case, dtype, tolerance, device):
    eta = ready(case).etas[0].to(dtype)
    expected = reference_loss(case.loss, eta.double().numpy(), case.y[:ROWS])
    eta, y = eta.to(device), torch.from_numpy(case.y[:ROWS]).to(device)
    with torch.autocast(device.type, torch.bfloat16):
        assert float(as_loss(case.loss)(eta, y)) == pytest.approx(expected, rel=tolerance)
    if eta.ndim == 1:
        assert float(as_loss(case.loss)(eta[:, None], y)) == pytest.approx(expected, rel=tolerance)


@built_in
def test_as_a_module_it_refuses_rows_that_would_broadcast(case):
    with pytest.raises(ValueError, match="the predictor has shape"):
        as_loss(case.loss)(ready(case).etas[0], torch.from_numpy(case.y[:1]))


@every_loss
@both_weights
def test_a_batch_equals_its_members_under_any_default_device(case, weighted, device):
    with torch.device("meta"), torch.no_grad():
        at = ready(case, weighted, device)
        assert_close(at.total(at.etas), torch.stack([at.total(eta) for eta in at.etas]))
        assert_close(at.curvature(at.etas), torch.stack([at.curvature(eta) for eta in at.etas]))


@every_loss
def test_whole_weights_are_repeated_rows(case):
    at = ready(case, weighted=True)
    eta, y = (t.repeat_interleave(at.weight.long(), 0) for t in (at.etas[0], at.y))
    assert_close(at.total(at.etas[0]), at.loss.adapted(y, None).total(eta, y, None))


@every_loss
@both_weights
def test_the_slope_is_the_finite_difference(case, weighted):
    at = ready(case, weighted)
    assert torch.autograd.gradcheck(at.total, at.etas.requires_grad_(), fast_mode=True, atol=1e-6, rtol=1e-5)


@every_loss
@both_weights
def test_the_curvature_is_the_second_derivative_or_bounds_it(case, weighted):
    at = ready(case, weighted)
    eta, direction, _ = at.etas
    if at.loss.categorical and eta.ndim == 2:
        direction = direction - direction.mean(1, keepdim=True)
    second = (at.total(eta + 1e-4 * direction) - 2 * at.total(eta) + at.total(eta - 1e-4 * direction)) / 1e-8
    curvature, direction = at.curvature(eta), direction.view(ROWS, -1)
    if curvature.ndim == 1:
        curvature = curvature.view(-1, 1, 1) * torch.eye(direction.shape[1])
    assert torch.linalg.eigvalsh(curvature).min() > -1e-12
    stated = torch.einsum("ia,iab,ib", direction, curvature, direction)
    if case.loss == "huber" and eta.ndim == 2:
        assert second <= stated  # The outputs share one weight, so no factor bounds it from above.
    elif case.loss in ("huber", "cox", "ordinal", "negative_binomial"):
        assert second <= stated <= 2 * second
    else:
        assert_close(stated, second, rtol=1e-4, atol=0)


@every_loss
@pytest.mark.parametrize("scale", [1e3, 1e6, 1e100])
def test_huge_predictors_give_no_nan(case, scale):
    at = ready(case, weighted=True)
    assert (at.total(scale * at.etas) > at.total(at.etas)).all()
    assert not at.curvature(scale * at.etas).isnan().any()
    if at.loss.categorical:
        probabilities = at.loss.fitted(at.etas[0], at.y, at.weight).mean(scale * at.etas[0])
        assert probabilities.min() >= 0
        assert_close(probabilities.sum(1), torch.ones(ROWS, dtype=torch.float64))


@every_loss
def test_the_flags_are_true(case):
    at = ready(case, weighted=True)
    eta, other, _ = at.etas
    if eta.ndim == 1:
        assert at.loss.shift_invariant == bool(torch.isclose(at.total(eta + 30), at.total(eta)))
    assert at.loss.quadratic == torch.allclose(at.curvature(eta), at.curvature(other))
    parts = [at.loss.total(eta[rows], at.y[rows], at.weight[rows]) for rows in (slice(15), slice(15, None))]
    assert at.loss.rowwise == bool(torch.isclose(sum(parts), at.total(eta)))


@pytest.mark.parametrize("case", [case for case in BUILT_IN if case.y.ndim == 1], ids=named)
def test_the_flags_say_which_numbers_it_takes(case):
    loss = as_loss(case.loss)

    def takes(y):
        try:
            return loss.target(y, None) is not None
        except ValueError:
            return False

    if not loss.categorical:
        assert takes(-torch.ones(3)) != loss.non_negative
        assert takes(torch.ones(3, 2)) == loss.multi_output


@every_loss
def test_a_fitted_loss_is_rebuilt_from_plain_values(case):
    at = ready(case)
    family = at.loss.fitted(at.etas[0], at.y, None)
    assert_close(family.total(at.etas[0], at.y, None), at.total(at.etas[0]))
    like = predicts_like(family)
    rebuilt = FAMILIES[like.name](**json.loads(json.dumps(like.settings())))
    assert_close(rebuilt.mean(at.etas[1]), family.mean(at.etas[1]), rtol=0, atol=0)
    assert rebuilt.mean(at.etas[1].float()).dtype == torch.float32
