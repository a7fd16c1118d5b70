"""The checks of y that several families share."""

from torch import Tensor

from ..design import Ranks


def refuse_rows(bad: Tensor, y: Tensor, found: str, remedy: str) -> None:
    """Raise for the first entry of ``y`` that ``bad`` marks."""
    if bad.any():
        place = bad.nonzero()[0].tolist()
        column = f", column {place[1]}" if len(place) > 1 else ""
        raise ValueError(f"y has {found} ({float(y[tuple(place)]):g}) at row {place[0]}{column}; {remedy}")


def require_vector(y: Tensor, name: str) -> None:
    """Raise unless ``y`` has one value a row."""
    if y.ndim != 1:
        raise ValueError(f"y has shape {tuple(y.shape)}, but the {name} loss takes one value a row")


def require_positive_row(y: Tensor, ranks: Ranks, name: str) -> None:
    """Raise on all ranks if ``y`` is zero throughout, so that the logarithm of its mean does not exist."""
    if not any(ranks.gather(bool((y > 0).any()))):
        raise ValueError(
            f"y is zero in all the rows being fitted; the {name} loss needs a positive value, "
            "in every training fold"
        )


def class_positions(y: Tensor, n_classes: int) -> Tensor:
    """Return ``y`` as int64, given that it holds whole numbers below ``n_classes``."""
    if y.ndim != 1:
        raise ValueError(f"y has shape {tuple(y.shape)}, but must hold one class a row")
    positions = y.long()
    bad = (positions != y) | (positions < 0) | (positions >= n_classes)
    refuse_rows(bad, y, "an unknown class", f"give positions from 0 to {n_classes - 1}")
    return positions
