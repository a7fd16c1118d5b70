"""Stability selection: how often each feature is chosen over resamples of the rows."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from .api import TOGETHER, walk_many
from .fitting.folds import Lots
from .fitting.problem import Problem
from .fitting.task import USUAL, Task, loss_for
from .keywords import Keywords, spelled_out
from .numerics import HOST, plain_math
from .optim.settings import check_count, check_flag

# The printed table stops after this many features.
MOST_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """What :func:`stability_selection` returns. It prints as a table of the most frequent features.

    Attributes
    ----------
    frequency : Tensor
        (p,) float64, on the CPU: the share of resamples that chose each column.
    supports : list of Tensor
        The sorted columns that each resample chose.
    feature_names : list of str or None
    """

    frequency: Tensor
    supports: list[Tensor]
    feature_names: list[str] | None

    def selected(self, threshold: float = 0.6) -> Tensor:
        """Return the sorted int64 columns whose frequency is at least ``threshold``."""
        if not 0 < threshold <= 1:
            raise ValueError(f"threshold must be above 0 and at most 1, but is {threshold!r}")
        return (self.frequency >= threshold).nonzero()[:, 0]

    def __repr__(self) -> str:
        chosen = int(self.frequency.count_nonzero())
        lines = [f"{chosen} features were chosen in {len(self.supports)} resamples", "frequency  feature"]
        for column in self.frequency.argsort(descending=True, stable=True)[: min(chosen, MOST_ROWS)].tolist():
            name = column if self.feature_names is None else self.feature_names[column]
            lines.append(f"{self.frequency[column]:9.2f}  {name}")
        return "\n".join(lines + [f"... and {chosen - MOST_ROWS} more"] * (chosen > MOST_ROWS))


@spelled_out
def stability_selection(
    X: Any,
    y: Any = None,
    loss: str | nn.Module = USUAL,
    sparsity: int | None = None,
    *,
    resamples: int = 100,
    fraction: float | None = None,
    bootstrap: bool = False,
    **keywords: Unpack[Keywords],
) -> Stability:
    """Count how often each feature is chosen when the rows are resampled.

    ``frequency[j]`` is the share of resamples whose support holds column j. A resample is a vector of row
    weights, so X is never copied, and the searches share their passes over it. Each class (for Cox, events
    and censored rows) is sampled on its own, and keeps at least one row. ``cv_groups`` are sampled whole.

    Parameters
    ----------
    X, y, loss
        As for :func:`fit`.
    sparsity : int, optional
        The size of each support. By default each resample chooses its own, which costs a path each.
    resamples : int
    fraction : float, optional
        The size of a resample, as a share of the rows of positive weight: 0.5, or 1 for the bootstrap.
    bootstrap : bool
        Draw with replacement.
    **keywords
        As for :func:`fit_path`, but for ``log_dir`` and ``checkpoint``. ``seed`` also seeds the resamples.

    Returns
    -------
    Stability
        With ``frequency`` (p,), ``supports``, and ``selected(threshold)``.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> X = torch.randn(200, 31, generator=torch.Generator().manual_seed(0))
    >>> y = 2 * X[:, 4] - X[:, 17] + 0.5 * X[:, 30]
    >>> ts.stability_selection(X[:, :30], y, sparsity=3, resamples=20).selected(0.9)
    tensor([ 4, 17])
    """
    with plain_math():
        problem = Problem(X, loss_for(y, loss), keywords)
        design = problem.design
        with design.ranks.together():
            sizes = None if sparsity is None else [check_count("sparsity", sparsity, 0)]
            resamples = check_count("resamples", resamples, 1)
            fraction = _checked_fraction(fraction, bootstrap)
        problem.agree("resamples", resamples)
        task = problem.task(y)
        lots, y = Lots.of(task), problem.labels(y)
        # The last entry keeps this stream apart from that of the folds.
        generator = np.random.default_rng([problem.options.seed, design.ranks.rank, 1])
        supports = []
        # In batches, so that only the supports pile up, and not the weights and the fits.
        for first in range(0, resamples, TOGETHER):
            count = min(TOGETHER, resamples - first)
            weights = [_resample(task, lots, fraction, bootstrap, generator) for _ in range(count)]
            paths = walk_many(problem, sizes, [y] * count, weights)
            supports += [path.best.support.to(HOST) for path in paths]
        counts = torch.cat(supports).bincount(minlength=design.n_columns)
        return Stability(counts.double() / resamples, supports, problem.names)


def _checked_fraction(fraction: Any, bootstrap: bool) -> float:
    check_flag("bootstrap", bootstrap)
    if fraction is None:
        return 1.0 if bootstrap else 0.5
    if not (isinstance(fraction, Real) and (0 < float(fraction) < 1 or (bootstrap and fraction == 1))):
        raise ValueError(
            f"fraction must be above 0 and below 1 (or 1 with bootstrap=True), but is {fraction!r}"
        )
    return float(fraction)


def _resample(
    task: Task, lots: Lots, fraction: float, bootstrap: bool, generator: np.random.Generator
) -> np.ndarray:
    """Return each row's weight in a new resample."""
    drawn, repeats = np.zeros(len(lots.strata)), np.zeros(len(task.y))
    for stratum in np.unique(lots.strata):
        own = np.flatnonzero(lots.strata == stratum)
        np.add.at(drawn, generator.choice(own, max(1, round(fraction * len(own))), replace=bootstrap), 1)
    repeats[lots.rows] = drawn[lots.owners]
    return repeats if task.weight is None else repeats * task.weight
