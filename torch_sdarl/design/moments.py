"""Column means and standard deviations."""

from torch import Tensor

from .base import Design


def column_moments(design: Design, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return weighted means and (population) standard deviations, each (r, p) float64.

    ``weights`` is (r, n) float64 at any scale, or None for one row of ones. A column that is constant
    over the rows of positive weight has a deviation of exactly zero. NaN or infinity in X raises a
    ValueError that names the row and the column.
    """
    sums, squares = design.power_sums(weights)
    total = design.n_rows if weights is None else weights.sum(1, keepdim=True)
    mean = sums / total
    return mean, (squares / total - mean**2).clamp_min(0).sqrt()
