"""Reading long and wide CSV files, and non-negative least squares beside enumeration.

python examples/benchmarks/tables.py [CASE ...] [--quick]
"""

import tempfile
import time
from functools import partial
from itertools import combinations
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from scipy.optimize import nnls

import torch_sdarl as ts
from torch_sdarl.readers import read


def text(quick: bool) -> None:
    harness.header("20,000 x 500, digits", "seconds", "over pandas'", "extra MB", "pandas'")
    values = np.random.default_rng(0).standard_normal((200 if quick else 20_000, 500))
    with tempfile.TemporaryDirectory() as folder:
        for digits in (4, 17):
            path, names = Path(folder, "data.csv"), ",".join(f"f{j}" for j in range(500))
            np.savetxt(path, values, f"%.{digits}g", ",", header=names, comments="")
            ours, theirs = harness.alternate(
                {"ours": partial(read, path), "pandas": partial(pd.read_csv, path)}, 3
            ).values()
            harness.row(
                digits,
                ours.seconds,
                ours.seconds / theirs.seconds,
                *(round(m.extra / 1e6) for m in (ours, theirs)),
            )


def _write_wide(path: Path, n_rows: int, width: int, words: list[int], spelling: str, gaps: bool) -> None:
    rng = np.random.default_rng(0)
    numbers = np.array([f"{value:.3f}" for value in rng.standard_normal(width)], dtype=object)
    with open(path, "w") as file:
        print(",".join(f"g{column}" for column in range(width)), file=file)
        for row in range(n_rows):
            cells = np.roll(numbers, row)
            if gaps and row:
                cells[rng.random(width) < 0.05] = "NA"
            cells[words] = spelling.format("ab"[row % 2])
            print(",".join(cells), file=file)


def _read_cost(path: Path) -> tuple[float, float]:
    """Return the seconds of processor time and the extra bytes that reading takes."""
    start = time.process_time()
    extra = harness.with_memory(partial(read, path)).extra
    return time.process_time() - start, extra


def wide(quick: bool) -> None:
    harness.header("shape", "besides numbers", "CPU seconds", "over numbers'", "extra MB", "over numbers'")
    for n_rows, width in [(20, 500)] if quick else [(200, 50_000), (20, 500_000)]:
        forms = {
            "nothing": ([], "{}", False),
            "text first": ([0], "{}", False),
            "text in the middle": ([width // 2], "{}", False),
            "text last": ([-1], "{}", False),
            "quoted text last": ([-1], '"{}, or so"', False),
            "100 columns of text": (list(range(0, width, width // 100)), "{}", False),
            "text last, 5% missing": ([-1], "{}", True),
        }
        costs = {}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.csv")
            for name, form in forms.items():
                _write_wide(path, n_rows, width, *form)
                costs[name] = _read_cost(path)
        plain_seconds, plain_extra = costs["nothing"]
        for name, (seconds, extra) in costs.items():
            time_ratio = seconds / plain_seconds
            memory_ratio = extra / max(plain_extra, 1)
            harness.row(f"{n_rows} x {width:,}", name, seconds, time_ratio, round(extra / 1e6), memory_ratio)


def non_negative(quick: bool) -> None:
    harness.header("n=50, p=16, k=4, AR(1) 0.8", "optimum found")
    root, draws = (
        np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(range(16), range(16)))),
        3 if quick else 100,
    )
    for name, positive in (("normal columns", False), ("positive columns, no intercept", True)):
        hits = 0
        for rng in map(np.random.default_rng, range(1000, 1000 + draws)):
            X = rng.standard_normal((50, 16)) @ root.T
            X = np.exp(X / 2) if positive else X
            y = X @ (rng.standard_normal(16) + 0.5 * positive) + rng.standard_normal(50)
            fit = ts.fit(X, y, sparsity=4, bounds=(0, None), fit_intercept=not positive)
            Z, centred = (X, y) if positive else (X - X.mean(0), y - y.mean())
            hits += (
                fit.loss
                <= min(nnls(Z[:, each], centred)[1] for each in combinations(range(16), 4)) ** 2 / 100 + 1e-10
            )
        harness.row(name, f"{hits} of {draws}")


def main() -> None:
    cases = {"text": text, "wide": wide, "non-negative": non_negative}
    given = harness.options(__doc__, cases)
    for case in given.cases:
        cases[case](given.quick)
        print()


if __name__ == "__main__":
    main()
