"""The benchmarks' data."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

import torch_sdarl as ts
from torch_sdarl.datasets import Dataset


def labelled(X: Any, k: int, seed: int = 0, scale: float = 1.0) -> Dataset:
    """Draw 0/1 labels from k random columns, with coefficients of +-(0.5 to 1.5) times ``scale``."""
    rng = np.random.default_rng(seed)
    coef, support = np.zeros(X.shape[1]), rng.choice(X.shape[1], k, replace=False)
    coef[support] = scale * rng.uniform(0.5, 1.5, k) * rng.choice([-1, 1], k)
    columns = X[:, support]
    eta = (columns if sparse.issparse(X) else np.asarray(columns)) @ coef[support]
    return Dataset(X, torch.from_numpy((rng.logistic(size=len(eta)) < eta) * 1.0), torch.from_numpy(coef))


def gaussian(n: int, p: int, k: int, rho: float = 0.0, seed: int = 0) -> Dataset:
    """A logistic problem in float32 with AR(1) columns."""
    if rho:
        return labelled(
            ts.datasets.make_linear(n, p, 1, design="ar1", rho=rho, seed=seed, dtype=torch.float32).X, k, seed
        )
    return labelled(torch.randn(n, p, generator=torch.Generator().manual_seed(seed)), k, seed)


def table_two(rho: float, seed: int) -> tuple[Dataset, Dataset]:
    """The paper's Table 2: 240 rows to train and 60 to test."""
    X, y, coef = ts.datasets.make_logistic(300, 5000, 10, rho=rho, seed=seed)
    return Dataset(X[:240], y[:240], coef), Dataset(X[240:], y[240:], coef)


def latents(n: int, p: int, seed: int) -> tuple[Any, np.ndarray]:
    """Texts of Zipf tokens, each of which fires 20 of p latents, averaged; some tokens sway the label."""
    rng, vocabulary = np.random.default_rng(seed), 3000
    y, usual = (rng.random(n) < rng.uniform(0.1, 0.5)) * 1.0, 1 / np.arange(2, vocabulary + 2)
    shares = [usual, usual * np.exp(2 * rng.standard_normal(vocabulary) * (rng.random(vocabulary) < 0.1))]
    counts = np.array(
        [rng.multinomial(rng.integers(3, 40), shares[int(c)] / shares[int(c)].sum()) for c in y]
    )
    code = sparse.random(
        vocabulary, p, 20 / p, "csr", rng=rng, data_rvs=lambda size: rng.lognormal(size=size)
    )
    return (sparse.csr_matrix(counts / counts.sum(1, keepdims=True)) @ code).astype(np.float32), y


def classes(n: int, p: int, count: int, k: int = 25) -> tuple[torch.Tensor, torch.Tensor]:
    """A softmax model for ``count`` classes on the first k of p normal columns."""
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(n, p, generator=generator)
    scores = X[:, :k] @ torch.randn(k, count, generator=generator) / 2
    return X, torch.multinomial(scores.softmax(1), 1, generator=generator)[:, 0]
