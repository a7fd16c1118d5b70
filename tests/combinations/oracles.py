"""Each family's objective, written from its textbook formula, and its minimum by scipy."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize
from torch.nn.functional import huber_loss, softplus

from .draws import CLASSIFIERS


def tensor(values):
    return torch.tensor(np.asarray(values, dtype=float))


def class_factors(case):
    """Return each class's factor on the weights, by the case's own rows."""
    wanted = case.options.get("class_weight")
    if wanted != "balanced":
        return wanted or {}
    classes = np.unique(case.y)
    weight = case.weight
    return {label: weight.sum() / len(classes) / weight[case.y == label].sum() for label in classes}


def _breslow(eta, y, weight, strata):
    # The shift puts each stratum's times after those of the last.
    keys = strata * (y[:, 0].max() + 1) + y[:, 0]
    _, tie_of = np.unique(keys, return_inverse=True)
    ties = torch.from_numpy(tie_of)
    none = torch.zeros(tie_of.max() + 1, dtype=eta.dtype)
    events = none.index_add(0, ties, weight * tensor(y[:, 1]))
    stratum_of = np.zeros(len(none))
    stratum_of[tie_of] = strata
    # Within a stratum of like rows, the greatest predictor keeps the risks in range.
    peaks = np.full(int(strata.max()) + 1, -np.inf)
    np.maximum.at(peaks, strata.astype(int), eta.detach().numpy())
    eta = eta - tensor(peaks[strata.astype(int)])
    risks = none.index_add(0, ties, weight * eta.exp())
    sizes = np.unique(stratum_of, return_counts=True)[1].tolist()
    at_risk = torch.cat([part.flip(0).cumsum(0).flip(0) for part in risks.split(sizes)])
    died = events > 0
    return events[died] @ (at_risk[died] / events[died]).log() - (weight * tensor(y[:, 1])) @ eta


def _negative_binomial(eta, y, dispersion):
    """Return the negative log-likelihood, less Poisson's at a mean of y."""
    # A ratio of gamma functions is a product, which unlike them stays exact at a small dispersion.
    factors = torch.log1p(dispersion * torch.arange(int(y.max()), dtype=y.dtype))
    rising = torch.nn.functional.pad(factors.cumsum(0), (1, 0))[y.long()]
    likelihood = rising + y * eta - (y + 1 / dispersion) * torch.log1p(dispersion * eta.exp())
    return torch.xlogy(y, y) - y - likelihood


def _row_losses(family, eta, y, model):
    if family == "squared":
        return (eta - y).square() / 2
    if family == "huber":
        return huber_loss(eta, y, reduction="none")
    if family == "logistic":
        return softplus(eta, threshold=50) - y * eta
    if family == "multinomial":
        return -eta.log_softmax(1).gather(1, y.long()[:, None])
    if family == "poisson":
        return eta.exp() - y - y * eta + torch.xlogy(y, y)
    if family == "gamma":
        return y * (-eta).exp() - 1 - y.log() + eta
    if family == "negative_binomial":
        return _negative_binomial(eta, y, model.dispersion + 1e-8)
    if family == "tweedie":
        return 2 * (eta / 2).exp() + 2 * y * (-eta / 2).exp() - 4 * y.sqrt()
    below = torch.nn.functional.pad((model.thresholds - eta[:, None]).sigmoid(), (1, 0))
    shares = torch.nn.functional.pad(below, (0, 1), value=1).diff()
    return -shares.gather(1, y.long()[:, None]).log()


@dataclass
class Model:
    """In X's units. ``coef`` is (columns,) or (columns, outputs)."""

    coef: torch.Tensor
    intercept: torch.Tensor
    thresholds: torch.Tensor | None = None
    dispersion: torch.Tensor | float | None = None

    @classmethod
    def of(cls, fit):
        thresholds = getattr(fit.family, "thresholds", None)
        dispersion = getattr(fit.family, "dispersion", None)
        return cls(fit.coef.detach().double(), fit.intercept.double(), thresholds, dispersion)


class Oracle:
    """The objective of a case whose rows all take part."""

    def __init__(self, case, names=None, factors=None, classes=None):
        self.case = case
        self.options = case.options
        self.X = tensor(case.encoded(names))
        self.y = case.y
        weight = case.weight
        if case.family in CLASSIFIERS:
            factors = class_factors(case) if factors is None else factors
            weight = weight * [factors.get(label, 1) for label in case.y]
            self.y = np.searchsorted(np.unique(case.y) if classes is None else classes, case.y)
        self.weight = tensor(weight)
        self.mass = weight.sum()
        self.has_intercept = self.options.get("fit_intercept", True) and case.family not in ("cox", "ordinal")
        centred = self.has_intercept or case.family in ("cox", "ordinal")
        self.mean = self.weight @ self.X / self.mass * centred
        self.deviation = (self.weight @ (self.X - self.mean).square() / self.mass).sqrt()

    def loss(self, model):
        case = self.case
        eta = self.X @ model.coef + model.intercept + tensor(case.by_row.get("offset", 0))
        if case.family == "cox":
            strata = case.by_row.get("strata", np.zeros(len(eta)))
            return _breslow(eta, case.y, self.weight, strata) / self.mass
        losses = _row_losses(case.family, eta, tensor(self.y), model)
        return self.weight @ losses.reshape(len(eta), -1).sum(1) / self.mass

    def objective(self, model, l2):
        unit = self.deviation if self.options.get("standardize", True) else 1
        return self.loss(model) + l2 / 2 * (model.coef.movedim(0, -1) * unit).square().sum()

    def limits(self):
        lower, upper = self.options.get("bounds", (None, None))
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def steepest_slope(self, model, l2):
        """Return the largest derivative in a nonzero standardised coefficient, or the intercept."""
        coef = model.coef.clone().requires_grad_()
        intercept = model.intercept.clone().requires_grad_()
        self.objective(replace(model, coef=coef, intercept=intercept), l2).backward()
        by_column = coef.grad.movedim(0, -1) - intercept.grad[..., None] * self.mean
        slopes = (by_column / self.deviation).movedim(-1, 0)
        lower, upper = self.limits()
        held = ((coef <= lower + 1e-6) & (slopes > 0)) | ((coef >= upper - 1e-6) & (slopes < 0))
        free = slopes[(coef != 0) & ~held]
        of_intercept = intercept.grad.flatten() * self.has_intercept
        return float(torch.cat([free, of_intercept]).abs().max())

    def minimum(self, columns, l2):
        """Return the best model on these columns."""
        case = self.case
        columns = [column for column in columns if self.deviation[column] > 1e-9]
        outputs = (self.y.max() + 1,) if case.family == "multinomial" else ()
        if case.family in ("squared", "huber"):
            outputs = case.y.shape[1:]
        width = int(np.prod(outputs))
        sizes = [len(columns) * width, width, self.y.max() if case.family == "ordinal" else 0]
        dispersions = int(case.family == "negative_binomial")

        def model_of(flat):
            slopes, level, steps, dispersion = flat.split([*sizes, dispersions])
            coef = torch.zeros(self.X.shape[1], *outputs, dtype=flat.dtype)
            coef[columns] = slopes.reshape(len(columns), *outputs)
            intercept = level.reshape(outputs) * self.has_intercept - self.mean @ coef
            return Model(coef, intercept, torch.cat([steps[:1], steps[1:].exp()]).cumsum(0), dispersion)

        def value_and_gradient(flat):
            flat = tensor(flat).requires_grad_()
            value = self.objective(model_of(flat), l2)
            return value.item(), torch.autograd.grad(value, flat)[0].numpy()

        bounds = [self.limits()] * sizes[0] + [(None, None)] * sum(sizes[1:]) + [(0, None)] * dispersions
        tight = {"ftol": 1e-15, "gtol": 1e-9}
        start = np.append(np.zeros(sum(sizes)), np.ones(dispersions))
        found = optimize.minimize(value_and_gradient, start, jac=True, bounds=bounds, options=tight)
        return model_of(tensor(found.x))
