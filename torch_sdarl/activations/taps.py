"""Reading layers while the model runs, and stopping it once they are read."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from .batches import Batch
from .layers import Layer
from .running import Runner

Output = Tensor | PackedSequence
# What to make of a layer's output as it appears, before an in-place operation can change it.
Keep = Callable[[str, Output], Any]


class Stop(BaseException):
    """Ends a forward pass. It is no ``Exception``, which the model might catch."""


class LayerError(ValueError):
    """A layer's output cannot become rows."""


class Taps:
    """Hooks on some ``layers`` of the model that ``runner`` calls."""

    def __init__(self, layers: dict[str, Layer], runner: Runner) -> None:
        self.layers = layers
        self.runner = runner
        # Which of the runner's calls has worked, if one has.
        self._call: int | None = None

    @contextmanager
    def attached(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, layer in self.layers.items():
                before = partial(self._before, name)
                stack.enter_context(layer.module.register_forward_pre_hook(before, with_kwargs=True))
                if not layer.reads_input:
                    stack.enter_context(layer.module.register_forward_hook(partial(self._after, name)))
            yield

    def read(self, batch: Batch, keep: Keep) -> dict[str, Any]:
        """Run the model as far as the last of the layers, and return what ``keep`` made of each."""
        self._run(batch, keep, stops=True)
        return self._all_found()

    def read_to_the_end(self, batch: Batch, keep: Keep) -> tuple[dict[str, Any], bool]:
        """Run all of the model, so that a layer's second call shows. Also return whether it got through.

        What fails after the layers does not matter, as when a decoder has no input.
        """
        try:
            self._run(batch, keep, stops=False)
        except Exception as error:
            if isinstance(error, LayerError) or len(self._found) < len(self.layers):
                raise
            return self._all_found(), False
        return self._all_found(), True

    def _run(self, batch: Batch, keep: Keep, stops: bool) -> None:
        self._keep = keep
        self._stops = stops
        self._found: dict[str, Any] = {}
        # What each layer's input held, if that was a mapping.
        self._given: dict[str, dict[Any, Any]] = {}
        calls = self.runner.calls(batch)
        untried = range(len(calls)) if self._call is None or len(calls) == 1 else [self._call]
        errors = []
        for number in untried:
            # A call that turns out to be the wrong one should leave no warnings behind.
            quietly = warnings.catch_warnings(action="ignore") if len(untried) > 1 else nullcontext()
            try:
                with quietly:
                    calls[number](batch)
            except Stop:
                pass
            except Exception as error:
                if self._found or isinstance(error, LayerError):
                    raise
                errors.append(error)
                continue
            self._call = number
            return
        explained = self.runner.explained(batch, errors[0])
        raise explained from (errors[0].__cause__ if explained is errors[0] else errors[0])

    def _all_found(self) -> dict[str, Any]:
        for name, layer in self.layers.items():
            if name not in self._found:
                hint = ". Some hook points need a setting in model.cfg" if layer.hook_point else ""
                raise LayerError(
                    f"the layer {name!r} was never called; if it is a container such as a ModuleList, "
                    f"name its members, and if its parent uses its weights directly, name the parent{hint}"
                )
        return {name: self._found[name] for name in self.layers}

    def _before(self, name: str, module: nn.Module, args: Any, keywords: dict[str, Any]) -> None:
        arguments = [*args, *keywords.values()]
        mapping = next((dict(each) for each in arguments if isinstance(each, Mapping)), {})
        self._given[name] = mapping
        if self.layers[name].reads_input:
            tensors = (each for each in arguments if isinstance(each, Tensor | PackedSequence))
            self._take(name, next(tensors, _newest(mapping, {})))

    def _after(self, name: str, module: nn.Module, args: Any, output: Any) -> None:
        if self.layers[name].hook_point and (conversion := getattr(module, "hook_conversion", None)):
            output = conversion.convert(output)  # To the shape that TransformerLens shows.
        self._take(name, main_output(output, self._given[name]))

    def _take(self, name: str, output: Any) -> None:
        if name in self._found:
            raise LayerError(
                f"the layer {name!r} was called twice for one batch, so its output is ambiguous; "
                "name a module that runs once, such as its parent"
            )
        if not isinstance(output, Tensor | PackedSequence):
            raise LayerError(f"layer {name!r}: its output is a {type(output).__name__}, not a tensor")
        try:
            self._found[name] = self._keep(name, output)
        except ValueError as error:
            kind = type(error) if isinstance(error, LayerError) else LayerError
            raise kind(f"layer {name!r}: {error}") from error
        if self._stops and len(self._found) == len(self.layers):
            raise Stop


def copied(name: str, output: Output) -> Tensor:
    """Keep an output whole; a packed one with its examples first."""
    if isinstance(output, PackedSequence):
        return pad_packed_sequence(output, batch_first=True)[0]
    return output.clone()


def main_output(output: Any, given: Mapping[Any, Any]) -> Any:
    """Return the first item of nested tuples and mappings, or what a layer added to a ``given`` one."""
    while isinstance(output, tuple | list | Mapping) and not isinstance(output, PackedSequence) and output:
        if not isinstance(output, Mapping):
            output = output[0]
        elif given and given.keys() <= output.keys():
            return _newest(output, given)
        else:
            # Token numbers and masks that are passed along are no features.
            items = [item for item in output.values() if _is_real(item) or not isinstance(item, Tensor)]
            output = items[0] if items else None
    return output


def _newest(mapping: Mapping[Any, Any], earlier: Mapping[Any, Any]) -> Tensor | None:
    """Return the last floating-point tensor of a mapping that an earlier state of it did not have."""
    new = [item for key, item in mapping.items() if _is_real(item) and item is not earlier.get(key)]
    return new[-1] if new else None


def _is_real(item: Any) -> bool:
    return isinstance(item, Tensor) and item.is_floating_point()
