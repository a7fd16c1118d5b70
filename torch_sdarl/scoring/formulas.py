"""The metrics' formulas, for several models at once. Each is NaN where it is undefined.

Every argument is (models, n), or broadcasts to that. ``positive`` is 1 for a row of the class in question and
0 for any other; for a proportion it lies between. All formulas can be differentiated in ``weight``.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).sum(1) / weight.sum(1)


def root_mean(squares: Tensor, weight: Tensor) -> Tensor:
    return mean(squares, weight).sqrt()


def r2(y: Tensor, predicted: Tensor, weight: Tensor) -> Tensor:
    """Return 1 - RSS / TSS."""
    # Differences from an actual value leave a constant y exactly constant.
    shifted = y - y[..., :1]
    centred = shifted - mean(shifted, weight)[:, None]
    total = mean(centred.square(), weight)
    residual = mean((y - predicted).square(), weight)
    return 1 - residual / total.where(total > 0, torch.nan)


def f1(positive: Tensor, claimed: Tensor, weight: Tensor) -> Tensor:
    """Return 2 TP / (2 TP + FP + FN)."""
    return 2 * mean(positive * claimed, weight) / mean(positive + claimed, weight)


class Ranking:
    """The rows in the order of each model's ``scores``, which says how much weight lies below each."""

    def __init__(self, scores: Tensor) -> None:
        ascending, self.order = scores.sort(1)
        ascending = ascending.contiguous()
        # Where each row's run of equal scores starts, and where it ends.
        self._starts = torch.searchsorted(ascending, ascending)
        self._ends = torch.searchsorted(ascending, ascending, right=True)
        self.known = torch.where(scores.isnan().any(1), torch.nan, 1.0)

    def sorted(self, values: Tensor) -> Tensor:
        return values.gather(1, self.order)

    def below_and_tied(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sorted ``weight`` below each sorted row, and that at its own score."""
        running = pad(weight.cumsum(1), (1, 0))
        below = running.gather(1, self._starts)
        return below, running.gather(1, self._ends) - below


def auc(positive: Tensor, ranking: Ranking, weight: Tensor) -> Tensor:
    """Return the chance that a positive row outscores a negative one; a tie counts half."""
    positives = ranking.sorted(weight * positive)
    negatives = ranking.sorted(weight * (1 - positive))
    below, tied = ranking.below_and_tied(negatives)
    return ranking.known * mean(below + tied / 2, positives) / negatives.sum(1)


def average_precision(positive: Tensor, ranking: Ranking, weight: Tensor) -> Tensor:
    """Return the mean, over the positive rows, of the share of positives among those that score as high."""

    def at_least_as_high(values: Tensor) -> Tensor:
        below, _ = ranking.below_and_tied(values)
        return values.sum(1, keepdim=True) - below

    positives = ranking.sorted(weight * positive)
    precision = at_least_as_high(positives) / at_least_as_high(ranking.sorted(weight))
    return ranking.known * mean(precision, positives)
