"""Stacks of small symmetric matrices that may be singular or badly scaled.

A Hessian is as in :class:`Restricted`. Factorisations and large products go through torch, because numpy's
threads would fight torch's for cores.
"""

from typing import NamedTuple

import numpy as np
import torch

from ..numerics import Array, add_to_diagonal

TINY = 1e-280


class Whitening(NamedTuple):
    """``transform @ transform.mT`` is each problem's inverse Hessian, on its range if it is ``singular``."""

    transform: Array
    singular: Array


def times(a: Array, b: Array) -> Array:
    """Return ``a @ b``; for blocks of width one a plain product is many times quicker."""
    if a.shape[-1] == 1:
        return a * b
    rows, inner = a.shape[-2:]
    if rows * inner * b.shape[-1] < 2**15:  # A product this small starts no threads in numpy.
        return a @ b
    # Torch warns of arrays that are not writable.
    left = torch.from_numpy(np.require(a, requirements="W"))
    right = torch.from_numpy(np.require(b, requirements="W"))
    return (left @ right).numpy()


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def by_hessian(coef: Array, hessian: Array) -> Array:
    """Arrange (..., rows, outputs) so that each block of ``hessian`` multiplies its own part."""
    blocks, rows = hessian.shape[-3:-1]
    outputs = coef.shape[-1] // blocks if rows == coef.shape[-2] else 1
    stack = coef.shape[:-2]
    return coef.reshape(*stack, rows, blocks, outputs).swapaxes(-3, -2)


def from_hessian(arranged: Array, like: Array) -> Array:
    """Undo :func:`by_hessian`."""
    return arranged.swapaxes(-3, -2).reshape(like.shape)


def _equilibrate(hessian: Array) -> tuple[Array, Array]:
    """Return the Hessian with a unit diagonal, and the factor (..., rows, 1) on each of its rows."""
    diagonal = np.abs(hessian.diagonal(0, -2, -1))
    usable = (diagonal > TINY) & (diagonal < np.inf)
    scale = np.where(usable, diagonal, 1)[..., None] ** -0.5
    return hessian * scale * transposed(scale), scale


def _inverse_factor(factor: torch.Tensor) -> Array:
    identity = torch.from_numpy(np.eye(factor.shape[-1]))
    return torch.linalg.solve_triangular(factor, identity, upper=False).numpy()


def _eigen(matrix: Array) -> tuple[Array, Array]:
    eigenvalues, vectors = torch.linalg.eigh(torch.from_numpy(_finite(matrix)))
    # The absolute value is for closures that are not convex.
    return np.abs(eigenvalues.numpy()), vectors.numpy()


def whiten(hessian: Array, gradient: Array, noise: float, idle: Array) -> Whitening:
    """Factorise a batch of Hessians, whose eigenvalues below ``noise`` (at unit diagonal) mean nothing.

    Such a flat direction is left out if the squared gradient along it is below the problem's ``idle``:
    following it would only fit the rounding errors of columns that depend on each other.
    """
    flat = 10 * noise
    scaled, scale = _equilibrate(hessian)
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(scaled))
    pivots = np.square(factor.numpy().diagonal(0, -2, -1))
    curved = pivots.min((1, 2)) > flat
    singular = failed.numpy().any(1) | ~curved
    transform = transposed(_inverse_factor(factor)) * scale
    if singular.any():
        eigenvalues, vectors = _eigen(scaled[singular])
        vectors *= scale[singular]
        along = times(transposed(vectors), by_hessian(gradient[singular], hessian))
        pulled = np.square(along).sum(-1) > idle[singular, None, None]
        kept = (eigenvalues >= flat) | pulled
        lengths = kept / np.sqrt(np.maximum(eigenvalues, flat))
        transform[singular] = vectors * lengths[:, :, None]
    return Whitening(transform, singular)


def without_null_space(hessian: Array, coef: Array, noise: float) -> Array:
    """Return the shortest coefficients that differ from ``coef`` only where one ``hessian`` is flat."""
    scaled, scales = _equilibrate(_finite(hessian))
    parts = by_hessian(coef, hessian).copy()
    spectra = _eigen(scaled)
    for part, scale, eigenvalues, vectors in zip(parts, scales, *spectra, strict=True):
        flat = scale * vectors[:, eigenvalues < 10 * noise]
        basis = torch.linalg.qr(torch.from_numpy(flat)).Q.numpy()
        part -= times(basis, times(basis.T, part))
    return from_hessian(parts, coef)


def flat_directions(hessian: Array, reference: Array, share: float) -> int:
    """Count the eigenvalues below this share of the largest, where ``reference`` has a unit diagonal."""
    scale = _equilibrate(_finite(reference))[1]
    eigenvalues = _eigen(hessian * scale * transposed(scale))[0]
    return int((eigenvalues < share * eigenvalues.max()).sum())


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


def _factor(matrix: Array) -> torch.Tensor:
    """Return Cholesky factors, after a shift that outweighs the rounding errors of a singular matrix."""
    shift = 1e-11 * matrix.diagonal(0, -2, -1) + TINY
    shifted = add_to_diagonal(matrix.copy(), shift)
    return torch.linalg.cholesky_ex(torch.from_numpy(shifted))[0]


def inverse(matrix: Array) -> Array:
    """Invert positive semi-definite matrices, for a ranking: a singular one gives large entries."""
    if matrix.shape[-1] <= 1:
        return 1 / np.maximum(matrix, TINY)
    half = _inverse_factor(_factor(matrix))
    return times(transposed(half), half)


def newton_step(hessian: Array, gradient: Array) -> Array:
    """Return each problem's Newton step; zero where it has none."""
    descent = torch.from_numpy(-by_hessian(gradient, hessian))
    step = torch.cholesky_solve(descent, _factor(hessian)).numpy()
    return _finite(from_hessian(step, gradient))
