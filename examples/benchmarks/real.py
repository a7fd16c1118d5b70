"""The public data sets, from the folder in ``TORCH_SDARL_DATA``.

Neurons are the MLP activations of all-MiniLM-L6-v2, averaged over at most 64 tokens. They need the
``embeddings`` extra and a minute or two each, and are then kept in ``TORCH_SDARL_CACHE``.

One set is not real. The simulated SMS latents are SMS texts put through a GPT-2 with random weights and a
random top-50 encoder; nothing in them was trained.
"""

import bz2
import csv
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file, load_svmlight_files
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import train_test_split

import torch_sdarl as ts

Data = tuple[Any, np.ndarray]
LIBSVM = ("colon-cancer", "duke.tr", "leu", "madelon", "splice", "a9a", "dorothea")
WORDS = {"SMS word counts": "sms_spam.tsv", "review word counts": "reviews.tsv"}
SIMULATED = "simulated SMS latents"
RARE = ("pcmac", "dorothea", "SMS word counts", SIMULATED)
# Below this loss a support separates the classes, and the loss only shows where a solver stopped.
SEPARATED = 0.005
NEURONS = {
    "review neurons": ("reviews.tsv", "*"),
    "SMS neurons": ("sms_spam.tsv", "*"),
    "Banking77 neurons": ("banking77.train.csv", "5"),
    "Banking77 test neurons": ("banking77.test.csv", "5"),
}


def available() -> bool:
    if not os.environ.get("TORCH_SDARL_DATA"):
        print("skipped: set TORCH_SDARL_DATA to the folder of public data sets\n")
    return bool(os.environ.get("TORCH_SDARL_DATA"))


def _file(name: str) -> Path:
    return Path(os.environ["TORCH_SDARL_DATA"], name)


def _texts(name: str) -> list[tuple[str, str]]:
    """Return (text, label) pairs."""
    with bz2.open(_file(f"{name}.bz2"), "rt", encoding="utf-8", newline="\n") as file:
        if name.endswith(".csv"):
            return [(text, label) for text, label in list(csv.reader(file))[1:]]
        return [(text, label) for label, text in (line.rstrip("\r\n").split("\t", 1) for line in file)]


def _codes(labels: Any) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1].astype(np.float64)


def _neurons(file: str, layer: str) -> Data:
    cache = Path(os.environ.get("TORCH_SDARL_CACHE", Path.home() / ".cache" / "torch_sdarl"), f"{file}.npz")
    if not cache.exists():
        sys.path.append(str(Path(__file__).parents[1]))
        from sentences import default_model, load_model

        examples, (model, tokenizer) = dict(_texts(file)), load_model(default_model())
        texts, layers = sorted(examples, key=len), f"encoder.layer.{layer}.intermediate"
        found = ts.collect_activations(
            model, texts, layers, tokenizer=tokenizer, y=[examples[t] for t in texts]
        )
        cache.parent.mkdir(parents=True, exist_ok=True)
        np.savez(cache, X=found.X.numpy(), y=_codes(found.y))
    with np.load(cache) as arrays:
        return arrays["X"], arrays["y"]


def load(name: str) -> Data:
    """Return X, which is CSR where it is mostly empty, and y, in which classes count from 0."""
    if name in NEURONS:
        return _neurons(*NEURONS[name])
    if name == "leukemia":
        X, y, X_test, y_test = load_svmlight_files([_file("leu.bz2"), _file("leu.t.bz2")])
        return sparse.vstack([X, X_test]).toarray(), _codes(np.r_[y, y_test])
    if name in LIBSVM:
        X, y = load_svmlight_file(str(_file(f"{name}.bz2")))
        return X.astype(np.float32) if name == "dorothea" else X.toarray(), _codes(y)
    if name in WORDS:
        texts, labels = zip(*_texts(WORDS[name]), strict=True)
        return CountVectorizer(dtype=np.float32).fit_transform(texts), _codes(labels)
    file = _file("sms_latents.npz" if name == SIMULATED else f"{name}.npz")
    with np.load(file) as arrays:
        X = sparse.load_npz(file) if name == SIMULATED else arrays["X"]
        X = sparse.csr_matrix(X, dtype=np.float32) if name in ("pcmac", SIMULATED) else X
        return X, arrays["y"].astype(np.float64) if name == "eyedata" else _codes(arrays["y"])


def split(name: str, seed: int = 0) -> tuple[Data, Data]:
    """Return 70% of the rows to train on, and the rest; stratified if they have classes."""
    X, y = load(name)
    strata = None if name == "eyedata" else y
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.3, stratify=strata, random_state=seed)
    return (X, y), (X_test, y_test)


def live(X: Any) -> np.ndarray:
    """Return X dense and without dead columns, as the peers need it."""
    if sparse.issparse(X):
        X = X[:, X.getnnz(0) > 0].toarray()
    return np.ascontiguousarray(X[:, X.std(0, dtype=np.float64) > 1e-20])
