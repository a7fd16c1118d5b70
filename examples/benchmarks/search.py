"""The search on real data, with default settings: rare columns, neurons, and many classes.

    TORCH_SDARL_DATA=path/to/data python examples/benchmarks/search.py [CASE ...] [--quick] [--device cuda]

Each set's training rows are those of ``real.split``. Both kinds of latents are simulated.
"""

import statistics
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import harness
import numpy as np
import problems
import real
import torch
from peers import adelie_support
from scipy import sparse
from scipy.special import expit

import torch_sdarl as ts


def paths(quick: bool, device: str) -> None:
    harness.header("a path's loss over a single fit's", "sizes", "mean", "worst", "path seconds")
    for name in real.RARE:
        (X, y), sizes = real.split(name)[0], range(1, 5 if quick else 33)
        seconds, path = harness.seconds(partial(ts.fit_path, X, y, "logistic", sizes, device=device))
        pairs = [(path[k].loss, ts.fit(X, y, "logistic", k, device=device).loss) for k in sizes]
        ratios = [along / alone for along, alone in pairs if max(along, alone) > real.SEPARATED]
        harness.row(name, len(ratios), f"{np.mean(ratios):.4f}", f"{max(ratios):.4f}", seconds)


def every_column(X: Any, y: np.ndarray) -> np.ndarray:
    """Return the logistic loss of each column alone, by damped Newton steps on all of them at once."""
    X, n = sparse.csc_matrix(X, dtype=np.float64), len(y)
    owner, labels = np.repeat(np.arange(X.shape[1]), np.diff(X.indptr)), y[X.indices]
    x, total = X.data / abs(X).max(0).toarray()[0, owner], partial(np.bincount, owner, minlength=X.shape[1])
    empty, positive = n - np.diff(X.indptr), y.sum() - total(labels)

    def loss(b: np.ndarray, w: np.ndarray) -> np.ndarray:
        eta = b[owner] + w[owner] * x
        return (total(np.logaddexp(0, eta) - labels * eta) + empty * np.logaddexp(0, b) - positive * b) / n

    b, w = np.full(X.shape[1], np.log(y.mean() / (1 - y.mean()))), np.zeros(X.shape[1])
    best, length = loss(b, w), np.ones(X.shape[1])
    for _ in range(80):
        p, q = expit(b[owner] + w[owner] * x), expit(b)
        gb, gw, v = total(p - labels) + empty * q - positive, total((p - labels) * x), p * (1 - p)
        hbb, hbw, hww = total(v) + empty * q * (1 - q), total(v * x), total(v * x * x) + 1e-14
        scale = length / np.maximum(hbb * hww - hbw**2, 1e-30)
        trial = b - scale * (hww * gb - hbw * gw), w - scale * (hbb * gw - hbw * gb)
        value = loss(*trial)
        better = value < best
        b, w, best = (
            np.where(better, new, old) for new, old in zip((*trial, value), (b, w, best), strict=True)
        )
        length = np.where(better, np.minimum(2 * length, 1), length / 4)
    return best


def first_column(quick: bool, device: str) -> None:
    def draws(name: str) -> Iterator[real.Data]:
        for seed in range(1 if quick else 40 if name == "simulated Zipf latents" else 10):
            if name == "simulated Zipf latents":
                yield problems.latents((200, 400, 1000, 3000)[seed % 4], 16384, seed)
            else:
                yield real.split(name, seed)[0]
        if name == real.SIMULATED:
            yield tuple(part[:400] for part in real.load(name))

    harness.header("k=1", "the best column found", "worst loss over the best")
    for name in (*real.RARE, "review word counts", "simulated Zipf latents"):
        ratios = []
        for X, y in draws(name):
            losses = every_column(X, y) + 1e-9  # Columns that separate the classes tie.
            ratios.append(losses[int(ts.fit(X, y, "logistic", 1, device=device).support)] / losses.min())
        harness.row(name, f"{sum(r < 1 + 1e-6 for r in ratios)} of {len(ratios)}", f"{max(ratios):.4f}")


def neurons(quick: bool, device: str) -> None:
    harness.header(
        "neurons", "k", "seconds", "over adelie's", "on standardised X", "loss", "adelie's, refitted"
    )
    for name in ("review neurons", "SMS neurons"):
        X, y = real.split(name)[0]
        raw, scaled = np.asfortranarray(X), np.asfortranarray((X - X.mean(0)) / X.std(0))
        for k in (4,) if quick else (16, 64, 256):
            calls = {"ours": partial(ts.fit, torch.from_numpy(X).to(device), y, "logistic", k)}
            calls |= {
                kind: partial(adelie_support, Z, y, "logistic", k) for kind, Z in enumerate((raw, scaled))
            }
            ours, *theirs = harness.alternate(calls, 5).values()
            refit = min(ts.fit(X[:, each.result], y, "logistic", len(each.result)).loss for each in theirs)
            ratios = (ours.seconds / each.seconds for each in theirs)
            harness.row(name, k, ours.seconds, *ratios, f"{ours.result.loss:.4g}", f"{refit:.4g}")


def classes(quick: bool, device: str) -> None:
    harness.header("k=25, l2=1e-3", "classes", "seconds", "times R @ X", "extra MB", "loss")
    X, y = map(torch.from_numpy, real.load("Banking77 neurons"))
    cases = [("Banking77 neurons", X, y), *(("the same, merged", X, y % count) for count in (39, 19))]
    cases += [("simulated", *problems.classes(10_000, 1536, count)) for count in (20, 80, 320)]
    for name, X, y in cases[2:3] if quick else cases:
        X, count = X.to(device), len(y.unique())
        product = partial(torch.matmul, torch.randn(count, len(X), device=device), X)
        run = harness.with_memory(partial(ts.fit, X, y, "multinomial", 25, l2=1e-3))
        passes = run.seconds / statistics.median(harness.seconds(product)[0] for _ in range(15))
        harness.row(name, count, run.seconds, round(passes), round(run.extra / 1e6), f"{run.result.loss:.4f}")


def main() -> None:
    cases = {"paths": paths, "first": first_column, "neurons": neurons, "classes": classes}
    given = harness.options(__doc__, cases)
    warnings.simplefilter("ignore", ts.PathEdgeWarning)
    ts.fit(*problems.gaussian(200, 50, 3)[:2], "logistic", 3, device=given.device)
    for case in given.cases if real.available() else ():
        cases[case](given.quick, given.device)
        print()


if __name__ == "__main__":
    main()
