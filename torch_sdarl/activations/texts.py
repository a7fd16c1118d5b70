"""From texts to batches of tokens."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..errors import warn
from .batches import SPECIAL_MASK

Tokens = dict[str, Any]


class Tokenized:
    """Batches of ``size`` texts, padded on the right even for a tokenizer that has no padding token."""

    def __init__(
        self,
        texts: Iterable[Any],
        tokenizer: Callable[..., Any],
        size: int,
        max_length: int | None,
        marks_special: bool,
    ) -> None:
        self.texts = texts
        self.tokenizer = tokenizer
        self.size = size
        self.max_length = max_length
        self.marks_special = marks_special
        self._count = 0
        # The number of tokens that are left of each text that was cut.
        self._cut: list[int] = []

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        remaining = iter(self.texts)
        while texts := list(islice(remaining, self.size)):
            if strays := [each for each in texts if not isinstance(each, str)]:
                raise TypeError(
                    f"with tokenizer=, loader must give one string at a time, but gave {strays[0]!r:.60}; "
                    "pass the labels as y="
                )
            tokens = self._tokens(texts)
            self._count_cuts(texts, list(map(len, tokens["input_ids"])))
            filling = {"input_ids": getattr(self.tokenizer, "pad_token_id", None) or 0}
            yield {key: _padded(rows, filling.get(key, 0)) for key, rows in tokens.items()}

    def _tokens(self, texts: list[str]) -> Tokens:
        keywords: dict[str, Any] = {"truncation": True}
        if self.max_length is not None:
            keywords["max_length"] = self.max_length
        if self.marks_special:
            keywords["return_special_tokens_mask"] = True
        found = self.tokenizer(texts, **keywords)
        if not isinstance(found, Mapping) or "input_ids" not in found:
            raise TypeError(f"tokenizer must return a mapping with input_ids, not a {type(found).__name__}")
        # A tokenizer of the caller's own may have ignored the limit.
        tokens = {key: [row[: self.max_length] for row in rows] for key, rows in found.items()}
        tokens.setdefault("attention_mask", [[1] * len(row) for row in tokens["input_ids"]])
        if self.marks_special:
            tokens[SPECIAL_MASK] = self._special(tokens)
        return tokens

    def _special(self, tokens: Tokens) -> list[np.ndarray]:
        """Mark those that the tokenizer added, and those that the texts spell out, as chat templates do."""
        tokenizer = self.tokenizer
        if SPECIAL_MASK not in tokens and not hasattr(tokenizer, "all_special_ids"):
            raise ValueError(f"special_tokens is False, but the tokenizer gives no {SPECIAL_MASK}")
        # The token for unknown words stands for a word, unless it also starts or ends a text.
        special = set(getattr(tokenizer, "all_special_ids", ())) - {getattr(tokenizer, "unk_token_id", None)}
        special |= {getattr(tokenizer, name, None) for name in ("bos_token_id", "eos_token_id")}
        numbers = list(special - {None})
        rows = tokens["input_ids"]
        added = tokens.get(SPECIAL_MASK, [0] * len(rows))
        marks = []
        for row, own in zip(rows, added, strict=True):
            spelled_out = np.isin(row, numbers)
            marks.append(spelled_out | np.asarray(own, bool))
        return marks

    def _count_cuts(self, texts: list[str], lengths: list[int]) -> None:
        """Tokenize again, in full, those texts that have reached the limit."""
        self._count += len(texts)
        limit = self.max_length or getattr(self.tokenizer, "model_max_length", None) or max(lengths)
        suspects = [place for place, length in enumerate(lengths) if length >= limit]
        if not suspects:
            return
        # transformers would log that these are too long for the model.
        quietly = {"verbose": False} if hasattr(self.tokenizer, "all_special_ids") else {}
        whole = self.tokenizer([texts[place] for place in suspects], truncation=False, **quietly)
        for place, row in zip(suspects, whole["input_ids"], strict=True):
            if len(row) > lengths[place]:
                self._cut.append(lengths[place])

    def report(self) -> None:
        if self._cut:
            limit = "the tokenizer's limit" if self.max_length is None else "max_length"
            warn(f"{len(self._cut):,} of {self._count:,} texts were cut to {max(self._cut)} tokens, {limit}")


def _padded(rows: Iterable[Any], filling: int) -> Tensor:
    return pad_sequence([torch.as_tensor(row).long() for row in rows], True, filling)
