"""Small symmetric matrices that may be singular or badly scaled."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import HOST

TINY = 1e-280


class Whitening(NamedTuple):
    """``transform @ transform.T`` is the inverse of a Hessian, which was shifted first if ``singular``."""

    transform: Tensor
    singular: bool


def _equilibrate(hessian: Tensor) -> tuple[Tensor, Tensor]:
    diagonal = hessian.diagonal().abs()
    scale = torch.where(diagonal > TINY, diagonal, 1).rsqrt()
    return hessian * scale * scale.unsqueeze(1), scale


def whiten(hessian: Tensor, noise: float) -> Whitening:
    """Factorise ``hessian``, whose eigenvalues below ``noise`` (at unit diagonal) mean nothing."""
    scaled, scale = _equilibrate(hessian)
    factor, failed = torch.linalg.cholesky_ex(scaled)
    singular = bool(failed) or not float(factor.diagonal().min()) ** 2 > noise
    if singular:
        identity = torch.eye(len(hessian), dtype=hessian.dtype, device=HOST)
        # The larger shifts are for closures that are not convex.
        for shift in (100 * noise, 1e-2, 1.0):
            factor, failed = torch.linalg.cholesky_ex(scaled + shift * identity)
            if not failed:
                break
        else:
            factor, scale = identity, scale.nan_to_num(1.0).masked_fill(scale == 0, 1)
    return Whitening(torch.linalg.solve_triangular(factor, scale.diag(), upper=False).T, singular)


def without_null_space(hessian: Tensor, coef: Tensor, noise: float) -> Tensor:
    """Return the shortest coefficients that differ from ``coef`` only where ``hessian`` is flat."""
    scaled, scale = _equilibrate(hessian.nan_to_num(0, 0, 0))
    eigenvalues, vectors = torch.linalg.eigh(scaled)
    basis = torch.linalg.qr(scale.unsqueeze(1) * vectors[:, eigenvalues.abs() < 10 * noise])[0]
    flat = coef.reshape(len(hessian), -1)
    return (flat - basis @ (basis.T @ flat)).view(coef.shape)


def _factor(matrix: Tensor) -> Tensor:
    shifted = matrix.clone()
    shifted.diagonal(0, -2, -1).mul_(1 + 1e-11).add_(TINY)
    return torch.linalg.cholesky_ex(shifted)[0]


def inverse(matrix: Tensor) -> Tensor:
    """Invert a batch of positive semi-definite matrices, for a ranking: a singular one gives large entries."""
    if matrix.shape[-1] <= 1:
        return matrix.clamp_min(TINY).reciprocal()
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=HOST)
    half = torch.linalg.solve_triangular(_factor(matrix), identity, upper=False)
    return half.mT @ half


def newton_step(hessian: Tensor, gradient: Tensor) -> Tensor:
    """Return the Newton step for each problem in a batch; zero where it has none."""
    flat = gradient.reshape(len(hessian), hessian.shape[-1], -1)
    return -torch.cholesky_solve(flat, _factor(hessian)).reshape(gradient.shape).nan_to_num(0, 0, 0)


def times(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b``; for blocks of width one a plain product is many times quicker."""
    return a * b if a.shape[-1] == 1 else a @ b
