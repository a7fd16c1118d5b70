"""What a family has to say about itself."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..design import Ranks
from .checks import class_positions, refuse_rows, require_vector
from .derivatives import row_curvature


def _as_vector(values: Tensor) -> Tensor:
    return values.squeeze(1) if values.shape[1:] == (1,) else values


class Loss(nn.Module):
    """A loss in the linear predictor. A new family defines :meth:`pointwise`; autograd does the rest.

    The predictor ``eta`` is (..., n), or (..., n, outputs). Leading dimensions hold candidate fits,
    which the search scores together, so a loss must broadcast over them. Tolerances are relative to the
    loss, which should therefore be about zero at a perfect fit.

    Attributes
    ----------
    name : str
        The name in ``loss=`` and in saved files.
    categorical : bool
        y holds labels. They reach :meth:`target` as int64 positions in the sorted classes.
    non_negative : bool
        :meth:`target` refuses a negative y.
    multi_output : bool
        y may have several columns. If not, :meth:`target` refuses them.
    quadratic : bool
        The curvature is constant and shared by the outputs, so restricted problems are solved directly.
    unbounded : bool
        The minimum may lie at infinity (separation), so ``l2="auto"`` searches with a small ridge.
    shift_invariant : bool
        Adding a constant to the predictor changes nothing, so the model has no intercept.
    unknown_scale : bool
        The noise level is estimated, so information criteria use the logarithm of the loss.
    exact_zeros : bool
        y is positive or exactly zero, and the zeros say little of that level.
    rowwise : bool
        The loss is a sum over rows, so the rows may be spread over ranks.
    profiled : bool
        The rows are tied together only by a dispersion, which each call estimates and :meth:`fitted` holds.
        The loss is then not convex.
    relative : bool
        Only the differences between a row's outputs matter.
    ordered : bool
        The classes have an order, which y may declare.
    partial : bool
        It is a partial likelihood, so held-out rows are scored beside the training rows.
    rates : bool
        y may be a rate, weighted by its exposure in any unit.
    ratio : str or None
        What the exponential of a coefficient is called, if it has a meaning.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> class Expectile(ts.Loss):
    ...     def pointwise(self, eta, y):
    ...         return torch.where(y > eta, 0.75, 0.25) * (y - eta) ** 2
    >>> Expectile()(torch.zeros(2), torch.tensor([2.0, -2.0]))
    tensor(2.)
    """

    name = "custom"
    categorical = False
    non_negative = False
    multi_output = True
    quadratic = False
    unbounded = True
    shift_invariant = False
    unknown_scale = False
    exact_zeros = False
    rowwise = True
    profiled = False
    relative = False
    ordered = False
    partial = False
    rates = False
    ratio: str | None = None

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        """Return the loss of each row, (..., n)."""
        raise NotImplementedError(f"{type(self).__name__} does not define pointwise(eta, y)")

    def total(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """Return the sum over rows, (...), with each row counted ``weight`` times."""
        rows = self.pointwise(eta, y)
        if rows.shape[-1:] != y.shape[:1]:
            raise ValueError(
                f"{type(self).__name__}.pointwise returned shape {tuple(rows.shape)} for {len(y)} rows; "
                "it must return one value a row, summed over any outputs"
            )
        return rows.sum(-1) if weight is None else rows @ weight

    def forward(self, eta: Tensor, y: Tensor, weight: Tensor | None = None) -> Tensor:
        """Return the (weighted) mean loss of one predictor, in float32 or better.

        A single column, in ``eta`` or ``y``, counts as a vector. Classes are given by their positions.
        """
        eta = _as_vector(eta)
        y = _as_vector(y)
        y = self._given(eta, y)
        outputs = self.outputs(y, eta.shape[-1] if eta.ndim == 2 else 2)
        shape = (*y.shape[:1], outputs) if outputs else y.shape[:1]
        if eta.shape != shape or not y.numel():
            raise ValueError(
                f"the predictor has shape {tuple(eta.shape)} and y {tuple(y.shape)}; "
                f"the {self.name} loss needs a predictor of shape {tuple(shape)}, with at least one row"
            )
        # A sum over rows soon overflows half precision.
        eta = eta.to(torch.promote_types(eta.dtype, torch.float32))
        if weight is not None:
            valid = (weight >= 0).all() and 0 < weight.sum() < torch.inf
            if weight.shape != y.shape[:1] or not valid:
                raise ValueError(f"weight must be {len(y)} finite numbers, none negative and not all zero")
            kept = weight > 0
            eta, y, weight = eta[kept], y[kept], weight[kept].to(eta.dtype)
        with torch.autocast(eta.device.type, enabled=False):
            return self.total(eta, y, weight) / (len(y) if weight is None else weight.sum())

    def _given(self, eta: Tensor, y: Tensor) -> Tensor:
        """Return the y of a direct call as the other methods take it."""
        if not self.categorical:
            return self.target(y.to(torch.promote_types(eta.dtype, torch.float32)), None)
        n_classes = eta.shape[-1] if eta.ndim == 2 else 2
        return self.target(class_positions(y, n_classes), n_classes)

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """Return each row's second derivative of :meth:`total`, non-negative, or a stand-in for it.

        It is (..., n) for one output or outputs that share it, else (..., n, outputs, outputs). It only
        guides the search and conditions the solver, so an approximation costs time, not accuracy.
        """
        return row_curvature(lambda at: self.total(at, y, weight), eta, weight, self.rowwise)

    def output_curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """Return :meth:`curvature` without the terms between outputs: (..., n) or (..., n, outputs)."""
        curvature = self.curvature(eta, y, weight)
        return curvature.diagonal(0, -2, -1) if curvature.ndim > eta.ndim else curvature

    def row_losses(self, eta: Tensor, y: Tensor) -> Tensor | None:
        """Return :meth:`pointwise`, or None for a loss that only has a total."""
        return self.pointwise(eta, y) if type(self).total is Loss.total else None

    def contributions(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor | None:
        """Return a term for each row, (n,), whose derivative along a column is that row's score, if known.

        Whatever else the loss estimates is at its best for ``eta``, so the scores allow for its errors.
        """
        rows = self.fitted(eta, y, weight).row_losses(eta, y)
        return rows if rows is None or weight is None else rows * weight

    def from_columns(self, columns: list[tuple[str, np.ndarray]]) -> np.ndarray:
        """Return y, which the user gave as named columns."""
        return np.column_stack([column for _, column in columns])

    def takes_shares(self, y: np.ndarray) -> bool:
        """Tell whether this y of a categorical loss holds proportions, and not labels."""
        return False

    def stratified(self, y: Tensor, strata: Tensor) -> Tensor:
        """Return the result of :meth:`target` with each row's numbered stratum."""
        raise ValueError(
            f"strata are for the cox loss, not {self.name!r}; to keep rows in one fold, use cv_groups"
        )

    def for_response(self, y: np.ndarray) -> Self:
        """Return the loss for y as the user gave it, before ``categorical`` decides how y is read."""
        return self

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        """Check finite float64 y (or class positions) and return it as the other methods take it."""
        if not self.multi_output:
            require_vector(y, self.name)
        if self.non_negative:
            remedy = f"the {self.name} loss takes values of at least 0"
            refuse_rows(y < 0, y, "a negative value", remedy)
        return y

    def new_target(self, y: Tensor, n_classes: int | None) -> Tensor:
        """Return :meth:`target` for rows that a fitted loss is to score."""
        return self.target(y, n_classes)

    def outputs(self, y: Tensor, n_classes: int | None) -> int | None:
        """Return the predictor's number of columns, or None if it is a vector."""
        return y.shape[1] if y.ndim > 1 else None

    def adapted(self, y: Tensor, weight: Tensor | None) -> Self:
        """Return the loss to train with on these rows; raise ValueError if they cannot be fitted."""
        return self

    def across(self, ranks: Ranks, y: Tensor, weight: Tensor | None) -> Self:
        """Finish :meth:`adapted` with whatever needs the rows of all ``ranks``, each of which calls this."""
        return self

    def fitted(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Self:
        """Return the loss that belongs to a finished fit, with whatever else it estimates held fixed."""
        return self

    def mean(self, eta: Tensor) -> Tensor:
        """Return the predicted mean; for a categorical loss the class probabilities, (n, classes)."""
        if not self.categorical:
            return eta
        if eta.ndim == 2:
            return eta.softmax(-1)
        return torch.stack([-eta, eta], -1).sigmoid()

    def log_probabilities(self, eta: Tensor) -> Tensor:
        """Return the logarithm of a categorical loss's :meth:`mean`."""
        return self.mean(eta).log()

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments, as JSON values. Files and checkpoints keep them."""
        return {}
