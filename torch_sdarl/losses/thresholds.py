"""The cumulative logit model as a function of its thresholds, and their best values for a predictor."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .logistic import logistic_variance

STEPS = 100
# One more Newton step follows, which squares this relative error.
TOLERANCE = 1e-9


class Levels:
    """Rows in ordered classes, laid out so that the loss is a few products.

    A class's probability, sigmoid(upper - eta) - sigmoid(lower - eta), factors into sigmoid(upper - eta),
    sigmoid(eta - lower) and 1 - exp(lower - upper). So the loss is a logistic one over the pairs of a row
    and a threshold beside it, plus a barrier that keeps the thresholds in order. Nothing cancels.
    """

    def __init__(self, y: Tensor, weight: Tensor | None) -> None:
        self.y = y
        self.weight = weight
        # A class without rows has no width, so only those present take part.
        self.present, level = y.unique(return_inverse=True)
        count = len(self.present)
        mass = torch.ones_like(y, dtype=torch.float64) if weight is None else weight.double()
        below = (level < count - 1).nonzero()[:, 0]
        above = (level > 0).nonzero()[:, 0]
        identity = torch.eye(count - 1, dtype=torch.float64, device=y.device)
        self.rows = torch.cat([below, above])
        upper = identity[:, level[below]]
        lower = identity[:, level[above] - 1]
        self.signed = torch.cat([upper, -lower], 1)
        self.sign = self.signed.sum(0)
        self.mass = mass[self.rows]
        self.pull = (self.signed * self.mass).T
        self.stiffness = self.pull.abs()
        self.differences = identity.diff(dim=1)
        masses = torch.stack([mass[level == c].sum() for c in range(count)])
        self.inner = masses[1:-1]
        self.share = mass / mass.sum()
        # A running sum of floats does not repeat exactly on CUDA.
        beside = masses.expand(count - 1, count)
        mass_below = beside.tril().sum(1)
        mass_above = beside.triu(1).sum(1)
        self.logits = mass_below.log() - mass_above.log()
        self.negligible = 1e-20 * mass.sum()

    def sided(self, eta: Tensor) -> Tensor:
        """Return the predictor of each pair, negated where the threshold is the row's lower one."""
        return eta.index_select(-1, self.rows) * self.sign

    def evaluate(self, sided: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the summed loss (infinite if thresholds cross), the pairs' excesses, and 1 / expm1(gap)."""
        excess = sided - thresholds @ self.signed
        odds = thresholds.diff().clamp_(min=0).expm1().reciprocal()
        return softplus(excess, threshold=40) @ self.mass + odds.log1p() @ self.inner, excess, odds

    def curvature(self, eta: Tensor, thresholds: Tensor) -> Tensor:
        """Return each row's second derivative with the thresholds held fixed."""
        pairs = logistic_variance(self.sided(eta) - thresholds @ self.signed) * self.mass
        return torch.zeros_like(eta).index_add_(-1, self.rows, pairs)

    @torch.no_grad()
    def best(self, eta: Tensor) -> Tensor:
        """Return the thresholds (..., classes present - 1) that minimise the loss at ``eta`` (..., n)."""
        center = (eta @ self.share).unsqueeze(-1)
        variance = ((eta - center).square() @ self.share).unsqueeze(-1)
        # The start treats the predictor plus logistic noise as one wider logistic variable.
        radius = (variance * (3 / math.pi**2) + 1).sqrt()
        thresholds = torch.addcmul(center, radius, self.logits)
        radius = 4 * radius
        if not len(self.logits):
            return thresholds
        sided = self.sided(eta)
        value, excess, odds = self.evaluate(sided, thresholds)
        for _ in range(STEPS):
            step, decrease = self._step(excess, odds, radius)
            trial = thresholds + step
            moving = decrease > torch.add(self.negligible, value, alpha=TOLERANCE)
            if not moving.any():
                return torch.where((trial.diff() > 0).all(-1, keepdim=True), trial, thresholds)
            previous = value
            value, excess, odds = self.evaluate(sided, trial)
            worse = ~(value <= previous).unsqueeze(-1)
            if worse.any():
                trial = torch.where(worse, thresholds, trial)
                radius = torch.where(worse, step.abs().amax(-1, keepdim=True) / 8, radius)
                value, excess, odds = self.evaluate(sided, trial)
            thresholds = trial
            radius = 2 * radius
        return thresholds

    def _step(self, excess: Tensor, odds: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """Return a Newton step of at most about ``radius``, and the decrease that its slope promises."""
        tails = excess.sigmoid()
        push = odds * self.inner
        descent = tails @ self.pull + push @ self.differences.T
        # On separated classes the curvature vanishes. Damping by the slope bounds the step there, and fades
        # quickly enough near the minimum to keep the convergence quadratic.
        diagonal = torch.addcmul(tails, tails, tails, value=-1) @ self.stiffness
        diagonal = diagonal.addcdiv_(descent.abs(), radius).add_(self.negligible)
        barrier = torch.addcmul(push, push, odds).unsqueeze(-2)
        hessian = (self.differences * barrier) @ self.differences.T
        hessian.diagonal(0, -2, -1).add_(diagonal)
        step = torch.linalg.solve_ex(hessian, descent).result.nan_to_num_(0.0, 0.0, 0.0)
        return step, torch.linalg.vecdot(step, descent)
