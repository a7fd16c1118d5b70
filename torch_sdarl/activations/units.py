"""Which axis of an output holds the units of the weights that came before it.

One unit's parameter is changed for one run. The features lie along the axis on which only one entry moves.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from .batches import Batch
from .layout import ExampleAxis
from .taps import Taps, copied, main_output

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
# The layers of torch whose outputs have their features second, and last.
CHANNELS_FIRST = (nn.modules.conv._ConvNd, nn.modules.batchnorm._NormBase, nn.GroupNorm)
CHANNELS_LAST = (nn.Linear, nn.Embedding, nn.LayerNorm, nn.RNNBase)
# This many of the latest modules with weights are tried.
LATEST = 3


class Units:
    """Watches one run of the model on ``batch``, to learn which weights come before each layer."""

    def __init__(self, taps: Taps, batch: Batch) -> None:
        self.taps = taps
        self.batch = batch
        # The modules in the order in which they finished, and the width of the last of torch's own.
        self._finished: dict[nn.Module, None] = {}
        self._width: int | None = None
        self._before: dict[str, tuple[list[nn.Module], int | None]] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            for module in self.taps.runner.model.modules():
                with suppress(RuntimeError):  # TorchScript takes no hooks.
                    stack.enter_context(module.register_forward_hook(self._note, prepend=True))
            yield

    def _note(self, module: nn.Module, inputs: Any, output: Any) -> None:
        # A module may use the weights of a child without calling it, as attention does those of its output.
        self._finished.update(dict.fromkeys([module, *module.children()]))
        values = main_output(output, {})
        values = getattr(values, "data", values)  # That of a packed sequence.
        from_torch = type(module).forward.__module__.startswith("torch.nn.")
        if from_torch and isinstance(module, CHANNELS_FIRST + CHANNELS_LAST) and values.ndim > 1:
            self._width = values.shape[1 if isinstance(module, CHANNELS_FIRST) else -1]

    def reached(self, name: str) -> None:
        weighted = [module for module in self._finished if list(module.parameters(recurse=False))]
        self._before[name] = weighted, self._width

    def ran_before(self, name: str) -> bool:
        return bool(self._before[name][0])

    def axes(
        self, name: str, examples: ExampleAxis, values: Tensor, candidates: list[int]
    ) -> tuple[int, ...]:
        """Return those candidate axes of a layer's ``values`` that hold units; none if that stays unknown."""
        modules, width = self._before[name]
        usable = [module for module in modules if _unit_parameter(module)]
        for module in usable[::-1][:LATEST]:
            with suppress(Exception):  # Quantised or sharded weights cannot be changed so.
                moved = self._moved(name, examples, values, module)
                if found := _confined(moved, candidates):
                    return found
        # Where every unit moves every other, as in a recurrent layer, their number may still tell.
        fitting = tuple(axis for axis in candidates if values.shape[axis] == width)
        return fitting if len(fitting) == 1 or width == 1 else ()

    def _moved(self, name: str, examples: ExampleAxis, values: Tensor, module: nn.Module) -> Tensor:
        """Return a mask of the entries that change with a module's first unit."""
        moved = torch.zeros_like(values, dtype=torch.bool)
        # What a ReLU hides in one direction, it shows in the other.
        for sign in (1, -1):
            with _nudged(module, sign):
                outputs = self.taps.read(self.batch, copied)
            nudged = examples.first(outputs[name], len(values))
            moved |= ~nudged.isclose(values, rtol=1e-2, equal_nan=True)
        return moved


def _unit_parameter(module: nn.Module) -> tuple[str, int] | None:
    """Return the name of a parameter with an entry for each of the module's units, and their axis."""
    own = dict(module.named_parameters(recurse=False))
    for name, parameter in own.items():
        if parameter.ndim == 1 and len(parameter) > 1:
            return name, 0
    if "weight" in own and isinstance(module, (nn.Linear, nn.Embedding, *CONVOLUTIONS)):
        return "weight", int(isinstance(module, nn.Embedding))
    return None


@contextmanager
def _nudged(module: nn.Module, sign: int) -> Iterator[None]:
    """Let a copy with a far larger first unit stand in for a parameter, which is itself never changed."""
    found = _unit_parameter(module)
    assert found is not None
    name, axis = found
    original = module.get_parameter(name)
    changed = original.detach().clone()
    unit = changed.select(axis, 0)
    # Equal changes to all of a unit's weights would cancel on an input that has been centred.
    wave = torch.arange(unit.numel(), device=unit.device).cos().view_as(unit)
    unit += sign * 10 * (1 + original.abs().max()) * wave
    module.register_parameter(name, nn.Parameter(changed, requires_grad=False))
    try:
        yield
    finally:
        module.register_parameter(name, original)


def _confined(moved: Tensor, candidates: list[int]) -> tuple[int, ...]:
    """Return the axes on which a single entry moved, if most did on the others."""
    single = []
    for axis in candidates:
        size = moved.shape[axis]
        count = int(moved.movedim(axis, 0).flatten(1).any(1).sum())
        if count == 1 < size:
            single.append(axis)
        elif 2 * count <= size:
            return ()
    return tuple(single)
