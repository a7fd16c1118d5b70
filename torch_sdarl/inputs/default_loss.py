"""The loss of a call that names none: least squares, unless y is plainly something else."""

from typing import Any

import numpy as np

from ..design import Ranks
from ..errors import warn
from ..losses import Loss, as_loss
from ..losses.cox import survival_order
from ..tables.frames import named_columns
from ..tables.missing import gaps

# More distinct whole numbers than this are not taken for classes.
MOST_CLASSES = 20


class _Usual(str):
    """The default loss, which can be told from the same name given on purpose."""


USUAL = _Usual("squared")


def is_survival(y: Any) -> bool:
    """Tell whether y's columns are named as a time and an event are, or are laid out as scikit-survival's."""
    columns = named_columns(y) or []
    if isinstance(y, np.ndarray):
        kinds = [column.dtype.kind for _, column in columns]
        if kinds == ["b", "f"]:
            return True
    names = [name for name, _ in columns]
    return survival_order(names) is not None


def loss_for(y: Any, loss: Any) -> Any:
    """Return the loss; least squares is no default for survival times."""
    if loss is USUAL and is_survival(y):
        warn("y holds a time and an event, so the loss is 'cox'; name the loss to silence this")
        return "cox"
    return loss


def classifier_for(values: np.ndarray, counts: np.ndarray) -> str | None:
    """Return the loss for a y with these distinct values and their counts, if they look like classes."""
    if len(values) <= 2:
        return "logistic" if len(values) == 2 else None
    if values.dtype.kind in "US":
        plausible = len(values) <= max(MOST_CLASSES, counts.sum() // 2)
    else:
        # Counts thin out towards their largest values; classes seldom do so sharply.
        even = counts.min() >= max(2, counts.mean() / 8)
        plausible = len(values) <= MOST_CLASSES and even and not (values % 1).any()
    return "multinomial" if plausible else None


def default_loss(y: np.ndarray, ranks: Ranks) -> Loss:
    """Return a classifier for text, and else least squares. ``y`` has this process's rows that train."""
    values, counts = _distinct(y, ranks)
    classifier = classifier_for(values, counts)
    if classifier is None:
        return as_loss(USUAL)
    if values.dtype.kind in "US":
        return as_loss(classifier)
    wanted = "'logistic'" if classifier == "logistic" else "'multinomial' (the logistic loss for several)"
    warn(
        f"y has only {len(values)} values, which look like class labels, but the default loss is least "
        f"squares; pass loss={wanted} for a classifier, or loss='squared' to silence this"
    )
    return as_loss(USUAL)


def _distinct(y: np.ndarray, ranks: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of y on all ranks, as numbers or as text, and their counts."""
    local = y[~gaps(y)] if y.ndim == 1 and y.dtype.kind in "biufOUS" else np.zeros(0)
    if local.dtype.kind not in "US":
        try:
            local = local.astype(np.float64)
        except (TypeError, ValueError):
            local = local.astype(str)
    values, counts = np.unique(local, return_counts=True)
    if values.dtype.kind == "f":  # A few are enough to show that numbers are no classes.
        values = values[: MOST_CLASSES + 1]
        counts = counts[: MOST_CLASSES + 1]
    all_values, all_counts = map(np.concatenate, zip(*ranks.gather((values, counts)), strict=True))
    values, owners = np.unique(all_values, return_inverse=True)
    return values, np.bincount(owners, all_counts)
