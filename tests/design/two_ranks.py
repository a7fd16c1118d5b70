"""One of two processes: runs every scenario on its rows, pickles the outcomes, and at last loses its peer."""

import os
import pickle
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist

import torch_sdarl as ts
from tests.many import fit_many
from tests.reference import draw
from torch_sdarl.design import ranks
from torch_sdarl.fitting import building, plan

X, Y, _ = draw("logistic", n=300, p=50, rho=0.7)
ORDER = np.argsort(Y, kind="stable")  # The first rank's rows are of one class.
X, Y = X[ORDER] + np.linspace(0, 1, 300)[:, None], Y[ORDER]
ROWS = [np.arange(70), np.arange(70, 300)]
WEIGHT = np.arange(300) % 3
COUNTS = Y * (np.arange(300) % 5) ** 2  # The first rank's are all zero.


def folds(rows):
    return [(rows % 3 != fold, rows % 3 == fold) for fold in range(3)]


def path(X, y, loss, **keywords):
    return fit_many(X, [y], loss, [1, 4, 20], **keywords)[0].best


def scored(result, number):
    """Return a result's fit, with another of its numbers to compare in place of the loss."""
    return replace(result.fit, loss=float(getattr(result, number)))


# Each takes the rows, and the keyword for the group.
GOOD = {
    "logistic": lambda r, **k: ts.fit(
        X[r], np.array(["no", "yes"])[Y[r].astype(int)], "logistic", 5, restarts=1, **k
    ),
    "squared": lambda r, **k: ts.fit(
        X[r], Y[r], "squared", sample_weight=WEIGHT[r], groups=np.arange(50) // 2, **k
    ),
    "multinomial": lambda r, **k: ts.fit(
        X[r], Y[r] + (r > 200), "multinomial", 3, class_weight="balanced", **k
    ),
    "sparse": lambda r, **k: ts.fit(sp.csr_array(X[r] * (X[r] > 1)), Y[r], "poisson", 3, **k),
    "entries on one rank, filled in on the other": lambda r, **k: ts.fit(
        sp.csr_array(X[r] * (X[r] > 2)), Y[r], "logistic", 3, **k
    ),
    "dispersion": lambda r, **k: path(X[r], COUNTS[r], "negative_binomial", cv=folds(r)[:1], **k),
    "zeros": lambda r, **k: path(X[r], COUNTS[r], "tweedie", **k),
    "module": lambda r, **k: ts.fit(X[r], Y[r], torch.nn.BCEWithLogitsLoss(), 3, **k),
    "cv": lambda r, **k: path(X[r], Y[r], "logistic", criterion="cv", cv=folds(r), **k),
    "tuned": lambda r, **k: ts.fit(X[r] * (X[r] > 1), Y[r], "logistic", 4, l2="cv", cv=folds(r), **k),
    "uneven weights": lambda r, **k: ts.fit(
        X[r], Y[r], "squared", sample_weight=1 + WEIGHT[r] * (r > 99) / 7, **k
    ),
    "proof": lambda r, **k: scored(ts.certify(X[r], Y[r], "squared", 2, l2=0.1, **k), "lower_bound"),
    "interval": lambda r, **k: scored(
        ts.infer(X[r], Y[r], "logistic", 0, always_include=[3], cv_groups=r // 2, **k), "upper"
    ),
    "empty rank": lambda r, **k: ts.fit(X[: 300 * (0 in r)], Y[: 300 * (0 in r)], "logistic", 3, **k),
}
BAD = {
    "rank 1: X has NaN at row 30": lambda r, **k: ts.fit(
        np.where(r[:, None] == 100, np.nan, X[r]), Y[r], **k
    ),
    "rank 0: y has shape": lambda r, **k: ts.fit(X[r], Y[r[r > 0]], **k),
    "columns": lambda r, **k: ts.fit(X[r, : 49 + (0 in r)], Y[r], **k),
    "differ in sparsity": lambda r, **k: ts.fit(X[r], Y[r], sparsity=1 + (0 in r), **k),
    "cannot be spread over ranks": lambda r, **k: ts.fit(X[r], np.c_[r, r % 2], "cox", 2, **k),
}


def main(rank, folder):
    torch.set_num_threads(1)
    ranks.DIRECT = 99  # So that both ways of summing are used.
    building.LONG = 100
    del dist.all_to_all_single, dist.all_to_all  # Under NCCL they would take gigabytes of buffers.
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=30), 2, rank)
    outcomes = {}
    own_folds = {"own folds": lambda r, **k: path(X[r], Y[r], "logistic", criterion="cv", **k)}
    for name, scenario in {**BAD, **GOOD, **own_folds}.items():
        try:
            outcomes[name] = scenario(ROWS[rank], process_group=dist.group.WORLD)
        except ValueError as error:
            outcomes[name] = str(error)
    Path(folder, f"{rank}.pickle").write_bytes(pickle.dumps(outcomes))
    if rank == 1:
        plan.iterate = lambda *_: os._exit(9)
    GOOD["logistic"](ROWS[rank], process_group=dist.group.WORLD)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
