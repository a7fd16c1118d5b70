"""Stability selection: how often each feature is chosen over resamples of the rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from .api import fit_paths
from .fitting.doubts import warn_of_survey
from .fitting.problem import Problem, check_size
from .fitting.sampling import SamplingUnits
from .inputs.call import Call
from .inputs.default_loss import USUAL, loss_for
from .inputs.task import Task
from .keywords import Keywords, spelled_out
from .numerics import HOST, plain_math
from .objectives.glm import GLM
from .optim.settings import check_count, check_flag
from .results.display import Blocks, Displayed, Rows
from .results.names import short_columns
from .results.text import more

# The printed table stops after this many features.
MOST_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Displayed):
    """What :func:`stability_selection` returns. It prints as a table of the most frequent features.

    Attributes
    ----------
    frequency : Tensor
        (p,) float64, on the CPU: the share of resamples that chose each column.
    supports : list of Tensor
        The sorted columns that each resample chose.
    feature_names : list of str or None
    by_chance : float or None
        q² / p, for q features (or groups) chosen on average out of p; None if :meth:`expected_false` does not
        apply.
    """

    frequency: Tensor
    supports: list[Tensor]
    feature_names: list[str] | None
    by_chance: float | None = None

    def selected(self, threshold: float = 0.6) -> Tensor:
        """Return the sorted int64 columns whose frequency is at least ``threshold``."""
        if not 0 < threshold <= 1:
            raise ValueError(f"threshold must be above 0 and at most 1, but is {threshold!r}")
        return (self.frequency >= threshold).nonzero()[:, 0]

    def expected_false(self, threshold: float = 0.6) -> float:
        """Return a bound on the expected number of features of noise among ``selected(threshold)``.

        It is q² / ((2 threshold - 1) p), from Meinshausen and Bühlmann (2010). It assumes that all such
        features are equally likely to be chosen, and that the search does no worse than guessing.
        """
        if not 0.5 < threshold <= 1:
            raise ValueError(f"the bound needs a threshold above 0.5 and at most 1, but it is {threshold!r}")
        if self.by_chance is None:
            raise ValueError("the bound holds for samples of at most half of the rows, without the bootstrap")
        return self.by_chance / (2 * threshold - 1)

    def _blocks(self) -> Blocks:
        chosen = int(self.frequency.count_nonzero())
        order = self.frequency.argsort(descending=True, stable=True)
        columns = order[: min(chosen, MOST_ROWS)].tolist()
        rows = [["frequency", "feature"]]
        for column, name in short_columns(columns, self.feature_names).items():
            rows.append([f"{self.frequency[column]:.2f}", name])
        blocks: list[str | Rows] = [
            f"{chosen} features were chosen in {len(self.supports)} resamples",
            Rows(rows, (1,)),
            *more(chosen - MOST_ROWS, "features"),
        ]
        if self.by_chance is not None:
            bounds = ", ".join(f"{self.expected_false(each):.2g} at {each}" for each in (0.6, 0.9))
            blocks.append(f"False selections expected, at most, by the least frequency: {bounds}.")
        return blocks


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
    weights, so X is never copied, and the resamples are solved together. Each class (for Cox, events
    and censored rows) is sampled on its own, and keeps at least one row. ``cv_groups`` are sampled whole, and
    the repeats of a counted row one by one.

    Parameters
    ----------
    X, y, loss
        As for :func:`fit`.
    sparsity : int, optional
        The size of each support, as far as a resample has usable columns. By default each resample chooses
        its own, which costs a path each.
    resamples : int
        How many samples of the rows to fit.
    fraction : float, optional
        The size of a resample, as a share of the rows of positive weight: 0.5, or 1 for the bootstrap.
    bootstrap : bool
        Draw with replacement.
    **keywords
        As for :func:`fit_path`, but for ``log_dir`` and ``checkpoint``. ``seed`` also seeds the resamples.

    Returns
    -------
    Stability
        With ``frequency`` (p,), ``supports``, ``selected(threshold)`` and ``expected_false(threshold)``.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> X = torch.randn(200, 31, generator=torch.Generator().manual_seed(0))
    >>> y = 2 * X[:, 4] - X[:, 17] + 0.5 * X[:, 30]
    >>> ts.stability_selection(X[:, :30], y, sparsity=3, resamples=20).selected(0.9)
    tensor([ 4, 17])
    """
    with plain_math():
        call = Call(X, loss_for(y, loss), keywords)
        with call.ranks.together():
            sizes = None if sparsity is None else [check_count("sparsity", sparsity, 0)]
            resamples = check_count("resamples", resamples, 1)
            fraction = _checked_fraction(fraction, bootstrap)
            target = call.target(y)
        problem = Problem(call, [target])
        problem.agree("resamples", resamples)
        problem.design.expect_problems(resamples)
        task = problem.task(target)
        (whole,) = problem.objectives([task])
        check_size(task, whole, sizes[0] if sizes else 0, "sparsity")
        if task.splits_rows:
            warn_of_survey(problem, task, "the resamples share out", "makes every feature look stable")
        units = SamplingUnits.of(task)
        # The last entry keeps this stream apart from that of the folds.
        generator = np.random.default_rng([problem.options.seed, call.ranks.rank, 1])
        tasks = (task.within(units.draw(fraction, generator, bootstrap)) for _ in range(resamples))
        supports = _supports(problem, tasks, resamples, sizes)
        counts = torch.cat(supports).bincount(minlength=problem.design.n_columns)
        by_chance = None if bootstrap or fraction > 0.5 else _by_chance(whole, supports)
        return Stability(counts.double() / resamples, supports, problem.names, by_chance)


def _supports(problem: Problem, tasks: Iterable[Task], count: int, sizes: list[int] | None) -> list[Tensor]:
    try:
        return [path.best.support.to(HOST) for path in fit_paths(problem, tasks, count, sizes)]
    except ValueError as error:
        raise ValueError(f"in a resample: {error}") from error


def _by_chance(objective: GLM, supports: list[Tensor]) -> float:
    always = objective.structure.always
    sizes = []
    for support in supports:
        chosen = [column for column in support.tolist() if column not in always]
        sizes.append(len(objective.layout.units(chosen)))
    return float(np.mean(sizes)) ** 2 / max(objective.choices, 1)


def _checked_fraction(fraction: Any, bootstrap: bool) -> float:
    check_flag("bootstrap", bootstrap)
    if fraction is None:
        return 1.0 if bootstrap else 0.5
    if not (isinstance(fraction, Real) and (0 < float(fraction) < 1 or (bootstrap and fraction == 1))):
        raise ValueError(
            f"fraction must be above 0 and below 1 (or 1 with bootstrap=True), but is {fraction!r}"
        )
    return float(fraction)
