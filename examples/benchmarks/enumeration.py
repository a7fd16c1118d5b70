"""Small problems on awkward columns, and their best subsets by enumeration with numpy and scipy alone."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln, log_expit, log_softmax, softmax, xlogy

FAMILIES = (
    *("squared", "huber", "logistic", "multinomial", "poisson", "gamma", "cox", "ordinal"),
    *("negative_binomial", "tweedie"),
)
DISPERSION = 0.5
FLAWS = ("shifted", "badly scaled", "collinear", "separable")
CLASSES = 3


@dataclass
class Problem:
    """``keywords`` are those of the call."""

    family: str
    X: np.ndarray
    y: np.ndarray
    size: int
    keywords: dict


def draw(family, flaw, rng):
    """Return a problem with this flaw, and with each other one at odds of one in four."""
    n = rng.integers(20, 80)
    p = rng.integers(4, 7)
    flaws = {flaw, *(other for other in FLAWS if rng.random() < 0.25)}
    X = rng.standard_normal((n, p)) + rng.choice([0, 2]) * rng.standard_normal((n, 1))
    score = X @ rng.normal(0, 0.4, p)
    y = _response(family, score / score.std() + rng.standard_normal(n), rng)
    if "separable" in flaws:
        X[:, 0] = _separating(family, y, rng)
    if "collinear" in flaws:
        distance = rng.choice([0, 1e-10, 1e-7, 1e-4])
        X[:, -1] = X[:, 1] + rng.choice([0, 1]) * X[:, 2] + distance * rng.standard_normal(n)
    if "shifted" in flaws:
        X += 10 ** rng.uniform(1, 6) * rng.choice([0, 1, 1, -1], p)
    if "badly scaled" in flaws:
        X *= 10 ** rng.uniform(-6, 6, p)
    keywords = _keywords(family, n, p, rng)
    dtype = rng.choice([np.float64, np.float64, np.float32])
    return Problem(family, X.astype(dtype), y, int(rng.integers(1, 3)), keywords)


def _response(family, latent, rng):
    share = latent.argsort().argsort() / len(latent)
    if family in ("squared", "huber"):
        return latent + rng.choice([0, 100])
    if family == "logistic":
        return (share >= 0.5).astype(int)
    if family in ("multinomial", "ordinal"):
        return (CLASSES * share).astype(int)
    if family == "cox":
        return np.c_[np.exp(-latent).round(2), np.arange(len(latent)) % 4 > 0]
    return np.exp(latent) if family == "gamma" else np.exp(latent / 2).round()


def _separating(family, y, rng):
    """Return a column that orders all rows as y does, or one that marks a few of the lowest."""
    values = -y[:, 0] if family == "cox" else y
    if rng.random() < 0.5:
        return values + rng.uniform(0, 0.005, len(y))
    return np.isin(np.arange(len(y)), values.argsort()[:3])


def _keywords(family, n, p, rng):
    ridges = ["auto", 0.0, 0.0, 1e-6, 1e-3, 0.1]
    keywords = {"l2": ridges[rng.integers(len(ridges))], "standardize": bool(rng.random() < 0.4)}
    rare = {
        "sample_weight": rng.uniform(0.2, 3, n),
        "always_include": [int(rng.integers(p))],
        "groups": np.maximum(np.arange(p) - 1, 0),
        "refine": False,
    }
    if family not in ("cox", "ordinal"):
        rare["fit_intercept"] = False
    if family != "multinomial":
        rare["offset"] = rng.normal(0, 0.5, n)
        rare["bounds"] = (0, None) if rng.random() < 0.5 else (-0.3, 0.3)
    keywords |= {name: value for name, value in rare.items() if rng.random() < 0.15}
    if "groups" in keywords:
        keywords.pop("always_include", None)
    return keywords


def _summed_loss(family, eta, y, weight, cuts):
    """Return the summed loss, and its slopes in the predictor (n, outputs) and in the ordinal ``cuts``."""
    if family == "multinomial":
        chosen = np.eye(CLASSES)[y]
        rows = -(log_softmax(eta, 1) * chosen).sum(1)
        return weight @ rows, weight[:, None] * (softmax(eta, 1) - chosen), []
    if family == "ordinal":
        return _ordinal(eta[:, 0], y, weight, cuts)
    if family == "cox":
        return _cox(eta[:, 0], y, weight)
    rows, slopes = _row_losses(family, eta[:, 0], y)
    return weight @ rows, (weight * slopes)[:, None], []


def _row_losses(family, eta, y):
    if family == "squared":
        return (eta - y) ** 2 / 2, eta - y
    if family == "huber":
        slope = (eta - y).clip(-1, 1)
        return slope * (eta - y - slope / 2), slope
    if family == "logistic":
        return -log_expit((2 * y - 1) * eta), expit(eta) - y
    if family == "poisson":
        return np.exp(eta) - y - y * eta + xlogy(y, y), np.exp(eta) - y
    if family == "negative_binomial":
        return _negative_binomial(eta, y)
    if family == "tweedie":  # At a power of 1.5
        root = np.exp(eta / 2)
        return 2 * (root - np.sqrt(y)) ** 2 / root, root - y / root
    ratio = y * np.exp(-eta)
    return ratio - 1 - np.log(y) + eta, 1 - ratio


def _negative_binomial(eta, y):
    shape = 1 / DISPERSION
    logit = eta - np.log(shape)
    likelihood = gammaln(y + shape) - gammaln(shape) + y * log_expit(logit) + shape * log_expit(-logit)
    saturated = xlogy(y, y) - y
    return saturated - likelihood, (y + shape) * expit(logit) - y


def _cox(eta, y, weight):
    died = y[:, 1] > 0
    times = y[died, 0, None]
    events = weight * died
    at_risk = np.where(y[:, 0] >= times, eta + np.log(weight), -np.inf)
    log_risks = np.logaddexp.reduce(at_risk, 1)
    tied = (y[:, 0] == times) @ events
    total = events[died] @ (log_risks - eta[died] - np.log(tied))
    slopes = events[died] @ np.exp(at_risk - log_risks[:, None]) - events
    return total, slopes[:, None], []


def _ordinal(eta, y, weight, cuts):
    """The cuts are the first threshold, and the logarithm of its distance from the second."""
    gap = np.exp(cuts[1])
    edges = np.array([-np.inf, cuts[0], cuts[0] + gap, np.inf])
    above = edges[y + 1] - eta
    below = eta - edges[y]
    middle = weight[y == 1].sum()
    total = -weight @ (log_expit(above) + log_expit(below)) - middle * np.log(-np.expm1(-gap))
    of_upper = -weight * expit(-above)
    of_lower = weight * expit(-below)
    slopes = -of_upper - of_lower
    of_gap = of_upper[y == 1].sum() + of_lower[y == 2].sum() - middle / np.expm1(gap)
    return total, slopes[:, None], [-slopes.sum(), of_gap * gap]


def _orthonormal(columns):
    """Return an orthonormal basis, by Gram and Schmidt's method in extended precision."""
    basis = np.zeros((len(columns), 0), np.longdouble)
    for column in columns.T:
        rest = column
        for _ in range(2):
            rest = rest - basis @ (rest @ basis)
        if rest @ rest > 1e-26 * (column @ column):
            basis = np.c_[basis, rest / np.sqrt(rest @ rest)]
    return basis.astype(float)


class Enumeration:
    """The objective under the ridge ``l2`` that a fit reports."""

    def __init__(self, problem, l2):
        self.problem = problem
        keywords = problem.keywords
        X = problem.X.astype(np.longdouble)
        weight = keywords.get("sample_weight", np.ones(len(X)))
        self.weight = weight / weight.sum()
        self.offset = keywords.get("offset", np.zeros(len(X)))[:, None]
        centred = keywords.get("fit_intercept", True)
        self.ones = int(centred and problem.family not in ("cox", "ordinal"))
        self.X = X - centred * (self.weight @ X) / self.weight.astype(X.dtype).sum()
        if keywords["standardize"]:
            squared_units = self.weight @ self.X**2
        elif keywords["l2"] == "auto":
            squared_units = self.weight @ X**2
        else:
            squared_units = np.ones(X.shape[1])
        if problem.X.dtype == np.float32 and (keywords["standardize"] or keywords["l2"] == "auto"):
            # The fit's own ridge rests on deviations that were summed in float32.
            squared_units = squared_units * (1 + 1e-5)
        self.ridges = l2 * squared_units

    def optimum(self):
        keywords = self.problem.keywords
        always = keywords.get("always_include", [])
        owners = keywords.get("groups", np.arange(self.X.shape[1]))
        values = []
        for units in combinations(set(owners) - set(always), self.problem.size):
            columns = np.flatnonzero(np.isin(owners, [*units, *always]))
            values.append(self._minimum(columns))
        return min(values)

    def _coordinates(self, columns):
        """Return what each coordinate does to the predictor and the ridge's root, and its bounds."""
        n = len(self.X)
        of_ones = np.r_[np.ones(n), np.zeros(len(columns))]
        of_columns = np.r_[self.X[:, columns], np.diag(np.sqrt(n * self.ridges[columns]))]
        stacked = np.column_stack([*[of_ones] * self.ones, of_columns])
        if "bounds" not in self.problem.keywords:
            basis = _orthonormal(stacked) * np.sqrt(n)
            return basis, [(None, None)] * basis.shape[1]
        lower, upper = self.problem.keywords["bounds"]
        sizes = np.sqrt((stacked**2).sum(0) / n).astype(float)
        sizes[sizes == 0] = 1
        bounds = [(lower * size, upper and upper * size) for size in sizes[self.ones :]]
        return (stacked / sizes).astype(float), [(None, None)] * self.ones + bounds

    def _minimum(self, columns):
        """Return the lowest objective that scipy reaches on these columns. No valid bound exceeds it."""
        family = self.problem.family
        n = len(self.X)
        basis, bounds = self._coordinates(columns)
        outputs = CLASSES if family == "multinomial" else 1
        count = basis.shape[1] * outputs

        def objective(flat):
            eta, root = np.split(basis @ flat[:count].reshape(-1, outputs), [n])
            cuts = flat[count:]
            loss, slopes, of_cuts = _summed_loss(family, eta + self.offset, self.problem.y, self.weight, cuts)
            gradient = basis.T @ np.r_[slopes, root / n]
            return loss + (root**2).sum() / (2 * n), np.append(gradient, of_cuts)

        bounds = bounds * outputs + [(None, None)] * 2 * (family == "ordinal")
        tight = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 200}
        return minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=tight).fun
