"""Timing, peak memory and tables, shared by the benchmarks."""

import argparse
import ctypes
import gc
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch


class Measured(NamedTuple):
    """Median seconds, the most extra bytes held (NaN where that cannot be read), and the last result."""

    seconds: float
    extra: float
    result: Any


def options(description: str | None, cases: Iterable[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small problems, to see that it runs")
    parser.add_argument("--device", default="cpu", help="where torch_sdarl computes; the peers use the CPU")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(cases):
        parser.error(f"unknown cases {sorted(unknown)}")
    given.cases = given.cases or list(cases)
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, "
        f"torch {torch.__version__}, {given.device}\n"
    )
    return given


def _status(field: str) -> float:
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(field):
                return 1024 * int(line.split()[1])
    return float("nan")


def _synchronise() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    _synchronise()
    start = time.perf_counter()
    result = call()
    _synchronise()
    return time.perf_counter() - start, result


def with_memory(call: Callable[[], Any]) -> Measured:
    """Run once, and read the rise of the process's peak resident memory (Linux only)."""
    gc.collect()
    with suppress(OSError, AttributeError):
        # Memory that the allocator kept from earlier calls would hide this call's use of it.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    elapsed, result = seconds(call)
    return Measured(elapsed, _status("VmHWM") - before, result)


def alternate(calls: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, Measured]:
    """Run each call once to warm it and to read its memory, then time them in turns."""
    first = {name: with_memory(call) for name, call in calls.items()}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            time.sleep(0.15)  # The last library's threads may still be spinning.
            times[name].append(seconds(call)[0])
    return {name: first[name]._replace(seconds=statistics.median(times[name])) for name in calls}


def one_pass(X: torch.Tensor) -> float:
    """Return the median seconds of ``r @ X``."""
    r = X.new_ones(len(X))
    return statistics.median(seconds(lambda: r @ X)[0] for _ in range(7))


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: Any) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )
