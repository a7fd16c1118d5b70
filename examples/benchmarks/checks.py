"""Do the intervals cover, do the bounds hold, and how soon is a subset proved the best?

    python examples/benchmarks/checks.py [coverage] [strata] [valid] [proofs] [okridge] [real] [--quick]

The case "okridge" needs `pip install okridge requests`.
"""

import io
import warnings
from contextlib import redirect_stdout
from itertools import product

import enumeration
import harness
import numpy as np
import real
import torch
from scipy.special import expit

import torch_sdarl as ts


def correlated(n, p, rho, rng):
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X


def with_snr(n, p, k, seed, rho=0.5, snr=5):
    """Equally spaced coefficients of one."""
    rng = np.random.default_rng(seed)
    X = correlated(n, p, rho, rng)
    mean = X[:, :: p // k].sum(1)
    return torch.from_numpy(X), torch.from_numpy(mean + rng.normal(0, np.sqrt(mean.var() / snr), n))


def newton(loss, Z, y):
    """Return the coefficients of the fit with an intercept; y may hold probabilities."""
    A = np.c_[np.ones(len(y)), Z]
    beta = np.zeros(A.shape[1])
    for _ in range(1 if loss == "squared" else 12):
        mu = A @ beta if loss == "squared" else expit(A @ beta)
        variance = 1 if loss == "squared" else mu * (1 - mu)
        beta -= np.linalg.solve((A.T * variance) @ A, (mu - y) @ A)
    return beta[1:]


def coverage(given):
    """The truth is the selected model's fit to the true means on 40,000 new rows."""
    harness.header("loss", "n", "p", "intervals", "90% intervals cover", "without splitting", "refused")
    p, k, draws = 500, 5, 20 if given.quick else 500
    beta, population = (
        np.array([1, -0.7, 0.5, 0.3]),
        np.asfortranarray(correlated(40_000, p, 0.5, np.random.default_rng(0))),
    )
    for loss, n in (("squared", 100), ("squared", 300), ("logistic", 200), ("logistic", 400)):
        link, hits, naive, refused = (lambda eta: eta) if loss == "squared" else expit, [], [], 0
        means = link(population[:, :40:10] @ beta)
        for seed in range(1, 1 + draws):
            rng = np.random.default_rng(seed)
            X = correlated(n, p, 0.5, rng)
            mean = link(X[:, :40:10] @ beta)
            y = mean + rng.normal(0, 0.5 + abs(X[:, 0]) / 2) if loss == "squared" else rng.random(n) < mean
            try:
                honest = ts.infer(X, y, loss, k, level=0.9, seed=seed, device=given.device)
            except ValueError:
                refused += 1
                continue
            reused = (
                ts.infer(X, y, loss, 0, level=0.9, always_include=ts.fit(X, y, loss, k).support)
                if seed % 5 == 0
                else None
            )
            for report, record in ((honest, hits), (reused, naive))[: 1 + (reused is not None)]:
                truth = newton(loss, population[:, report.support.numpy()], means)
                record += ((report.lower.numpy() <= truth) & (truth <= report.upper.numpy())).tolist()
        harness.row(loss, n, p, len(hits), np.mean(hits), np.mean(naive), refused)


def strata(given):
    """No feature matters to these Cox models, so about 5% should get a p-value below 0.05."""
    harness.header("rows in a stratum", "selected first", "p-values", "below 0.05")
    n, p, k = 400, 20, 4
    for size, selected in product((2, 4, 50), (False, True)):
        choice = {"sparsity": k} if selected else {"sparsity": 0, "always_include": range(k)}
        labels = np.arange(n) // size
        p_values = []
        for seed in range(5 if given.quick else 400):
            rng = np.random.default_rng([size, seed])
            X = correlated(n, p, 0.5, rng)
            hazards = rng.lognormal(size=n // size)[labels]
            y = np.c_[rng.exponential(1 / hazards), rng.random(n) < 0.7]
            report = ts.infer(X, y, "cox", strata=labels, seed=seed, device=given.device, **choice)
            p_values += report.p_values.tolist()
        harness.row(size, selected, len(p_values), np.mean(np.array(p_values) < 0.05))


def valid(given):
    """A bound is too high if it exceeds the enumerated optimum by more than the rounding of that value."""
    harness.header("loss", "problems", "bounds above the optimum", "proved", "of those, not the best")
    flaws = enumeration.FLAWS
    convex = {"negative_binomial": ts.NegativeBinomialLoss(enumeration.DISPERSION)}
    for number, family in enumerate(enumeration.FAMILIES):
        results = []
        for seed in range(4 if given.quick else 250):
            rng = np.random.default_rng([number, seed])
            problem = enumeration.draw(family, flaws[seed % len(flaws)], rng)
            arguments = problem.X, problem.y, convex.get(family, family), problem.size
            proof = ts.certify(*arguments, device=given.device, **problem.keywords)
            best = enumeration.Enumeration(problem, proof.fit.l2).optimum()
            too_high = proof.lower_bound > best + 1e-13 * (1 + best)
            beaten = proof.upper_bound > best * (1 + 2e-6) + 1e-11
            results.append([too_high, proof.optimal, proof.optimal and beaten])
        harness.row(family, len(results), *np.sum(results, 0))


def proofs(given):
    harness.header("case", "draws", "proved", "worst gap", "most seconds", "most nodes")

    def report(case, found):
        worst = (max(getattr(each, name) for each in found) for name in ("gap", "seconds", "nodes"))
        harness.row(case, len(found), sum(each.optimal for each in found), *worst)

    seeds = range(2 if given.quick else 10)
    for snr in (5, 0.01):
        report(
            f"60 x 25, k=5, AR(1) 0.9, SNR {snr}, no ridge",
            [ts.certify(*with_snr(60, 25, 5, seed, 0.9, snr), sparsity=5) for seed in seeds],
        )
    for dtype in (torch.float64, torch.float32):
        problems = [
            (X.to(given.device, dtype), y) for X, y in (with_snr(1000, 1000, 10, seed) for seed in seeds)
        ]
        limit = 1000 * harness.one_pass(problems[0][0])
        found = [ts.certify(X, y, sparsity=10, l2=0.1, time_limit=limit) for X, y in problems]
        report(f"1,000 x 1,000 {dtype}, k=10, l2=0.1, within 1,000 passes ({limit:.2g} s)", found)
    for l2 in (0.03, 0.01, 0.001):
        report(
            f"The same, l2={l2}, within 10 s", [ts.certify(*problems[0], sparsity=10, l2=l2, time_limit=10)]
        )


def okridge(given):
    from okridge.tree import BNBTree

    harness.header("n", "l2", "our seconds", "our gap", "OKRidge, times ours", "its gap", "same support")
    for n, l2 in ((10_000, 0.001), (1000, 0.1))[: 2 - given.quick]:
        X, y = with_snr(n, 1000, 10, 0)
        Z, centred = ((X - X.mean(0)) / X.std(0, correction=0)).numpy(), (y - y.mean()).numpy()
        calls = {
            "ours": lambda X=X, y=y, l2=l2: ts.certify(X.to(given.device), y, sparsity=10, l2=l2),
            "theirs": lambda Z=Z, y=centred, ridge=n * l2: BNBTree(Z, y, lambda2=ridge).solve(
                10, gap_tol=1e-4, time_limit=20
            ),
        }
        with redirect_stdout(io.StringIO()):
            ours, theirs = harness.alternate(calls, 3).values()
        same = np.flatnonzero(theirs.result[1]).tolist() == ours.result.fit.support.tolist()
        harness.row(
            n, l2, ours.seconds, ours.result.gap, theirs.seconds / ours.seconds, float(theirs.result[2]), same
        )


def on_real_data(given):
    if not real.available():
        return
    harness.header("data", "shape", "k", "l2", "gap within 10 s", "seconds", "improved on fit")
    for name, k, l2 in (
        ("splice", 8, 0.0),
        ("eyedata", 4, 0.3),
        ("sms_minilm", 4, 0.1),
        ("pcmac", 8, 0.1),
        ("review neurons", 8, 0.3),
        ("review neurons", 8, 0.03),
    ):
        X, y = real.load(name)
        loss = "squared" if name == "eyedata" else "logistic"
        proof = ts.certify(X, y, loss, k, l2=l2, time_limit=1 if given.quick else 10, device=given.device)
        harness.row(name, X.shape, k, l2, proof.gap, proof.seconds, proof.improved)


CASES = {
    "coverage": coverage,
    "strata": strata,
    "valid": valid,
    "proofs": proofs,
    "okridge": okridge,
    "real": on_real_data,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = harness.options(__doc__, CASES)
    ts.fit(np.eye(4), [0, 1, 0, 1], "logistic", 1)  # The first fit loads torch's optimizers.
    for case in chosen.cases:
        CASES[case](chosen)
        print()
