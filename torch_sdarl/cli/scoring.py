"""A model's predictions for a table, and their scores."""

from argparse import Namespace
from typing import Any

import numpy as np
from torch import Tensor

from ..results import predictor
from ..results.fit import Fit
from ..results.scores import scores_of
from ..tables import Table
from .inputs import Test


def linear_predictor(fit: Fit, table: Table, offset: str | None, drop: bool) -> Tensor:
    """Return the predictor in float64. With ``drop``, rows that lack a value count no more in ``table``."""
    found = None
    if (offset := offset or predictor.origin_of(fit).offset) is not None:
        if (found := table.find(offset)) is None:
            raise ValueError(f"{table.path} lacks the model's offset column {offset!r}")
        table.settle_gaps([found], drop)
    return predictor.linear_predictor(fit, table, None if found is None else table.as_numbers(found), drop)


def mean(fit: Fit, eta: Tensor, table: Table) -> np.ndarray:
    """Return the predicted means, or the class probabilities."""
    values = fit.family.mean(eta).cpu().numpy()
    if not np.isfinite(values).all():
        row = int(np.argwhere(~np.isfinite(values))[0, 0])
        raise ValueError(
            f"{table.where(row)}: the prediction overflows; the row lies far outside the training data"
        )
    return values


def scores(fit: Fit, test: Test, arguments: Namespace) -> dict[str, Any]:
    """Return the unweighted scores that suit the family."""
    table = test.table
    eta = linear_predictor(fit, table, None, arguments.missing == "drop")
    used = np.ones(table.n_rows, dtype=bool) if table.used is None else table.used
    eta = eta[used]
    if not fit.family.partial:
        mean(fit, eta, table)  # Refuses predictions that overflow.
    strata = None
    for of in table.require(filter(None, [arguments.strata]), "--strata"):
        table.check_readable(of)
        strata = table.spelled(of).codes[used]
    try:
        found = scores_of(fit, eta, test.truth(fit.classes)[used], strata=strata)
    except ValueError as error:
        raise ValueError(f"{table.path}: {error}") from error
    return {"rows": found.rows, **found.to_dict()}
