"""The benchmarks' data."""

import bz2
import os
from collections.abc import Iterator
from pathlib import Path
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


def data_folder() -> Path | None:
    folder = os.environ.get("TORCH_SDARL_DATA")
    if not folder:
        print("skipped: set TORCH_SDARL_DATA to the folder of public data sets\n")
    return Path(folder) if folder else None


def libsvm(path: Path) -> tuple[Any, np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(str(path))
    return X, (y > 0) * 1.0


def _live(X: Any) -> np.ndarray:
    X = X.toarray() if sparse.issparse(X) else X
    return np.ascontiguousarray(X[:, X.std(0, dtype=np.float64) > 1e-20])


def real_sets(folder: Path) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Yield the name, the loss, X without dead columns, and y."""
    for name in ("colon-cancer", "duke.tr", "leu", "madelon", "splice", "a9a"):
        X, y = libsvm(folder / f"{name}.bz2")
        yield name, "logistic", _live(X), y
    for name, loss in (("sms_minilm", "logistic"), ("eyedata", "squared")):
        with np.load(folder / f"{name}.npz") as arrays:
            yield name, loss, _live(arrays["X"]), arrays["y"].astype(np.float64)


def word_sets(folder: Path) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    from sklearn.feature_extraction.text import CountVectorizer

    with bz2.open(folder / "sms_spam.tsv.bz2", "rt", encoding="utf-8") as file:
        labels, texts = zip(*(line.split("\t", 1) for line in file), strict=True)
    counts = CountVectorizer(dtype=np.float32).fit_transform(texts)
    yield "SMS word counts", "logistic", _live(counts), (np.array(labels) == "spam") * 1.0
    X, y = libsvm(folder / "dorothea.bz2")
    yield "dorothea", "logistic", _live(X.astype(np.float32)), y
