"""Prune the head of a trained network to a few hidden units with ``ts.SDARL``.

    python examples/network_head.py

A small network learns three interleaved spirals. SDARL then chooses the hidden units that its head reads,
and is compared with keeping the units that have the largest weights. Nothing is downloaded.
"""

import copy
import math

import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torch_sdarl as ts

CLASSES, HIDDEN, KEPT = 3, 128, 8


def spirals(n):
    y, radius = torch.randint(CLASSES, (n,)), 0.2 + 1.8 * torch.rand(n)
    angle = 2 * math.pi * y / CLASSES + 3 * radius + 0.35 * torch.randn(n)
    return radius[:, None] * torch.stack([angle.cos(), angle.sin()], 1), y


def train_network(x, y):
    body = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, HIDDEN), nn.ReLU())
    network = nn.Sequential(body, nn.Linear(HIDDEN, CLASSES))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(200):
        optimizer.zero_grad()
        cross_entropy(network(x), y).backward()
        optimizer.step()
    return network


def make_closure(optimizer, head, features, y):
    def closure():
        optimizer.zero_grad()
        # The ridge gives the loss a minimum even where a few units separate the classes.
        loss = cross_entropy(head(features), y) + 1e-4 * head.weight.square().sum()
        loss.backward()
        return loss

    return closure


def best_subset_head(dense, features, y):
    head = copy.deepcopy(dense)
    # feature_dim=1 counts columns of the weight, so all classes read the same hidden units.
    groups = [{"params": [head.weight], "feature_dim": 1}, {"params": [head.bias], "sparsity": None}]
    optimizer = ts.SDARL(groups, sparsity=KEPT, refine=True)
    closure = make_closure(optimizer, head, features, y)
    while not optimizer.converged:
        optimizer.step(closure)
    for record in optimizer.history:
        print(f"{record.move:<9} loss {record.loss:.4f}  units {record.support.tolist()}")
    return head


def largest_weights_head(dense, features, y):
    head = copy.deepcopy(dense)
    kept = torch.zeros(HIDDEN).index_fill(0, head.weight.norm(dim=0).topk(KEPT).indices, 1)
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=200, line_search_fn="strong_wolfe")
    optimizer.step(make_closure(optimizer, head, features * kept, y))
    with torch.no_grad():
        head.weight *= kept
    return head


def main():
    torch.manual_seed(0)
    (x, y), (x_test, y_test) = spirals(1000), spirals(2000)
    body, dense = train_network(x, y)
    # The closure is called many times, so the frozen body runs once, outside it.
    with torch.no_grad():
        features, test_features = body(x), body(x_test)
    heads = {
        "dense": dense,
        "largest weights, refitted": largest_weights_head(dense, features, y),
        "SDARL": best_subset_head(dense, features, y),
    }
    print("\n| head | hidden units | test accuracy |\n|---|---|---|")
    for name, head in heads.items():
        accuracy = (head(test_features).argmax(1) == y_test).float().mean()
        print(f"| {name} | {head.weight.any(0).sum()} | {accuracy:.3f} |")


if __name__ == "__main__":
    main()
