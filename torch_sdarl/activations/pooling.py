"""Reducing a layer's output to rows: one for each example, or one for each token."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..numerics import HOST
from .encoding import Encoder

POOLINGS = ("mean", "max", "first", "last")
Pooling = str | Callable[[Tensor, Tensor | None], Tensor] | None


def pool(values: Tensor, mask: Tensor, pooling: str | None, encode: Encoder | None) -> Tensor:
    """Reduce ``values`` (batch, positions, features), once encoded, over the positions in ``mask``."""
    counts = mask.sum(1)
    if pooling is not None and not counts.all():
        raise ValueError(
            f"example {int(counts.argmin())} of the batch is all padding or special tokens, so has nothing "
            "to pool"
        )
    if pooling in ("first", "last"):
        # Counting real positions finds both ends whichever side is padded.
        mask = mask & (mask.cumsum(1) == (1 if pooling == "first" else counts[:, None]))
    if pooling not in ("mean", "max"):
        return values[mask] if encode is None else encode(values[mask])
    if encode is not None:
        if (latents := encode(values[mask])).is_sparse:
            return _pool_entries(latents, counts.to(HOST), pooling)
        values = latents.new_zeros(*mask.shape, latents.shape[1], device=mask.device)
        values[mask] = latents.to(mask.device)
    # Padding may hold NaN, which a product with the mask would spread.
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    if pooling == "max":
        return values.where(mask[..., None], -torch.inf).amax(1)
    return values.where(mask[..., None], 0).sum(1) / counts[:, None]


def _pool_entries(latents: Tensor, counts: Tensor, pooling: str) -> Tensor:
    """Pool sparse (tokens, features) on the host, where each example has its count of tokens."""
    tokens, columns = latents.indices()
    width = latents.shape[1]
    places = torch.repeat_interleave(counts)[tokens] * width + columns
    cells, owners, filled = places.unique(return_inverse=True, return_counts=True)
    rows = cells // width
    pooled = latents.values().new_zeros(len(cells))
    reduction = "sum" if pooling == "mean" else "amax"
    pooled.scatter_reduce_(0, owners, latents.values(), reduction, include_self=False)
    # A token without an entry holds a zero.
    if pooling == "mean":
        pooled /= counts[rows]
    else:
        pooled = pooled.where(filled == counts[rows], pooled.relu())
    indices = torch.stack([rows, cells % width])
    return torch.sparse_coo_tensor(indices, pooled, (len(counts), width), device=HOST, check_invariants=False)
