"""torch's own losses, and those that users write."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special
from torch import nn
from torch.testing import assert_close

import torch_sdarl as ts
from torch_sdarl.losses import predicts_like

from .cases import BINARY, BUILT_IN, CLASSES, COUNTS, NOISY, SCORES, SEVERAL, SUPPORT, N, X, reference_fit

SURVIVAL = next(case.y for case in BUILT_IN if case.name == "cox")
WEIGHTS = np.arange(N) % 3


class Own(nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula

    def forward(self, eta, y):
        return self.formula(eta, y)


class OnlyForward(ts.Loss):
    def forward(self, eta, y):
        return (eta - y).square().mean()


class Mixing(nn.Module):
    """Holds float32 tensors, as a buffer and as a plain attribute."""

    def __init__(self):
        super().__init__()
        self.register_buffer("first", torch.tensor([[1.0, 0.5, 0], [0, 1, 0], [0, 0, 2]]))
        self.second = torch.eye(3)

    def forward(self, eta, y):
        return ((eta - y) @ self.first @ self.second).square().mean()


class OnceOnly(torch.autograd.Function):
    """Has no second derivative and no rule for vmap."""

    @staticmethod
    def forward(ctx, residual):
        ctx.save_for_backward(residual)
        return residual.square().mean()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        (residual,) = ctx.saved_tensors
        return gradient * 2 * residual / len(residual)


def branching(eta, y):
    return (eta - y).square().mean() if eta.isfinite().all() else eta.sum()


def partial_likelihood(eta, y):
    at_risk = eta.masked_fill(y[:, 0] < y[:, :1], -torch.inf).logsumexp(1)
    return ((at_risk - eta) * y[:, 1]).mean()


def root_mean_square(eta, y):
    return (eta - y).square().mean().sqrt()


@pytest.mark.parametrize(
    ("module", "y", "like"),
    [
        (nn.MSELoss(), NOISY, "squared"),
        (nn.MSELoss(), SEVERAL, "squared"),
        (nn.HuberLoss(), NOISY, "huber"),
        (nn.SmoothL1Loss(), SEVERAL, "huber"),
        (nn.BCEWithLogitsLoss(), BINARY, "logistic"),
        (nn.BCEWithLogitsLoss(), special.expit(NOISY), "logistic"),
        (nn.BCEWithLogitsLoss(), (SEVERAL > 0).astype(float), "logistic"),
        (nn.CrossEntropyLoss(), CLASSES, "multinomial"),
        (nn.PoissonNLLLoss(), COUNTS, "poisson"),
        (OnlyForward(), NOISY, "squared"),
        (Mixing().double(), SEVERAL, "squared"),
        (Own(branching), NOISY, "squared"),
        (Own(root_mean_square), NOISY, "squared"),
        (Own(lambda eta, y: OnceOnly.apply(eta - y)), NOISY, "squared"),
        (Own(partial_likelihood), SURVIVAL, "cox"),
        (Own(nn.functional.cross_entropy), CLASSES, "multinomial"),
    ],
)
def test_a_module_gives_the_reference_fit_and_reports_its_own_value(module, y, like):
    fit = ts.fit(X, y, module, 2)
    assert fit.support.tolist() == SUPPORT
    assert_allclose(fit.coef[SUPPORT], reference_fit(like, X[:, SUPPORT], y), rtol=1e-5, atol=1e-6)
    target = torch.from_numpy(y if like == "multinomial" else y.astype(float))
    module = fit.family.module if isinstance(module, Mixing) else module
    assert fit.loss == pytest.approx(module(fit.model(torch.from_numpy(X)), target).item(), rel=1e-12)


@pytest.mark.parametrize(
    "module",
    [nn.MSELoss(reduction="sum"), Own(branching), Own(lambda eta, y: OnceOnly.apply(eta - y))],
)
def test_weights_are_repeated_rows(module):
    fit = ts.fit(X, NOISY, module, 2, sample_weight=WEIGHTS)
    expected = reference_fit("squared", X[:, SUPPORT].repeat(WEIGHTS, 0), NOISY.repeat(WEIGHTS))
    assert_allclose(fit.coef[SUPPORT], expected, rtol=1e-6)
    residual = X @ fit.coef.numpy() + float(fit.intercept) - NOISY
    assert fit.loss == pytest.approx(np.average(residual**2, weights=WEIGHTS))


@pytest.mark.parametrize(
    ("module", "y", "factors"),
    [
        (nn.BCEWithLogitsLoss(pos_weight=torch.tensor([3.0])), BINARY, [1, 3]),
        (nn.CrossEntropyLoss(weight=torch.tensor([1.0, 3.0, 2.0])), CLASSES, [1, 3, 2]),
    ],
)
def test_class_factors_and_text_labels(module, y, factors):
    labels, counts = np.array(["a", "b", "c"])[y], np.array(factors)[y]
    fit = pickle.loads(pickle.dumps(ts.fit(X, labels, module, 2)))
    name = "logistic" if len(factors) == 2 else "multinomial"
    expected = reference_fit(name, X[:, SUPPORT].repeat(counts, 0), y.repeat(counts))
    assert_allclose(fit.coef[SUPPORT], expected, rtol=1e-5, atol=1e-6)
    assert fit.predict_proba(X).shape == (N, len(factors))
    assert set(fit.predict(X)) == set(labels)


def test_the_callers_module_is_left_alone():
    module = Mixing()
    ts.fit(X, SEVERAL, module, 1)
    assert module.training and module.first.dtype == module.second.dtype == torch.float32


@pytest.mark.parametrize(
    ("module", "y", "quadratic", "unknown_scale"),
    [
        (nn.MSELoss(), 1e6 * NOISY, True, True),
        (nn.MSELoss(), SEVERAL, True, True),
        (nn.HuberLoss(delta=1e3), NOISY, False, True),
        (Mixing(), SEVERAL, False, True),
        (nn.PoissonNLLLoss(), COUNTS, False, False),
    ],
)
def test_traits(module, y, quadratic, unknown_scale):
    family = ts.fit(X, y, module, 0).family
    assert (family.name, family.quadratic, family.unknown_scale) == ("custom", quadratic, unknown_scale)


def test_a_loss_without_curvature_finds_the_support():
    assert ts.fit(X, SCORES[:, 0] + 0.1 * np.sin(np.arange(N)), nn.L1Loss(), 2).support.tolist() == SUPPORT


def test_the_default_curvature_of_a_concave_loss_is_positive():
    class Cauchy(ts.Loss):
        def pointwise(self, eta, y):
            return (eta - y).square().sum(-1).log1p()

    blocks = Cauchy().curvature(torch.full((2, 3), 5.0), torch.zeros(2, 3), None)
    assert torch.linalg.eigvalsh(blocks).min() > 0


def test_a_subclass_with_its_own_mean_has_no_built_in_twin():
    class Squares(ts.SquaredLoss):
        def mean(self, eta):
            return eta.square()

    class Shifted(ts.PoissonLoss):
        pass

    assert predicts_like(Squares()) is None
    assert_close(predicts_like(Shifted()).mean(torch.zeros(1)), torch.ones(1))


class Unsummed(ts.Loss):
    def pointwise(self, eta, y):
        return (eta - y).square()


@pytest.mark.parametrize(
    ("module", "y", "keywords", "message"),
    [
        (nn.MSELoss(reduction="none"), NOISY, {}, r"scalar tensor, but returned shape \(160,\)"),
        (Own(lambda eta, y: 1.0), NOISY, {}, "returned a float"),
        (Own(lambda eta, y: (eta - y).log().mean()), NOISY, {}, "NaN or infinite"),
        (Own(lambda eta, y: (eta.detach() - y).mean()), NOISY, {}, "no gradient"),
        (Own(lambda eta, y: (eta - y * torch.rand_like(y)).square().mean()), NOISY, {}, "deterministic"),
        (Own(lambda eta, y: eta[:, 5]), NOISY, {}, r"failed on a float64 predictor of shape \(160,\)"),
        (Own(root_mean_square), NOISY, {"sample_weight": WEIGHTS}, "not a mean or a sum over rows"),
        (nn.BCELoss(), BINARY, {}, "use nn.BCEWithLogitsLoss"),
        (nn.BCEWithLogitsLoss(), SEVERAL, {}, r"outside \[0, 1\]"),
        (nn.PoissonNLLLoss(), NOISY, {}, "negative value"),
        (Unsummed(), SEVERAL, {}, "one value a row"),
    ],
)
def test_unusable_modules_are_refused(module, y, keywords, message):
    with pytest.raises(ValueError, match=message):
        ts.fit(X, y, module, 2, **keywords)


def test_a_class_is_not_a_module():
    with pytest.raises(TypeError, match="instance"):
        ts.fit(X, NOISY, nn.MSELoss, 2)
