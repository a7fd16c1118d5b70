"""Building the objectives of a call's tasks, with one pass over X to scale them all."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..design import Design, column_moments, filled_shares
from ..errors import naming
from ..inputs.options import Options
from ..inputs.task import Task
from ..numerics import Array, to_device, to_host
from ..objectives.columns import Cache, Source
from ..objectives.glm import GLM, Structure
from ..objectives.outputs import OutputGLM
from ..objectives.response import Response
from ..objectives.scaling import Scaling
from ..objectives.sparse import SparseGLM

# Sparse columns of more rows than this are not filled in.
LONG = 2**15


def make_objectives(
    design: Design, tasks: Sequence[Task], structure: Structure, options: Options
) -> list[GLM]:
    """Build an objective for each task. They share the columns that they gather."""
    weights = [task.full_weight() for task in tasks]
    scalings = _scalings(design, weights, structure, options)
    kind = _objective_class(design, options)
    supports = (tasks[0].outputs or 1) if options.per_output else 1
    users = len(tasks) * supports
    source = Source(design) if kind is SparseGLM else Cache(design, users)
    return [
        kind(source, scaling, _response(task), structure)
        for task, scaling in zip(tasks, scalings, strict=True)
    ]


def _objective_class(design: Design, options: Options) -> type[GLM]:
    # All ranks must form the same batches, whatever their own storage.
    long_and_sparse = design.local.is_sparse and design.n_rows > LONG
    on_any_rank = any(design.ranks.gather(long_and_sparse))
    if options.per_output:
        return OutputGLM
    return SparseGLM if on_any_rank else GLM


def _response(task: Task) -> Response:
    response = task.response()
    with naming(task.label), task.ranks.together():
        loss = task.loss.adapted(response.y, response.weight)
        if task.ranks.size > 1 and not (loss.rowwise or loss.profiled):
            raise ValueError(f"the {loss.name} loss ties rows together, so they cannot be spread over ranks")
    with naming(task.label):
        loss = loss.across(task.ranks, response.y, response.weight)
    return replace(response, loss=loss)


def _scalings(
    design: Design, weights: list[Array | None], structure: Structure, options: Options
) -> list[Scaling]:
    """Return the scaling under each of the row weights; equal ones share theirs."""
    digests = [_digest(weight) for weight in weights]
    # Two weights are equal only if they are so on every rank.
    keys = list(zip(*design.ranks.gather(digests), strict=True))
    distinct = dict(zip(keys, weights, strict=True))
    weighted = any(any(key) for key in distinct)
    matrix = _stacked(design, distinct.values()) if weighted else None
    means, deviations = to_host(*column_moments(design, matrix))
    shares: Iterable[Array | None] = [None] * len(distinct)
    if options.l2 == "cv":
        (shares,) = to_host(filled_shares(design, matrix))
    scalings = {}
    for key, mean, deviation, filled in zip(distinct, means, deviations, shares, strict=True):
        scaling = Scaling.from_moments(mean, deviation, filled, structure.intercept, options.standardize)
        scalings[key] = scaling.without_residue(structure.always) if structure.screened else scaling
    return [scalings[key] for key in keys]


def _digest(weight: Array | None) -> bytes:
    if weight is None:
        return b""
    return hashlib.sha256(weight.tobytes()).digest()


def _stacked(design: Design, weights: Iterable[Array | None]) -> Tensor:
    """Return the weights as the rows of a matrix on X's device, with ones for None."""
    ones = np.ones(design.n_rows)
    rows = [ones if weight is None else weight for weight in weights]
    return to_device(np.stack(rows), design.device)
