"""Small symmetric matrices that may be singular or badly scaled. A Hessian is as in :class:`Restricted`.

Factorisations and large products go through torch, because numpy's threads would fight torch's for cores.
"""

from typing import NamedTuple

import numpy as np
import torch

from ..numerics import Array, add_to_diagonal

TINY = 1e-280


class Whitening(NamedTuple):
    """``transform @ transform.mT`` is the inverse of a Hessian, on its range if it is ``singular``."""

    transform: Array
    singular: bool


def times(a: Array, b: Array) -> Array:
    """Return ``a @ b``; for blocks of width one a plain product is many times quicker."""
    if a.shape[-1] == 1:
        return a * b
    if a.shape[-2] * a.shape[-1] * b.shape[-1] < 2**15:
        return a @ b
    return torch.matmul(*(torch.from_numpy(np.require(m, requirements="W")) for m in (a, b))).numpy()


def by_hessian(coef: Array, hessian: Array) -> Array:
    """Arrange (..., rows, outputs) so that each block of ``hessian`` multiplies its own part."""
    blocks, rows = hessian.shape[-3:-1]
    outputs = coef.shape[-1] // blocks if rows == coef.shape[-2] else 1
    return coef.reshape(*coef.shape[:-2], rows, blocks, outputs).swapaxes(-3, -2)


def from_hessian(arranged: Array, like: Array) -> Array:
    """Undo :func:`by_hessian`."""
    return arranged.swapaxes(-3, -2).reshape(like.shape)


def _equilibrate(hessian: Array) -> tuple[Array, Array]:
    diagonal = np.abs(hessian.diagonal(0, 1, 2))
    scale = np.where((diagonal > TINY) & (diagonal < np.inf), diagonal, 1)[:, :, None] ** -0.5
    return hessian * scale * scale.swapaxes(1, 2), scale


def _inverse_factor(factor: torch.Tensor) -> Array:
    identity = torch.from_numpy(np.eye(factor.shape[-1]))
    return torch.linalg.solve_triangular(factor, identity, upper=False).numpy()


def _eigen(matrix: Array) -> tuple[Array, Array]:
    eigenvalues, vectors = torch.linalg.eigh(torch.from_numpy(_finite(matrix)))
    # The absolute value is for closures that are not convex.
    return np.abs(eigenvalues.numpy()), vectors.numpy()


def whiten(hessian: Array, gradient: Array, noise: float, idle: float) -> Whitening:
    """Factorise ``hessian``, whose eigenvalues below ``noise`` (at unit diagonal) mean nothing.

    Such a flat direction is left out if the squared gradient along it is below ``idle``: following it would
    only fit the rounding errors of columns that depend on each other.
    """
    scaled, scale = _equilibrate(hessian)
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(scaled))
    if not failed.numpy().any() and factor.numpy().diagonal(0, 1, 2).min() ** 2 > 10 * noise:
        return Whitening(_inverse_factor(factor).swapaxes(1, 2) * scale, False)
    eigenvalues, vectors = _eigen(scaled)
    vectors *= scale
    pull = np.square(times(vectors.swapaxes(1, 2), by_hessian(gradient, hessian))).sum(2)
    kept = (eigenvalues >= 10 * noise) | (pull > idle)
    return Whitening(vectors * (kept / np.sqrt(np.maximum(eigenvalues, 10 * noise)))[:, None], True)


def without_null_space(hessian: Array, coef: Array, noise: float) -> Array:
    """Return the shortest coefficients that differ from ``coef`` only where ``hessian`` is flat."""
    (scaled, scales), parts = _equilibrate(_finite(hessian)), by_hessian(coef, hessian).copy()
    for part, scale, eigenvalues, vectors in zip(parts, scales, *_eigen(scaled), strict=True):
        basis = torch.linalg.qr(torch.from_numpy(scale * vectors[:, eigenvalues < 10 * noise]))[0].numpy()
        part -= times(basis, times(basis.T, part))
    return from_hessian(parts, coef)


def flat_directions(hessian: Array, reference: Array, share: float) -> int:
    """Count the eigenvalues below this share of the largest, where ``reference`` has a unit diagonal."""
    scale = _equilibrate(_finite(reference))[1]
    eigenvalues = _eigen(hessian * scale * scale.swapaxes(1, 2))[0]
    return int((eigenvalues < share * eigenvalues.max()).sum())


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


def _factor(matrix: Array) -> torch.Tensor:
    shifted = add_to_diagonal(matrix.copy(), 1e-11 * matrix.diagonal(0, -2, -1) + TINY)
    return torch.linalg.cholesky_ex(torch.from_numpy(shifted))[0]


def inverse(matrix: Array) -> Array:
    """Invert positive semi-definite matrices, for a ranking: a singular one gives large entries."""
    if matrix.shape[-1] <= 1:
        return 1 / np.maximum(matrix, TINY)
    half = _inverse_factor(_factor(matrix))
    return times(half.swapaxes(-1, -2), half)


def newton_step(hessian: Array, gradient: Array) -> Array:
    """Return the Newton step, or that of each problem in a batch; zero where it has none."""
    step = torch.cholesky_solve(torch.from_numpy(-by_hessian(gradient, hessian)), _factor(hessian))
    return _finite(from_hessian(step.numpy(), gradient))
