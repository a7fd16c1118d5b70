"""Finding layers by name, and reading their outputs while the model runs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from ..numerics import HOST
from .batches import Batch
from .pooling import pool

Pooling = str | Callable[[Tensor, Tensor | None], Tensor]

# Layers that show which dimension holds the features; an activation function after one does not.
CHANNELS_FIRST = (nn.modules.conv._ConvNd, nn.modules.batchnorm._NormBase, nn.GroupNorm)
CHANNELS_LAST = (nn.Linear, nn.Embedding, nn.LayerNorm, nn.RNNBase)


def find_layers(model: nn.Module, layers: str | Iterable[str]) -> dict[str, nn.Module]:
    """Return the modules with these names, in the order asked for; ``*`` matches within one dotted part."""
    known = dict(model.named_modules(remove_duplicate=False))
    found: dict[str, nn.Module] = {}
    single = isinstance(layers, str | nn.Module) or not isinstance(layers, Iterable)
    for pattern in [layers] if single else layers:
        if not isinstance(pattern, str):
            kind = type(pattern).__name__
            raise TypeError(f"layers must be names from model.named_modules(), but one is of type {kind}")
        names = [pattern] if pattern in known else [name for name in known if _matches(name, pattern)]
        if not names:
            close = get_close_matches(pattern, known, n=3, cutoff=0)
            raise ValueError(
                f"the model has no layer {pattern!r}; the nearest are {', '.join(map(repr, close))}"
            )
        found.update((name, known[name]) for name in names)
    if not found:
        raise ValueError("layers is empty; give at least one name from model.named_modules()")
    return found


def _matches(name: str, pattern: str) -> bool:
    return bool(name) and name.count(".") == pattern.count(".") and fnmatchcase(name, pattern)


class Taps:
    """Pools each layer's output as it appears, before an in-place operation can change it."""

    def __init__(
        self, layers: dict[str, nn.Module], pooling: Pooling, feature_dim: int | None, dtype: torch.dtype
    ) -> None:
        self.layers, self.pooling, self.feature_dim, self.dtype = layers, pooling, feature_dim, dtype
        self.widths: dict[str, int] = {}
        self._dims: dict[str, int] = {}
        self._latest: dict[int, tuple[int, int]] = {}
        self._outputs: dict[str, Tensor] = {}

    @contextmanager
    def attached(self, model: nn.Module) -> Iterator[None]:
        """Hook the layers and put the model in evaluation mode; undo both whatever happens."""
        with ExitStack() as stack:
            stack.callback(_restore_modes, {module: module.training for module in model.modules()})
            model.eval()
            # The fused transformer kernels skip submodules and pass nested tensors between layers.
            stack.callback(torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled())
            torch.backends.mha.set_fastpath_enabled(False)
            for module in model.modules():
                if isinstance(module, CHANNELS_FIRST + CHANNELS_LAST):
                    stack.enter_context(module.register_forward_hook(self._note_layout))
            for name, module in self.layers.items():
                stack.enter_context(module.register_forward_hook(partial(self._read, name)))
            yield

    def rows(self, batch: Batch, run: Callable[[], object]) -> Tensor:
        """Run the model once, and return the layers' pooled outputs side by side, on the CPU."""
        self._batch, self._outputs = batch, {}
        run()
        for name in self.layers:
            if name not in self._outputs:
                raise ValueError(
                    f"the layer {name!r} was never called; if it is a container such as a ModuleList, "
                    "name its members, and if its parent uses its weights directly, name the parent"
                )
        return torch.cat([self._outputs[name] for name in self.layers], 1)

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
        self._outputs[name] = pooled.detach().to(HOST, self.dtype, copy=True)

    def _pooled(self, name: str, module: nn.Module, output: Any) -> Tensor:
        values, mask = _leading(output), self._batch.mask
        if isinstance(values, PackedSequence):
            values, lengths = pad_packed_sequence(values, batch_first=True)
            mask = torch.arange(values.shape[1], device=lengths.device) < lengths[:, None]
        elif not isinstance(values, Tensor):
            raise ValueError(f"its output is a {type(values).__name__}, not a tensor")
        elif values.ndim == 3 and getattr(module, "batch_first", True) is False:
            values = values.transpose(0, 1)
        if callable(self.pooling):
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
            return values if values.ndim == 2 else values[:, None]
        assert isinstance(self.pooling, str)
        return pool(values.movedim(self._dims.setdefault(name, self._dim(values)), -1), mask, self.pooling)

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
