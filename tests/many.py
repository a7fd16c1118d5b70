"""Paths as probes and resamples get them: side by side, and without a warning at the last size."""

from dataclasses import replace

from torch_sdarl import stability
from torch_sdarl.api import fit_paths
from torch_sdarl.fitting.problem import Problem
from torch_sdarl.inputs.call import Call
from torch_sdarl.numerics import plain_math


def fit_many(X, targets, loss, sparsities, weights=None, **keywords):
    with plain_math():
        call = Call(X, loss, keywords)
        read = list(map(call.target, targets))
        problem = Problem(call, read)
        tasks = list(map(problem.task, read))
        for number, weight in enumerate(weights or ()):
            if weight is not None:
                tasks[number] = replace(tasks[number], weight=weight * 1.0)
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
