"""Independent references in plain numpy: the paper's algorithm box, exact fits, and enumeration."""

from itertools import combinations

import numpy as np


def value(loss, eta, y):
    return np.mean((eta - y) ** 2) / 2 if loss == "squared" else np.mean(np.logaddexp(0, eta) - y * eta)


def mean(loss, eta):
    return eta if loss == "squared" else (1 + np.tanh(eta / 2)) / 2


def minimiser(loss, X, y):
    """Least squares of least norm, or Newton's method for the logistic loss."""
    if loss == "squared":
        return np.linalg.pinv(X) @ y
    beta = np.zeros(X.shape[1])
    for _ in range(50):
        mu = mean(loss, X @ beta)
        beta += np.linalg.solve((X.T * (mu * (1 - mu))) @ X, X.T @ (y - mu))
    return beta


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def paper_sdarl(loss, X, y, T, first=1.0, nu=0.9, sigma=0.1, beta=None, line_search=True):
    """Return [(A^k, tau^k, F(beta^{k+1}))] until the support repeats, and the last beta."""
    n, p = X.shape

    def F(b):
        return value(loss, X @ b, y)

    def dual(b):
        return X.T @ (y - mean(loss, X @ b)) / n

    def top(v):
        return sorted(np.argsort(-np.abs(v), kind="stable")[:T].tolist())

    beta = np.zeros(p) if beta is None else beta
    tau, A, trace = first, top(beta + first * dual(beta)), []  # Step 0
    while len(trace) < 60:
        beta = np.zeros(p)  # Step 1
        beta[A] = minimiser(loss, X[:, A], y)
        d = dual(beta)
        d[A] = 0
        trace.append((A, tau, F(beta)))
        for m in range(1000):  # Step 2
            tau = first * nu**m
            B = top(beta + tau * d)
            trial = np.zeros(p)
            trial[B] = (beta + tau * d)[B]
            new = [j for j in B if j not in A]
            if not line_search or F(trial) - F(beta) <= -sigma * tau * np.sum(d[new] ** 2):
                break
        if B == A:  # Step 3
            return [*trace, (A, tau, F(beta))], beta
        A = B
    return trace, beta


def best_subset(X, y, k):
    """The support of least squares with an intercept, by trying them all."""
    subsets = np.array(list(combinations(range(X.shape[1]), k)))
    Z = X - X.mean(0)
    gram, c = (Z.T @ Z)[subsets[:, :, None], subsets[:, None, :]], (Z.T @ y)[subsets]
    return subsets[(np.linalg.solve(gram, c[..., None])[..., 0] * c).sum(1).argmax()].tolist()


def ridge_optimum(loss, X, y, k, l2):
    """The least mean loss plus ridge on k standardised columns and an intercept, by trying all subsets."""
    Z, subsets = with_ones((X - X.mean(0)) / X.std(0)), combinations(range(1, 1 + X.shape[1]), k)
    A, ridge = Z.T[[[0, *subset] for subset in subsets]], l2 * (np.arange(k + 1) > 0)
    beta = np.zeros((len(A), 1, k + 1))
    for _ in range(1 if loss == "squared" else 25):
        mu = mean(loss, beta @ A)
        hessian = (A if loss == "squared" else A * mu * (1 - mu)) @ A.swapaxes(1, 2) / len(y) + np.diag(ridge)
        gradient = (mu - y) @ A.swapaxes(1, 2) / len(y) + ridge * beta
        beta -= np.linalg.solve(hessian, gradient.swapaxes(1, 2)).swapaxes(1, 2)
    return min(value(loss, b @ a, y) + ridge @ b[0] ** 2 / 2 for a, b in zip(A, beta, strict=True))


def draw(loss, n=200, p=60, k=4, rho=0.5, seed=0, size=1.0):
    """AR(1) columns with k coefficients of +-size; returns X, y and the true support."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    support = np.sort(rng.choice(p, k, replace=False))
    eta = X[:, support] @ rng.choice([-size, size], k)
    y = eta + rng.standard_normal(n) if loss == "squared" else (rng.random(n) < mean(loss, eta)) * 1.0
    return X, y, support.tolist()


def moves(fit):
    return [(r.support.tolist(), r.step_size, r.loss, r.move) for r in fit.history]
