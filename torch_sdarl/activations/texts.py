"""From texts to batches of tokens, and from labels to the rows that they belong to."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..numerics import HOST

# The label that transformers gives to tokens that are to be ignored.
IGNORED = -100


def tokenized(texts: Iterable[Any], tokenizer: Callable[..., Any], size: int) -> Iterator[dict[str, Tensor]]:
    """Yield batches padded on the right, even for a tokenizer that has no padding token."""
    remaining = iter(texts)
    while some := list(islice(remaining, size)):
        if strays := [each for each in some if not isinstance(each, str)]:
            raise TypeError(
                f"with tokenizer=, loader must give one string at a time, but gave {strays[0]!r:.60}; "
                "pass the labels as y="
            )
        tokens = tokenizer(some, truncation=True)
        if not isinstance(tokens, Mapping) or "input_ids" not in tokens:
            raise TypeError(f"tokenizer must return a mapping with input_ids, not a {type(tokens).__name__}")
        tokens = {"attention_mask": [[1] * len(each) for each in tokens["input_ids"]], **tokens}
        filling = {"input_ids": getattr(tokenizer, "pad_token_id", None) or 0}
        yield {
            key: pad_sequence([torch.as_tensor(row).long() for row in rows], True, filling.get(key, 0))
            for key, rows in tokens.items()
        }


def token_labels(labels: np.ndarray, mask: Tensor | None, counts: np.ndarray, first: int) -> np.ndarray:
    """Return a label for each token, where the texts, numbered from ``first``, have ``counts`` tokens.

    ``labels`` has one for each text, one for each position of ``mask``, or a list of them for each text.
    """
    if labels.ndim == 1 and not isinstance(labels[0], np.ndarray):
        return labels.repeat(counts)
    if mask is not None and labels.shape[: mask.ndim] == mask.shape:
        return labels[mask.to(HOST).numpy()]
    for text, (own, count) in enumerate(zip(labels, counts, strict=True), first):
        if len(own) != count:
            raise ValueError(
                f"the labels do not match the tokens: text {text} has {len(own)} labels and {count} tokens. "
                f"Give one label for each text, or one for each token, with {IGNORED} for those to leave out"
            )
    return np.concatenate(list(labels))
