"""The responses of a batch of problems, as functions of ``linear`` (problems, outputs or 1, n)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, to_device, to_host
from .response import Response


class Responses:
    """Problems that share one response, whose loss broadcasts over them.

    Attributes
    ----------
    rows : (problems or 1, n) or None
        The rows of X that each problem has; None for all.
    mass : (problems,)
    """

    def __init__(self, response: Response, count: int) -> None:
        self.response = response
        self.rows = None if response.rows is None else response.rows[None]
        self.mass = np.full(count, response.mass)

    def means(self, *sums: Tensor) -> list[Array]:
        """Turn each problem's sums over this process's rows into means over all rows, on the host."""
        totals = to_host(*self.response.ranks.sum(*sums))
        return [total / self._mass_for(total) for total in totals]

    def _mass_for(self, total: Array) -> Array:
        """Return the masses in a shape that broadcasts along the first axis of ``total``."""
        other_axes = [1] * (total.ndim - 1)
        return self.mass.reshape(-1, *other_axes)

    def weighted(self, values: Tensor) -> Tensor:
        """Return (problems, count, n) times each row's weight."""
        weight = self.response.weight
        return values if weight is None else self._part(self._merge(values) * weight)

    def _merge(self, values: Tensor) -> Tensor:
        """Return the values of a batch as ``response`` takes them."""
        return values[0] if len(values) == 1 else values

    def _part(self, values: Tensor) -> Tensor:
        """Undo :meth:`_merge`."""
        return values[None] if len(self.mass) == 1 else values

    def totals(self, linear: Tensor) -> Tensor:
        """Return the summed losses at (problems, points, outputs or 1, n)."""
        totals = self.response.total(self._merge(linear.flatten(0, 1)))
        return totals.reshape(linear.shape[:2])

    def totals_and_slopes(self, linear: Tensor) -> tuple[Tensor, Tensor]:
        totals, slopes = self.response.total_and_slope(self._merge(linear))
        return totals.reshape(-1), self._part(slopes)

    def curvatures(self, linear: Tensor) -> Tensor:
        return self._part(self.response.curvature(self._merge(linear)))

    def couplings(self, linear: Tensor) -> Tensor | None:
        couplings = self.response.coupling(self._merge(linear))
        return None if couplings is None else self._part(couplings)

    def cautious(self, linear: Tensor, slopes: Tensor, curvatures: Tensor) -> Tensor:
        merged = map(self._merge, (linear, slopes, curvatures))
        return self._part(self.response.cautious(*merged))

    def unpadded(self, values: Tensor) -> list[Tensor]:
        """Return each problem's part of (problems, count, n), on its own rows alone."""
        return list(values)

    def on_all_rows(self, values: Tensor) -> Tensor:
        """Extend (problems, count, n) with zeros on the rows of X that take no part."""
        if self.rows is None:
            return values
        n_rows = self.response.all_rows
        spread = values.new_zeros(*values.shape[:2], n_rows + 1)
        targets = self._targets(n_rows)[:, None]
        spread.scatter_(2, targets.expand_as(values), values)
        return spread[..., :n_rows]

    def _targets(self, n_rows: int) -> Tensor:
        assert self.rows is not None
        return self.rows

    def take(self, problems: Tensor, positions: Array) -> "Responses":
        """Return those of some problems, whose positions are given on the device and on the host."""
        return Responses(self.response, len(positions))


class StackedResponses(Responses):
    """Problems with their own rows, y and weights, under one loss that is a sum over rows.

    ``response`` holds their rows end to end. A shorter problem repeats its last row with a weight of zero.
    """

    def __init__(self, response: Response, mass: Array, lengths: Array) -> None:
        self.response = response
        rows = response.rows
        self.rows = None if rows is None else rows.view(len(mass), -1)
        self.mass = mass
        self._own_lengths = lengths
        self._length = len(response.y) // len(mass)

    @classmethod
    def of(cls, responses: Sequence[Response]) -> "StackedResponses":
        first = responses[0]
        device = first.y.device
        n_rows = first.all_rows
        lengths = np.array([len(each.y) for each in responses])
        places, real = _padding(lengths, device)

        def joined(parts: list[Tensor], dim: int = 0) -> Tensor:
            whole = torch.cat(parts, dim)
            return whole if places is None else whole.index_select(dim, places)

        def filled(parts: list[Tensor | None], default: Tensor) -> Tensor:
            pairs = zip(parts, lengths.tolist(), strict=True)
            return joined([default[:length] if part is None else part for part, length in pairs])

        rows = weight = offset = None
        if any(each.rows is not None for each in responses):
            every_row = torch.arange(n_rows, device=device)
            rows = filled([each.rows for each in responses], every_row)
        if any(each.weight is not None for each in responses):
            ones = torch.ones(n_rows, dtype=torch.float64, device=device)
            weight = filled([each.weight for each in responses], ones)
        if real is not None:
            weight = real if weight is None else weight * real
        if first.offset is not None:
            offsets = [each.offset for each in responses if each.offset is not None]
            offset = joined(offsets, -1)
        y = joined([each.y for each in responses])
        response = replace(first, rows=rows, y=y, weight=weight, offset=offset)
        return cls(response, np.array([each.mass for each in responses]), lengths)

    def unpadded(self, values: Tensor) -> list[Tensor]:
        return [own[:, :length] for own, length in zip(values, self._own_lengths, strict=True)]

    def _merge(self, values: Tensor) -> Tensor:
        return values.movedim(0, -2).flatten(-2)

    def _part(self, values: Tensor) -> Tensor:
        return self._by_problem(values, -1).movedim(-2, 0)

    def _by_problem(self, values: Tensor, dim: int) -> Tensor:
        """Cut the dimension of the rows end to end into (problems, n)."""
        return values.unflatten(dim, (len(self.mass), self._length))

    def _sums(self, losses: Tensor) -> Tensor:
        weight = self.response.weight
        return self._part(losses if weight is None else losses * weight).sum(-1)

    def totals(self, linear: Tensor) -> Tensor:
        response = self.response
        eta = response.predictor(self._merge(linear))
        return self._sums(response.loss.pointwise(eta, response.y))

    def totals_and_slopes(self, linear: Tensor) -> tuple[Tensor, Tensor]:
        response = self.response
        eta = response.predictor(self._merge(linear)).detach().requires_grad_()
        with torch.enable_grad():
            losses = response.loss.pointwise(eta, response.y)
        weight = response.weight
        if weight is None:
            weight = losses.new_ones(()).expand_as(losses)
        (slopes,) = torch.autograd.grad(losses, eta, weight)
        return self._sums(losses.detach()), self._part(response.by_output(slopes))

    def _targets(self, n_rows: int) -> Tensor:
        """Return each row's place in X; padding goes to a spare one beyond the last."""
        assert self.rows is not None
        weight = self.response.weight
        if weight is None:
            return self.rows
        padding = weight.view_as(self.rows) == 0
        return self.rows.masked_fill(padding, n_rows)

    def take(self, problems: Tensor, positions: Array) -> "StackedResponses":
        def taken(values: Tensor | None, dim: int = 0) -> Tensor | None:
            if values is None:
                return None
            dim %= values.ndim
            by_problem = self._by_problem(values, dim)
            return by_problem.index_select(dim, problems).flatten(dim, dim + 1)

        whole = self.response
        y = taken(whole.y)
        assert y is not None
        weight = taken(whole.weight)
        offset = taken(whole.offset, -1)
        response = replace(whole, rows=None, y=y, weight=weight, offset=offset)
        return StackedResponses(response, self.mass[positions], self._own_lengths[positions])


def _padding(lengths: Array, device: torch.device) -> tuple[Tensor | None, Tensor | None]:
    """Return where each padded row lies among the rows end to end, and one for those that are real.

    Both are None if the lengths are equal.
    """
    if (lengths == lengths[0]).all():
        return None, None
    ends = lengths.cumsum()
    bounds = np.stack([ends - lengths, ends - 1])
    first, last = to_device(bounds[..., None], device)
    places = first + torch.arange(int(lengths.max()), device=device)
    real = places <= last
    places = torch.minimum(places, last)
    return places.flatten(), real.flatten().double()


def stack(responses: Sequence[Response]) -> Responses:
    """Return the responses of a batch."""
    if all(each is responses[0] for each in responses):
        return Responses(responses[0], len(responses))
    return StackedResponses.of(responses)
