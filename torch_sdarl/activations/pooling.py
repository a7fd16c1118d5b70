"""Reducing a layer's output to one vector an example."""

import torch
from torch import Tensor

POOLINGS = ("mean", "max", "first", "last")


def pool(values: Tensor, mask: Tensor | None, pooling: str) -> Tensor:
    """Reduce ``values`` (batch, *positions, features) over the positions where ``mask`` is True."""
    positions = values.shape[:-1]
    if mask is None:
        mask = torch.ones(positions, dtype=torch.bool, device=values.device)
    if mask.shape != positions:
        raise ValueError(
            f"the mask has shape {tuple(mask.shape)}, but the output has {tuple(positions)} positions; "
            "set feature_dim if the features are elsewhere, or pass a function as pooling"
        )
    values, mask = values.flatten(1, -2), mask.to(values.device).flatten(1)
    counts = mask.sum(1)
    if not counts.all():
        raise ValueError(
            f"example {int(counts.argmin())} of the batch is all padding, so has nothing to pool"
        )
    if pooling in ("first", "last"):
        # Counting real positions finds both ends whichever side is padded.
        wanted = 1 if pooling == "first" else counts[:, None]
        return values[mask & (mask.cumsum(1) == wanted)]
    # Padding may hold NaN, which a product with the mask would spread.
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    if pooling == "max":
        return values.where(mask[..., None], -torch.inf).amax(1)
    return values.where(mask[..., None], 0).sum(1) / counts[:, None]
