"""A support for each class, beside a lasso; the memory of collecting latents; and SDARL on a hidden layer.

TORCH_SDARL_DATA=path/to/data python examples/benchmarks/heads.py [CASE ...] [--quick] [--device cuda]
"""

import copy
import statistics
import warnings
from functools import partial

import harness
import numpy as np
import real
import torch
from torch import Tensor, nn

import torch_sdarl as ts


def product_seconds(X: Tensor, rows: int, repeats: int = 9) -> float:
    product = partial(torch.matmul, X.new_ones(rows, len(X)), X)
    return statistics.median(harness.seconds(product)[0] for _ in range(repeats))


def banking(quick: bool, device: str) -> None:
    (X, y), (X_test, y_test) = (
        [torch.from_numpy(each).to(device) for each in real.load(name)]
        for name in ("Banking77 neurons", "Banking77 test neurons")
    )
    harness.header("Banking77", "k", "test accuracy", "seconds", "times R @ X")
    for keywords in ({}, {"l2": 1e-3}, {"l2": 1e-3, "class_weight": "balanced"})[: 1 if quick else None]:
        for k in (5, 10):
            seconds, fit = harness.seconds(
                partial(ts.fit, X, y, "multinomial", k, per_output=True, **keywords)
            )
            accuracy = float((fit.predict(X_test) == y_test).double().mean())
            harness.row(keywords or "default", k, accuracy, seconds, round(seconds / product_seconds(X, 77)))


def lasso(quick: bool, device: str) -> None:
    """The problem that glm_saga solves, by accelerated proximal gradient steps along falling penalties."""
    (X, y), (X_test, y_test) = (
        map(torch.from_numpy, real.load(name)) for name in ("Banking77 neurons", "Banking77 test neurons")
    )
    Z, Z_test = (nn.functional.pad((each - X.mean(0)) / X.std(0), (1, 0), value=1) for each in (X, X_test))
    Y, coef = nn.functional.one_hot(y.long()), torch.zeros(Z.shape[1], 77)
    harness.header("lasso penalty", "neurons a class", "test accuracy")
    for penalty in (0.024, 0.018, 0.013, 0.009, 0.006)[: 1 if quick else None]:
        ahead = coef
        for turn in range(150):
            step = ahead - 0.3 * (Z.T @ ((Z @ ahead).softmax(1) - Y)) / len(Z)
            before, coef = coef, torch.cat([step[:1], nn.functional.softshrink(step[1:], 0.3 * penalty)])
            ahead = coef + turn / (turn + 3) * (coef - before)
        accuracy = ((Z_test @ coef).argmax(1) == y_test).double().mean()
        harness.row(penalty, int(coef[1:].count_nonzero()) / 77, float(accuracy))


def classes(quick: bool, device: str) -> None:
    harness.header("50,000 x 2,048, k=5, classes", "seconds", "times R @ X", "extra GB", "PDR")
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(5000 if quick else 50_000, 2048, generator=generator)
    for count in (20,) if quick else (250, 1000):
        coef = torch.zeros(2048, count).scatter_(
            0, torch.rand(2048, count, generator=generator).topk(5, 0)[1], 1.5
        )
        y = torch.multinomial((X @ coef).softmax(1), 1, generator=generator)[:, 0]
        run = harness.with_memory(partial(ts.fit, X.to(device), y, "multinomial", 5, per_output=True))
        found = float((run.result.coef.cpu()[coef != 0] != 0).double().mean())
        passes = round(run.seconds / product_seconds(X.to(device), count, 1))
        harness.row(count, run.seconds, passes, run.extra / 1e9, found)


def latents(quick: bool, device: str) -> None:
    def encoder(tokens: Tensor) -> Tensor:
        places = torch.randint(65_536, (len(tokens), 50), device=tokens.device)
        return tokens.new_zeros(len(tokens), 65_536).scatter_(1, places, 1.0)

    model, texts = (
        nn.Sequential(nn.Embedding(100, 8)).to(device),
        torch.randint(100, (200 if quick else 5000, 20)),
    )
    run = harness.with_memory(partial(ts.collect_activations, model, texts.split(32), "0", encoder=encoder))
    harness.header("texts of 20 tokens, 50 of 65,536 latents each", "non-zeros", "extra MB", "dense MB")
    harness.row(
        len(texts), len(run.result.X.values()), round(run.extra / 1e6), 4 * run.result.X.numel() // 10**6
    )


def _inputs_found(network: nn.Sequential, X: Tensor, y: Tensor, sizes: list[int], **keywords: bool) -> int:
    first, *others = (network := copy.deepcopy(network)).parameters()
    groups = [{"params": [first], "feature_dim": 1}, {"params": others, "sparsity": None}]
    optimizer = ts.SDARL(groups, sizes[0], **keywords)

    def closure() -> Tensor:
        loss = nn.functional.mse_loss(network(X)[:, 0], y) + 1e-4 * sum(
            p.square().sum() for p in network.parameters()
        )
        loss.backward()
        return loss

    for size in sizes:
        optimizer.param_groups[0]["sparsity"] = size
        while not optimizer.converged:
            optimizer.step(closure)
    return int((optimizer.support < 4).sum())


def hidden_layer(quick: bool, device: str) -> None:
    """Four of 30 inputs of a network with 32 hidden units. Two act by a product, and one by its square."""
    found = []
    for seed in range(1 if quick else 5):
        torch.manual_seed(seed)
        X, network = torch.randn(2000, 30), nn.Sequential(nn.Linear(30, 32), nn.GELU(), nn.Linear(32, 1))
        y = X[:, 0] * X[:, 1] + X[:, 2].sin() + 0.7 * X[:, 3] ** 2 + 0.1 * torch.randn(2000)
        row, adam = (
            [_inputs_found(network, X, y, [4])],
            torch.optim.Adam(network.parameters(), 0.01, weight_decay=2e-4),
        )
        for _ in range(1000):
            adam.zero_grad()
            nn.functional.mse_loss(network(X)[:, 0], y).backward()
            adam.step()
        largest = int((network[0].weight.norm(dim=0).topk(4).indices < 4).sum())
        found.append([*row, _inputs_found(network, X, y, [4]), largest])
    harness.header(
        "true inputs of 4", "from a random start", "after dense training", "by the largest weights alone"
    )
    harness.row("mean", *np.mean(found, 0))


def main() -> None:
    cases = {
        "banking": banking,
        "lasso": lasso,
        "classes": classes,
        "latents": latents,
        "hidden": hidden_layer,
    }
    given = harness.options(__doc__, cases)
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    ts.fit(torch.randn(99, 9), torch.arange(99) % 3, "multinomial", 2, per_output=True, device=given.device)
    for case in given.cases:
        if case not in ("banking", "lasso") or real.available():
            cases[case](given.quick, given.device)
            print()


if __name__ == "__main__":
    main()
