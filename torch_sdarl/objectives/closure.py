"""Any function of torch parameters, given as the closure that ``torch.optim.LBFGS`` takes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics import HOST, Array, has_float64, index, to_device, to_host, widened
from .base import Dual, Objective, Point, QuadraticModel, Restricted
from .layout import Layout

# A Hessian costs a call of the closure for each coefficient; beyond this many, LBFGS does without.
HESSIAN_LIMIT = 128
# Two calls agree within this share at least, which leaves room for sums in any order.
AGREEMENT = 1e-5


def count_units(group: dict[str, Any]) -> int:
    """Return how many things the group's ``sparsity`` chooses among."""
    dim = group["feature_dim"]
    for p in group["params"]:
        if dim is not None and not -p.ndim <= dim < p.ndim:
            raise ValueError(f"feature_dim is {dim}, but a parameter of its group has shape {tuple(p.shape)}")
    if dim is None:
        return sum(p.numel() for p in group["params"])
    return sum(p.shape[dim] for p in group["params"])


def _owners(groups: list[dict[str, Any]]) -> np.ndarray | None:
    """Return the unit of each entry of the parameters, or None if each entry is its own."""
    if all(group["feature_dim"] is None for group in groups):
        return None
    owners = []
    first = 0
    for group in groups:
        dim = group["feature_dim"]
        for p in group["params"]:
            if dim is None:
                own = np.arange(p.numel()).reshape(p.shape)
            else:
                own = np.indices(p.shape, sparse=True)[dim]
            owners.append(first + np.broadcast_to(own, p.shape).ravel())
            first += own.size
    return np.concatenate(owners)


def _gradient_of(parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter) if parameter.grad is None else parameter.grad


def _check_finite(loss: Tensor, gradient: Tensor, parameters: Tensor) -> None:
    finite = loss.isfinite() & gradient.isfinite().all()
    finite &= parameters.isfinite().all()
    if not finite:
        raise ValueError(
            f"the closure's loss ({float(loss)}) or its gradient is not finite; "
            "check the data and the parameters for NaN, infinity or overflow"
        )


class ClosureObjective(Objective):
    """The entries of the sparse parameters, flattened in order, are the coordinates."""

    def __init__(
        self,
        groups: list[dict[str, Any]],
        closure: Callable[[], Any],
        first_loss: float,
    ) -> None:
        sparse = [group for group in groups if group["sparsity"] is not None]
        free = [p for group in groups if group["sparsity"] is None for p in group["params"]]
        selectable = [p for group in sparse for p in group["params"]]
        self.params: list[Tensor] = free + selectable
        self.closure = closure
        self._sizes = [p.numel() for p in self.params]
        free_entries = sum(p.numel() for p in free)
        self.layout = Layout(free_entries, _owners(sparse))
        dtypes = [p.dtype for p in self.params]
        self.precision = max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)
        self.eps = torch.finfo(self.precision).eps
        self._agreement = max(AGREEMENT, 30 * self.eps)
        # A difference of gradients keeps only some of their digits.
        self.hessian_noise = 100 * self.eps**0.75
        self.calibrate(first_loss)
        device = self.params[0].device
        self.device = device if has_float64(device) else HOST

    def calibrate(self, first_loss: float) -> float:
        """Take the loss at the start of the run as the yardstick for a vanishing one, and return it."""
        self.negligible = self.eps**1.25 * abs(first_loss)
        return first_loss

    def as_loss(self, value: float) -> Tensor:
        loss = torch.tensor(value, dtype=self.precision, device=HOST)
        return loss.to(self.params[0].device)

    def _flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        flat = (t.to_dense().reshape(-1) for t in tensors)
        return torch.cat([widened(t, self.device) for t in flat])

    def positions(self, units: Sequence[int]) -> Tensor:
        """Return where the restricted rows lie among all the parameters' entries."""
        free = self.layout.free
        chosen = [free + coordinate for coordinate in self.layout.coordinates(units)]
        return index([*range(free), *chosen], self.device)

    def write(self, positions: Tensor, coef: Array) -> None:
        """Set the parameters to ``coef`` at ``positions``, and to zero elsewhere."""
        size = sum(self._sizes)
        flat = torch.zeros(size, dtype=torch.float64, device=self.device)
        flat[positions] = to_device(coef[:, 0], self.device)
        parts = flat.split(self._sizes)
        for p, part in zip(self.params, parts, strict=True):
            p.copy_(part.view(p.shape).to(p.dtype))

    def call(self) -> tuple[Tensor, Tensor]:
        """Return the loss and the flat gradient at the parameters as they stand."""
        for p in self.params:
            p.grad = None
        with torch.enable_grad():
            loss = self.closure()
        if loss is None or all(p.grad is None for p in self.params):
            raise ValueError("the closure must compute the loss, call loss.backward() and return the loss")
        if not isinstance(loss, Tensor):
            loss = torch.tensor(loss, dtype=torch.float64, device=HOST)
        gradient = self._flatten([_gradient_of(p) for p in self.params])
        return widened(loss, self.device).reshape(()), gradient

    def current(self, support: Sequence[int]) -> Point:
        """Return the parameters as a point with its dual; non-zero entries off ``support`` join it."""
        flat = self._flatten(self.params)
        loss, gradient = self.call()
        _check_finite(loss, gradient, flat)
        entries, slopes = to_host(flat[:, None], gradient[:, None])
        used = np.flatnonzero(self.layout.norms(entries[self.layout.free :]))
        units = tuple(sorted({*support, *used.tolist()}))
        (coef,) = to_host(flat[self.positions(units), None])
        values = -slopes[self.layout.free :]
        dual = Dual(values, self.layout.norms(values), self.precision)
        return Point(units, coef, float(loss), known_dual=dual)

    def fingerprint(self) -> float:
        """Return a number that nearly any change to the parameters would change."""
        flat = self._flatten(self.params)
        size = len(flat)
        positions = torch.arange(1, size + 1, dtype=flat.dtype, device=self.device)
        return float(flat @ positions.sqrt())

    def agrees(self, loss: float, expected: float) -> bool:
        """Return whether two losses differ by no more than rounding."""
        scale = abs(expected) + self.negligible / self.eps
        return abs(loss - expected) <= self._agreement * scale

    def repeats(self, point: Point, loss: Tensor, gradient: Tensor) -> bool:
        """Return whether the results of another call at ``point`` agree with it."""
        if not self.agrees(float(loss), point.loss):
            return False
        # At a minimum the gradient is rounding, which need not repeat. Away from it, dropout shows there
        # first.
        if point.support:
            return True
        (slopes,) = to_host(gradient)
        difference = slopes[self.layout.free :] + point.dual.values[:, 0]
        return _length(difference) <= self._agreement * _length(slopes)

    def restrict(self, units: Sequence[int]) -> "ClosureRestricted":
        return ClosureRestricted(self, self.positions(units))

    @classmethod
    def restrict_all(
        cls, objectives: Sequence["ClosureObjective"], units: Sequence[Sequence[int]]
    ) -> "ClosureRestricted":
        (objective,) = objectives
        return objective.restrict(units[0])

    def curvature(self, point: Point, units: Sequence[int]) -> float:
        layout = self.layout
        union = sorted({*point.support, *units})
        problem = self.restrict(union)
        coef = layout.transfer(point.coef, point.support, union)
        value, gradient = problem.at(coef)
        on_units = layout.transfer(gradient, union, units)
        direction = layout.transfer(on_units, units, union)
        direction[: layout.free] = 0
        if not direction.any():
            return 0.0
        direction /= _length(direction)
        product = problem.secant(coef, value, gradient, direction)
        return abs(float((product * direction).sum()))

    @classmethod
    def expand_all(
        cls,
        objectives: Sequence["ClosureObjective"],
        points: Sequence[Point],
        pools: Sequence[Sequence[int]],
    ) -> QuadraticModel:
        (objective,) = objectives
        (point,) = points
        union = [*point.support, *pools[0]]
        problem = objective.restrict(union)
        coef = objective.layout.transfer(point.coef, point.support, union)[None]
        _, gradient = problem.evaluate(coef)
        return QuadraticModel(gradient, problem.differences(coef), noise=1e-9)


def _length(vector: Array) -> float:
    return math.sqrt(np.square(vector).sum())


class ClosureRestricted(Restricted):
    """A batch of one. Each evaluation writes the parameters and calls the closure."""

    def __init__(self, objective: ClosureObjective, positions: Tensor) -> None:
        self.objective = objective
        self.positions = positions

    def at(self, coef: Array) -> tuple[Array, Array]:
        """Return the loss and its gradient at coefficients (rows, 1)."""
        self.objective.write(self.positions, coef)
        loss, gradient = self.objective.call()
        value, restricted = to_host(loss, gradient[self.positions, None])
        return value, restricted

    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        value, gradient = self.at(coef[0])
        return value[None], gradient[None]

    def values(self, coefs: Array) -> Array:
        losses = [self.at(coef)[0] for coef in coefs[0]]
        return np.fmin([losses], np.inf)

    def secant(self, coef: Array, value: Array, gradient: Array, direction: Array) -> Array:
        """Return the Hessian times a unit ``direction``, from a difference of gradients.

        The closure calls ``backward`` itself, which leaves no graph to differentiate twice. The step is
        tuned until it bends the loss by a fixed small share, which frees the result of the data's scale.
        """
        share = 10 * math.sqrt(self.objective.eps)
        # A shorter step would be lost in the rounding of the coefficients.
        magnitude = float(np.abs(coef * direction).sum())
        least = 1e3 * self.objective.eps * magnitude
        step = max(share, least)
        product = np.zeros_like(coef)
        for _ in range(8):
            trial = (self.at(coef + step * direction)[1] - gradient) / step
            if not np.isfinite(trial).all():
                step *= 1e-4  # The step overflowed, so it was far too long.
                continue
            product = trial
            bend = abs(float((trial * direction).sum()))
            if bend:
                natural_length = math.sqrt(abs(float(value)) / bend)
                wanted = max(share * natural_length, least)
            else:
                wanted = 1e3 * step  # The gradient did not change, so the step was too short to tell.
            if wanted == 0 or 1 / 30 < wanted / step < 30:
                break
            step = wanted
        return product

    def differences(self, coef: Array) -> Array:
        """Return the whole Hessian, a column at a time."""
        value, gradient = self.at(coef[0])
        axes = np.eye(len(gradient))[:, :, None]
        columns = [self.secant(coef[0], value, gradient, axis) for axis in axes]
        hessian = np.concatenate(columns, 1)
        return (hessian + hessian.T)[None, None] / 2

    def hessian(self, coef: Array) -> Array | None:
        return self.differences(coef) if coef.size <= HESSIAN_LIMIT else None
