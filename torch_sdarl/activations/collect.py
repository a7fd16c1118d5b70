"""``collect_activations``."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset
from tqdm.auto import tqdm

from ..errors import suggestion
from .batches import Part, split_batch, to_device
from .pooling import POOLINGS
from .store import Activations, Store, storing
from .taps import Pooling, Taps, find_layers


def collect_activations(
    model: nn.Module,
    loader: Iterable[Any],
    layers: str | Iterable[str],
    *,
    pooling: Pooling = "mean",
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

    Parameters
    ----------
    model : nn.Module
    loader : iterable of batches
        A batch is a tensor, a tuple ``(inputs, ..., labels)``, or a mapping of keyword arguments such as a
        tokenizer returns. It is moved to the model's device. The labels are not passed to the model.
    layers : str or iterable of str
        Names from ``model.named_modules()``; ``"blocks.*.mlp"`` matches that layer of each block. Each must
        run once a batch. Of a tuple or mapping that a layer returns, the first item is taken.
    pooling : "mean", "max", "first", "last" or callable
        How to reduce an output over its positions (tokens or pixels), padding left out. A function receives
        the output and the boolean mask (or None), and returns (batch, features).
    path : path, optional
        Stream the rows to this ``.npy`` file, with the names and labels in ``<path>.json``.
        ``Activations.load`` opens them again.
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
        With ``X`` (n, p), ``feature_names`` and ``y``.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> from torch.utils.data import DataLoader, TensorDataset
    >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1))
    >>> loader = DataLoader(TensorDataset(torch.randn(50, 4), torch.arange(50) % 2), batch_size=16)
    >>> ts.collect_activations(model, loader, ["1", "2"])
    Activations(X (50, 9), y (50,), 1[0] to 2[0])
    """
    _check(model, loader, pooling, dtype)
    taps = Taps(find_layers(model, layers), pooling, feature_dim, dtype)
    anchor = next(chain(model.parameters(), model.buffers()), None)
    hidden = None if progress is None else not progress
    with (
        storing(path) as store,
        taps.attached(model),
        torch.no_grad(),
        tqdm(loader, desc="activations", unit="batch", disable=hidden, leave=False) as batches,
    ):
        for raw in batches:
            moved = raw if anchor is None else to_device(raw, anchor.device)
            batch = split_batch(moved, mask, label)
            rows = taps.rows(batch, partial(batch.run, model) if forward is None else partial(forward, moved))
            if not store.names:
                store.names = [f"{name}[{unit}]" for name in taps.layers for unit in range(taps.widths[name])]
            store.append(_finite(rows.numpy(), store), batch.labels)
    return store.result


def _check(model: Any, loader: Any, pooling: Any, dtype: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, but is a {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("model is TorchScript, whose layers take no hooks; pass the module it was made from")
    # Iterating over one of these gives single examples, whose first dimension would pass for the batch.
    if isinstance(loader, Tensor | np.ndarray | Mapping | Dataset) and not isinstance(
        loader, IterableDataset
    ):
        raise TypeError(
            f"loader must give batches, but is a {type(loader).__name__}; use a DataLoader or a list"
        )
    if not callable(pooling) and pooling not in POOLINGS:
        raise ValueError(f"unknown pooling {pooling!r}; {suggestion(str(pooling), POOLINGS)}")
    if dtype not in (torch.float16, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float16, torch.float32 or torch.float64, but is {dtype!r}")


def _finite(rows: np.ndarray, store: Store) -> np.ndarray:
    """Stop at once rather than after a long collection, when a fit would refuse the matrix."""
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        hint = "; it may be too large for float16, so try dtype=torch.float32" if rows.itemsize == 2 else ""
        raise ValueError(
            f"{store.names[column]} is {rows[row, column]} for example {store.n_rows + row}{hint}"
        )
    return rows
