"""Fitting a batch of probes together with their references, and scoring them all."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..batching import run, together
from ..fitting.batches import finish_paths, start_paths
from ..fitting.observer import Observer
from ..fitting.paths import PathSearch
from ..fitting.problem import Problem
from ..inputs.task import Task
from ..losses import Loss
from ..numerics import to_device
from ..results.path import FitPath
from .baseline import leading_units, mean_differences
from .dense import dense_probe
from .records import METHODS, ProbeScore
from .scoring import HeldOutColumns, Scored
from .split import Split, held_out_truth

# Each label takes a path for every method but the dense probe.
SPARSE_METHODS = METHODS[:-1]


def scored_probes(
    problem: Problem,
    split: Split,
    tasks: Sequence[Task],
    sizes: list[int],
    observers: Sequence[Observer],
) -> Iterator[tuple[FitPath, list[ProbeScore]]]:
    """Yield each task's path, and the held-out scores of every method at every size."""
    seed = problem.options.seed
    shuffled = [_shuffled(task, seed) for task in tasks]
    started = start_paths(problem, [*tasks, *shuffled], sizes, observers)
    probes = started[: len(tasks)]
    controls = started[len(tasks) :]
    difference_jobs = [mean_differences(probe.objective, probe.task) for probe in probes]
    differences = run(together(difference_jobs))
    methods = list(map(_methods, probes, controls, differences))
    # Two methods may share a path, which must be fitted only once.
    paths = list(dict.fromkeys(path for own in methods for path in own.values()))
    finish_paths(paths)
    dense_jobs = [dense_probe(probe.plans[0].ridges, probe.task, seed) for probe in probes]
    dense = run(together(dense_jobs))
    fits = [fit for path in paths for fit in path.fits.values()]
    columns = HeldOutColumns(split, fits)
    dense_predictors = columns.dense_predictors([(weight, bias) for weight, bias, _ in dense])
    for own, predictor, (_, _, loss) in zip(methods, dense_predictors, dense, strict=True):
        yield own["sdarl"].path(), list(_scores(own, predictor, loss, split, columns, seed))


def _shuffled(task: Task, seed: int) -> Task:
    """Return the task with its labels permuted among the training rows alone."""
    order = np.arange(len(task.y))
    training = slice(None) if task.weight is None else task.weight > 0
    generator = np.random.default_rng([seed, 1])  # The 1 sets this stream apart from the seed's others.
    order[training] = generator.permutation(order[training])
    y = task.y.index_select(0, to_device(order, task.y.device))
    codes = None if task.codes is None else task.codes[order]
    return replace(task, y=y, codes=codes)


def _methods(probe: PathSearch, control: PathSearch, differences: np.ndarray) -> dict[str, PathSearch]:
    """Return the path of each sparse method; the two baselines share one if they choose alike."""
    objective = probe.objective
    plain = leading_units(objective, differences)
    scaled = leading_units(objective, differences / objective.scaling.deviation[:, None])
    by_plain = probe.refitting(plain)
    agree = all(plain(size) == scaled(size) for size in probe.sizes)
    by_scaled = by_plain if agree else probe.refitting(scaled)
    return dict(zip(SPARSE_METHODS, (probe, by_plain, control, by_scaled), strict=True))


def _scores(
    methods: dict[str, PathSearch],
    dense_predictor: Tensor,
    dense_loss: Loss,
    split: Split,
    columns: HeldOutColumns,
    seed: int,
) -> Iterator[ProbeScore]:
    probe = methods["sdarl"]
    task = probe.task
    truth = held_out_truth(split, task)
    shuffled_truth = truth._replace(values=np.random.default_rng([seed, 2]).permutation(truth.values))
    offset = 0 if task.offset is None else task.offset.cpu()[..., columns.rows]
    dense = Scored(task, {"dense": dense_loss}, {"dense": dense_predictor + offset}, truth)
    every_column = tuple(np.flatnonzero(probe.objective.scaling.factor).tolist())
    for size in probe.sizes:
        fits = {method: path.fits[size] for method, path in methods.items()}
        predictors = {method: columns.predictor(fit) + offset for method, fit in fits.items()}
        losses = {method: fit.family for method, fit in fits.items()}
        control = Scored(task, losses, {"shuffled": predictors.pop("shuffled")}, shuffled_truth)
        others = Scored(task, losses, predictors, truth)
        for method, fit in fits.items():
            scored = control if method == "shuffled" else others
            yield scored.record(method, size, tuple(fit.support.tolist()))
        yield dense.record("dense", size, every_column)
