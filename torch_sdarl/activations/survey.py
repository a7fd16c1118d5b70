"""Finding the layout of each layer's output by running the model on smaller and shorter batches.

The axis that doubles when an example is given twice follows the examples. Those that change when the input
is shortened hold positions. What is left holds the features; if that is more than one axis, as when a model
takes only one size of image, ``units`` asks the weights.
"""

from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import warn
from ..numerics import HOST
from .batches import MAIN, Batch
from .cutting import Positions, can_cut, masked_positions, select, unmasked_positions
from .layout import ExampleAxis, Layout, without_examples
from .taps import LayerError, Output, Stop, Taps, copied
from .units import Units

Outputs = dict[str, Tensor]


def _trial(taps: Taps, batch: Batch) -> Outputs | None:
    """Return the layers' outputs, or None if the model does not take this batch."""
    with suppress(Exception):
        return taps.read(batch, copied)
    return None


def input_axis(taps: Taps, batch: Batch) -> int:
    """Return the axis of the inputs that holds the examples: the first, unless something says otherwise."""
    first = batch.first_tensor()
    if first is None or first.ndim < 2:
        return 0
    rows, columns = first.shape[:2]
    if batch.stated_rows is not None and rows != columns:
        return int(columns == batch.stated_rows)
    # A module that declares its positions to come first shows what became of the input's first axis.
    seen: list[tuple[int, ...]] = []

    def witness(module: nn.Module, args: Any, keywords: dict[str, Any]) -> None:
        given = next(iter([*args, *keywords.values()]), None)
        shape = tuple(given.shape) if isinstance(given, Tensor) else ()
        seen.append(shape[:2] if len(shape) == 3 else ())
        raise Stop

    declaring = [each for each in taps.runner.model.modules() if getattr(each, "batch_first", True) is False]
    if not declaring:
        return 0
    # Two of the first axis are told from one of the second, and one from several.
    count = 2 if columns == 1 else 1
    with ExitStack() as stack, suppress(Exception):
        for module in declaring:
            stack.enter_context(module.register_forward_pre_hook(witness, with_kwargs=True))
        taps.read_to_the_end(select(batch, [0] * count), copied)
    return int(seen == [(count, columns)])


class Survey:
    """Experiments on one example of a batch.

    Attributes
    ----------
    batch : Batch
        That example, once or twice; or the whole batch, if the model takes no smaller one.
    outputs, doubled
        The layers' outputs for ``batch``, and for twice its examples if the model takes those.
    """

    def __init__(self, taps: Taps, batch: Batch) -> None:
        self.taps = taps
        self.doubled: Outputs | None = None
        if can_cut(batch):
            longest = [_longest(batch)]
            # A model may squeeze the axis of a single example away.
            for count in (1, 2):
                with suppress(Exception):
                    if self._start(select(batch, longest * count), select(batch, longest * 2 * count)):
                        return
        self.doubled = None
        self._start(batch, None)

    def _start(self, batch: Batch, doubled: Batch | None) -> bool:
        """Run the batches; return whether their outputs have the same axes."""
        self.batch = batch
        self.units = Units(self.taps, batch)
        with self.units.watching():
            self.outputs, self.gets_through = self.taps.read_to_the_end(batch, self._noted)
        if doubled is None:
            return False
        self.doubled = self.taps.read(doubled, copied)
        return all(self.doubled[name].ndim == values.ndim for name, values in self.outputs.items())

    def _noted(self, name: str, output: Output) -> Tensor:
        self.units.reached(name)
        return copied(name, output)

    def layout(self, name: str, feature_dim: int | None) -> Layout:
        try:
            examples = self._example_axis(name)
            values = examples.first(self.outputs[name], self.batch.n_rows)
            if values.ndim <= 2:
                return Layout(examples, tuple(range(1, values.ndim)), None, False)
            changed = self._changed_axes(name, examples, self._shortened)
            prefix = self.prefix(name)
            stretches = any(positions.prefix == prefix for positions in changed.values())
            if feature_dim is not None:
                return Layout(examples, _given_axis(feature_dim, values), prefix, stretches)
            return Layout(examples, self._feature_axes(name, examples, changed), prefix, stretches)
        except ValueError as error:
            raise LayerError(f"layer {name!r}: {error}") from error

    def _example_axis(self, name: str) -> ExampleAxis:
        values = self.outputs[name]
        count = self.batch.n_rows
        if self.doubled is None:
            return self._example_axis_by_size(name)
        doubled = self.doubled[name]
        grown = [axis for axis in range(values.ndim) if doubled.shape[axis] != values.shape[axis]]
        if len(grown) != 1 or doubled.numel() != 2 * values.numel():
            raise ValueError(
                f"no axis of its output follows the examples: {count} give {tuple(values.shape)}, and twice "
                f"as many {tuple(doubled.shape)}; pass a function as pooling that returns (batch, features)"
            )
        (axis,) = grown
        if values.shape[axis] == count:
            return ExampleAxis(values.ndim, axis)

        def mismatch(candidate: ExampleAxis) -> float:
            # All the examples are the same one.
            rows = candidate.first(doubled, 2 * len(self._rows)).float()
            return float((rows[0] - rows[-1]).nan_to_num(0).abs().sum())

        orders = [ExampleAxis(values.ndim, axis, order) for order in ("by example", "by position")]
        return min(orders, key=mismatch)

    def _example_axis_by_size(self, name: str) -> ExampleAxis:
        """Return the only axis that can hold the examples, where no smaller batch can show it."""
        values = self.outputs[name]
        count = self.batch.n_rows
        if values.ndim <= 2 and (count is None or values.shape[:1] == (count,)):
            return ExampleAxis(values.ndim, 0)
        declared = getattr(self.taps.layers[name].module, "batch_first", None)
        if declared is not None and values.ndim == 3:
            return ExampleAxis(3, 0 if declared else 1)
        if count is None:
            warn(f"layer {name!r}: nothing tells the number of examples, so its first axis is taken for them")
            return ExampleAxis(values.ndim, 0)
        fitting = [axis for axis, size in enumerate(values.shape) if size == count]
        if len(fitting) == 1 or (fitting and count == 1):
            return ExampleAxis(values.ndim, fitting[0])
        if not fitting:
            raise ValueError(without_examples(values, count))
        raise ValueError(
            f"several axes of its output {tuple(values.shape)} could hold the {count} examples, and the "
            "model takes no smaller batch; pass a function as pooling that returns (batch, features)"
        )

    @property
    def _rows(self) -> range:
        return range(self.batch.n_rows or 0)

    def _mask(self, prefix: str) -> Tensor | None:
        """Return a mask (examples, positions) that gives the length of a sequence."""
        batch = self.batch
        mask = batch.real_positions(prefix)
        if mask is None and batch.prefix_of(batch.mask_key) == prefix:
            mask = batch.mask
        return mask if mask is not None and mask.ndim == 2 else None

    @cached_property
    def _shorter(self) -> dict[Positions, Batch]:
        """The batch with half of its length, along each axis of the inputs that may hold positions."""
        candidates = []
        for prefix in self.batch.prefixes if can_cut(self.batch) else ():
            if (mask := self._mask(prefix)) is None:
                candidates += unmasked_positions(self.batch, prefix)
            else:
                candidates.append(masked_positions(self.batch, prefix, mask))
        shorter = {}
        for positions in candidates:
            if positions.length > 1:
                kept = torch.arange(positions.length // 2, device=HOST)
                shorter[positions] = select(self.batch, self._rows, {positions: kept[None]})
        return shorter

    @cached_property
    def _shortened(self) -> dict[Positions, Outputs]:
        """The outputs for those shorter batches that get as far as the layers."""
        trials = {positions: _trial(self.taps, batch) for positions, batch in self._shorter.items()}
        return {positions: outputs for positions, outputs in trials.items() if outputs is not None}

    @cached_property
    def _shortened_throughout(self) -> dict[Positions, Outputs]:
        """The same for those that get through all of the model."""
        found = {}
        for positions, outputs in self._shortened.items():
            _, gets_through = self.taps.read_to_the_end(self._shorter[positions], copied)
            if gets_through or not self.gets_through:
                found[positions] = outputs
        return found

    def _changed_axes(
        self, name: str, examples: ExampleAxis, shortened: dict[Positions, Outputs]
    ) -> dict[int, Positions]:
        """Return the axes of a layer's output that a shorter input changes, each with that input's."""
        count = self.batch.n_rows
        shape = examples.first(self.outputs[name], count).shape
        changed: dict[int, Positions] = {}
        for positions, outputs in shortened.items():
            if outputs[name].ndim == examples.ndim:
                shorter = examples.first(outputs[name], count).shape
                changed.update((axis, positions) for axis, size in enumerate(shape) if shorter[axis] != size)
        return changed

    def prefix(self, name: str, needed: bool = False) -> str | None:
        """Return that of the sequence whose mask applies to a layer; if one is ``needed``, never None."""
        prefixes = self.batch.prefixes
        if self.batch.chosen or (needed and len(prefixes) == 1):
            return self.batch.prefix_of(self.batch.mask_key)
        shape = self.outputs[name].shape
        followed = {each.prefix for each, outputs in self._shortened.items() if outputs[name].shape != shape}
        if not followed:
            tried = {positions.prefix for positions in self._shortened}
            followed = {
                prefix for prefix in prefixes if prefix not in tried and self._mask(prefix) is not None
            }
        if len(followed) == 1 or (needed and MAIN in followed):
            return MAIN if MAIN in followed else followed.pop()
        if followed:
            keys = [key for key in self.batch.inputs if self.batch.is_mask(key)]
            raise ValueError(
                f"its positions may be those of more than one of the batch's sequences; pass mask= one of "
                f"{keys}, or a function as pooling"
            )
        return MAIN if needed else None

    def _feature_axes(
        self, name: str, examples: ExampleAxis, changed: dict[int, Positions]
    ) -> tuple[int, ...]:
        values = examples.first(self.outputs[name], self.batch.n_rows)
        axes = range(1, values.ndim)
        if len(changed) == len(axes):  # Before any weights, the features can be cut short too.
            changed = self._changed_axes(name, examples, self._shortened_throughout)
        along_tokens = [each for each in changed.values() if self._mask(each.prefix) is not None]
        hook_point = self.taps.layers[name].hook_point
        if len(along_tokens) > 1 or (hook_point and len(changed) > 1):
            raise ValueError("it holds attention between positions, so pass a function as pooling")
        fixed = [axis for axis in axes if axis not in changed]
        wide = tuple(axis for axis in fixed if values.shape[axis] > 1)
        # A token's values are all its features, as when heads stand side by side.
        if changed and fixed and (len(wide) <= 1 or along_tokens or hook_point):
            return wide or (fixed[0],)
        if found := self.units.axes(name, examples, values, fixed or list(axes)):
            return found
        if len(wide) == 1 or (wide and changed):
            return wide
        if self.units.ran_before(name) and wide:
            raise ValueError(
                f"an example's output is {tuple(values.shape[1:])}, and neither a shorter input "
                "nor its weights show which axis holds the features; pass feature_dim"
            )
        usual = values.ndim - 1 if values.ndim == 3 else 1
        if max(values.shape[1:]) > 1:
            warn(
                f"layer {name!r} comes before any weights, so axis {usual} is taken for its features; "
                "pass feature_dim to say which it is"
            )
        return (usual,)


def _given_axis(feature_dim: int, values: Tensor) -> tuple[int]:
    if not 0 < abs(feature_dim) < values.ndim:
        raise ValueError(f"feature_dim is {feature_dim}, but its output has {values.ndim} dimensions")
    return (feature_dim % values.ndim,)


def _longest(batch: Batch) -> int:
    """Return the example with the most real positions."""
    if batch.mask is None:
        return 0
    return int(batch.mask.flatten(1).sum(1).argmax())
