"""What logging to TensorBoard adds to a fit, and how large the log is.

python examples/benchmarks/logging_cost.py [--quick] [--device cuda]
"""

import tempfile
from pathlib import Path

import harness
import problems
from large import sparse_problem

import torch_sdarl as ts


def main() -> None:
    given = harness.options(__doc__)
    cut = 10 if given.quick else 1
    X, y, _ = problems.gaussian(20000 // cut, 10000 // cut, 50 // cut)
    X = X.to(given.device)
    with tempfile.TemporaryDirectory() as folder:
        calls = {
            "plain": lambda: ts.fit(X, y, "logistic", 50 // cut, progress=False),
            "logged": lambda: ts.fit(
                X, y, "logistic", 50 // cut, progress=False, log_dir=tempfile.mkdtemp(dir=folder)
            ),
        }
        plain, logged = (each.seconds for each in harness.alternate(calls, 21).values())
        wide = sparse_problem(20000 // cut, 1_000_000 // cut, 2_000_000 // cut, 50)
        ts.fit(wide.X, wide.y, "logistic", 50, progress=False, log_dir=Path(folder, "wide"))
        size = sum(file.stat().st_size for file in Path(folder, "wide").iterdir())
    harness.header("seconds without", "with log_dir", "added", f"log at {wide.X.shape[1]:,} columns")
    harness.row(plain, logged, f"{logged / plain - 1:.1%}", f"{size / 1e3:.0f} kB")


if __name__ == "__main__":
    main()
