"""One small problem for each kind of loss, with its loss and its fit from other libraries."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import statsmodels.api as sm
import torch
from scipy import optimize, special, stats
from sklearn.linear_model import LogisticRegression
from statsmodels.miscmodels.ordinal_model import OrderedModel

import torch_sdarl as ts

N, SUPPORT = 160, [1, 6]
RNG = np.random.default_rng(5)
X = RNG.standard_normal((N, 8))
SCORES = X[:, SUPPORT] @ np.array([[1.3, -1.0, 0.0], [-1.0, -1.2, 0.8]])
ETA = SCORES[:, 0]


class Expectile(ts.Loss):
    def pointwise(self, eta, y):
        return torch.where(y > eta, 0.8, 0.2) * (y - eta) ** 2


@dataclass(frozen=True)
class Case:
    name: str
    loss: Any
    y: np.ndarray


NOISY = ETA + RNG.standard_t(3, N) / 2
SEVERAL = SCORES + RNG.standard_normal((N, 3))
BINARY = (ETA + RNG.logistic(size=N) > 0).astype(int)
CLASSES = (SCORES + RNG.gumbel(size=(N, 3))).argmax(1)
COUNTS = RNG.poisson(np.exp(ETA - 1))
BUILT_IN = [
    Case("squared", "squared", NOISY),
    Case("multi-target", "squared", SEVERAL),
    Case("logistic", "logistic", BINARY),
    Case("multinomial", "multinomial", CLASSES),
    Case("poisson", "poisson", COUNTS),
    Case("gamma", "gamma", RNG.gamma(2, np.exp(ETA) / 2)),
    Case("huber", "huber", NOISY),
    Case("multi-huber", "huber", SEVERAL),
    Case("cox", "cox", np.column_stack([RNG.exponential(np.exp(-ETA)).round(1), RNG.random(N) < 0.7])),
    Case("ordinal", "ordinal", np.digitize(ETA + RNG.logistic(size=N), [-1.5, 0, 2])),
    Case("negative_binomial", "negative_binomial", RNG.poisson(RNG.gamma(2, np.exp(ETA) / 2))),
    Case("tweedie", "tweedie", RNG.gamma(RNG.poisson(np.exp(ETA / 2)), np.exp(ETA / 2))),
]
CASES = [
    *BUILT_IN,
    Case("subclass", Expectile(), NOISY),
    Case("MSELoss", torch.nn.MSELoss(), SEVERAL),
    Case("BCEWithLogitsLoss", torch.nn.BCEWithLogitsLoss(pos_weight=torch.tensor(2.0)), BINARY),
    Case("CrossEntropyLoss", torch.nn.CrossEntropyLoss(label_smoothing=0.1, reduction="sum"), CLASSES),
]


def named(case):
    return case.name


def reference_loss(name, eta, y):
    """Return the mean loss; any thresholds or dispersion are at their best."""
    if name == "cox":
        ties = np.unique(y[y[:, 1] == 1, 0], return_counts=True)[1]
        likelihood = sm.PHReg(y[:, 0], eta[:, None], y[:, 1], ties="breslow").loglike(np.ones(1))
        return (-likelihood - ties @ np.log(ties)) / len(y)
    if name == "ordinal":

        def likelihood(steps):
            cuts = np.r_[-np.inf, np.cumsum(np.r_[steps[0], np.exp(steps[1:])]), np.inf]
            return -np.log(special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta)).mean()

        return optimize.minimize(likelihood, np.zeros(y.max()), tol=1e-10).fun
    if name == "negative_binomial":

        def lost_likelihood(log_shape):
            shape = np.exp(log_shape)
            law = stats.nbinom(shape, shape / (shape + np.exp(eta)))
            return np.mean(stats.poisson.logpmf(y, y) - law.logpmf(y))

        return optimize.minimize_scalar(lost_likelihood, (-1, 1), tol=1e-10).fun
    rows = {
        "tweedie": lambda: sm.families.Tweedie(var_power=1.5).deviance(y, np.exp(eta)) / 2,
        "squared": lambda: (eta - y) ** 2 / 2,
        "logistic": lambda: np.logaddexp(0, eta) - y * eta,
        "multinomial": lambda: -special.log_softmax(eta, 1)[np.arange(len(y)), y],
        "poisson": lambda: sm.families.Poisson().deviance(y, np.exp(eta)) / 2,
        "gamma": lambda: sm.families.Gamma(sm.families.links.Log()).deviance(y, np.exp(eta)) / 2,
        "huber": lambda: special.huber(1.0, eta - y),
    }[name]()
    return np.sum(rows) / len(y)


def reference_fit(name, X, y, offset=None):
    """Return the unpenalised coefficients, without the intercept."""
    spread = X.std(0)
    X = (X - X.mean(0)) / spread
    return (_standard_fit(name, X, y, offset).T / spread).T


def negative_binomial_fit(X, y, offset=None):
    """Return statsmodels' fit, whose parameters are the intercept, the coefficients and the dispersion."""
    design = sm.add_constant(X)
    model = sm.NegativeBinomial(y, design, offset=offset)
    # From its own start, statsmodels can drift to a dispersion of zero, or step below it.
    held = sm.GLM(y, design, sm.families.NegativeBinomial(alpha=0.5), offset=offset).fit()
    rough = model.fit(np.append(held.params, 0.5), method="nm", maxiter=5000, disp=False)
    return model.fit(rough.params, method="newton", disp=False)


def _standard_fit(name, X, y, offset):
    design = sm.add_constant(X)
    if name == "cox":
        return sm.PHReg(y[:, 0], X, y[:, 1], ties="breslow", offset=offset).fit().params
    if name == "ordinal":
        model = OrderedModel(y, X, distr="logit", offset=offset)
        return model.fit(method="newton", disp=False).params[: X.shape[1]]
    if name == "multinomial":
        return LogisticRegression(C=np.inf, tol=1e-12, max_iter=1000).fit(X, y).coef_.T
    if name == "negative_binomial":
        return negative_binomial_fit(X, y, offset).params[1:-1]
    if y.ndim == 2:
        return np.column_stack([_standard_fit(name, X, column, offset) for column in y.T])
    if name == "huber":
        target = y if offset is None else y - offset
        start, tight = np.zeros(design.shape[1]), {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
        return optimize.least_squares(lambda b: design @ b - target, start, loss="huber", **tight).x[1:]
    family = {
        "squared": sm.families.Gaussian(),
        "logistic": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
        "tweedie": sm.families.Tweedie(var_power=1.5),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }[name]
    return sm.GLM(y, design, family, offset=offset).fit(tol=1e-13).params[1:]
