"""Building the objectives of a call's tasks, with one pass over X to scale them all."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..design import Design, column_moments, filled_shares
from ..objectives.columns import Cache, Columns, Scaling, Source
from ..objectives.glm import GLM, LONG, Structure
from ..objectives.outputs import OutputGLM
from ..objectives.quadratic import QuadraticGLM
from ..objectives.response import Response
from ..objectives.sparse import SparseColumns, SparseGLM
from .options import Options
from .task import Task


def _objective(
    cache: Cache, rows: Tensor | None, scaling: Scaling, response: Response, structure: Structure, own: bool
) -> GLM:
    design = cache.design
    if own:
        return OutputGLM(Columns(cache, rows, scaling), response, structure)
    # Ranks exchange a quadratic loss's cached inner products, so all must keep them, whatever their storage.
    shared_cache = design.ranks.size > 1 and response.loss.quadratic
    if design.local.is_sparse and design.n_rows > LONG and not shared_cache:
        return SparseGLM(SparseColumns(Source(design), rows, scaling), response, structure)
    kind = QuadraticGLM if response.loss.quadratic else GLM
    return kind(Columns(cache, rows, scaling), response, structure)


def make_objectives(
    design: Design,
    tasks: Sequence[Task],
    structure: Structure,
    options: Options,
    scalings: dict[bytes, Scaling],
) -> list[GLM]:
    """Build an objective for each task. One pass scales for all the weights not yet in ``scalings``."""
    weights = [task.full_weight() for task in tasks]
    digests = [b"" if weight is None else hashlib.sha256(weight.tobytes()).digest() for weight in weights]
    keys = [b"|".join(each) for each in zip(*design.ranks.gather(digests), strict=True)]
    wanted = {key: weight for key, weight in zip(keys, weights, strict=True) if key not in scalings}
    if wanted:
        matrix = None
        if any(key.strip(b"|") for key in wanted):
            stack = [np.ones(design.n_rows) if weight is None else weight for weight in wanted.values()]
            matrix = torch.from_numpy(np.stack(stack)).to(design.device)
        moments = column_moments(design, matrix)
        shares = filled_shares(design, matrix) if options.l2 == "cv" else [None] * len(wanted)
        for key, mean, deviation, filled in zip(wanted, *moments, shares, strict=True):
            scaling = Scaling.from_moments(mean, deviation, filled, structure.intercept, options.standardize)
            scalings[key] = scaling.without_faint(structure.always) if structure.screened else scaling
    objectives: list[GLM] = []
    caches: dict[int, Cache] = {}
    for task, key in zip(tasks, keys, strict=True):
        response, rows = task.response()
        with design.ranks.together():
            loss = task.loss.adapted(response.y, response.weight)
            if design.ranks.size > 1 and not loss.rowwise:
                raise ValueError(
                    f"the {loss.name} loss ties rows together, so they cannot be spread over ranks"
                )
        # A response's folds choose much the same columns.
        cache = caches.setdefault(id(task.y), Cache(design))
        cache.users += 1
        response = replace(response, loss=loss)
        objectives.append(_objective(cache, rows, scalings[key], response, structure, options.per_output))
    for key in scalings.keys() - set(keys):
        del scalings[key]
    return objectives
