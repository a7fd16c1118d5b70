"""Reading layers while the model runs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from ..numerics import HOST
from .batches import Batch
from .encoding import Encoder
from .layers import Layer
from .padding import Rows
from .pooling import Pooling, pool, real_positions

# Layers that show which dimension holds the features; an activation function after one does not.
CHANNELS_FIRST = (nn.modules.conv._ConvNd, nn.modules.batchnorm._NormBase, nn.GroupNorm)
CHANNELS_LAST = (nn.Linear, nn.Embedding, nn.LayerNorm, nn.RNNBase)


@dataclass
class Taps:
    """Pools each layer's output as it appears, before an in-place operation can change it."""

    layers: dict[str, Layer]
    encoders: dict[str, Encoder]
    pooling: Pooling
    feature_dim: int | None
    dtype: torch.dtype
    sparse: bool | None
    widths: dict[str, int] = field(default_factory=dict)
    _dims: dict[str, int] = field(default_factory=dict)
    _latest: dict[int, tuple[int, int]] = field(default_factory=dict)
    _outputs: dict[str, Tensor] = field(default_factory=dict)
    # Where the rows are tokens, the mask of those that were taken from this batch.
    _tokens: Tensor | None = None

    @contextmanager
    def attached(self, model: nn.Module) -> Iterator[None]:
        """Hook the layers and put the model in evaluation mode; undo both whatever happens."""
        with ExitStack() as stack:
            for each in [
                model,
                *(e.module for e in self.encoders.values() if isinstance(e.module, nn.Module)),
            ]:
                stack.callback(_restore_modes, {module: module.training for module in each.modules()})
                each.eval()
            # The fused transformer kernels skip submodules and pass nested tensors between layers.
            stack.callback(torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled())
            torch.backends.mha.set_fastpath_enabled(False)
            for module in model.modules():
                if isinstance(module, CHANNELS_FIRST + CHANNELS_LAST):
                    stack.enter_context(module.register_forward_hook(self._note_layout))
            for name, (module, reads_input, _) in self.layers.items():
                if reads_input:
                    hook = module.register_forward_pre_hook(partial(self._read_input, name), with_kwargs=True)
                else:
                    hook = module.register_forward_hook(partial(self._read, name))
                stack.enter_context(hook)
            yield

    def rows(self, run: Callable[[Batch], object], batch: Batch) -> Rows:
        """Run the model once, and return the layers' pooled outputs side by side."""
        self._batch, self._outputs, self._tokens = batch, {}, None
        run(batch)
        for name in self.layers:
            if name not in self._outputs:
                raise ValueError(
                    f"the layer {name!r} was never called; if it is a container such as a ModuleList, "
                    "name its members, and if its parent uses its weights directly, name the parent"
                    + ". Some hook points need a setting in model.cfg"
                    * self.layers[name].hook_point
                )
        parts = [self._outputs[name] for name in self.layers]
        if self.sparse or any(part.is_sparse for part in parts):
            parts = [part.to_sparse_coo() for part in parts]
        X = torch.cat(parts, 1)
        if self._tokens is None:
            return Rows(X, torch.arange(len(X), device=HOST), None)
        return Rows(X, *self._tokens.nonzero().T)

    def _read_input(self, name: str, module: nn.Module, args: Any, keywords: dict[str, Any]) -> None:
        given = (each for each in (*args, *keywords.values()) if isinstance(each, Tensor | PackedSequence))
        self._read(name, module, None, next(given, None))

    def _read(self, name: str, module: nn.Module, inputs: Any, output: Any) -> None:
        if name in self._outputs:
            raise ValueError(
                f"the layer {name!r} was called twice for one batch, so its output is ambiguous; "
                "name a module that runs once, such as its parent"
            )
        try:
            pooled = self._pooled(name, module, output)
        except ValueError as error:
            raise ValueError(f"layer {name!r}: {error}") from error
        if self.widths.setdefault(name, pooled.shape[1]) != pooled.shape[1]:
            raise ValueError(
                f"the layer {name!r} gave {self.widths[name]} features and then {pooled.shape[1]}; "
                "set feature_dim to the dimension that holds them"
            )
        self._outputs[name] = pooled.detach().to(HOST).to(self.dtype, copy=True)

    def _pooled(self, name: str, module: nn.Module, output: Any) -> Tensor:
        if self.layers[name].hook_point and (conversion := getattr(module, "hook_conversion", None)):
            output = conversion.convert(output)  # To the shape that TransformerLens shows.
        values, mask = _leading(output), self._batch.mask
        if isinstance(values, PackedSequence):
            values, lengths = pad_packed_sequence(values, batch_first=True)
            mask = torch.arange(values.shape[1], device=lengths.device) < lengths[:, None]
        elif not isinstance(values, Tensor):
            raise ValueError(f"its output is a {type(values).__name__}, not a tensor")
        elif values.ndim == 3 and getattr(module, "batch_first", True) is False:
            values = values.transpose(0, 1)
        elif values.ndim == 4 and self.layers[name].hook_point and self.feature_dim is None:
            if name.endswith(("pattern", "scores")) and not callable(self.pooling):
                raise ValueError("it holds attention between positions, so pass a function as pooling")
            values = values if callable(self.pooling) else values.flatten(2)  # All heads, side by side.
        elif (
            values.ndim == 2
            and mask is not None
            and len(values) == mask.numel()
            and not callable(self.pooling)
        ):
            values = values.unflatten(0, mask.shape)  # OPT's MLP, for one, runs on a list of all tokens.
        encode = self.encoders.get(name)
        if callable(self.pooling):
            if encode is not None:
                values = encode(values.flatten(0, -2)).to_dense().unflatten(0, values.shape[:-1])
                encode = None
            values = self.pooling(values, None if mask is None else mask.to(values.device))
            if not isinstance(values, Tensor) or values.ndim > 2:
                found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
                raise ValueError(f"pooling must return a tensor (batch, features), but returned {found}")
        n_rows = self._batch.n_rows
        if values.ndim == 0 or n_rows not in (None, len(values)):
            raise ValueError(
                f"its output has shape {tuple(values.shape)}, but the batch has {n_rows} examples; "
                "pass a function as pooling that returns (batch, features)"
            )
        if values.ndim <= 2:
            if self.pooling is None:
                raise ValueError(
                    f"its output {tuple(values.shape)} has no positions, so pooling cannot be None"
                )
            values = values if values.ndim == 2 else values[:, None]
            return values if encode is None else encode(values)
        assert not callable(self.pooling)
        values = values.movedim(self._dims.setdefault(name, self._dim(values)), -1)
        mask = real_positions(values, mask)
        if self.pooling is None:
            if self._tokens is not None and not torch.equal(self._tokens, mask.to(HOST)):
                raise ValueError("its positions differ from the other layers', so they cannot share rows")
            self._tokens = mask.to(HOST)
        return pool(values.flatten(1, -2), mask, self.pooling, encode)

    def _note_layout(self, module: nn.Module, inputs: Any, output: Any) -> None:
        values = _leading(output)
        if isinstance(values, Tensor) and values.ndim > 2:
            dim = 1 if isinstance(module, CHANNELS_FIRST) else -1
            self._latest[values.ndim] = dim, values.shape[dim]

    def _dim(self, values: Tensor) -> int:
        """Return the features' dimension: the one given, or where the latest layer with weights put them."""
        if self.feature_dim is not None:
            if not 0 < abs(self.feature_dim) < values.ndim:
                raise ValueError(
                    f"feature_dim is {self.feature_dim}, but its output is {tuple(values.shape)}"
                )
            return self.feature_dim
        usual = -1 if values.ndim == 3 else 1
        dim, width = self._latest.get(values.ndim, (usual, 0))
        # The width tells if the tensor has been transposed since.
        return next((each for each in (dim, -dim) if values.shape[each] == width), dim)


def _leading(output: Any) -> Any:
    """Return the first item of nested tuples and mappings, where layers put their main output."""
    while isinstance(output, tuple | list | Mapping) and not isinstance(output, PackedSequence) and output:
        output = next(iter(output.values() if isinstance(output, Mapping) else output))
    return output


def _restore_modes(modes: dict[nn.Module, bool]) -> None:
    # Parents come first. train() is called, as some modules do more in it than set the flag.
    for module, training in modes.items():
        if module.training != training:
            module.train(training)
