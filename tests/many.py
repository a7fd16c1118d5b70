"""Paths as probes and resamples walk them: side by side, and without a warning at the last size."""

from torch_sdarl.api import walk_many
from torch_sdarl.fitting.problem import Problem
from torch_sdarl.numerics import plain_math


def fit_many(X, targets, loss, sparsities, weights=None, **keywords):
    with plain_math():
        return walk_many(Problem(X, loss, keywords), list(sparsities), targets, weights)
