"""Curvature: by autograd, for a loss that does not state its own, and as the search's models take it."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Total = Callable[[Tensor], Tensor]
# A parabola may promise a row this many times its loss. Less would distort the model on common columns too.
PROMISE = 1.5


class Derivatives:
    """The value of ``total`` at ``eta``, its slope, and products with its Hessian."""

    def __init__(self, total: Total, eta: Tensor) -> None:
        with torch.enable_grad():
            self._eta = eta.detach().requires_grad_()
            value = total(self._eta)
            (self._slope,) = torch.autograd.grad(value.sum(), self._eta, create_graph=True)
        self.value = value.detach()
        self.slope = self._slope.detach()

    def along(self, direction: Tensor) -> Tensor:
        """Return the Hessian times ``direction``; zero where autograd has no second derivative."""
        try:
            (product,) = torch.autograd.grad(
                self._slope, self._eta, direction.expand_as(self._eta), retain_graph=True
            )
        except RuntimeError:
            return torch.zeros_like(self.slope)
        return product.nan_to_num(0.0, 0.0, 0.0)


def noise(like: Tensor, seed: int) -> Tensor:
    """Return normal draws shaped as ``like`` that repeat exactly and leave torch's generator alone."""
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(like.shape)).to(like)


def row_curvature(total: Total, eta: Tensor, weight: Tensor | None, local: bool) -> Tensor:
    """Return non-negative curvature, (..., n) or (..., n, outputs, outputs).

    ``local`` says that a row's slope depends on that row's predictor alone. If not, the Hessian's diagonal
    is out of reach, and all rows share its mean, estimated along one random direction.
    """
    at = Derivatives(total, eta)
    rows = at.value.ndim
    several = eta.ndim > rows + 1
    each = _stand_in(at, weight, several)
    stand_in = each.mean(-1) if several else each
    if not local:
        signs = noise(eta[(0,) * rows], 0).sign()
        mean = (at.along(signs) * signs).flatten(rows).mean(-1, keepdim=True)
        shared = torch.where(mean > 0, mean, stand_in.mean(-1, keepdim=True)).expand_as(stand_in)
        return shared.clone() if weight is None else shared * weight / weight.mean()
    if not several:
        second = at.along(eta.new_ones(()))
        return torch.where(second > 0, second, stand_in)
    identity = torch.eye(eta.shape[-1], dtype=eta.dtype, device=eta.device)
    blocks = torch.stack([at.along(direction) for direction in identity], -1)
    diagonal = blocks.diagonal(0, -2, -1)
    # The small addition lets singular blocks pass, such as those of a softmax.
    slack = 1e-6 * diagonal.abs().sum(-1)[..., None, None] * identity
    convex = torch.linalg.cholesky_ex(blocks + slack).info == 0
    blocks = blocks + torch.diag_embed((diagonal == 0) * each)
    return torch.where(convex[..., None, None], blocks, stand_in[..., None, None] * identity)


def cautious(curvature: Tensor, slope: Tensor, losses: Tensor, weight: Tensor | None) -> Tensor:
    """Raise ``curvature`` (..., outputs or 1, n) where a parabola would promise a row far more than its loss.

    A badly fitted row has a steep, straight loss. By its true curvature, any column that is zero on most
    other rows would look far better than it is.
    """
    squares = slope.square()
    if curvature.shape != slope.shape:
        squares = squares.sum(-2, keepdim=True)
    most = PROMISE * (losses if weight is None else losses * weight).unsqueeze(-2)
    return torch.maximum(curvature, (squares / (2 * most)).nan_to_num_(0, 0, 0))


def _stand_in(at: Derivatives, weight: Tensor | None, several: bool) -> Tensor:
    """Return the curvature of a parabola with each slope that falls by the mean loss to its minimum."""
    squares = at.slope.square() if several else at.slope.square().unsqueeze(-1)
    mass = squares.shape[-2] if weight is None else weight.sum()
    height = (at.value.abs() / mass)[..., None, None]
    curvature = squares / (2 * torch.where(height > 0, height, 1.0))
    curvature = (curvature if weight is None else curvature / weight.unsqueeze(-1)).nan_to_num(0.0, 0.0)
    return curvature if several else curvature.squeeze(-1)
