"""What each heuristic of the search buys: a suite that it is meant for, with it and without.

    TORCH_SDARL_DATA=path/to/data python examples/benchmarks/ablations.py [HEURISTIC ...] [--quick]

A heuristic is switched off by fields of the search's policy. Losses are compared where
not both are below the separation bound.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import harness
import numpy as np
import problems
import quality
import real

import torch_sdarl as ts
from torch_sdarl.fitting import policies
from torch_sdarl.optim.policy import Policy

Fits = list[Callable[[], list[float]]]


def _single(X: Any, y: Any, loss: str, size: int) -> list[float]:
    return [ts.fit(X, y, loss, size).loss]


def _path(X: Any, y: Any, loss: str, last: int) -> list[float]:
    return [fit.loss for fit in ts.fit_path(X, y, loss, range(1, last + 1)).values()]


def _sets(names: Any, sizes: Any, splits: int, call: Any = _single) -> Fits:
    data = [real.split(name, seed)[0] for name in names for seed in range(splits)]
    return [partial(call, X, y, "logistic", size) for X, y in data for size in sizes]


def _images(sizes: Any) -> Fits:
    """Half of the training rows keep this quick."""
    images = real.images()
    X = np.array(images.X[:12_000])
    classes = np.asarray(images.y[:12_000])
    labels = classes % 2 == 1, classes < 5, classes == 0, classes == 6
    return [partial(_single, X, y, "logistic", size) for y in labels for size in sizes]


def _probes() -> Fits:
    X, Y = real.banking_probes()[0]
    return [partial(_single, X, y, "logistic", size) for y in Y.T for size in (2, 5)]


def _table_one_paths() -> Fits:
    draws = (ts.datasets.make_linear(800, 5000, 100, seed=seed) for seed in range(2))
    return [partial(_path, X, y, "squared", 90) for X, y, _ in draws]


SUITES: dict[str, Callable[[], Fits]] = {
    "rare columns": partial(_sets, real.RARE, (4, 16), 3),
    "rare paths": partial(_sets, real.RARE, (16,), 1, _path),
    "first column": lambda: [
        partial(_single, *problems.latents(400, 16384, s), "logistic", 1) for s in range(40)
    ],
    "genes": partial(_sets, ("colon-cancer", "prostate"), (2,), 20),
    "neurons, k=16": partial(_sets, ("review neurons", "SMS neurons"), (16,), 6),
    "neurons, k=64": partial(_sets, ("review neurons",), (64,), 6),
    "neuron paths": partial(_sets, ("review neurons",), (40,), 2, _path),
    "Table 1 paths": _table_one_paths,
    "intents, k=2 and 5": _probes,
    "images, k=8": partial(_images, (8,)),
    "images, k=64": partial(_images, (64,)),
    "enumeration": lambda: [partial(_single, X, y, "squared", 5) for X, y, _ in quality.enumerated(100)],
    "planted": lambda: [partial(_single, *problems.gaussian(20000, 10000, 50)[:2], "logistic", 50)] * 3,
}
# Each heuristic's suite, and the fields of the policy that switch it off.
HEURISTICS: dict[str, tuple[str, dict[str, Any]]] = {
    "own-curvature": ("rare columns", {"ranks_by_curvature": False}),
    "unexplained-curvature": ("images, k=64", {"cross_products": 0}),
    "clear-gap": ("planted", {"clear_gap": math.inf}),
    "wide-pool": ("genes", {"pool": 24}),
    "pool-by-size": ("images, k=64", {"pool": 24, "widest_pool": 0}),
    "measured-gains": ("rare columns", {"measured": 0}),
    "measured-costs": ("rare columns", {"measures_costs": False}),
    "first-columns": ("first column", {"first_columns": 0}),
    "stages": ("neurons, k=16", {"first_stage": 1}),
    "first-stage": ("images, k=64", {"first_stage": 0}),
    "standout": ("planted", {"standout": math.inf}),
    "chains": ("neurons, k=64", {"chain": 1}),
    "detours": ("images, k=8", {"detour": 0}),
    "exact-detours": ("enumeration", {"detour": 0}),
    "candidates": ("intents, k=2 and 5", {"candidates": 0}),
    "diminishing": ("images, k=64", {"diminishing": 0}),
    "few": ("Table 1 paths", {"few": 1000}),
    "search-ridge": ("genes", {"search_ridge": 0}),
    "weighty-ridge": ("planted", {"weighty_ridge": 0}),
    "second-start": ("genes", {"second_start": False}),
    "fresh-starts": ("neuron paths", {"fresh_starts": math.inf}),
    "always-fresh": ("rare paths", {"always_fresh": 0}),
}


def _changed_policy(changes: dict[str, Any]) -> AbstractContextManager[Any]:
    """Return a context in which every fit has these fields in its policy."""
    usual = policies.policy_for

    def changed(*arguments: Any) -> Policy:
        return replace(usual(*arguments), **changes)

    return patch.object(policies, "policy_for", changed)


def _ablate(name: str, fits: Fits, usual: list[tuple[float, list[float]]]) -> None:
    suite, changes = HEURISTICS[name]
    with _changed_policy(changes):
        without = [harness.seconds(fit) for fit in fits]
    seconds = [sum(run[0] for run in runs) for runs in (usual, without)]
    losses = [np.concatenate([run[1] for run in runs]) for runs in (usual, without)]
    pairs = np.maximum(losses, real.SEPARATED)
    ratios = (pairs[1] / pairs[0])[pairs.max(0) > real.SEPARATED]
    logs = np.log(ratios)
    tally = f"{(logs > 1e-5).sum()} / {(logs < -1e-5).sum()} of {len(logs)}"
    harness.row(name, suite, f"{np.exp(logs.mean()):.4f}", ratios.max(), tally, seconds[1] / seconds[0])


def main() -> None:
    given = harness.options(__doc__, HEURISTICS)
    warnings.simplefilter("ignore", ts.PathEdgeWarning)
    ts.fit(*problems.gaussian(200, 50, 3)[:2], "logistic", 3)
    harness.header("without", "suite", "loss, mean", "worst", "higher / lower", "time")
    for suite, build in SUITES.items():
        names = [name for name in given.cases if HEURISTICS[name][0] == suite]
        if names and real.available():
            fits = build()[: 1 if given.quick else None]
            usual = [harness.seconds(fit) for fit in fits]
            for name in names:
                _ablate(name, fits, usual)


if __name__ == "__main__":
    main()
