"""``torch-sdarl demo``: the main job on simulated data, and a check of a device against the CPU."""

import platform
import time
from argparse import Namespace
from functools import partial

import numpy as np
import torch

from .. import __version__, api, datasets
from ..design.convert import as_device
from ..results.fit import Fit
from . import fit as fitting
from .arguments import parse
from .messages import Messages

PROBLEM = {
    "model": "logistic",
    "n": 1000,
    "test_rows": 500,
    "p": 2000,
    "k": 8,
    "design": "ar1",
    "rho": 0.5,
    "ratio": 2,
}
# Rows, columns and size of the comparison, which is long enough for a device to do all the work.
COMPARED = 20_000, 2000, 20


def run(arguments: Namespace, messages: Messages) -> None:
    device = None if arguments.device is None else as_device(arguments.device)
    job = parse(["fit", "simulated", "--loss=logistic", "--max-sparsity=20"])
    vars(job).update(data=None, synthetic=PROBLEM, device=device, out=arguments.out, runs="runs/demo")
    fitting.run(job, messages)
    if device is not None:
        print(f"\n{_comparison(device)}")


def _timed(X: torch.Tensor, y: torch.Tensor, size: int) -> tuple[Fit, float]:
    """Time the second of two fits; the first loads the device's kernels."""
    call = partial(api.fit, X, y, "logistic", size, progress=False)
    call()
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def _comparison(device: torch.device) -> str:
    n, p, size = COMPARED
    drawn = datasets.make_logistic(n, p, size, design="ar1", ratio=2, dtype=torch.float32)
    ours, seconds = _timed(drawn.X.to(device), drawn.y, size)
    usual, usual_seconds = _timed(drawn.X, drawn.y, size)
    same = ours.support.tolist() == usual.support.tolist()
    gap = abs(ours.loss / usual.loss - 1)
    verdict = "agree" if same and gap < 1e-5 else "DO NOT AGREE"
    backend = getattr(torch, device.type, None)
    name = (
        f", {backend.get_device_name(device)}"
        if backend is not None and hasattr(backend, "get_device_name")
        else ""
    )
    return (
        f"The best {size} of {p:,} columns on {n:,} rows took {seconds:.3f} s on {device} and "
        f"{usual_seconds:.3f} s on the CPU ({torch.get_num_threads()} threads).\n"
        f"The two {verdict}: the supports {'are equal' if same else 'differ'}, and the losses differ by a "
        f"share of {gap:.1e}.\n"
        f"torch-sdarl {__version__}, torch {torch.__version__}, numpy {np.__version__}, "
        f"Python {platform.python_version()}, {platform.platform()}{name}"
    )
