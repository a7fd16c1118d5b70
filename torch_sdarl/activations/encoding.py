"""Applying an encoder, such as a sparse autoencoder's, a few tokens at a time."""

from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import nearest
from ..numerics import HOST

# A call gives about this many latents, as most encoders make them dense. The first gets this many tokens.
LATENTS_PER_CALL = 2**23
FIRST_TOKENS = 64
# Latents count as sparse if less than this share of those of the first call are not zero.
FILLED = 0.25


def first_weight(module: Any) -> Tensor | None:
    """Return a tensor that shows where a module computes."""
    if not isinstance(module, nn.Module):
        return None
    return next(chain(module.parameters(), module.buffers()), None)


class Encoder:
    """Maps (tokens, features) to dense latents or, if ``sparse``, to coalesced COO ones on the host."""

    def __init__(self, encoder: Any, sparse: bool | None) -> None:
        # An autoencoder's own call gives the reconstruction.
        self.call: Callable[[Tensor], Any] = getattr(encoder, "encode", encoder)
        if isinstance(encoder, str) or not callable(self.call):
            raise TypeError(f"encoder must be a module or a function, but is a {type(encoder).__name__}")
        self.module = getattr(self.call, "__self__", encoder)
        self.sparse = sparse
        self.step = FIRST_TOKENS

    def __call__(self, tokens: Tensor) -> Tensor:
        weight = first_weight(self.module)
        parts: list[Tensor] = []
        done = 0
        if weight is not None:
            tokens = tokens.to(weight.device, weight.dtype if weight.is_floating_point() else tokens.dtype)
        while done < len(tokens) or not parts:
            parts.append(self._latents(tokens[done : done + self.step]))
            done += len(parts[-1])
        return torch.cat(parts).coalesce() if self.sparse else torch.cat(parts)

    def _latents(self, tokens: Tensor) -> Tensor:
        try:
            latents = self.call(tokens)
        except torch.cuda.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise ValueError(
                f"the encoder failed on tokens of shape {tuple(tokens.shape)}: {error}"
            ) from error
        if not isinstance(latents, Tensor) or latents.shape[:-1] != (len(tokens),):
            found = tuple(latents.shape) if isinstance(latents, Tensor) else f"a {type(latents).__name__}"
            raise ValueError(
                f"the encoder must return a dense or sparse tensor ({len(tokens)} tokens, latents), but "
                f"returned {found}; turn top-k values and indices into one with scatter"
            )
        self.step = max(1, LATENTS_PER_CALL // latents.shape[1])
        strided = latents.layout == torch.strided
        if self.sparse is None:
            self.sparse = not strided or int(latents.count_nonzero()) < FILLED * latents.numel()
        latents = latents.to_sparse_coo().to(HOST) if self.sparse else latents.to_dense()
        return latents.to(torch.promote_types(latents.dtype, torch.float32))


def encoders_of(encoder: Any, layers: Mapping[str, Any], sparse: bool | None) -> dict[str, Encoder]:
    """Return the encoder of each layer that has one."""
    if not isinstance(encoder, Mapping | nn.ModuleDict):
        return {} if encoder is None else {name: Encoder(encoder, sparse) for name in layers}
    for name in set(encoder) - set(layers):
        raise ValueError(f"encoder names {name!r}, which is not among layers; {nearest(str(name), layers)}")
    return {name: Encoder(each, sparse) for name, each in encoder.items()}
