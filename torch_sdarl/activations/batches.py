"""Taking a loader's batch apart into the model's arguments, the masks and the labels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .labels import as_labels

# Where a part of a batch is: "auto", a key, a position, a function of the batch, or None for nowhere.
Part = str | int | Callable[[Any], Any] | None

LABEL_KEYS = ("labels", "label", "y")
# Transformers marks the real positions; torch.nn marks the padding.
ATTENTION_MASK = "attention_mask"
PADDING_MASK = "key_padding_mask"
MASK_KEYS = (ATTENTION_MASK, f"src_{PADDING_MASK}", PADDING_MASK)
SPECIAL_MASK = "special_tokens_mask"
# The prefix of the keys of a batch's main sequence, and those of a decoder's in transformers and in torch.nn.
MAIN = ""
DECODERS = ("decoder_", "tgt")


@dataclass(frozen=True)
class Batch:
    """A batch may hold several sequences, such as an encoder's and a decoder's, each under a prefix of keys.

    Attributes
    ----------
    inputs : dict
        All of ``raw`` but the labels, by key or position.
    mask : Tensor or None
        (examples, positions), True at those to pool. It is the main sequence's, unless ``chosen``.
    chosen : bool
        The caller said where the mask is, so it serves every layer.
    axis : int
        The one along which the inputs, masks apart, hold their examples.
    """

    raw: Any
    inputs: dict[Any, Any]
    mask_key: Any
    mask: Tensor | None
    chosen: bool
    label_key: Any
    labels: np.ndarray | None
    axis: int = 0

    @property
    def stated_rows(self) -> int | None:
        """The number of examples, if the labels or the mask tell."""
        return next((len(part) for part in (self.labels, self.mask) if part is not None), None)

    @property
    def n_rows(self) -> int | None:
        """The number of examples, if anything in the batch tells."""
        if self.stated_rows is not None:
            return self.stated_rows
        if (first := self.first_tensor()) is not None:
            return first.shape[self.axis]
        return next((len(each) for each in self.inputs.values() if _is_texts(each)), None)

    @property
    def has_strings(self) -> bool:
        return any(isinstance(each, str) or _is_texts(each) for each in self.inputs.values())

    @property
    def prefixes(self) -> list[str]:
        """Those of the batch's sequences, the main one last."""
        keys = [key for key in self.inputs if isinstance(key, str)]
        masked = [key.removesuffix(ATTENTION_MASK) for key in keys if key.endswith(ATTENTION_MASK)]
        data_keys = [key for key in keys if "mask" not in key]
        candidates = dict.fromkeys([*DECODERS, *filter(None, masked)])
        found = [prefix for prefix in candidates if any(key.startswith(prefix) for key in data_keys)]
        return [*found, MAIN]

    def prefix_of(self, key: Any) -> str:
        return next(prefix for prefix in self.prefixes if str(key).startswith(prefix))

    def is_mask(self, key: Any) -> bool:
        return "mask" in str(key) or (key is not None and key == self.mask_key)

    def first_tensor(self, prefix: str = MAIN) -> Tensor | None:
        """Return the first of a sequence's inputs that is no mask."""
        own = {key: value for key, value in self.inputs.items() if self.prefix_of(key) == prefix}
        return _first_tensor({key: value for key, value in own.items() if not self.is_mask(key)})

    def real_positions(self, prefix: str) -> Tensor | None:
        """Return the mask that the model gets for a sequence, True where that is not padded."""
        keys = MASK_KEYS if prefix == MAIN else (prefix + ATTENTION_MASK, f"{prefix}_{PADDING_MASK}")
        for key in keys:
            if key in self.inputs and np.ndim(self.inputs[key]) == 2:
                return _as_mask(self.inputs[key], key)
        return None

    def mask_of(self, prefix: str, special_tokens: bool = True) -> Tensor | None:
        """Return the positions to pool in a layer that follows a sequence."""
        mask = self.mask if self.chosen or prefix == MAIN else self.real_positions(prefix)
        if special_tokens:
            return mask
        if (marks := self.inputs.get(prefix + SPECIAL_MASK)) is None:
            raise ValueError(
                f"special_tokens is False, but the batch has no {prefix + SPECIAL_MASK}; pass texts with "
                "tokenizer=, or tokenize them with return_special_tokens_mask=True"
            )
        ordinary = _as_tensor(marks) == 0
        return ordinary if mask is None else mask & ordinary.to(mask.device)


def split_batch(batch: Any, mask: Part, label: Part) -> Batch:
    """Find the parts of a tensor, of a tuple or list, or of a mapping."""
    items = _items(batch)
    if mask == "auto" and isinstance(items.get(0), Mapping):
        # The pair (tokenizer output, labels).
        outer = split_batch(batch, None, label)
        inner = split_batch(items[0], mask, None)
        return replace(inner, raw=batch, label_key=outer.label_key, labels=outer.labels)
    mask_key = None if mask == "auto" else _key("mask", mask, items)
    label_key = _usual_label(items, mask_key) if label == "auto" else _key("label", label, items)
    inputs = {key: value for key, value in items.items() if key != label_key}
    if mask == "auto":
        mask_key = _usual_mask(inputs)
    marks = mask(batch) if callable(mask) else items.get(mask_key)
    labels = label(batch) if callable(label) else items.get(label_key)
    if list(inputs) == [0] and isinstance(inputs[0], Mapping):
        inputs = dict(inputs[0])
    return Batch(
        batch, inputs, mask_key, _as_mask(marks, mask_key), mask != "auto", label_key, as_labels(labels)
    )


def _items(batch: Any) -> dict[Any, Any]:
    if isinstance(batch, Mapping):
        return dict(batch)
    several = isinstance(batch, tuple | list) and not all(isinstance(each, str) for each in batch)
    return dict(enumerate(batch if several else [batch]))


def map_tensors(value: Any, function: Callable[[Any], Any]) -> Any:
    """Return ``value`` with ``function`` applied to its tensors, in new containers."""
    if isinstance(value, Tensor | nn.utils.rnn.PackedSequence):
        return function(value)
    if isinstance(value, Mapping):
        return {key: map_tensors(item, function) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return like(value, [map_tensors(item, function) for item in value])
    return value


def like(sequence: tuple[Any, ...] | list[Any], items: list[Any]) -> Any:
    """Return the items in a list, tuple or named tuple of the same type as ``sequence``."""
    return getattr(sequence, "_make", type(sequence))(items)


def _key(name: str, part: Part, items: dict[Any, Any]) -> Any:
    if part is None or callable(part):
        return None
    key = part + len(items) if isinstance(part, int) and part < 0 else part
    if key not in items:
        raise ValueError(f"{name} is {part!r}, but a batch has only the items {list(items)}")
    return key


def _usual_label(items: dict[Any, Any], mask_key: Any) -> Any:
    last = len(items) - 1
    if last > 0 and last in items and last != mask_key:
        return last
    return next((key for key in LABEL_KEYS if key in items), None)


def _usual_mask(inputs: dict[Any, Any]) -> Any:
    for key in MASK_KEYS:
        if key in inputs:
            return key
    # A wrong guess would pool over the padding, or over nothing else, without a sign of it.
    for key in inputs:
        if key > 0 if isinstance(key, int) else "mask" in key and key != SPECIAL_MASK:
            raise ValueError(
                f"item {key!r} of the batch may be a padding mask; pass mask={key!r} if it is 1 at the real "
                f"positions, mask=lambda batch: ~batch[{key!r}] if it marks the padding, or mask=None"
            )
    return None


def _as_tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def _as_mask(marks: Any, key: Any) -> Tensor | None:
    if marks is None:
        return None
    marks = _as_tensor(marks)
    if str(key).endswith(PADDING_MASK):
        return marks == 0
    if marks.ndim < 2 or not bool(((marks == 0) | (marks == 1)).all()):
        raise ValueError(
            "the mask must be (batch, positions), 1 at real positions and 0 at padding, but has shape "
            f"{tuple(marks.shape)} and values {marks.unique()[:4].tolist()}; pass mask=lambda batch: ..."
        )
    return marks != 0


def _is_texts(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) > 0 and isinstance(value[0], str)


def _first_tensor(value: Any) -> Tensor | None:
    if isinstance(value, Mapping):
        found = map(_first_tensor, value.values())
        return next((each for each in found if each is not None), None)
    return value if isinstance(value, Tensor) and value.ndim else None
