"""Large problems: 8 GB dense, half precision, sparse, from a file, and over two processes.

    TORCH_SDARL_DATA=path/to/data python examples/benchmarks/large.py [CASE ...] [--quick] [--device cuda]

In full it needs Linux, 18 GB of memory and 8 GB of temporary disk. PEERS=skglm leaves out the slow peers.
"""

import multiprocessing
import os
import resource
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np
import problems
import real
import torch
import torch.distributed as dist
from peers import PEERS
from scipy import sparse

import torch_sdarl as ts
from torch_sdarl.datasets import Dataset, pdr

SPAWN = multiprocessing.get_context("spawn")
PEER_SECONDS, PEER_BYTES = 60, 16 * 2**30


def fit(X: Any, y: Any, size: int, **keywords: Any) -> ts.Fit:
    return ts.fit(X, y, "logistic", size, progress=False, **keywords)


def warm_up(device: str) -> None:
    fit(*problems.gaussian(200, 50, 3)[:2], 3, device=device)


def dense(cut: int, device: str) -> None:
    X, y, _ = data = problems.gaussian(200_000 // cut, 10_000 // cut, 50)
    run = harness.alternate({"fit": partial(fit, X, y, 50, device=device)}, 3)["fit"]
    found, passes = pdr(run.result.support, data.support), run.seconds / harness.one_pass(X)
    harness.row(
        f"dense {X.nbytes / 1e9:.2g} GB",
        f"PDR {found}; {run.seconds:.2f} s, {passes:.1f} passes; {run.extra / 1e6:.0f} MB extra",
    )
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, SPAWN) as pool:
        np.save(path := Path(folder, "X.npy"), X.numpy())
        seconds, support = pool.submit(_capped, path, y.numpy(), device).result()
    same = support == run.result.support.tolist()
    harness.row(
        "the same from a file, data segment capped at 2 GB",
        f"same support: {same}; {seconds / run.seconds:.1f} times the time",
    )


def _capped(path: Path, y: np.ndarray, device: str) -> tuple[float, list[int]]:
    resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
    warm_up(device)
    seconds, result = harness.seconds(partial(fit, path, y, 50, device=device))
    return seconds, result.support.tolist()


def half(cut: int, device: str) -> None:
    X, y, _ = problems.gaussian(20_000 // cut, 10_000 // cut, 50)
    short = X.to(device, torch.bfloat16)
    full, run = harness.alternate(
        {"float32": partial(fit, X.to(device), y, 50), "bfloat16": partial(fit, short, y, 50)}, 7
    ).values()
    same = torch.equal(full.result.support, run.result.support)
    harness.row(
        "bfloat16",
        f"{run.seconds / full.seconds:.2f} times float32's time; "
        f"extra memory {run.extra / short.nbytes:.2f} of X; same support: {same}",
    )


def sparse_problem(n: int, p: int, entries: int, k: int, common: bool = True) -> Dataset:
    """Normal entries at random places. The k columns that decide the label are 2% full, or like the rest."""
    rng = np.random.default_rng(0)
    density = 0.02 if common else 0.0
    signal = sparse.random(n, k, density, "coo", np.float32, rng, rng.standard_normal)
    support, count = np.sort(rng.choice(p, k, replace=False)), entries - signal.nnz
    rows = np.r_[signal.row, rng.integers(0, n, count, dtype=np.int32)]
    columns = np.r_[support[signal.col].astype(np.int32), rng.integers(0, p, count, dtype=np.int32)]
    X = sparse.csr_matrix(
        (np.r_[signal.data, rng.standard_normal(count, np.float32)], (rows, columns)), (n, p)
    )
    _, y, coef = problems.labelled(X[:, support], k, scale=3.0)
    return Dataset(X, y, coef.new_zeros(p).index_copy_(0, torch.from_numpy(support), coef))


def _sparse_case(cut: int, common: bool = True) -> Dataset:
    return sparse_problem(200_000 // cut, 1_000_000 // cut, 20_000_000 // cut**2, 50, common)


def _peer(name: str, cut: int, common: bool, pipe: Any) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (PEER_BYTES, PEER_BYTES))
    try:
        small, data = sparse_problem(500, 300, 5000, 3), _sparse_case(cut, common)
        PEERS[name](small.X, small.y.numpy(), "logistic", 3)
        pipe.send("ready")
        seconds, support = harness.seconds(partial(PEERS[name], data.X, data.y.numpy(), "logistic", 50))
        pipe.send((seconds, pdr(support, data.support)))
    except Exception as error:  # Whatever stops a peer is its result.
        pipe.send(f"failed ({type(error).__name__})")


def _run_peer(name: str, cut: int, common: bool) -> Any:
    ours, theirs = SPAWN.Pipe()
    process = SPAWN.Process(target=_peer, args=(name, cut, common, theirs))
    process.start()
    theirs.close()
    try:
        if (message := ours.recv()) != "ready":
            return message
        return ours.recv() if ours.poll(PEER_SECONDS) else f"not finished in {PEER_SECONDS} s"
    except EOFError:
        return "crashed"
    finally:
        process.kill()
        process.join()


def wide(cut: int, device: str, common: bool = True) -> None:
    X, y, _ = data = _sparse_case(cut, common)
    run = harness.alternate({"fit": partial(fit, X, y, 50, device=device)}, 5)["fit"]
    stored = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    title = f"sparse {X.shape[0]:,} x {X.shape[1]:,}, CSR, {'common' if common else 'rare'} true columns"
    harness.row(
        title,
        f"PDR {pdr(run.result.support, data.support)}; {run.seconds:.2f} s; "
        f"extra memory {run.extra / stored:.2f} times X",
    )
    for name in os.environ.get("PEERS", " ".join(PEERS)).split():
        outcome = _run_peer(name, cut, common)
        if not isinstance(outcome, str):
            outcome = f"PDR {outcome[1]}; {outcome[0] / run.seconds:.1f} times our time"
        harness.row(f"the same by {name}", outcome)


def _rank(rank: int, store: str, n: int, p: int, device: str) -> tuple[float, bool]:
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{store}", timedelta(seconds=300), 2, rank)
    # Both ranks draw the same data. The first keeps all of it, to fit alone while the second waits.
    X, y, _ = problems.gaussian(n, p, 50)
    X = X.to(device)

    def alone() -> ts.Fit | None:
        result = None if rank else fit(X, y, 50)
        dist.barrier()
        return result

    shared = partial(fit, X.chunk(2)[rank], y.chunk(2)[rank], 50, process_group=dist.group.WORLD)
    one, two = harness.alternate({"one": alone, "two": shared}, 7).values()
    dist.destroy_process_group()
    return one.seconds / two.seconds, bool(rank) or torch.equal(one.result.support, two.result.support)


def ranks(cut: int, device: str) -> None:
    for n in (60_000, 200_000)[: 1 if cut > 1 else 2]:
        shape = n // cut, 10_000 // cut
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, SPAWN) as pool:
            jobs = [pool.submit(_rank, rank, f"{folder}/store", *shape, device) for rank in range(2)]
            (ratio, same), _ = (job.result() for job in jobs)
        title = f"2 ranks, one thread each, {shape[0]:,} x {shape[1]:,}"
        harness.row(title, f"{ratio:.2f} times faster than one rank; same support: {same}")


def storages(cut: int, device: str) -> None:
    if real.available():
        for name in ("dorothea", "a9a"):
            X, y = real.load(name)
            X = sparse.csr_matrix(X)
            gaps = [
                abs(fit(X, y, k, device=device).loss - fit(X.toarray(), y, k, device=device).loss)
                for k in (2, 4, 8, 16)[: 1 if cut > 1 else 4]
            ]
            harness.row(f"{name}, sparse against dense", f"losses differ by at most {max(gaps):.1e}")


def main() -> None:
    cases: dict[str, Callable[[int, str], None]] = {
        "dense": dense,
        "half": half,
        "sparse": wide,
        "rare": partial(wide, common=False),
        "ranks": ranks,
        "storages": storages,
    }
    given = harness.options(__doc__, cases)
    warm_up(given.device)
    harness.header("case", "result")
    for case in given.cases:
        cases[case](10 if given.quick else 1, given.device)


if __name__ == "__main__":
    main()
