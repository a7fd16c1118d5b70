"""What tells one call from another, so that a checkpoint of the one is refused by the other."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from ..numerics import Array, to_device, to_host
from .paths import PathSearch


def identify(search: PathSearch) -> dict[str, Any]:
    """Describe all of the call but X's values, as JSON values under the names that an error shows."""
    problem = search.problem
    ranks = search.task.ranks
    return {
        "options": asdict(problem.options),
        "loss": [problem.loss.name, repr(problem.loss)],
        "settings of the loss": json.dumps(problem.loss.settings(), sort_keys=True, default=str),
        "sizes": search.sizes,
        "shape of X": ranks.gather([problem.design.n_rows, problem.design.n_columns]),
        "always_include": list(problem.structure.always),
        "y, weights, offset, groups or folds": ranks.gather(_digest(_training_arrays(search))),
        "test rows in its folds": ranks.gather(_digest(_test_weights(search))),
        "scoring": search.validation and search.validation.fingerprint(),
    }


def _training_arrays(search: PathSearch) -> Iterable[Array | None]:
    for plan in search.plans:
        response = plan.objective.response
        for tensor in (response.y, response.weight, response.offset, response.rows):
            yield None if tensor is None else to_host(tensor)[0]
    structure = search.problem.structure
    yield from (array for array in (structure.owner, structure.bounds) if array is not None)


def _test_weights(search: PathSearch) -> list[Array | None]:
    folds = search.validation.folds if search.validation else []
    return [fold.test.weight for fold in folds]


def _digest(arrays: Iterable[Array | None]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(b"-" if array is None else array.tobytes())
    return digest.hexdigest()


def moment_sums(search: PathSearch) -> list[float]:
    """Return sums over the columns' moments, which nearly any change to X's values disturbs."""
    scaling = search.objective.scaling
    moments = scaling.shift * scaling.factor, scaling.factor, scaling.spread
    return [_wave_sum(values, 0) for values in moments]


def order_sums(search: PathSearch) -> list[float]:
    """Return sums over the columns that change with the order of their rows, which the moments ignore."""
    design = search.problem.design
    scaling = search.objective.scaling
    training = search.task.row_weights > 0
    # The square makes a wave that no period in the data follows.
    wave = np.cos(np.arange(len(training), dtype=np.float64) ** 2)
    centre = wave[training].mean() if training.any() else 0
    wave = np.where(training, wave - centre, 0) / np.sqrt(sum(design.heights))
    (products,) = to_host(design.transposed_product(to_device(wave[None], design.device)))
    standardized = np.where(scaling.factor > 0, products[0] / scaling.deviation, 0)
    return [_wave_sum(standardized, phase) for phase in (0, 1)]


def _wave_sum(values: Array, phase: float) -> float:
    # Each column counts differently, so that a change of their order shows too.
    waves = np.cos(np.arange(len(values)) + phase)
    # Like a logarithm, arcsinh keeps a column of huge scale from hiding the others.
    return float((np.arcsinh(values) * waves).sum())
