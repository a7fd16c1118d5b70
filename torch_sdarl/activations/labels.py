"""Labels: their names, and the rows that they belong to."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, RandomSampler

from ..errors import warn
from ..inputs.arrays import as_array
from ..numerics import HOST
from ..tables.frames import named_columns
from ..tables.rows import aligned, labels_of

# The label that transformers gives to tokens that are to be ignored.
IGNORED = -100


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


def names_of(y: Any) -> list[str] | None:
    """Return the name of a column of labels, or those of a frame's columns."""
    if (columns := named_columns(y)) is not None:
        return [name for name, _ in columns]
    name = getattr(y, "name", None)
    return [name] if name and isinstance(name, str) else None


def paired(loader: Iterable[Any], y: Any) -> tuple[Iterable[Any], np.ndarray | None]:
    """Return a loader, and the labels ``y`` in the order in which it gives its examples."""
    labels = as_labels(aligned(y, "y", labels_of(loader)))
    if labels is None or not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return loader, labels
    attribute = "sampler" if loader.batch_sampler is None else "batch_sampler"
    drawn = list(getattr(loader, attribute))
    order = np.hstack(drawn) if drawn else np.zeros(0, dtype=int)
    if not _shuffles(loader, attribute, drawn):
        if order.tolist() != sorted(order.tolist()):
            warn(
                "the loader's sampler has an order of its own; y is taken to be in that order, and not in "
                "the dataset's"
            )
        return loader, labels
    if len(labels) != len(loader.dataset):  # type: ignore[arg-type]
        raise ValueError(
            f"the loader shuffles its examples, so y needs a label for each of the dataset's, but has "
            f"{len(labels)}; put the labels in the dataset, or pass a loader with shuffle=False"
        )
    # A copy replays this one draw. DataLoader forbids setting its sampler in the usual way.
    replaying = copy.copy(loader)
    vars(replaying).update({attribute: drawn, "in_order": True, "persistent_workers": False})
    return replaying, labels[order]


def _shuffles(loader: DataLoader[Any], attribute: str, drawn: list[Any]) -> bool:
    sampler = loader.sampler
    if isinstance(sampler, RandomSampler) or getattr(sampler, "shuffle", False) is True:
        return True
    again = list(getattr(loader, attribute))
    return len(again) != len(drawn) or not all(map(np.array_equal, again, drawn))


def token_labels(
    labels: np.ndarray, real: Tensor | None, kept: Tensor | None, counts: np.ndarray, first: int
) -> np.ndarray:
    """Return a label for each token row, where the texts, numbered from ``first``, have ``counts`` of those.

    ``labels`` has one for each text, one for each position of the masks, or a list for each text. A list may
    cover all of a text's ``real`` tokens, or only those that are ``kept``.
    """
    if labels.ndim == 1 and not isinstance(labels[0], np.ndarray):
        return labels.repeat(counts)
    marks = None if kept is None else kept.to(HOST).numpy()
    if marks is not None and labels.shape[: marks.ndim] == marks.shape:
        return labels[marks]
    parts = []
    for text, (own, count) in enumerate(zip(labels, counts, strict=True)):
        if len(own) != count and marks is not None and real is not None:
            kept_of_real = marks[text][real[text].to(HOST).numpy()]
            if len(own) == len(kept_of_real):
                own = own[kept_of_real]
        if len(own) != count:
            raise ValueError(
                f"the labels do not match the tokens: text {first + text} has {len(own)} labels and {count} "
                f"tokens. Give one label for each text, or one for each token, with {IGNORED} for those to "
                "leave out"
            )
        parts.append(own)
    return np.concatenate(parts)
