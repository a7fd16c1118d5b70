"""Random combinations of family, storage and options, each with its plain twin."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import polars as pl

from tests.design.storages import STORAGES

FAMILIES = ["squared", "huber", "logistic", "multinomial", "ordinal", "poisson", "gamma", "cox"]
FAMILIES += ["negative_binomial", "tweedie"]
CLASSIFIERS = ("logistic", "multinomial", "ordinal")
# These compute in float64, so that two ways to say the same must agree closely.
WIDE = ["float64", "frame", "frame-sparse", "torch-csc", "scipy-csc", "npy", "polars", "category"]
NARROW = ["float32", "bfloat16", "fortran", "torch-csr", "scipy-csr", "memmap", "safetensors"]
SMALL = [(40, 3), (60, 5), (90, 6), (50, 30), (40, 110), (150, 20)]
# Beside the small ones, these lie beyond each size at which the search or a storage changes its ways.
LARGE = [(300, 600), (700, 230), (3000, 60), (17_000, 9), (34_000, 5), (34_000, 70), (120, 20_000)]


@dataclass(frozen=True)
class Case:
    """``by_row`` holds the keywords that go by row, and ``category`` any further column of text."""

    family: str
    X: np.ndarray
    y: np.ndarray
    category: np.ndarray | None
    by_row: dict
    options: dict
    storage: str

    @property
    def weight(self):
        """Each row's weight; zero if it lacks a value."""
        columns = [self.X, self.y, *self.by_row.values()]
        complete = ~np.isnan(np.column_stack(columns).astype(float)).any(1)
        return np.where(complete, self.by_row.get("sample_weight", 1.0), 0)

    @property
    def counted(self):
        return self.options.get("weight_kind") == "counts"

    def with_options(self, **options):
        return replace(self, options=self.options | options)

    def with_rows(self, **by_row):
        return replace(self, by_row=self.by_row | by_row)

    def take(self, rows):
        category = None if self.category is None else self.category[rows]
        by_row = {name: values[rows] for name, values in self.by_row.items()}
        return replace(self, X=self.X[rows], y=self.y[rows], category=category, by_row=by_row)

    def twin(self):
        """Return the same data without the rows that take no part, and with counted rows repeated."""
        plain = replace(self, storage="float64" if self.category is None else "category")
        weight = self.weight
        if not self.counted or weight.sum() > 1e5:
            return plain.take(weight > 0)
        repeated = plain.take(np.arange(len(weight)).repeat(weight.astype(int)))
        del repeated.by_row["sample_weight"]
        return repeated

    def encoded(self, names=None):
        """Return X with the category's indicators: those that a fit ``names``, or all but the first."""
        if self.category is None:
            return self.X
        levels = np.unique(self.category)[1:] if names is None else [n[5:] for n in names if "=" in n]
        return np.column_stack([self.X, *(self.category == level for level in levels)])

    def stored(self, folder):
        if self.storage == "polars":
            return pl.DataFrame(self.X)
        if self.storage == "category":
            return pd.DataFrame(self.X).add_prefix("x").assign(kind=pd.Categorical(self.category))
        return STORAGES[self.storage](self.X, folder)

    def run(self, function, folder, *arguments, **keywords):
        keywords = self.by_row | self.options | keywords
        return function(self.stored(folder), self.y, *arguments, loss=self.family, **keywords)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def matrix(rng, n, p):
    """Return eighths, which every storage holds exactly."""
    X = rng.normal(size=(n, p))
    kind = pick(rng, ["plain", "correlated", "shifted", "rare"])
    if kind == "correlated":
        X += rng.normal(size=(n, 1))
    if kind == "shifted":
        X += rng.integers(0, 12, p)
    if kind == "rare":
        X *= rng.random((n, p)) < 0.2
    return np.round(8 * X) / 8


def response(rng, family, scores, outputs):
    """Return y for ``scores`` (n, 8), of which a family with one output reads the first."""
    n = len(scores)
    eta = scores[:, 0]
    if family in ("squared", "huber"):
        y = scores[:, : outputs or 1] + rng.standard_t(4, (n, outputs or 1))
        return y if outputs else y[:, 0]
    if family == "multinomial":
        return (scores + rng.gumbel(size=scores.shape))[:, : outputs or 3].argmax(1) * 1.0
    if family == "cox":
        return np.column_stack([rng.exponential(np.exp(-eta)).round(1), rng.random(n) < 0.8])
    if family in CLASSIFIERS:
        cuts = [0.3] if family == "logistic" else [-1, 0.8]
        return np.digitize(eta + rng.logistic(size=n), cuts) * 1.0
    if family == "negative_binomial":
        return rng.poisson(rng.gamma(1.5, 2 * np.exp(eta / 2))) * 1.0
    if family == "tweedie":
        return rng.gamma(rng.poisson(1.5 * np.exp(eta / 4)), np.exp(eta / 4))
    return rng.poisson(np.exp(eta / 2)) * 1.0 if family == "poisson" else rng.gamma(2, np.exp(eta / 2))


def _weights(rng, n):
    """Return the keywords by row, and the options, of some kind of weights."""
    kind = pick(rng, ["none", "none", "zeros", "counts", "counts", "importance", "vast counts"])
    if kind == "none":
        return {}, {}
    weight = {
        "zeros": np.ones(n),
        "counts": rng.integers(1, 4, n) * 1.0,
        "vast counts": rng.integers(1, 4, n) * 1e5,
        "importance": rng.lognormal(0, 0.5, n),
    }[kind]
    weight[rng.random(n) < 0.15] = 0
    return {"sample_weight": weight}, {"weight_kind": "counts" if "counts" in kind else "importance"}


def _options(rng, family, outputs, columns):
    chances = {
        "l2": (0.5, pick(rng, [0.02, 0.3])),
        "standardize": (0.2, False),
        "fit_intercept": (0.15, False),
        "refine": (0.15, False),
        "restarts": (0.1, 1),
        "seed": (0.5, int(rng.integers(100))),
        "groups": (0.15, np.arange(columns) * 2 // 3),
        "always_include": (0.15, [1]),
        "class_weight": (0.3 * (family in CLASSIFIERS), pick(rng, ["balanced", {1.0: 2.5}])),
        "bounds": (0.2 * (not outputs), pick(rng, [(0, None), (-0.25, 0.5)])),
        "per_output": (0.4 * bool(outputs), True),
    }
    return {name: value for name, (chance, value) in chances.items() if rng.random() < chance}


def draw_case(rng, shapes, families=FAMILIES, several=True):
    n, p = pick(rng, shapes)
    family = pick(rng, families)
    outputs = None
    if family == "multinomial" or (several and family in ("squared", "huber") and rng.random() < 0.4):
        outputs = pick(rng, [3, 3, 8] if n > 80 else [3])
    X = matrix(rng, n, p)
    storage = pick(rng, pick(rng, [WIDE, WIDE, NARROW]))
    category = rng.choice(list("bcd"), n) if storage == "category" else None
    signal = X[:, rng.choice(p, 3, replace=False)]
    scores = (signal - signal.mean(0)) @ rng.uniform(-1, 1, (3, 8))
    if category is not None:
        scores += 1.5 * (category == "c")[:, None]
    y = response(rng, family, scores, outputs)

    by_row, options = _weights(rng, n)
    options |= _options(rng, family, outputs, p + (category is not None))
    if rng.random() < 0.2 and not outputs:
        by_row["offset"] = rng.normal(0, 0.3, n)
    if rng.random() < 0.2:
        by_row["cv_groups"] = rng.integers(0, n // 2, n)
    if family == "cox" and rng.random() < 0.5:
        by_row["strata"] = np.arange(n) // pick(rng, [2, n // 3])
    if rng.random() < 0.35:
        options["missing"] = "drop"
        for values in (X, y, by_row.get("offset", np.zeros(n))):
            values.flat[rng.integers(0, values.size, 2)] = np.nan
    case = Case(family, X, y, category, by_row, options, storage)
    # Rows that take no part may hold anything: here a level that sorts first, and huge values.
    absent = case.weight == 0
    X[absent, 0] += 4096
    if category is not None:
        category[absent] = "a"
    return case
