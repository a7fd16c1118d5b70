"""What each heuristic of the search buys: a suite that it is meant for, with it and without.

    TORCH_SDARL_DATA=path/to/data python examples/benchmarks/ablations.py [HEURISTIC ...] [--quick]

Each fit runs both ways in turn. Losses are compared where not both are below the separation bound.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import harness
import numpy as np
import problems
import quality
import real

import torch_sdarl as ts

Fits = list[Callable[[], list[float]]]


def _single(X: Any, y: Any, loss: str, size: int) -> list[float]:
    return [ts.fit(X, y, loss, size).loss]


def _path(X: Any, y: Any, loss: str, last: int) -> list[float]:
    return [fit.loss for fit in ts.fit_path(X, y, loss, range(1, last + 1)).values()]


def _sets(names: Any, sizes: Any, splits: int, call: Any = _single) -> Fits:
    data = [real.split(name, seed)[0] for name in names for seed in range(splits)]
    return [partial(call, X, y, "logistic", size) for X, y in data for size in sizes]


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
    "26 classes": lambda: [
        partial(_single, *real.split("isolet", s)[0], "multinomial", 10) for s in range(4)
    ],
    "77 classes": lambda: [partial(_single, *real.load("Banking77 neurons"), "multinomial", 10)],
    "enumeration": lambda: [partial(_single, X, y, "squared", 5) for X, y, _ in quality.enumerated(100)],
    "planted": lambda: [partial(_single, *problems.gaussian(20000, 10000, 50)[:2], "logistic", 50)] * 3,
}
# Each heuristic's suite, and the settings that switch it off.
HEURISTICS: dict[str, tuple[str, dict[str, Any]]] = {
    "gradual-growth": ("neurons, k=16", {"optim.moves.FIRST_STAGE": 1}),
    "first-stage": ("neurons, k=64", {"optim.moves.FIRST_STAGE": 0}),
    "leaps": ("planted", {"optim.moves.LEAP": math.inf}),
    "first-race": ("first column", {"optim.moves.RIVAL": 1}),
    "chains": ("neurons, k=64", {"optim.chain.CHAIN": 1}),
    "exact-detours": ("enumeration", {"optim.chain.EXACT_DETOUR": 0}),
    "detours": ("neurons, k=16", {"optim.chain.DETOUR": 0}),
    "races": ("rare columns", {"optim.moves.RUNNERS": 0}),
    "no-large-races": ("77 classes", {"optim.moves.RACED": 999}),
    "early-end": ("neurons, k=64", {"optim.moves.ENOUGH": 0}),
    "wide-pool": ("neurons, k=64", {"objectives.glm.WIDEST": 32}),
    "memory": ("genes", {"optim.pool.Pool.remember": lambda *_: None}),
    "coasting": ("neuron paths", {"optim.pool.STALE_SHARE": 0}),
    "rough-solves": ("26 classes", {f"optim.solve.{name}": 0 for name in ("SPARE", "HOPELESS")}),
    "cautious-curvature": ("rare columns", {"losses.derivatives.PROMISE": math.inf}),
    "curvature-pass": ("rare columns", {"objectives.duals._flooded": lambda _: False}),
    "measured-gains": ("rare columns", {"optim.neighbourhood.Neighbourhood.correct_gains": lambda *_: None}),
    "measured-costs": ("rare columns", {"optim.neighbourhood.Neighbourhood.correct_costs": lambda _: None}),
    "search-ridge": ("neurons, k=16", {"fitting.ridge.PRIOR": 0}),
    "lighter-ridge": ("rare columns", {"fitting.ridge.WEIGHTY": 1}),
    "second-start": ("genes", {"fitting.plan.SMALL": 0}),
    "doubling-starts": ("neuron paths", {"fitting.plan.FRESH_FROM": math.inf}),
    "rare-starts": ("rare paths", {"fitting.plan.FRESH_UP_TO": 0}),
}


def main() -> None:
    given = harness.options(__doc__, HEURISTICS)
    warnings.simplefilter("ignore", ts.PathEdgeWarning)
    ts.fit(*problems.gaussian(200, 50, 3)[:2], "logistic", 3)
    built = cache(lambda suite: SUITES[suite]())
    harness.header("without", "suite", "loss, mean", "worst", "higher / lower", "time")
    for name in given.cases if real.available() else ():
        (suite, settings), ratios, times = HEURISTICS[name], [], np.zeros(2)
        for fit in built(suite)[: 1 if given.quick else None]:
            usual = harness.seconds(fit)
            with ExitStack() as stack:
                for target, value in settings.items():
                    stack.enter_context(patch(f"torch_sdarl.{target}", value))
                without = harness.seconds(fit)
            times += usual[0], without[0]
            pairs = np.maximum([usual[1], without[1]], real.SEPARATED)
            ratios += (pairs[1] / pairs[0])[pairs.max(0) > real.SEPARATED].tolist()
        logs = np.log(ratios)
        tally = f"{(logs > 1e-5).sum()} / {(logs < -1e-5).sum()} of {len(logs)}"
        harness.row(name, suite, f"{np.exp(logs.mean()):.4f}", max(ratios), tally, times[1] / times[0])


if __name__ == "__main__":
    main()
