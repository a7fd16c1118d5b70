"""The public data sets, from the folder in ``TORCH_SDARL_DATA``.

Neurons are the MLP activations of all-MiniLM-L6-v2, averaged over at most 64 tokens. They need the
``embeddings`` extra and a minute or two each, and are then kept in ``TORCH_SDARL_CACHE``.

The images are the first 30,000 of Fashion-MNIST, each as the 10,240 pooled channels of EfficientNet-Lite0;
examples/fashion.py says what to install. They take about three minutes, and 1.2 GB of the same cache.

Two sets are not real. madelon is artificial. The simulated SMS latents are SMS texts put through a GPT-2 with
random weights and a random top-50 encoder; nothing in them was trained.
"""

import bz2
import csv
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.datasets import load_svmlight_file, load_svmlight_files
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import train_test_split

import torch_sdarl as ts

# The examples have the helpers that load models.
sys.path.append(str(Path(__file__).parents[1]))

Data = tuple[Any, np.ndarray]
Tensors = tuple[torch.Tensor, torch.Tensor]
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
IMAGES = 30_000
TRAINING_IMAGES = 24_000
# The classes of Fashion-MNIST that each label sets against the rest.
IMAGE_LABELS = {"odd": (1, 3, 5, 7, 9), "shirt": (6,)}


def available() -> bool:
    if not os.environ.get("TORCH_SDARL_DATA"):
        print("skipped: set TORCH_SDARL_DATA to the folder of public data sets\n")
    return bool(os.environ.get("TORCH_SDARL_DATA"))


def _file(name: str) -> Path:
    return Path(os.environ["TORCH_SDARL_DATA"], name)


def cached(name: str) -> Path:
    usual = Path.home() / ".cache" / "torch_sdarl"
    folder = Path(os.environ.get("TORCH_SDARL_CACHE", usual))
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def _texts(name: str) -> list[tuple[str, str]]:
    """Return (text, label) pairs."""
    with bz2.open(_file(f"{name}.bz2"), "rt", encoding="utf-8", newline="\n") as file:
        if name.endswith(".csv"):
            return [(text, label) for text, label in list(csv.reader(file))[1:]]
        return [(text, label) for label, text in (line.rstrip("\r\n").split("\t", 1) for line in file)]


def distinct_texts(name: str) -> tuple[list[str], list[str]]:
    """Return each text once, the shortest first so that little is padded, and its label."""
    examples = dict(_texts(name))
    texts = sorted(examples, key=len)
    return texts, [examples[text] for text in texts]


def _codes(labels: Any) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1].astype(np.float64)


def _neurons(file: str, layer: str) -> Data:
    cache = cached(f"{file}.npz")
    if not cache.exists():
        from sentences import default_model, load_model

        model, tokenizer = load_model(default_model())
        texts, labels = distinct_texts(file)
        layers = f"encoder.layer.{layer}.intermediate"
        found = ts.collect_activations(model, texts, layers, tokenizer=tokenizer, y=labels)
        np.savez(cache, X=found.X.numpy(), y=_codes(found.y))
    with np.load(cache) as arrays:
        return arrays["X"], arrays["y"]


def _embed_images(path: Path, count: int) -> None:
    import fashion

    network = fashion.load_network()
    batches, classes = fashion.read_images("train", count)
    # Each block after its depthwise convolution, and the last convolution of all.
    layers = ["_blocks.*._bn1", "_bn1"]
    ts.collect_activations(network, batches, layers, y=classes, path=path)


def images() -> ts.Activations:
    """Return the image embeddings, mapped from their file, with each image's class as y."""
    cache = cached("images.npy")
    if not cache.exists():
        _embed_images(cache, IMAGES)
    return ts.Activations.load(cache)


def image_split(label: str) -> tuple[Tensors, Tensors]:
    """Return the first 24,000 images and the other 6,000, in memory, with one of ``IMAGE_LABELS`` as y."""
    found = images()
    X = torch.from_numpy(np.array(found.X))
    positive = np.isin(found.y, IMAGE_LABELS[label])
    y = torch.from_numpy(positive).float()
    train = slice(TRAINING_IMAGES)
    test = slice(TRAINING_IMAGES, None)
    return (X[train], y[train]), (X[test], y[test])


def banking_probes(labels: int = 16) -> tuple[Tensors, Tensors]:
    """Return (X, Y) for 4,000 random rows of the Banking77 neurons, and for 1,000 others.

    X is standardised by the first rows. Each column of Y joins four or five intents: the 77 are dealt
    to sixteen labels at a time, in order for the first sixteen and shuffled for any further ones.
    """
    neurons, intents = load("Banking77 neurons")
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(neurons))[:5000]
    X = torch.from_numpy(neurons[rows])
    mean = X[:4000].mean(0)
    deviation = X[:4000].std(0, correction=0)
    X = (X - mean) / deviation

    columns = []
    order = np.arange(77)
    while len(columns) < labels:
        for first in range(16):
            columns.append(np.isin(intents[rows], order[first::16]))
        order = rng.permutation(77)
    Y = torch.from_numpy(np.column_stack(columns[:labels])).float()
    return (X[:4000], Y[:4000]), (X[4000:], Y[4000:])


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
