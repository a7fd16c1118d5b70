"""The one account of which rows train, which are held out, and which take no part.

It is settled before anything is encoded or scaled. Each task starts from it, and folds and resamples divide
a task's training rows further.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from ..design import missing_rows
from ..tables import Encoded
from ..tables.matrices import Sparse
from ..tables.missing import gaps
from . import arrays
from .call import Call, Target


@dataclass(frozen=True, eq=False)
class Roles:
    """The part that each of this process's rows plays.

    Attributes
    ----------
    weight : ndarray or None
        Positive on the rows that train; None if all do, and alike.
    held_out : ndarray
        A mask of the rows that are only scored.
    dropped : ndarray
        A mask of the rows that would have taken part, but lack a value.
    """

    weight: np.ndarray | None
    held_out: np.ndarray
    dropped: np.ndarray

    @property
    def present(self) -> np.ndarray:
        """A mask of the rows that train or are held out. The others may hold anything."""
        if self.weight is None:
            return np.ones_like(self.held_out)
        return (self.weight > 0) | self.held_out

    def dropping(self, rows: np.ndarray) -> "Roles":
        """Return the account without the rows of a mask."""
        rows = rows & self.present
        if not rows.any():
            return self
        return Roles(self._without(rows), self.held_out & ~rows, self.dropped | rows)

    def holding_out(self, rows: np.ndarray) -> "Roles":
        """Return the account in which those of a mask that take part are held out."""
        rows = rows & self.present
        weight = self._without(rows)
        if not rows.any() or not weight.any():
            raise ValueError(
                f"held_out leaves {np.count_nonzero(weight)} rows of positive weight to train on and "
                f"{rows.sum()} to score; each side needs some"
            )
        return Roles(weight, rows, self.dropped)

    def _without(self, rows: np.ndarray) -> np.ndarray:
        return ~rows * (1.0 if self.weight is None else self.weight)


def assign_roles(call: Call, targets: Iterable[Target], held_out: Any = None, reads_X: bool = True) -> Roles:
    """Settle the account. ``held_out`` is a fraction, row numbers or a mask."""
    roles = _weighted(call)
    if isinstance(call.X, Encoded) and call.X.table.used is not None:
        roles = roles.dropping(~call.X.table.used)
    if call.drops:
        for lacking in chain(_gaps(call, targets), _gaps_in_X(call) if reads_X else ()):
            roles = roles.dropping(lacking)
    if held_out is None:
        return roles
    if is_number(held_out):
        return roles.holding_out(_drawn(call, roles, held_out))
    return roles.holding_out(_listed(call, held_out))


def _weighted(call: Call) -> Roles:
    none = np.zeros(call.n_rows, dtype=bool)
    weight = call.context.sample_weight
    if weight is None:
        return Roles(None, none, none)
    dropped = gaps(weight) & call.drops
    if dropped.any():
        weight = np.where(dropped, 0, weight)
    return Roles(arrays.as_weights(weight, call.n_rows), none, dropped)


def _gaps(call: Call, targets: Iterable[Target]) -> Iterator[np.ndarray]:
    """Yield masks of the rows that lack a value."""
    yield from map(gaps, call.columns)
    # A row that has some of the labels stays, and the tasks of the others drop it for themselves.
    yield reduce(np.logical_and, (gaps(target.values) for target in targets))


def _gaps_in_X(call: Call) -> Iterable[np.ndarray]:
    table = call.table
    if table is None:
        return [missing_rows(call.design)] if call.design is not None and call.n_rows else []
    matrix = table.matrix
    if isinstance(matrix, Sparse):
        rows = matrix.rows[np.isnan(matrix.values)]
        return [np.bincount(rows, minlength=table.n_rows) > 0]
    suspects = table.doubtful(np.arange(table.width))
    return table.gaps(suspects).values()


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _drawn(call: Call, roles: Roles, fraction: Any) -> np.ndarray:
    # Not stratified: a split that read the labels would let the held-out ones decide what is trained on.
    if not 0 < fraction < 1:
        raise ValueError(f"held_out as a number is a fraction strictly between 0 and 1, but is {fraction!r}")
    clusters = arrays.as_clusters(call.context.cv_groups, "cv_groups", roles.weight)
    if clusters is None:
        clusters = np.arange(call.n_rows)
    generator = np.random.default_rng(call.options.seed)
    shuffled = generator.permutation(np.unique(clusters[roles.present]))
    count = round(float(fraction) * len(shuffled))
    return np.isin(clusters, shuffled[:count])


def _listed(call: Call, value: Any) -> np.ndarray:
    n_rows = call.n_rows
    if getattr(value, "dtype", None) == np.dtype(bool):
        value = call.in_order(value, "held_out")
    rows = arrays.as_array(value, "held_out")
    counts = arrays.times_listed(rows, n_rows)
    if counts is None:
        raise ValueError(
            f"held_out must be a fraction, row numbers from 0 to {n_rows - 1}, a boolean mask of {n_rows} "
            f"rows or a pair (X, Y), but holds {rows.dtype} values in the shape {rows.shape}"
        )
    if counts.max() > 1:
        raise ValueError(f"held_out lists row {counts.argmax()} more than once; a mask must be boolean")
    return counts > 0
