"""Warnings about what a call may have misread, or is about to ignore."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from ..errors import warn
from ..inputs.task import Task
from ..objectives.scaling import Scaling
from ..results.data import feature_name
from ..results.fit import Fit
from ..tables.rows import counts_rows
from .folds import FOLDS
from .problem import Problem
from .splits import is_splitter

# Whole weights of this mean or more look like a survey's, and not like counts of repeated rows.
SURVEY = 10


def warn_of_doubts(problem: Problem, task: Task) -> None:
    """Warn of what the choice of a size is about to ignore, or may misread."""
    criterion = problem.options.criterion
    cv = problem.context.cv
    if criterion != "cv":
        if cv is not None and not (isinstance(cv, Integral) and cv == FOLDS):
            warn(f"cv is ignored, since criterion is {criterion!r}; leave criterion out to cross-validate")
        warn_of_survey(problem, task, f"{criterion} counts", "selects noise")
    elif task.splits_rows and (cv is None or isinstance(cv, Integral) or is_splitter(cv)):
        warn_of_survey(problem, task, "the folds share out", "tests on the training rows")


def warn_of_survey(problem: Problem, task: Task, who: str, harm: str) -> None:
    """Warn if the weights were taken for counts, but do not look like them."""
    guessed = task.counted and problem.options.weight_kind == "auto"
    # A sample of the rows was warned of as a whole.
    if task.weight is None or not guessed or task.proportions or task.sampled:
        return
    local = task.weight.sum(), np.count_nonzero(task.weight)
    total, rows = np.sum(task.ranks.gather(local), 0)
    if total >= SURVEY * rows:
        warn(
            f"sample_weight holds whole numbers, so {who} {total:,.0f} rows and not {rows:,.0f}. If "
            f"these are survey weights or exposures, that {harm}; pass weight_kind='importance'. If "
            "they do count repeated rows, pass weight_kind='counts'"
        )


def warn_of_choice(problem: Problem, scaling: Scaling, fits: Sequence[Fit]) -> None:
    """Warn if a fit chose a column that only counts the rows, or varies far less than all the others."""
    used = {column for fit in fits for column in fit.support.tolist()}
    chosen = sorted(used.difference(problem.structure.always))
    _warn_of_row_numbers(problem, chosen)
    _warn_of_tiny_spread(problem, scaling, chosen)


def _warn_of_row_numbers(problem: Problem, chosen: list[int]) -> None:
    encoded = problem.data.encoded
    for column in chosen:
        if encoded and counts_rows(encoded.table, int(encoded.sources[column])):
            name = feature_name(problem.names, column)
            warn(f"{name!r} was chosen, but it only counts the rows; if it is a row number, drop it")


def _warn_of_tiny_spread(problem: Problem, scaling: Scaling, chosen: list[int]) -> None:
    suspects = [column for column in chosen if scaling.residue[column]]
    if suspects:
        column = suspects[0]
        warn(
            f"{feature_name(problem.names, column)} (column {column}) was chosen, but its spread is only "
            f"{scaling.deviation[column]:.1g} among others of {scaling.typical():.1g}. If that is "
            "rounding, its huge coefficient will fail on new rows or in another precision, so drop the "
            "column. If it is the column's unit, rescale it"
        )
