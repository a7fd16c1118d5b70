"""Many problems on one X: probes beside the usual recipe, resamples, and the cost of more labels.

    TORCH_SDARL_DATA=path/to/data python examples/benchmarks/batches.py [CASE ...] [--quick] [--device cuda]

The data is ``real.banking_probes``, but for the case ``memory``, which simulates its own. The recipe takes
the columns with the largest differences of class means, and refits them with scikit-learn.
"""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import harness
import numpy as np
import real
import torch
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from torch import Tensor

import torch_sdarl as ts

SIZES = (1, 2, 5)
RIDGE = 1e-3
METHODS = ("sdarl", "mean_difference", "standardized_mean_difference", "shuffled", "dense")


class Refit(NamedTuple):
    """One probe of the recipe."""

    label: int
    support: np.ndarray
    model: Any

    def loss(self, X: Tensor, Y: Tensor) -> float:
        columns = X.numpy()[:, self.support]
        eta = self.model.decision_function(columns).astype(np.float64)
        y = Y[:, self.label].numpy()
        return float(np.mean(np.logaddexp(0, eta) - y * eta))


def recipe(X: Tensor, Y: Tensor, estimator: Callable[[], Any]) -> list[Refit]:
    """Return a probe for each label and size, in that order."""
    positive = Y / Y.sum(0)
    negative = (1 - Y) / (1 - Y).sum(0)
    differences = (positive - negative).T @ X
    ranked = differences.abs().topk(max(SIZES)).indices.numpy()
    refits = []
    for label, y in enumerate(Y.numpy().T):
        for size in SIZES:
            support = ranked[label, :size]
            model = estimator().fit(X.numpy()[:, support], y)
            refits.append(Refit(label, support, model))
    return refits


def ridge_term(coef: Any) -> float:
    return RIDGE / 2 * float((coef**2).sum())


def _data(quick: bool) -> tuple[real.Tensors, real.Tensors]:
    return real.banking_probes(2 if quick else 16)


def _separate_paths(X: Tensor, Y: Tensor) -> list[ts.FitPath]:
    return [ts.fit_path(X, y, "logistic", SIZES, l2=RIDGE) for y in Y.T]


def _fits(paths: Any) -> list[ts.Fit]:
    return [path[size] for path in paths for size in SIZES]


def _mean_objective(fits: list[ts.Fit]) -> float:
    objectives = [fit.loss + ridge_term(fit.standardized_coef) for fit in fits]
    return statistics.fmean(objectives)


def _compare(together: list[ts.Fit], alone: list[ts.Fit]) -> None:
    """Print whether each probe is the one that its label gets alone."""
    differences = []
    for one, other in zip(together, alone, strict=True):
        if torch.equal(one.support, other.support):
            difference = (one.coef - other.coef).abs().max()
            differences.append(float(difference))
    largest = max(differences, default=float("nan"))
    print(f"\n{len(differences)} of {len(alone)} supports equal those of separate calls.")
    print(f"On those, the coefficients differ by at most {largest:.1e}.")


def fixed(quick: bool, device: str) -> None:
    X, Y = _data(quick)[0]
    placed = X.to(device)
    # With this C, scikit-learn minimises the same objective.
    estimator = partial(LogisticRegression, C=1 / (RIDGE * len(X)))
    calls = {
        "the recipe": partial(recipe, X, Y, estimator),
        "fit_probes": partial(ts.fit_probes, placed, Y, SIZES, l2=RIDGE),
        "a fit_path for each label": partial(_separate_paths, placed, Y),
    }
    runs = harness.alternate(calls, 1 if quick else 5)
    plain, probes, paths = runs.values()
    together = _fits(probes.result)
    alone = _fits(paths.result)
    theirs = [refit.loss(X, Y) + ridge_term(refit.model.coef_) for refit in plain.result]
    objectives = statistics.fmean(theirs), _mean_objective(together), _mean_objective(alone)

    harness.header(f"{Y.shape[1]} labels, l2={RIDGE}", "seconds", "over the recipe's", "mean objective")
    for (name, run), objective in zip(runs.items(), objectives, strict=True):
        harness.row(name, run.seconds, run.seconds / plain.seconds, f"{objective:.5f}")
    _compare(together, alone)


def _loss_row(name: str, losses: list[float]) -> None:
    """Print the means of losses that are in the order of labels and then of sizes."""
    by_size = np.reshape(losses, (-1, len(SIZES))).mean(0)
    means = [*by_size, by_size.mean()]
    harness.row(name, *(f"{mean:.4f}" for mean in means))


def held_out(quick: bool, device: str) -> None:
    (X, Y), (X_test, Y_test) = _data(quick)
    test = X_test.to(device), Y_test
    estimator = partial(LogisticRegressionCV, scoring="neg_log_loss")
    calls = {
        "the tuned recipe": partial(recipe, X, Y, estimator),
        "fit_probes": partial(ts.fit_probes, X.to(device), Y, SIZES, held_out=test),
    }
    runs = harness.alternate(calls, 1 if quick else 3)
    tuned, probes = runs.values()
    harness.header(f"{Y.shape[1]} labels, with held-out rows", "seconds", "over the recipe's")
    for name, run in runs.items():
        harness.row(name, run.seconds, run.seconds / tuned.seconds)

    print()
    harness.header("mean held-out log loss", *(f"k={size}" for size in SIZES), "all sizes")
    _loss_row("the tuned recipe", [refit.loss(X_test, Y_test) for refit in tuned.result])
    for method in METHODS:
        losses = []
        for label in probes.result.labels:
            for size in SIZES:
                record = probes.result.score(label, size, method)
                losses.append(record.log_loss)
        _loss_row(method, losses)


def stability(quick: bool, device: str) -> None:
    X, Y = _data(quick)[0]
    problem = X.to(device), Y[:, 0], "logistic", 8
    resamples = 3 if quick else 50
    calls = {
        "one": partial(ts.fit, *problem),
        "many": partial(ts.stability_selection, *problem, resamples=resamples),
    }
    one, many = harness.alternate(calls, 1 if quick else 5).values()
    harness.header("resamples at k=8", "seconds", "one fit's", "ratio")
    harness.row(resamples, many.seconds, one.seconds, many.seconds / one.seconds)


def labels(quick: bool, device: str) -> None:
    counts = (2, 4) if quick else (16, 160)
    calls = {}
    for count in counts:
        X, Y = real.banking_probes(count)[0]
        calls[str(count)] = partial(ts.fit_probes, X.to(device), Y, SIZES, l2=RIDGE)
    runs = harness.alternate(calls, 1 if quick else 3)
    fewest = runs[str(counts[0])]
    harness.header(f"labels, l2={RIDGE}", "seconds", f"over that of {counts[0]}")
    for name, run in runs.items():
        harness.row(name, run.seconds, run.seconds / fewest.seconds)


def _simulated(rows: int, columns: int, count: int) -> real.Tensors:
    """Return X and ``count`` labels, each from a logistic model on five columns of its own."""
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(rows, columns, generator=generator)
    order = torch.randperm(columns, generator=generator)
    planted = order[: 5 * count].view(count, 5)
    coef = 0.5 + torch.rand(count, 5, generator=generator)
    eta = (X[:, planted] * coef).sum(2)
    return X, torch.bernoulli(eta.sigmoid(), generator=generator)


def memory(quick: bool, device: str) -> None:
    """The memory is the host's, beyond X and Y."""
    rows, columns, count = (2000, 100, 2) if quick else (100_000, 1536, 64)
    X, Y = _simulated(rows, columns, count)
    X = X.to(device)
    # The first fit in a process also loads torch's optimizers.
    ts.fit(X[:200], Y[:200, 0], "logistic", 2)
    harness.header(f"{rows:,} x {columns:,}", "labels", "seconds", "extra MB")
    # With held-out rows a label costs ten times as much, and a batch holds only one or two.
    for keywords, labels in (({"l2": RIDGE}, count), ({"held_out": 0.2}, max(count // 16, 1))):
        call = partial(ts.fit_probes, X, Y[:, :labels], SIZES, **keywords)
        run = harness.with_memory(call)
        harness.row(keywords, labels, run.seconds, f"{run.extra / 1e6:.0f}")


def main() -> None:
    cases = {
        "fixed": fixed,
        "held-out": held_out,
        "stability": stability,
        "labels": labels,
        "memory": memory,
    }
    given = harness.options(__doc__, cases)
    warnings.simplefilter("ignore", ts.PathEdgeWarning)
    # LogisticRegressionCV announces changes to its defaults.
    warnings.filterwarnings("ignore", category=FutureWarning, module="sklearn")
    for case in given.cases:
        if case == "memory" or real.available():
            cases[case](given.quick, given.device)
            print()


if __name__ == "__main__":
    main()
