"""Finding layers by name."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from torch import nn

from ..errors import nearest

INPUT = ":input"
WRAPPER = "_orig_mod."


class Layer(NamedTuple):
    """A module, whether to read its input, and whether it is one of TransformerLens's hook points."""

    module: nn.Module
    reads_input: bool
    hook_point: bool


def find_layers(model: nn.Module, layers: str | Iterable[str]) -> dict[str, Layer]:
    """Return the layers with these names, in the order asked for; ``*`` matches within one dotted part."""
    hooks = getattr(model, "hook_dict", {})
    modules = dict(model.named_modules(remove_duplicate=False))
    # A compiled model's layers go by the names that they had before, too.
    unwrapped = {name.replace(WRAPPER, ""): module for name, module in modules.items()}
    known = unwrapped | modules | hooks
    found: dict[str, Layer] = {}
    single = isinstance(layers, str | nn.Module) or not isinstance(layers, Iterable)
    for given in [layers] if single else layers:
        if not isinstance(given, str):
            kind = type(given).__name__
            raise TypeError(f"layers must be names from model.named_modules(), but one is of type {kind}")
        pattern = given if given in known else given.removesuffix(INPUT)
        names = [pattern] if pattern in known else _matching(modules | hooks, pattern)
        names = names or _matching(unwrapped, pattern)
        if not names:
            raise ValueError(_unknown(pattern, list(unwrapped | hooks)))
        suffix = given[len(pattern) :]
        for name in names:
            found[name + suffix] = Layer(known[name], bool(suffix), name in hooks)
    if not found:
        raise ValueError("layers is empty; give at least one name from model.named_modules()")
    return found


def _matching(names: Iterable[str], pattern: str) -> list[str]:
    depth = pattern.count(".")
    return [name for name in names if name and name.count(".") == depth and fnmatchcase(name, pattern)]


def _unknown(pattern: str, known: list[str]) -> str:
    # A name such as "resid_post" is nearer to the longer ones that end in it than to any other.
    ending = pattern.rpartition(".")[2]
    near = [name for name in known if fnmatchcase(name, f"*{pattern}")]
    near = near or [name for name in known if "*" in pattern and fnmatchcase(name, f"*.{ending}")]
    dots = "* stops at dots, so write one for each part of a name; " if "*" in pattern else ""
    return f"the model has no layer {pattern!r}; {dots}{nearest(pattern, near or known)}"
