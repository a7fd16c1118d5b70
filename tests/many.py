"""Paths as probes and resamples get them: side by side, and without a warning at the last size."""

from torch_sdarl import stability
from torch_sdarl.api import fit_paths
from torch_sdarl.fitting.problem import Problem
from torch_sdarl.numerics import plain_math


def fit_many(X, targets, loss, sparsities, weights=None, **keywords):
    with plain_math():
        problem = Problem(X, loss, keywords)
        tasks = map(problem.task, targets, weights or [None] * len(targets))
        return list(fit_paths(problem, tasks, len(targets), list(sparsities)))


def resample_weights(monkeypatch):
    """Return a list that gets the row weights of every resample that is fitted."""
    seen = []

    def recording(problem, tasks, *rest):
        tasks = list(tasks)
        seen.extend(task.weight for task in tasks)
        return fit_paths(problem, tasks, *rest)

    monkeypatch.setattr(stability, "fit_paths", recording)
    return seen
