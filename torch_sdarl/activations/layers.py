"""Finding layers by name."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from torch import nn

from ..errors import nearest

INPUT = ":input"


class Layer(NamedTuple):
    """A module, whether to read its input, and whether it is one of TransformerLens's hook points."""

    module: nn.Module
    reads_input: bool
    hook_point: bool


def find_layers(model: nn.Module, layers: str | Iterable[str]) -> dict[str, Layer]:
    """Return the layers with these names, in the order asked for; ``*`` matches within one dotted part."""
    hooks = getattr(model, "hook_dict", {})
    known = {**dict(model.named_modules(remove_duplicate=False)), **hooks}
    found: dict[str, Layer] = {}
    single = isinstance(layers, str | nn.Module) or not isinstance(layers, Iterable)
    for given in [layers] if single else layers:
        if not isinstance(given, str):
            kind = type(given).__name__
            raise TypeError(f"layers must be names from model.named_modules(), but one is of type {kind}")
        pattern = given if given in known else given.removesuffix(INPUT)
        names = [pattern] if pattern in known else [name for name in known if _matches(name, pattern)]
        if not names:
            # A name such as "resid_post" is nearer to the longer ones that end in it than to any other.
            endings = [name for name in known if name.endswith(pattern)]
            raise ValueError(f"the model has no layer {pattern!r}; {nearest(pattern, endings or known)}")
        suffix = given[len(pattern) :]
        found.update((name + suffix, Layer(known[name], bool(suffix), name in hooks)) for name in names)
    if not found:
        raise ValueError("layers is empty; give at least one name from model.named_modules()")
    return found


def _matches(name: str, pattern: str) -> bool:
    return bool(name) and name.count(".") == pattern.count(".") and fnmatchcase(name, pattern)
