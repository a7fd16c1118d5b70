"""Taking a loader's batch apart into the model's arguments, the padding mask and the labels."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..inputs.arrays import as_array
from ..numerics import HOST

# Where a part of a batch is: "auto", a key, a position, a function of the batch, or None for nowhere.
Part = str | int | Callable[[Any], Any] | None

LABEL_KEYS = ("labels", "label", "y")
# Transformers marks the real positions; torch.nn marks the padding.
PADDING_KEYS = ("src_key_padding_mask", "key_padding_mask")
MASK_KEYS = ("attention_mask", *PADDING_KEYS)


@dataclass(frozen=True)
class Batch:
    """``inputs`` is all of ``raw`` but the labels, by key or position; ``mask`` is True where not padded."""

    raw: Any
    inputs: dict[Any, Any]
    mask_key: Any
    mask: Tensor | None
    labels: np.ndarray | None

    @property
    def n_rows(self) -> int | None:
        """The number of examples, if anything in the batch tells."""
        parts = (self.labels, self.mask, _first_tensor(self.inputs))
        return next((len(part) for part in parts if part is not None), None)

    @property
    def shape(self) -> tuple[int, int]:
        assert self.mask is not None
        return len(self.mask), self.mask.shape[1]

    @property
    def has_strings(self) -> bool:
        firsts = (
            each[0] if isinstance(each, tuple | list) and each else each for each in self.inputs.values()
        )
        return any(isinstance(each, str) for each in firsts)

    def left_padding(self) -> Tensor | None:
        """Return the number of padded positions before each example, on the host, if there are any."""
        key = next((key for key in MASK_KEYS if key in self.inputs), None)
        if self.mask is None or self.mask.ndim != 2 or self.mask[:, 0].all():
            return None
        real = self.mask if key is None else _as_mask(self.inputs[key], key in PADDING_KEYS)
        assert real is not None
        starts = real.to(HOST).byte().argmax(1)
        if key is None:
            # A mask of the caller's own may only choose what to pool: a span, or all but the first token.
            values, before = (
                _first_tensor(self.inputs),
                torch.arange(real.shape[1], device=HOST) < starts[:, None],
            )
            if values is None or values.shape[:2] != real.shape or (starts == 1).all():
                return None
            filling = values.to(HOST)[before]
            if not (torch.equal(~before, real.to(HOST)) and (filling == filling[:1]).all()):
                return None
        return starts if starts.any() else None

    def run(self, model: nn.Module) -> None:
        """Call the model, leaving out the keys, or the positional mask, that it has no parameter for."""
        if all(isinstance(key, int) for key in self.inputs):
            values = list(self.inputs.values())
            if not _accepts(model, *values):
                values = [value for key, value in self.inputs.items() if key != self.mask_key]
            model(*values)
            return
        taken = {key: value for key, value in self.inputs.items() if _accepts(model, **{key: value})}
        # TransformerLens calls its tokens ``input``.
        tokens = self.inputs.get("input_ids")
        if tokens is not None and ("input_ids" not in taken or not _accepts(model, whole=True, **taken)):
            model(tokens, **{key: value for key, value in taken.items() if key != "input_ids"})
            return
        if not taken:
            raise ValueError(
                f"the model takes none of the batch's keys {list(self.inputs)}; "
                "pass forward=lambda batch: model(batch[...])"
            )
        model(**taken)


def split_batch(batch: Any, mask: Part, label: Part) -> Batch:
    """Find the parts of a tensor, of a tuple or list, or of a mapping."""
    if isinstance(batch, Mapping):
        items = dict(batch)
    else:
        several = isinstance(batch, tuple | list) and not all(isinstance(each, str) for each in batch)
        items = dict(enumerate(batch if several else [batch]))
    if mask == "auto" and isinstance(items.get(0), Mapping):
        # The pair (tokenizer output, labels).
        outer = split_batch(batch, None, label)
        inner = split_batch(items[0], mask, None)
        return Batch(batch, inner.inputs, inner.mask_key, inner.mask, outer.labels)
    mask_key = None if mask == "auto" else _key("mask", mask, items)
    label_key = _usual_label(items, mask_key) if label == "auto" else _key("label", label, items)
    inputs = {key: value for key, value in items.items() if key != label_key}
    if mask == "auto":
        mask_key = _usual_mask(inputs)
    marks = mask(batch) if callable(mask) else items.get(mask_key)
    labels = label(batch) if callable(label) else items.get(label_key)
    if list(inputs) == [0] and isinstance(inputs[0], Mapping):
        inputs = dict(inputs[0])
    return Batch(batch, inputs, mask_key, _as_mask(marks, mask_key in PADDING_KEYS), as_labels(labels))


def map_tensors(value: Any, function: Callable[[Any], Any]) -> Any:
    """Return ``value`` with ``function`` applied to its tensors, in new containers."""
    if isinstance(value, Tensor | nn.utils.rnn.PackedSequence):
        return function(value)
    if isinstance(value, Mapping):
        return {key: map_tensors(item, function) for key, item in value.items()}
    if isinstance(value, tuple | list):
        items = [map_tensors(item, function) for item in value]
        return getattr(value, "_make", type(value))(items)
    return value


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
        if key > 0 if isinstance(key, int) else "mask" in key:
            raise ValueError(
                f"item {key!r} of the batch may be a padding mask; pass mask={key!r} if it is 1 at the real "
                f"positions, mask=lambda batch: ~batch[{key!r}] if it marks the padding, or mask=None"
            )
    return None


def _as_mask(marks: Any, inverted: bool) -> Tensor | None:
    if marks is None:
        return None
    marks = marks if isinstance(marks, Tensor) else torch.from_numpy(np.array(marks))
    if inverted:
        return marks == 0
    if marks.ndim < 2 or not bool(((marks == 0) | (marks == 1)).all()):
        raise ValueError(
            "the mask must be (batch, positions), 1 at real positions and 0 at padding, but has shape "
            f"{tuple(marks.shape)} and values {marks.unique()[:4].tolist()}; pass mask=lambda batch: ..."
        )
    return marks != 0


def as_labels(labels: Any) -> np.ndarray | None:
    """Return an array; one of arrays, if the examples differ in their number of labels."""
    if labels is None:
        return None
    if isinstance(labels, tuple | list) and len({np.shape(each) for each in labels}) > 1:
        return np.fromiter((np.array(as_array(each, "a label"), ndmin=1) for each in labels), object)
    # A copy, since a loader may reuse its buffers, and a worker's tensor holds a file descriptor open.
    array = np.array(as_array(labels, "the batch's label"))
    if array.ndim == 0:
        raise ValueError(f"the batch's label must have a row for each example, but is {labels!r}; see label=")
    return array


def _first_tensor(value: Any) -> Tensor | None:
    if isinstance(value, Mapping):
        return next((found for item in value.values() if (found := _first_tensor(item)) is not None), None)
    return value if isinstance(value, Tensor) and value.ndim else None


def _accepts(model: nn.Module, /, *args: Any, whole: bool = False, **keywords: Any) -> bool:
    try:
        signature = inspect.signature(model.forward)
        (signature.bind if whole else signature.bind_partial)(*args, **keywords)
    except TypeError:
        return False
    except ValueError:  # Compiled code may have no signature to read.
        return True
    return True
