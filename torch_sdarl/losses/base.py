"""What a family has to say about itself."""

from typing import Any, Self

import torch
from torch import Tensor, nn


class Loss(nn.Module):
    """A loss in the linear predictor. A new family defines :meth:`pointwise`; autograd does the rest.

    The predictor ``eta`` is (..., n), or (..., n, outputs). Leading dimensions hold candidate fits,
    which the search scores together, so a loss must broadcast over them.

    Attributes
    ----------
    name : str
        The name in ``loss=`` and in saved files.
    categorical : bool
        y holds labels. They reach :meth:`target` as int64 positions in the sorted classes.
    quadratic : bool
        The curvature is constant and shared by the outputs, so restricted problems are solved directly.
    unbounded : bool
        The minimum may lie at infinity (separation), so ``l2="auto"`` searches with a small ridge.
    shift_invariant : bool
        Adding a constant to the predictor changes nothing, so the model has no intercept.
    unknown_scale : bool
        The noise level is estimated, so information criteria use the logarithm of the loss.
    rowwise : bool
        The loss is a sum over rows, so the rows may be spread over ranks.
    """

    name = "custom"
    categorical = False
    quadratic = False
    unbounded = True
    shift_invariant = False
    unknown_scale = False
    rowwise = True

    def pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        """Return the loss of each row, (..., n)."""
        raise NotImplementedError(f"{type(self).__name__} must define pointwise(eta, y)")

    def total(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """Return the sum over rows, (...), with each row counted ``weight`` times."""
        rows = self.pointwise(eta, y)
        return rows.sum(-1) if weight is None else rows @ weight

    def forward(self, eta: Tensor, y: Tensor, weight: Tensor | None = None) -> Tensor:
        """Return the (weighted) mean loss."""
        if eta.numel() == y.numel():
            eta = eta.reshape(y.shape)
        return self.total(eta, y, weight) / (len(y) if weight is None else weight.sum())

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """Return each row's second derivative of :meth:`total`, non-negative, or a stand-in for it.

        It is (..., n) for one output or outputs that share it, else (..., n, outputs, outputs). It only
        guides the search and conditions the solver, so an approximation costs time, not accuracy.
        """
        with torch.enable_grad():
            eta = eta.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.total(eta, y, weight).sum(), eta, create_graph=True)
            return torch.autograd.grad(slope.sum(), eta)[0]

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        """Check finite float64 y (or class positions) and return it as the other methods take it."""
        return y

    def outputs(self, y: Tensor, n_classes: int | None) -> int | None:
        """Return the predictor's number of columns, or None if it is a vector."""
        return None if y.ndim == 1 else y.shape[1]

    def adapted(self, y: Tensor, weight: Tensor | None) -> Self:
        """Return the loss to train with on these rows; raise ValueError if they cannot be fitted."""
        return self

    def fitted(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Self:
        """Return the loss that belongs to a finished fit, with whatever else it estimates held fixed."""
        return self

    def mean(self, eta: Tensor) -> Tensor:
        """Return the predicted mean; for a categorical loss the class probabilities, (n, classes)."""
        return eta

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments, as JSON values."""
        return {}
