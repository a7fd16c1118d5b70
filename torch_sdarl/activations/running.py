"""Calling a model on a batch, in a state that lets hooks see every layer."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from .batches import SPECIAL_MASK, Batch

Call = Callable[[Batch], object]

STRINGS = (
    "the batch holds raw strings, but the model takes tokens; pass the texts with tokenizer=, or batches of "
    "tokenizer(texts, padding=True, return_tensors='pt')"
)


def uncompiled(model: nn.Module) -> nn.Module:
    """Return the module that ``torch.compile`` wrapped, or else the model itself."""
    return model._modules.get("_orig_mod") or model


@contextmanager
def evaluating(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Run these in evaluation mode, eagerly and without gradients; undo all that whatever happens."""
    with ExitStack() as stack:
        for module in modules:
            stack.callback(_restore_modes, {each: each.training for each in module.modules()})
            module.eval()
            for each in module.modules():
                _run_eagerly(each, stack)
        # This also reaches compiled functions. Only a process that has loaded the compiler can have any.
        if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        # The fused transformer kernels skip submodules and pass nested tensors between layers.
        stack.callback(torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled())
        torch.backends.mha.set_fastpath_enabled(False)
        stack.enter_context(torch.no_grad())
        yield


def _restore_modes(modes: dict[nn.Module, bool]) -> None:
    # Parents come first. train() is called, as some modules do more in it than set the flag.
    for module, training in modes.items():
        if module.training != training:
            module.train(training)


def _run_eagerly(module: nn.Module, stack: ExitStack) -> None:
    """Set a module's compiled code aside, since that ignores hooks which came after it."""
    attributes = vars(module)
    changes: dict[str, Any] = {}
    if attributes.get("_compiled_call_impl") is not None:
        changes["_compiled_call_impl"] = None
    if uncompiled(module) is not module and "forward" in attributes:
        changes["forward"] = uncompiled(module).__call__
    stack.callback(attributes.update, {name: attributes[name] for name in changes})
    attributes.update(changes)


class Runner:
    """The ways to call a model on a batch, the likeliest first."""

    def __init__(self, model: nn.Module, forward: Callable[[Any], object] | None) -> None:
        self.model = model
        self.forward = forward

    def calls(self, batch: Batch) -> list[Call]:
        if self.forward is not None:
            return [self._by_forward]
        # TransformerLens would take them, and pad them with no mask to show where.
        if batch.has_strings and batch.mask is None and hasattr(self.model, "hook_dict"):
            raise ValueError(STRINGS)
        if all(isinstance(key, int) for key in batch.inputs):
            return [self._by_position]
        keywords = self._keywords(batch)
        # A first parameter that is none of the keys takes the tokens, as in TransformerLens, or the whole
        # mapping, as in a SentenceTransformer.
        named = "input_ids" in keywords and self._accepts(whole=True, **keywords)
        if "input_ids" in batch.inputs and not named:
            return [self._with_tokens_first, self._with_the_mapping]
        return [self._by_keyword if keywords else self._with_the_mapping]

    def explained(self, batch: Batch, error: Exception) -> Exception:
        """Return the error to raise when no call has reached a layer."""
        if self.forward is not None:
            return error
        if batch.has_strings and batch.mask is None:
            return ValueError(STRINGS)
        if self.calls(batch) == [self._with_the_mapping]:
            return ValueError(
                f"the model takes none of the batch's keys {list(batch.inputs)}, nor the whole batch "
                f"({error}); pass forward=lambda batch: model(batch[...])"
            )
        return error

    def _by_forward(self, batch: Batch) -> None:
        assert self.forward is not None
        # A model may write into the mapping that it gets.
        self.forward(dict(batch.raw) if isinstance(batch.raw, dict) else batch.raw)

    def _by_position(self, batch: Batch) -> None:
        values = list(batch.inputs.values())
        if not self._accepts(*values):
            values = [value for key, value in batch.inputs.items() if key != batch.mask_key]
        self.model(*values)

    def _by_keyword(self, batch: Batch) -> None:
        self.model(**self._keywords(batch))

    def _with_tokens_first(self, batch: Batch) -> None:
        keywords = self._keywords(batch)
        keywords.pop("input_ids", None)
        self.model(batch.inputs["input_ids"], **keywords)

    def _with_the_mapping(self, batch: Batch) -> None:
        self.model(dict(batch.inputs))

    def _keywords(self, batch: Batch) -> dict[str, Any]:
        """Return the inputs that the model has a parameter for."""
        inputs = {key: value for key, value in batch.inputs.items() if not key.endswith(SPECIAL_MASK)}
        return {key: value for key, value in inputs.items() if self._accepts(**{key: value})}

    def _accepts(self, /, *args: Any, whole: bool = False, **keywords: Any) -> bool:
        try:
            signature = inspect.signature(uncompiled(self.model).forward)
            bind = signature.bind if whole else signature.bind_partial
            bind(*args, **keywords)
        except TypeError:
            return False
        except ValueError:  # Compiled code may have no signature to read.
            return True
        return True
