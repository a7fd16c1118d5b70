"""Time, loss, recovery and memory against adelie, abess, L0Learn (fastsparsegams) and skglm.

    python examples/benchmarks/speed.py [CASE ...] [--quick] [--device cuda]

All get the same data and threads. Whole calls are timed, input checks and conversions included: medians of
alternating runs after a warm-up; only adelie is given X in the column order that it needs, for free.
Each library only proposes a support; the loss is that of a refit on it.
"""

import statistics
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import harness
import numpy as np
import problems
from peers import PEERS, abess_model, adelie_support

import torch_sdarl as ts
from torch_sdarl.datasets import Dataset, make_linear, pdr


def ours(X: Any, y: Any, loss: str, size: int, **keywords: Any) -> np.ndarray:
    return ts.fit(X, y, loss, size, progress=False, **keywords).support.cpu().numpy()


def warm_up() -> None:
    """Let every library load and compile, so that no memory figure includes that."""
    X, y, _ = problems.gaussian(200, 100, 3)
    for method in (ours, adelie_support, *PEERS.values()):
        for loss in ("squared", "logistic"):
            for Z in (X, X.double()):
                method(np.asfortranarray(Z), y.numpy(), loss, 3)


def compare(
    title: str, draws: Iterable[Dataset], loss: str, device: str, repeats: int = 3, alone: bool = False
) -> None:
    figures: dict[str, list[list[float]]] = {}
    for data in draws:
        X, y, size = data.X.numpy(), data.y.numpy(), len(data.support)
        placed = data.X.to(device)
        calls = {"torch_sdarl": partial(ours, placed, y, loss, size)}
        if alone:
            calls["torch_sdarl, refine=False"] = partial(ours, placed, y, loss, size, refine=False)
        calls["adelie"] = partial(adelie_support, np.asfortranarray(X), y, loss, size)
        calls |= {name: partial(peer, X, y, loss, size) for name, peer in PEERS.items()}
        for name, (seconds, extra, support) in harness.alternate(calls, repeats).items():
            refit = ts.fit(X[:, support], y, loss, len(support), progress=False).loss
            passes = seconds / harness.one_pass(placed)
            figures.setdefault(name, []).append(
                [seconds, passes, extra / X.nbytes, refit, pdr(support, data.support)]
            )
    base = statistics.median(each[0] for each in figures["torch_sdarl"])
    for number, (name, rows) in enumerate(figures.items()):
        (seconds, passes, extra), (refit, found) = np.median(rows, 0)[:3], np.mean(rows, 0)[3:]
        harness.row(
            "" if number else title,
            name,
            seconds,
            seconds / base,
            round(passes),
            extra,
            f"{refit:.4f}",
            found,
        )


def whole_path(draws: Iterable[Dataset], sizes: list[int], device: str) -> None:
    times = []
    for X, y, _ in draws:
        calls: dict[str, Callable[[], Any]] = {
            "torch_sdarl": partial(ts.fit_path, X.to(device), y, "squared", sizes, progress=False),
            "abess": lambda X=X, y=y: abess_model("squared", sizes).fit(X.numpy(), y.numpy()),
        }
        times.append([each.seconds for each in harness.alternate(calls, 3).values()])
    own, theirs = np.median(times, 0)
    harness.row(f"Table 1, sizes 0 to {sizes[-1]}", "torch_sdarl", own, 1, "", "", "", "")
    harness.row("", "abess", theirs, theirs / own, "", "", "", "")


def scaling(n: int, p: int, device: str) -> None:
    print()
    harness.header("logistic float32, k=20", "seconds", "times the first", "extra MB", "times the first")
    base = None
    for rows, columns in ((n, p), (10 * n, p), (n, 10 * p)):
        X, y, _ = problems.gaussian(rows, columns, 20)
        run = harness.alternate({"ours": partial(ours, X.to(device), y, "logistic", 20)}, 5)["ours"]
        base = base or run
        harness.row(
            f"{rows:,} x {columns:,}",
            run.seconds,
            run.seconds / base.seconds,
            run.extra / 1e6,
            run.extra / max(base.extra, 1),
        )


def main() -> None:
    given = harness.options(__doc__, ["large", "correlated", "table1", "path", "table2", "scaling"])
    device, cut = given.device, 10 if given.quick else 1
    rhos = [0.5] if given.quick else [0.2, 0.5, 0.8] * 2

    def table_one() -> Iterable[Dataset]:
        return (
            make_linear(800, 5000 // cut, 100 // cut, rho=rho, seed=seed) for seed, rho in enumerate(rhos)
        )

    warm_up()
    harness.header("case", "library", "seconds", "times ours", "passes", "extra memory / X", "loss", "PDR")
    if "large" in given.cases:
        compare(
            "logistic 20,000 x 10,000, k=50",
            [problems.gaussian(20000 // cut, 10000 // cut, 50 // cut)],
            "logistic",
            device,
        )
    if "correlated" in given.cases:
        draws = (
            problems.gaussian(4000 // cut, 9216 // cut, 16, rho=0.9, seed=seed)
            for seed in range(len(rhos[:3]))
        )
        compare("logistic 4,000 x 9,216, AR(1) 0.9, k=16", draws, "logistic", device)
    if "table1" in given.cases:
        compare("Table 1, k=100", table_one(), "squared", device, repeats=1)
    if "path" in given.cases:
        whole_path(table_one(), list(range(120 // cut)), device)
    if "table2" in given.cases:
        draws = (problems.table_two(rho, seed)[0] for seed, rho in enumerate(rhos * 3))
        compare("Table 2, k=10", draws, "logistic", device, repeats=1, alone=True)
    if "scaling" in given.cases:
        scaling(5000 // cut, 5000 // cut, device)


if __name__ == "__main__":
    main()
