"""Noticing a position that dwarfs the rest, as the first token of most decoders does."""

import torch
from torch import Tensor

from ..errors import warn

# A position dwarfs the others if its norm is this many times their mean.
DWARFS = 10
# Fewer positions than this have no "rest" to speak of.
FEWEST = 3


class Outliers:
    """Looks at each layer's first batch of some length, and warns once in all."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._message: str | None = None

    def check(self, name: str, values: Tensor, mask: Tensor) -> None:
        """Look at ``values`` (examples, positions, features) where ``mask`` is True."""
        if self._message or name in self._seen:
            return
        counts = mask.sum(1)
        long_enough = counts >= FEWEST
        if not long_enough.any():
            return
        self._seen.add(name)
        norms = torch.linalg.vector_norm(values.float(), dim=2).where(mask, 0)
        largest, places = norms.max(1)
        others = (norms.sum(1) - largest) / (counts - 1)
        ratio = float((largest / others)[long_enough].median())
        if DWARFS < ratio < torch.inf:
            place = int(places[long_enough].median())
            self._message = (
                f"in layer {name!r}, the token at position {place} has {ratio:.0f} times the norm of the "
                "others and dwarfs them, so a mean mostly measures a text's length. If it is a special "
                "token, pass special_tokens=False; if not, also start each text with the tokenizer's "
                "bos_token, or pass pooling='last'"
            )

    def report(self) -> None:
        if self._message:
            warn(self._message)
