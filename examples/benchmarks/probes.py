"""Time ``fit_probes`` against one ``fit_path`` call for each label.

    python examples/benchmarks/probes.py [--quick] [--device cuda]

X is 4,000 x 16,384 float32, and each of 32 labels is drawn from a logistic model on five columns of its own.
Times are medians of alternating runs after a warm-up, input checks included.
"""

import argparse
import statistics
import time
import warnings

import torch

import torch_sdarl as ts

SIZES = [1, 2, 5]


def make_data(n, p, labels, device):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(n, p, generator=generator)
    planted = torch.randperm(p, generator=generator)[: labels * 5].view(labels, 5)
    logits = (X[:, planted] * (0.5 + 1.5 * torch.rand(labels, 5, generator=generator))).sum(2)
    return X.to(device), torch.bernoulli(logits.sigmoid(), generator=generator).to(device)


def separate(X, Y):
    with warnings.catch_warnings(action="ignore", category=ts.PathEdgeWarning):
        return [ts.fit_path(X, y, loss="logistic", sparsities=SIZES, progress=False) for y in Y.T]


def shared(X, Y):
    return ts.fit_probes(X, Y, sparsities=SIZES)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small problem, run once")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments)
    n, p, labels, repeats = (400, 512, 4, 1) if options.quick else (4000, 16384, 32, 3)
    X, Y = make_data(n, p, labels, options.device)
    times, paths = {separate: [], shared: []}, {}
    for method in times:
        method(X, Y[:, :2])
    for _ in range(repeats):
        for method in times:
            start = time.perf_counter()
            paths[method] = method(X, Y)
            times[method].append(time.perf_counter() - start)
    pairs = [(a[size], b[size]) for a, b in zip(*paths.values(), strict=True) for size in SIZES]
    slow, fast = map(statistics.median, times.values())
    same = sum(torch.equal(a.support, b.support) for a, b in pairs)
    difference = max(abs(a.loss - b.loss) for a, b in pairs)
    print(f"{labels} probes on {n:,} x {p:,}, k in {SIZES}; {X.device}, {torch.get_num_threads()} threads\n")
    print("| separate fit_path calls | fit_probes | speed-up | equal supports | largest loss difference |")
    print("|---|---|---|---|---|")
    print(f"| {slow:.2f} s | {fast:.2f} s | {slow / fast:.1f} | {same} of {len(pairs)} | {difference:.1e} |")


if __name__ == "__main__":
    main()
