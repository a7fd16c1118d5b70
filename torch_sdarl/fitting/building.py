"""Building the objectives of a call's tasks, with one pass over X to scale them all."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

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
    scalings = _scalings(design, [task.full_weight() for task in tasks], structure, options)
    # All ranks must form the same batches, whatever their own storage.
    long_and_sparse = any(design.ranks.gather(design.local.is_sparse and design.n_rows > LONG))
    kind = OutputGLM if options.per_output else SparseGLM if long_and_sparse else GLM
    users = len(tasks) * (tasks[0].outputs or 1 if options.per_output else 1)
    source = Source(design) if kind is SparseGLM else Cache(design, users)
    return [
        kind(source, scaling, _response(task), structure)
        for task, scaling in zip(tasks, scalings, strict=True)
    ]


def _response(task: Task) -> Response:
    response = task.response()
    with naming(task.label), task.ranks.together():
        loss = task.loss.adapted(response.y, response.weight)
        if task.ranks.size > 1 and not loss.rowwise:
            raise ValueError(f"the {loss.name} loss ties rows together, so they cannot be spread over ranks")
    return replace(response, loss=loss)


def _scalings(
    design: Design, weights: list[Array | None], structure: Structure, options: Options
) -> list[Scaling]:
    """Return the scaling under each of the row weights; equal ones share theirs."""
    digests = [b"" if weight is None else hashlib.sha256(weight.tobytes()).digest() for weight in weights]
    keys = list(zip(*design.ranks.gather(digests), strict=True))
    distinct = dict(zip(keys, weights, strict=True))
    matrix = None
    if any(map(any, distinct)):
        rows = [np.ones(design.n_rows) if weight is None else weight for weight in distinct.values()]
        matrix = to_device(np.stack(rows), design.device)
    means, deviations = to_host(*column_moments(design, matrix))
    shares = to_host(filled_shares(design, matrix))[0] if options.l2 == "cv" else [None] * len(distinct)
    scalings = {}
    for key, mean, deviation, filled in zip(distinct, means, deviations, shares, strict=True):
        scaling = Scaling.from_moments(mean, deviation, filled, structure.intercept, options.standardize)
        scalings[key] = scaling.without_residue(structure.always) if structure.screened else scaling
    return [scalings[key] for key in keys]
