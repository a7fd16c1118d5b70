"""The arithmetic on one dense tile, arranged as torch does it fastest."""

import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from .arrays import by_columns

# The CPU's matrix product is quickest when the narrow side is a multiple of this.
PANEL = 16
# This lifts what rounding took from a vector clear of float16's subnormal numbers.
LIFT = 256


@cache
def _has_tuned_products() -> bool:
    """Tell whether torch's BLAS is MKL on one of Intel's processors, where it is quickest left to itself."""
    processor = platform.processor()
    with suppress(OSError):
        processor += Path("/proc/cpuinfo").read_text()
    return torch.backends.mkl.is_available() and "GenuineIntel" in processor


def add_product(total: Tensor, vectors: Tensor, tile: Tensor) -> None:
    """Add ``vectors @ tile`` to ``total``."""
    count = len(vectors)
    bands = 2 * torch.get_num_threads()
    if (
        count <= 3
        and tile.is_cpu
        and tile.stride(1) == 1
        and len(tile) >= 16 * bands
        and tile.numel() >= 2**19
    ):
        # Given whole rows of its own, each thread reads at the memory's full speed; BLAS splits the columns.
        even = len(tile) // bands * bands
        parts = vectors[:, :even].unflatten(1, (bands, -1)).transpose(0, 1)
        by_band = tile[:even].unflatten(0, (bands, -1))
        total += torch.bmm(parts, by_band).sum(0)
        total.addmm_(vectors[:, even:], tile[even:])
    elif count == 1:
        total[0].addmv_(tile.T, vectors[0])
    elif (
        count > 2
        and tile.is_cpu
        and tile.dtype == torch.float32
        and len(tile) >= 256
        and not _has_tuned_products()
    ):
        # With the tile as the left factor it is read in place, where otherwise it is first repacked.
        panel = vectors.new_zeros(len(tile), -(-count // PANEL) * PANEL)
        panel[:, :count] = vectors.T
        # Rows a multiple of the page apart, as with 2**k features, evict each other from the cache unless
        # only a few are read at a time.
        aliased = tile.stride(0) % 1024 == 0 and tile.shape[1] >= 4096
        step = PANEL if aliased else len(tile)
        product = panel.new_zeros(tile.shape[1], panel.shape[1])
        for rows, weights in zip(tile.split(step), panel.split(step), strict=True):
            product.addmm_(rows.T, weights)
        total += product.T[:count]
    else:
        total.addmm_(vectors, tile)


def half_product(vectors: Tensor, tile: Tensor) -> Tensor:
    """Return float32 ``vectors @ tile`` for a tile in half precision, which is read as it is.

    The product adds in float32, but rounds its result as the tile is rounded, and may overflow. A column's
    mean must therefore cancel before that, on this tile's own rows: the vectors are centred, and their means
    multiply the columns' float32 sums. What rounding takes from the vectors goes along as further rows.
    """
    means = vectors.mean(1, keepdim=True)
    centred = vectors - means
    length = torch.linalg.vector_norm(centred, dim=1, keepdim=True).clamp_min_(1e-30)
    unit = centred.div_(length)
    high = unit.to(tile.dtype)
    low = ((unit - high) * LIFT).to(tile.dtype)
    products = torch.cat([high, low]) @ tile
    of_high, of_low = products.float().split(len(vectors))
    of_centred = of_high.add_(of_low, alpha=1 / LIFT).mul_(length)
    return of_centred.addcmul_(means, tile.sum(0, dtype=torch.float32))


def has_fused_sums(tile: Tensor) -> bool:
    """Tell whether :func:`plain_sums` reads this tile only once, so that it need not fit in the cache."""
    return tile.is_cpu and tile.is_contiguous() and tile.shape[1] >= 16


def plain_sums(tile: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sum of each column, and the sum of its squares."""
    if has_fused_sums(tile):
        # Batch norm's gradients for scale and bias are sum(dy * x) and sum(dy). With dy = x this is the one
        # kernel in torch that takes both sums in a single read; var_mean(dim=0) is over ten times slower.
        zeros = tile.new_zeros(tile.shape[1])
        ones = tile.new_ones(tile.shape[1])
        _, squares, sums = torch.ops.aten.native_batch_norm_backward(
            tile, tile, None, None, None, zeros, ones, True, 0.0, [False, True, True]
        )
        return sums, squares
    if by_columns(tile):
        return tile.sum(0), torch.linalg.vector_norm(tile, dim=0).square_()
    return tile.sum(0), tile.square().sum(0)


def weighted_sums(weights: Tensor, tile: Tensor, scratch: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``weights @ tile`` and ``weights @ tile**2``; ``scratch`` may be the tile itself."""
    sums, squares = tile.new_zeros(2, len(weights), tile.shape[1])
    add_product(sums, weights, tile)
    add_product(squares, weights, torch.mul(tile, tile, out=scratch))
    return sums, squares
