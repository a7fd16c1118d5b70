"""Information criteria, and the choice of a size from scores."""

import math
from collections.abc import Mapping

from torch import Tensor

from ..inputs.task import Task
from ..numerics import HOST, widened
from ..results.fit import Fit
from .ridge import Ridges
from .zeros import deviance_share

# A residual sum of squares below this share of the null model's is rounding: such fits are equally good.
PERFECT = 1e-13


class Information:
    """A criterion along the path of one plan.

    Weights that are not counts make the loss noisier than its number of rows suggests. Each gain in fit then
    counts only for the ``share`` that gives a column of noise the gain that it would have without them.
    Exact zeros among amounts lower that share further.
    """

    def __init__(self, criterion: str, ridges: Ridges, task: Task) -> None:
        self.criterion = criterion
        self.objective = ridges.search
        self.response = ridges.search.response
        self.task = task
        self.null_loss = ridges.null.loss
        self.shift = 0.0
        self._lowest = math.inf
        self._of_weights = 1.0
        self._of_zeros = 1.0
        self._uncounted = self.response.counts is not self.response.weight
        if self._uncounted and criterion != "cv":
            self._of_weights = self.response.effective_share(self.objective.linear(ridges.null)) or 1.0

    @property
    def share(self) -> float:
        return self._of_weights * self._of_zeros

    def follow(self, fit: Fit) -> float:
        """Return the score of the path's next fit, and judge later gains by its residuals."""
        score = self.of(fit)
        before = self.share
        # Those of a classifier vanish as it overfits, so it keeps the null model's.
        if self._uncounted and not self.response.loss.categorical:
            self._of_weights = self.response.effective_share(self._linear(fit)) or self._of_weights
        # So do those of zeros, once the path is past its best.
        if self.response.loss.exact_zeros and score < self._lowest:
            self._of_zeros = deviance_share(self.response, self._linear(fit))
        self._lowest = min(self._lowest, score)
        self.shift += self._misfit(fit.loss) * (before - self.share)
        return score

    def _linear(self, fit: Fit) -> Tensor:
        """Return a fit's predictor on the training rows, (outputs, n); a checkpoint keeps only the fit."""
        columns = self.objective.design.columns(fit.support.to(HOST)).double()
        if self.response.rows is not None:
            columns = columns[:, self.response.rows]
        intercept = widened(fit.intercept, columns.device).reshape(-1, 1)
        weight = widened(fit.model.weight, columns.device)
        weight = weight.reshape(len(columns), len(intercept))
        return weight.T @ columns + intercept

    def of(self, fit: Fit, criterion: str | None = None) -> float:
        """Return a fit's score under ``criterion``, or else under the path's own."""
        size = fit.sparsity * self.objective.supports
        return self.score(fit.loss, size, self._free_coefficients(fit), criterion)

    def _free_coefficients(self, fit: Fit) -> int:
        """Return the number of values fitted for the chosen columns."""
        always = len(self.objective.structure.always)
        supports = self.objective.supports
        if supports > 1:
            nonzero = int(fit.model.weight.count_nonzero())
            return max(nonzero - always * supports, fit.sparsity * supports)
        chosen = len(fit.support) - always
        outputs = self.task.outputs
        if outputs is None:
            return chosen
        if self.task.classes is None:
            return chosen * outputs
        # The scores of classes are determined only up to a common shift.
        return chosen * (outputs - 1)

    def _misfit(self, loss: float) -> float:
        """Where the noise level is unknown, the loss enters by its logarithm, once for each output."""
        if not self.response.loss.unknown_scale:
            return 2 * loss
        outputs = self.response.outputs or 1
        # The last floor keeps the logarithm finite where even the null model is perfect.
        floored = max(loss, PERFECT * self.null_loss, 1e-300)
        return outputs * math.log(2 * floored / outputs)

    def score(self, loss: float, size: int, coefficients: int, criterion: str | None = None) -> float:
        """Score a fit of ``size`` features or groups with ``coefficients`` free values among them."""
        n = self.response.count
        # The floors keep each logarithm positive.
        log_p = math.log(max(self.objective.choices, 2))
        log_n = math.log(max(n, 2))
        log_log_n = math.log(math.log(max(n, 3)))
        penalty = {
            "aic": 2 * coefficients,
            "bic": coefficients * log_n,
            "ebic": coefficients * log_n + 2 * size * log_p,
            "hbic": coefficients * log_log_n * log_p,
            # About what the best of p columns of pure noise gains.
            "noise": coefficients + 2 * size * log_p,
        }[criterion or self.criterion]
        return self.share * self._misfit(loss) + self.shift + penalty / n


def choose(scores: Mapping[int, float], errors: Mapping[int, float] | None = None) -> int:
    """Return the smallest size with the lowest score, or within one of its standard ``errors`` of it."""
    best = min(scores, key=scores.__getitem__)
    if errors is None:
        return best
    threshold = scores[best] + errors[best]
    return min(size for size, score in scores.items() if score <= threshold)


def has_turned(scores: Mapping[int, float], against_noise: Mapping[int, float]) -> bool:
    """Return whether the path is ten sizes, and half as far again, past its best, and now fits only noise.

    The last matters where many features share the signal: each of the first gains less than a criterion
    charges, although all of them together gain far more.
    """
    best = choose(scores)
    beyond = [size for size in scores if size > best]
    if len(beyond) < 10 or beyond[-1] < 1.5 * best:
        return False
    return against_noise[beyond[-1]] >= against_noise[beyond[-10]]
