"""Scores of predictions, on numpy alone. Each is None where it is undefined, and never NaN."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def accuracy(y: ArrayLike, predicted: ArrayLike) -> float | None:
    """Return the share of labels predicted rightly."""
    y, predicted = _pair(y, predicted)
    return float(np.mean(y == predicted)) if y.size else None


def f1(y: ArrayLike, predicted: ArrayLike, positive: object) -> float | None:
    """Return 2 TP / (2 TP + FP + FN), or None if ``positive`` is neither present nor predicted."""
    y, predicted = _pair(y, predicted)
    present, claimed = y == positive, predicted == positive
    total = present.sum() + claimed.sum()
    return float(2 * (present & claimed).sum() / total) if total else None


def auc(is_positive: ArrayLike, score: ArrayLike) -> float | None:
    """Return the chance that a positive row outscores a negative one; a tie counts half."""
    is_positive, score = _pair(np.asarray(is_positive, dtype=bool), score)
    positives, negatives = score[is_positive], np.sort(score[~is_positive])
    if not positives.size or not negatives.size or np.isnan(score).any():
        return None
    below = np.searchsorted(negatives, positives, "left").sum(dtype=np.float64)
    not_above = np.searchsorted(negatives, positives, "right").sum(dtype=np.float64)
    return float((below + not_above) / (2 * positives.size * negatives.size))


def log_loss(class_positions: ArrayLike, probabilities: ArrayLike) -> float | None:
    """Return the mean of -log ``probabilities[i, class_positions[i]]``, for probabilities (n, classes).

    A probability counts as at least float64's epsilon, so one confident mistake costs 36, not infinity.
    """
    table = np.asarray(probabilities, dtype=np.float64)
    positions = np.asarray(class_positions, dtype=np.int64)
    if table.ndim != 2 or positions.shape != table.shape[:1]:
        raise ValueError(f"expected shapes (n,) and (n, classes), found {positions.shape} and {table.shape}")
    if not positions.size:
        return None
    if positions.min() < 0 or positions.max() >= table.shape[1]:
        raise ValueError(f"class positions must lie in 0..{table.shape[1] - 1}")
    chosen = table[np.arange(len(table)), positions]
    return finite(0.0 - np.log(np.maximum(chosen, np.finfo(np.float64).eps)).mean())


def rmse(y: ArrayLike, predicted: ArrayLike) -> float | None:
    """Return the root of the mean squared error, over all rows and outputs."""
    y, predicted = _pair(np.asarray(y, dtype=np.float64), predicted)
    return finite(np.sqrt(np.mean((y - predicted) ** 2))) if y.size else None


def r2(y: ArrayLike, predicted: ArrayLike) -> float | None:
    """Return 1 - RSS / TSS, averaged over outputs, or None if an output is constant."""
    y, predicted = _pair(np.asarray(y, dtype=np.float64), predicted)
    # Tested on the values: rounding in the mean leaves a constant column a tiny positive TSS.
    if not y.size or np.any((y == y[0]).all(axis=0)):
        return None
    residual, total = ((y - predicted) ** 2).sum(axis=0), ((y - y.mean(axis=0)) ** 2).sum(axis=0)
    return finite(np.mean(1 - residual / total))


def _pair(y: ArrayLike, predicted: ArrayLike) -> tuple[NDArray, NDArray]:
    y, predicted = np.asarray(y), np.asarray(predicted)
    # (n,) against (n, 1) would broadcast to a square and give a plausible wrong number.
    if y.shape != predicted.shape:
        raise ValueError(f"the targets have shape {y.shape} but the predictions {predicted.shape}")
    return y, predicted


def finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
