"""``collect_activations``."""

import os
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset
from tqdm.auto import tqdm

from ..errors import suggestion
from ..optim.settings import check_count, check_flag
from .batches import Batch, Part, map_tensors, split_batch
from .encoding import encoders_of, first_weight
from .labels import IGNORED, names_of, paired, token_labels
from .layers import find_layers
from .lengths import LengthGuard
from .padding import Unpadding
from .pooling import POOLINGS, Pooling
from .reading import Reader, Rows
from .running import Runner, evaluating, uncompiled
from .store import Activations
from .taps import Taps
from .texts import Tokenized
from .writing import Store, storing, wants_sparse


def collect_activations(
    model: nn.Module,
    loader: Iterable[Any],
    layers: str | Iterable[str],
    *,
    tokenizer: Callable[..., Any] | None = None,
    batch_size: int = 32,
    max_length: int | None = None,
    special_tokens: bool = True,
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

    The model runs in evaluation mode without gradients, only as far as the last of the layers, and is left as
    it was found. Each example gets the row that it would get alone, without padding. A few runs on one
    example of the first batch show which axes of an output hold the examples, positions and features.

    Parameters
    ----------
    model : nn.Module
    loader : iterable of batches, or of strings
        A batch is a tensor, a tuple ``(inputs, ..., labels)``, or a mapping of keyword arguments such as a
        tokenizer returns. It is moved to the model's device. The labels are not passed to the model.
    layers : str or iterable of str
        Names from ``model.named_modules()``; ``"blocks.*.mlp"`` matches that layer of each block. Each must
        run once a batch. Of a tuple or mapping that a layer returns, the first item is taken; of a mapping
        that it extends, the last tensor that it added. A name that ends in ``:input`` reads the module's
        input. TransformerLens models take their usual hook names.
    tokenizer : callable, optional
        One from transformers, for a loader of strings, which then run ``batch_size`` at a time. A
        SentenceTransformer brings its own.
    max_length : int, optional
        Cut texts to this many tokens; by default to the tokenizer's limit. A warning counts those cut.
    special_tokens : bool
        False leaves tokens such as ``[CLS]`` out of the pooling and of token rows; the model still sees them.
        Batches that are tokenized already need a ``special_tokens_mask``.
    y : sequence, optional
        The label of each example, for a loader that has none. If that shuffles, in its dataset's order.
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
        ``attention_mask``, or the inverse of torch's ``src_key_padding_mask`` or ``key_padding_mask``; for
        a decoder's layers, the decoder's own.
    label : key, position, callable or None
        Where a batch has its labels. "auto" takes a tuple's last item, or ``labels``, ``label`` or ``y``.
    forward : callable, optional
        ``forward(batch)`` runs the model, for one that is called in some other way.
    feature_dim : int, optional
        The dimension that holds the features, counted as if the examples came first. It is needed only
        where neither a shorter input nor the weights show it.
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
    check_flag("special_tokens", special_tokens)
    loader, given = paired(loader, y)
    batches = _batches(model, loader, tokenizer, batch_size, max_length, special_tokens)
    found = find_layers(model, layers)
    sparse = wants_sparse(path, sparse)
    encoders = encoders_of(encoder, found, sparse)
    taps = Taps(found, Runner(model, forward))
    weight = first_weight(model)
    precision = weight.dtype if weight is not None and weight.is_floating_point() else torch.float32
    reader = Reader(taps, encoders, pooling, feature_dim, special_tokens, dtype, sparse, precision)
    modules = [model]
    modules += [each.module for each in encoders.values() if isinstance(each.module, nn.Module)]
    hidden = None if progress is None else not progress
    with (
        storing(path) as store,
        evaluating(modules),
        taps.attached(),
        tqdm(batches, desc="activations", unit="batch", disable=hidden, leave=False) as shown,
    ):
        store.label_names = names_of(y)
        moved = (
            raw if weight is None else map_tensors(raw, lambda each: each.to(weight.device)) for raw in shown
        )
        _collect(reader, (split_batch(raw, mask, label) for raw in moved), given, store)
    if isinstance(batches, Tokenized):
        batches.report()
    reader.outliers.report()
    return store.result


def _batches(
    model: nn.Module,
    loader: Iterable[Any],
    tokenizer: Callable[..., Any] | None,
    batch_size: int,
    max_length: int | None,
    special_tokens: bool,
) -> Iterable[Any]:
    """Return the loader, or the batches of its texts."""
    if max_length is not None:
        max_length = check_count("max_length", max_length, 1)
    # A SentenceTransformer has a tokenizer and a limit of its own.
    owner = uncompiled(model)
    if hasattr(owner, "max_seq_length") and (tokenizer is not None or _holds_texts(loader)):
        tokenizer = tokenizer or getattr(owner, "tokenizer", None)
        max_length = max_length or getattr(owner, "max_seq_length", None)
    if tokenizer is not None and not isinstance(loader, str):
        size = check_count("batch_size", batch_size, 1)
        return Tokenized(loader, tokenizer, size, max_length, not special_tokens)
    _check_loader(loader)
    if max_length is not None:
        raise ValueError("max_length cuts texts, so it needs tokenizer=; cut batches as you tokenize them")
    return loader


def _holds_texts(loader: Iterable[Any]) -> bool:
    """Tell whether the loader is a collection of strings. Looking would use up a generator."""
    stored = isinstance(loader, Sized) and not isinstance(loader, DataLoader)
    return stored and isinstance(next(iter(loader), None), str)


def _collect(reader: Reader, batches: Iterable[Batch], given: np.ndarray | None, store: Store) -> None:
    """Put every batch's rows into the store, with their labels: those ``given``, or else their own."""
    unpadding = Unpadding(reader)
    guard = LengthGuard(reader.taps)
    examples = 0
    for batch in batches:
        with guard.watching(batch, examples):
            batch = reader.prepared(batch)
            rows = unpadding.rows(batch)
        if not store.names:
            store.names = [
                f"{name}[{unit}]" for name in reader.taps.layers for unit in range(reader.widths[name])
            ]
        single = batch.labels is not None and batch.labels.ndim == 1
        if given is None and single and isinstance(batch.label_key, str):
            store.label_names = [batch.label_key]
        count = batch.n_rows or int(rows.text.max()) + 1
        labels = batch.labels if given is None else given[examples : examples + count]
        if labels is not None and len(labels) < count:
            raise ValueError(f"y has {examples + len(labels)} labels, but there are more examples")
        if labels is not None and rows.position is not None:
            real = batch.mask_of(reader.token_prefix)
            kept = batch.mask_of(reader.token_prefix, reader.special_tokens)
            labels = token_labels(
                labels, real, kept, np.bincount(rows.text.numpy(), minlength=count), examples
            )
        _append(store, rows, labels, examples)
        examples += count
    if given is not None and len(given) > examples:
        raise ValueError(f"y has {len(given)} labels, but there are {examples} examples")


def _append(store: Store, rows: Rows, labels: np.ndarray | None, first: int) -> None:
    """Store rows, whose examples are numbered from ``first``, but for tokens that are to be ignored."""
    X = rows.X
    text = first + rows.text.numpy()
    origins = {}
    if rows.position is not None:
        position = rows.position.numpy()
        if labels is not None and labels.ndim == 1 and labels.dtype.kind == "i":
            kept = np.flatnonzero(labels != IGNORED)
            X = X.index_select(0, torch.from_numpy(kept))
            labels = labels[kept]
            text = text[kept]
            position = position[kept]
        origins = {"text": text, "position": position}
    elif labels is not None and isinstance(labels[0], np.ndarray) and labels.ndim == 1:
        raise ValueError(
            "the examples differ in their number of labels; for a row a token, pass pooling=None"
        )
    X = X.coalesce() if X.is_sparse else X
    _check_finite(X, store.names, text)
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
        row, column = entries.indices()[:, place].tolist()
        value = float(entries.values()[place])
        hint = "; it may be too large for float16, so try dtype=torch.float32" if X.itemsize == 2 else ""
        raise ValueError(f"{names[column]} is {value} for example {examples[row]}{hint}")
