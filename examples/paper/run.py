"""Reproduce the paper's three tables and twelve figures, as configs/paper/ describes them.

    python examples/paper/run.py [EXPERIMENT ...] [--quick] [--out DIR]

Each result is stored as it comes, so the same command resumes after an interruption. The tables and plots are
written at the end. The other libraries need the ``bench`` extra, and Table 3 needs TORCH_SDARL_DATA.
"""

import argparse
import json
import os
import time
import tomllib
import uuid
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import methods
import numpy as np
import report

from torch_sdarl import datasets

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"


def settings(experiment: dict[str, Any]) -> list[dict[str, Any]]:
    vary = experiment.get("vary", {})
    return [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]


def problem(experiment: dict[str, Any], setting: dict[str, Any], seed: int) -> tuple[Any, ...]:
    """Return X and y to train on, X and y to test on, the size, and the true coefficients if known."""
    if "data" in setting:
        from sklearn.datasets import load_svmlight_files

        *names, size = experiment["files"][setting["data"]]
        X, y, X_test, y_test = load_svmlight_files(
            [Path(os.environ["TORCH_SDARL_DATA"], name) for name in names]
        )
        X, X_test = X.toarray(), X_test.toarray()
        mean, scale = X.mean(0), X.std(0)
        return (X - mean) / scale, (y > 0) * 1.0, (X_test - mean) / scale, y_test > 0, size, None
    given, linear = experiment["problem"] | setting, experiment["loss"] == "squared"
    X, y, coef = (
        t.numpy() for t in (datasets.make_linear if linear else datasets.make_logistic)(**given, seed=seed)
    )
    cut = len(y) if linear else len(y) * 4 // 5
    return X[:cut], y[:cut], X[cut:], y[cut:], given["k"], coef


def measure(method: str, experiment: dict[str, Any], data: tuple[Any, ...]) -> dict[str, float]:
    X, y, X_test, y_test, size, truth = data
    start = time.perf_counter()
    coef, intercept, iterations = methods.run(
        method, X, y, experiment["loss"], size, experiment.get("increment", 1)
    )
    found = {
        "seconds": time.perf_counter() - start,
        "iterations": iterations,
        "size": int(np.count_nonzero(coef)),
    }
    if len(y_test):
        found["accuracy"] = float(np.mean((X_test @ coef + intercept > 0) == y_test))
    if truth is not None:
        supports = np.flatnonzero(coef), np.flatnonzero(truth)
        found |= {name: getattr(datasets, name.lower())(*supports) for name in ("PDR", "FDR", "CDR")}
        found["error"] = datasets.relative_error(coef, truth)
    return found


def stored(folder: Path) -> Iterator[dict[str, Any]]:
    for file in sorted(folder.glob("*.jsonl")):
        # A line without its end was cut off by a kill.
        yield from map(json.loads, file.read_text().split("\n")[:-1])


def shrink(experiment: dict[str, Any]) -> dict[str, Any]:
    """Return the experiment at one setting, on a small problem."""
    small = {name: values[:1] for name, values in experiment.get("vary", {}).items()}
    given = experiment.get("problem", {}) | {"n": 60, "p": 40, "k": 3}
    return experiment | {
        "problem": given,
        "vary": small | {name: [given[name]] for name in small.keys() & set("npk")},
    }


def parse(arguments: list[str] | None, names: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--quick", action="store_true", help="one small draw of each, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="where results are kept")
    parser.add_argument("--draws", type=int, default=100, help="at most this many draws of SDARL's variants")
    parser.add_argument("--peer-draws", type=int, default=100, help="and of other libraries")
    parser.add_argument("--docs", action="store_true", help="also rewrite the tables and plots in docs/")
    given = parser.parse_args(arguments)
    if unknown := set(given.experiments) - set(names):
        parser.error(f"unknown experiments {sorted(unknown)}")
    if given.peer_draws and find_spec("skglm") is None:
        print('The other libraries are skipped: they need pip install ".[bench]"')
        given.peer_draws = 0
    return given


def main(arguments: list[str] | None = None) -> None:
    experiments = {
        k: v for file in sorted(CONFIGS.glob("*.toml")) for k, v in tomllib.loads(file.read_text()).items()
    }
    given = parse(arguments, list(experiments))
    chosen = {
        name: shrink(experiments[name]) if given.quick else experiments[name]
        for name in given.experiments or experiments
    }
    if not os.environ.get("TORCH_SDARL_DATA") and chosen.pop("table3", None):
        print("Table 3 is skipped: set TORCH_SDARL_DATA to the folder of public data sets")
    folder = given.out / "quick" if given.quick else given.out
    folder.mkdir(parents=True, exist_ok=True)
    done = {(r["experiment"], str(r["setting"]), r["draw"], r["method"]) for r in stored(folder)}
    # Each process has a file of its own. Draws are the outer loop, so that a partial run is balanced.
    with open(folder / f"{uuid.uuid4().hex}.jsonl", "a") as file:
        for draw, (name, experiment) in product(range(1 if given.quick else 100), chosen.items()):
            for setting in settings(experiment) if draw < experiment["draws"] else []:
                data = None
                for method in experiment["methods"]:
                    limit = given.peer_draws if method in methods.PEERS else given.draws
                    if draw < limit and (name, str(setting), draw, method) not in done:
                        data = data or problem(
                            experiment, setting, zlib.crc32(f"{name} {setting} {draw}".encode())
                        )
                        key = {"experiment": name, "setting": setting, "draw": draw, "method": method}
                        print(json.dumps(key | measure(method, experiment, data)), file=file, flush=True)
    report.write(chosen, list(stored(folder)), folder, given.docs)
    print(f"Tables and plots are in {folder}")


if __name__ == "__main__":
    main()
