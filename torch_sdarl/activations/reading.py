"""From the layers' outputs for one batch to rows of X."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from ..numerics import HOST
from .batches import MAIN, Batch
from .encoding import Encoder
from .layout import Layout, without_examples
from .outliers import Outliers
from .pooling import Pooling, pool
from .survey import Survey, input_axis
from .taps import LayerError, Output, Taps


class Rows(NamedTuple):
    """Rows of X on the host, the example in the batch that each belongs to, and a token's position in it."""

    X: Tensor
    text: Tensor
    position: Tensor | None


class MaskMismatch(LayerError):
    """A layer's positions are not those of the mask."""


@dataclass
class Reader:
    """Pools each layer's output as it appears.

    Attributes
    ----------
    widths : dict
        Each layer's number of features.
    precision : torch.dtype
        The coarsest that any output had.
    token_prefix : str
        Where the rows are tokens, that of their sequence.
    """

    taps: Taps
    encoders: dict[str, Encoder]
    pooling: Pooling
    feature_dim: int | None
    special_tokens: bool
    dtype: torch.dtype
    sparse: bool | None
    precision: torch.dtype
    widths: dict[str, int] = field(default_factory=dict)
    token_prefix: str = MAIN
    outliers: Outliers = field(default_factory=Outliers)
    _axis: int = 0
    _layouts: dict[str, Layout] = field(default_factory=dict)
    _prefixes: dict[str, str | None] = field(default_factory=dict)
    _settled: bool = False
    # Where the rows are tokens, the mask of those that were taken from this batch.
    _tokens: Tensor | None = None

    def prepared(self, batch: Batch) -> Batch:
        """Return a loader's batch with the axis of its examples. On the first, find the layouts."""
        if not self._settled:
            self._axis = input_axis(self.taps, batch)
            survey = Survey(self.taps, replace(batch, axis=self._axis))
            for name in self.taps.layers:
                if callable(self.pooling):
                    self._prefixes[name] = survey.prefix(name, needed=True)
                else:
                    self._layouts[name] = survey.layout(name, self.feature_dim)
            # A single position cannot be shortened, so it shows too little.
            self._settled = batch.mask is None or batch.mask.shape[1] > 1
        return replace(batch, axis=self._axis)

    def rows(self, batch: Batch) -> Rows:
        """Run the model once, and return the layers' pooled outputs side by side."""
        self._tokens = None
        pooled = self.taps.read(batch, lambda name, output: self._kept(batch, name, output))
        parts = list(pooled.values())
        if self.sparse or any(part.is_sparse for part in parts):
            parts = [part.to_sparse_coo() for part in parts]
        X = torch.cat(parts, 1)
        if self._tokens is None:
            return Rows(X, torch.arange(len(X), device=HOST), None)
        return Rows(X, *self._tokens.nonzero().T)

    def _kept(self, batch: Batch, name: str, output: Output) -> Tensor:
        dtype = output.data.dtype
        if dtype.is_floating_point and torch.finfo(dtype).eps > torch.finfo(self.precision).eps:
            self.precision = dtype
        pooled = (
            self._by_function(batch, name, output)
            if callable(self.pooling)
            else self._pooled(batch, name, output)
        )
        width = self.widths.setdefault(name, pooled.shape[1])
        if width != pooled.shape[1]:
            raise ValueError(
                f"it gave {width} features and then {pooled.shape[1]}; "
                "set feature_dim to the dimension that holds them"
            )
        return pooled.detach().to(HOST).to(self.dtype, copy=True)

    def _by_function(self, batch: Batch, name: str, output: Output) -> Tensor:
        """Give the caller's function the output as it is, unless it declares that positions come first."""
        assert callable(self.pooling)
        values, mask = _unpacked(output)
        if mask is None:
            mask = batch.mask_of(self._prefixes[name] or MAIN, self.special_tokens)
            if values.ndim == 3 and getattr(self.taps.layers[name].module, "batch_first", True) is False:
                values = values.transpose(0, 1)
        if (encode := self.encoders.get(name)) is not None:
            latents = encode(values.flatten(0, -2)).to_dense()
            values = latents.unflatten(0, values.shape[:-1])
        pooled = self.pooling(values, None if mask is None else mask.to(values.device))
        if not isinstance(pooled, Tensor) or pooled.ndim > 2:
            found = tuple(pooled.shape) if isinstance(pooled, Tensor) else type(pooled).__name__
            raise ValueError(f"pooling must return a tensor (batch, features), but returned {found}")
        if pooled.ndim == 0 or batch.n_rows not in (None, len(pooled)):
            raise ValueError(without_examples(pooled, batch.n_rows))
        return pooled if pooled.ndim == 2 else pooled[:, None]

    def _pooled(self, batch: Batch, name: str, output: Output) -> Tensor:
        assert not callable(self.pooling)
        layout = self._layouts[name]
        encode = self.encoders.get(name)
        values, mask = _unpacked(output)
        if mask is None:
            values = layout.arranged(values, batch.n_rows)
            if values.ndim == 2:
                if self.pooling is None:
                    raise ValueError(
                        f"its output {tuple(values.shape)} has no positions, so pooling cannot be None"
                    )
                return values if encode is None else encode(values)
            mask = self._mask(batch, layout, values)
        values = values.flatten(1, -2)
        mask = mask.flatten(1).to(values.device)
        if self.pooling is None:
            if self._tokens is not None and not torch.equal(self._tokens, mask.to(HOST)):
                raise ValueError("its positions differ from the other layers', so they cannot share rows")
            self._tokens = mask.to(HOST)
            self.token_prefix = layout.prefix or MAIN
        if self.pooling not in ("first", "last") and layout.prefix is not None:
            self.outliers.check(name, values, mask)
        return pool(values, mask, self.pooling, encode)

    def _mask(self, batch: Batch, layout: Layout, values: Tensor) -> Tensor:
        """Return the positions to pool of ``values`` (examples, *positions, features)."""
        shape = values.shape[:-1]
        mask = None if layout.prefix is None else batch.mask_of(layout.prefix, self.special_tokens)
        # A sequence without padding needs no mask, however a layer has resampled it.
        if mask is None or (layout.stretches and mask.shape != shape and bool(mask.all())):
            return torch.ones(shape, dtype=torch.bool, device=values.device)
        if mask.squeeze().shape != values[..., 0].squeeze().shape:
            raise MaskMismatch(
                f"the mask has shape {tuple(mask.shape)}, but the output has {tuple(shape)} positions; "
                "pass mask=None to pool them all, feature_dim if the features are elsewhere, or a function "
                "as pooling"
            )
        return mask


def _unpacked(output: Output) -> tuple[Tensor, Tensor | None]:
    """Return an output as a tensor; a packed sequence with its examples first, and with its mask."""
    if not isinstance(output, PackedSequence):
        return output, None
    values, lengths = pad_packed_sequence(output, batch_first=True)
    return values, torch.arange(values.shape[1], device=lengths.device) < lengths[:, None]
