"""The held-out scores of one probe."""

from dataclasses import dataclass, field
from typing import NamedTuple

METHODS = ("sdarl", "mean_difference", "shuffled", "standardized_mean_difference", "dense")


class Difference(NamedTuple):
    """A probe's score less that of a ``reference``, on the same rows."""

    reference: str
    value: float | None
    standard_error: float | None


@dataclass(frozen=True)
class ProbeScore:
    """One probe's results on the held-out rows. A metric that is undefined there is None.

    Attributes
    ----------
    label : str
    sparsity : int
    method : str
        ``"sdarl"``, or a reference that :func:`fit_probes` describes. ``"dense"`` is the same at every size.
    accuracy, f1, auc, average_precision, log_loss : float or None
        For classes. Of two, the later in sorted order is positive; of more, F1, AUC and average precision are
        means over them.
    support : tuple of int
        The columns used.
    r2, rmse, mae : float or None
        For numbers.
    loss : float or None
        The mean of the loss that was fitted.
    standard_errors : dict or None
        By metric: how much it would vary over other held-out rows, for this fitted probe.
    differences : dict or None
        For ``"sdarl"``, by metric: its ``value`` less that of the better mean difference at this size, which
        is the ``reference``, and the ``standard_error`` of that.
    """

    label: str
    sparsity: int
    method: str
    accuracy: float | None = None
    f1: float | None = None
    auc: float | None = None
    log_loss: float | None = None
    support: tuple[int, ...] = ()
    r2: float | None = None
    rmse: float | None = None
    loss: float | None = None
    average_precision: float | None = None
    mae: float | None = None
    standard_errors: dict[str, float | None] | None = field(default=None, compare=False)
    differences: dict[str, Difference] | None = field(default=None, compare=False)
