"""``collect_activations``."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset
from tqdm.auto import tqdm

from ..errors import suggestion
from ..optim.settings import check_count
from .batches import Batch, Part, as_labels, map_tensors, split_batch
from .encoding import encoders_of, first_weight
from .layers import find_layers
from .padding import Rows, Unpadding
from .pooling import POOLINGS, Pooling
from .store import Activations
from .taps import Taps
from .texts import IGNORED, token_labels, tokenized
from .writing import Store, storing, wants_sparse

STRINGS = (
    "the batch holds raw strings, but the model takes tokens; pass the texts with tokenizer=, or batches of "
    "tokenizer(texts, padding=True, return_tensors='pt')"
)


def collect_activations(
    model: nn.Module,
    loader: Iterable[Any],
    layers: str | Iterable[str],
    *,
    tokenizer: Callable[..., Any] | None = None,
    batch_size: int = 32,
    y: Any = None,
    encoder: Any = None,
    pooling: Pooling = "mean",
    sparse: bool | None = None,
    path: str | os.PathLike[str] | None = None,
    mask: Part = "auto",
    label: Part = "auto",
    forward: Callable[[Any], object] | None = None,
    feature_dim: int | None = None,
    dtype: torch.dtype = torch.float32,
    progress: bool | None = None,
) -> Activations:
    """Run a model over a loader, and return the outputs of named layers as a matrix of features.

    The model runs in evaluation mode without gradients, and is left as it was found, even after an error.
    A text that is padded on the left gives the features that it would without the padding.

    Parameters
    ----------
    model : nn.Module
    loader : iterable of batches, or of strings
        A batch is a tensor, a tuple ``(inputs, ..., labels)``, or a mapping of keyword arguments such as a
        tokenizer returns. It is moved to the model's device. The labels are not passed to the model.
    layers : str or iterable of str
        Names from ``model.named_modules()``; ``"blocks.*.mlp"`` matches that layer of each block. Each must
        run once a batch. Of a tuple or mapping that a layer returns, the first item is taken. A name that
        ends in ``:input`` reads the module's input. TransformerLens models take their usual hook names.
    tokenizer : callable, optional
        One from transformers, for a loader of strings, which then run ``batch_size`` at a time.
    y : sequence, optional
        The label of each example, for a loader that has none.
    encoder : module, callable or dict by layer, optional
        Applied to (tokens, features) before pooling, as a sparse autoencoder is; its ``encode``, if it has
        one.
    pooling : "mean", "max", "first", "last", callable or None
        How to reduce an output over its positions (tokens or pixels), padding left out. A function receives
        the output and the boolean mask (or None), and returns (batch, features). None gives a row for each
        token. Labels are then one for each text or for each token, and those of -100 are left out.
    sparse : bool, optional
        Keep only the entries that are not zero. By default, if an encoder's output is mostly zero.
    path : path, optional
        Write the rows to this ``.npy`` file, or ``.npz`` if sparse, with the names and labels in
        ``<path>.json``. ``Activations.load`` opens them again.
    mask : key, position, callable or None
        Where a batch has its mask, (batch, positions), 1 at real positions and 0 at padding. "auto" takes
        ``attention_mask``, or the inverse of torch's ``src_key_padding_mask`` or ``key_padding_mask``.
    label : key, position, callable or None
        Where a batch has its labels. "auto" takes a tuple's last item, or ``labels``, ``label`` or ``y``.
    forward : callable, optional
        ``forward(batch)`` runs the model, for one that is called in some other way.
    feature_dim : int, optional
        The dimension that holds the features, in outputs of three or more. By default it is 1 after a
        convolution, and the last after a linear, embedding or recurrent layer.
    dtype : torch.float16, torch.float32 or torch.float64
        Of the result. Pooling is in float32 or better.
    progress : bool, optional
        Show a progress bar; by default only on a terminal.

    Returns
    -------
    Activations
        With ``X`` (n, p), ``feature_names`` and ``y``; for tokens also ``text`` and ``position``.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> from torch.utils.data import DataLoader, TensorDataset
    >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1))
    >>> loader = DataLoader(TensorDataset(torch.randn(50, 4), torch.arange(50) % 2), batch_size=16)
    >>> ts.collect_activations(model, loader, ["1", "2"])
    Activations(X (50, 9), y (50,), 1[0] to 2[0])
    """
    _check(model, pooling, dtype)
    if tokenizer is None or isinstance(loader, str):
        _check_loader(loader)
    else:
        loader = tokenized(loader, tokenizer, check_count("batch_size", batch_size, 1))
    found, sparse, given = find_layers(model, layers), wants_sparse(path, sparse), as_labels(y)
    taps = Taps(found, encoders_of(encoder, found, sparse), pooling, feature_dim, dtype, sparse)
    weight, examples = first_weight(model), 0
    read = Unpadding(
        partial(taps.rows, partial(_run, model, forward)),
        weight.dtype if weight is not None and weight.is_floating_point() else torch.float32,
        any(getattr(module, "batch_first", True) is False for module in model.modules()),
    )
    hidden = None if progress is None else not progress
    with (
        storing(path) as store,
        taps.attached(model),
        torch.no_grad(),
        tqdm(loader, desc="activations", unit="batch", disable=hidden, leave=False) as batches,
    ):
        for raw in batches:
            moved = raw if weight is None else map_tensors(raw, lambda each: each.to(weight.device))
            rows = read(batch := split_batch(moved, mask, label))
            if not store.names:
                store.names = [f"{name}[{unit}]" for name in found for unit in range(taps.widths[name])]
            count = batch.n_rows or int(rows.text.max()) + 1
            labels = batch.labels if given is None else given[examples : examples + count]
            if labels is not None and len(labels) < count:
                raise ValueError(f"y has {examples + len(labels)} labels, but there are more examples")
            _append(store, rows, labels, batch.mask, range(examples, examples + count))
            examples += count
        if given is not None and len(given) > examples:
            raise ValueError(f"y has {len(given)} labels, but there are {examples} examples")
    return store.result


def _run(model: nn.Module, forward: Callable[[Any], object] | None, batch: Batch) -> None:
    if forward is not None:
        forward(batch.raw)
        return
    # TransformerLens would take them, and pad them with no mask to show where.
    if batch.has_strings and batch.mask is None and hasattr(model, "hook_dict"):
        raise ValueError(STRINGS)
    try:
        batch.run(model)
    except Exception as error:
        if batch.has_strings and batch.mask is None:
            raise ValueError(STRINGS) from error
        raise


def _append(
    store: Store, rows: Rows, labels: np.ndarray | None, mask: Tensor | None, examples: range
) -> None:
    X, text, origins = rows.X, rows.text.numpy(), {}
    if rows.position is not None:
        origins = {"text": examples.start + text, "position": rows.position.numpy()}
        if labels is not None:
            labels = token_labels(labels, mask, np.bincount(text, minlength=len(examples)), examples.start)
            if labels.ndim == 1 and labels.dtype.kind == "i":
                kept = np.flatnonzero(labels != IGNORED)
                X, labels, text = X.index_select(0, torch.from_numpy(kept)), labels[kept], text[kept]
                origins = {key: values[kept] for key, values in origins.items()}
    elif labels is not None and isinstance(labels[0], np.ndarray) and labels.ndim == 1:
        raise ValueError(
            "the examples differ in their number of labels; for a row a token, pass pooling=None"
        )
    X = X.coalesce() if X.is_sparse else X
    _check_finite(X, store.names, examples.start + text)
    store.append(X, y=labels, **origins)


def _check(model: Any, pooling: Any, dtype: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, but is a {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("model is TorchScript, whose layers take no hooks; pass the module it was made from")
    if not (pooling is None or callable(pooling) or pooling in POOLINGS):
        hint = (
            "pass None for a row a token" if "token" in str(pooling) else suggestion(str(pooling), POOLINGS)
        )
        raise ValueError(f"unknown pooling {pooling!r}; {hint}")
    if dtype not in (torch.float16, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float16, torch.float32 or torch.float64, but is {dtype!r}")


def _check_loader(loader: Any) -> None:
    if isinstance(loader, str):
        raise TypeError("loader is one string; pass a list of texts, with tokenizer=")
    # Iterating over one of these gives single examples, whose first dimension would pass for the batch.
    if isinstance(loader, Tensor | np.ndarray | Mapping | Dataset) and not isinstance(
        loader, IterableDataset
    ):
        raise TypeError(
            f"loader must give batches, but is a {type(loader).__name__}; use a DataLoader or a list, "
            "or for texts pass tokenizer="
        )


def _check_finite(X: Tensor, names: list[str], examples: np.ndarray) -> None:
    """Stop at once rather than after a long collection, when a fit would refuse the matrix."""
    if not (X.values() if X.is_sparse else X).isfinite().all():
        entries = X.to_sparse_coo()
        place = (~entries.values().isfinite()).nonzero()[0, 0]
        (row, column), value = entries.indices()[:, place].tolist(), float(entries.values()[place])
        hint = "; it may be too large for float16, so try dtype=torch.float32" if X.itemsize == 2 else ""
        raise ValueError(f"{names[column]} is {value} for example {examples[row]}{hint}")
