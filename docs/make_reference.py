"""Write reference.md from the docstrings.

python docs/make_reference.py
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from dataclasses import is_dataclass
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import Any

import torch_sdarl

PAGE = Path(__file__).with_name("reference.md")
PACKAGE = Path(torch_sdarl.__file__).parent
MODULES = ("torch_sdarl", "torch_sdarl.datasets", "torch_sdarl.plots", "torch_sdarl.sklearn")
# The types that calls return. They are not exported, since there is no need to name them.
RETURNED = {
    "results.scores": ["Scores"],
    "probes.report": ["Probes"],
    "probes.records": ["ProbeScore"],
    "probes.layers": ["LayerProbes"],
    "inference.report": ["Inference"],
    "stability": ["Stability"],
    "proofs.report": ["Proof"],
}
# Members that only the package itself uses.
INTERNAL = ("Iteration.between", "Probes.all_metrics", "Probes.cells")
# The sections of a docstring that list names with their meanings.
LISTS = ("Parameters", "Other Parameters", "Attributes", "Returns", "Raises")
WIDTH = 110


def wrapped(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def inline(text: str) -> str:
    """Turn reStructuredText's markup into Markdown's."""
    text = re.sub(r":math:`([^`]*)`", lambda found: f"${' '.join(found[1].split())}$", text)
    text = re.sub(r":\w+:`~?([^`]*)`", r"`\1`", text)
    return text.replace("``", "`")


def bullets(body: str) -> str:
    items = []
    for entry in re.split(r"\n(?=\S)", body):
        first, _, meaning = entry.partition("\n")
        name, _, kind = first.partition(" : ")
        item = f"`{name}`" + (f" ({kind})" if kind else "") + (f": {meaning}" if meaning else "")
        words = " ".join(inline(item).split())
        items.append(wrapped(f"- {words}", indent=2))
    return "\n".join(items)


def markdown(docstring: str) -> Iterator[str]:
    summary, *rest = re.split(r"\n+([A-Z][\w ]+)\n-{3,}\n", inspect.cleandoc(docstring))
    yield inline(summary)
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        yield f"**{title}**"
        if title == "Examples":
            yield f"```pycon\n{body}\n```"
        else:
            yield bullets(body) if title in LISTS else inline(body)


def signature(name: str, thing: Any) -> str:
    """Return a call without its types, whose spelling varies with the versions installed."""
    parameters = inspect.signature(thing).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    call = f"{name}{inspect.Signature(plain)}"
    return f"```text\n{wrapped(call, indent=4)}\n```"


def is_ours(function: Any) -> bool:
    """Tell by its file, since scikit-learn and torch wrap methods of their own in each subclass."""
    function = inspect.unwrap(function)
    return inspect.isfunction(function) and Path(function.__code__.co_filename).is_relative_to(PACKAGE)


def members(kind: type, exported: list[Any]) -> Iterator[tuple[str, Any]]:
    """Yield the documented methods and properties of a class, but for those of another one on the page."""
    described = {name for base in kind.__mro__[1:] if base in exported for name in dir(base)}
    for name in sorted(set(dir(kind)) - described):
        member = inspect.getattr_static(kind, name)
        function = getattr(member, "fget", getattr(member, "__func__", member))
        if not name.startswith("_") and is_ours(function) and function.__doc__:
            yield name, member if isinstance(member, property) else getattr(kind, name)


def heading(name: str, thing: Any) -> str:
    """Return a title that tells `fit` from `Fit`, even in a link."""
    return f"class {name}" if inspect.isclass(thing) else name


def entry(name: str, thing: Any, exported: list[Any]) -> Iterator[str]:
    yield f"### {heading(name, thing)}"
    is_result = inspect.isclass(thing) and any(base.__name__ == "Displayed" for base in thing.__mro__)
    is_called = inspect.isfunction(thing) or is_dataclass(thing) or is_ours(thing.__init__)
    if is_called and thing in exported and not is_result:
        yield signature(name, thing)
    yield from markdown(thing.__doc__)
    if inspect.isclass(thing) and issubclass(thing, Enum):
        yield "Its members are " + ", ".join(f"`{member.name}`" for member in thing) + "."
    for own, member in members(thing, exported) if inspect.isclass(thing) else ():
        if f"{name}.{own}" in INTERNAL:
            continue
        yield f"#### {name}.{own}"
        if not isinstance(member, property):
            yield signature(own, member)
        yield from markdown(member.__doc__)


def sections() -> dict[str, dict[str, Any]]:
    found = {}
    for module in map(import_module, MODULES):
        # Functions come before classes.
        names = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
        found[module.__name__] = {name: getattr(module, name) for name in names}
    found["What calls return"] = {
        name: getattr(import_module(f"torch_sdarl.{home}"), name)
        for home, names in RETURNED.items()
        for name in names
    }
    return found


def page() -> str:
    found = sections()
    exported = [thing for title in MODULES for thing in found[title].values()]
    blocks = [
        "# Reference",
        "Every public name. `python docs/make_reference.py` writes this page from the docstrings.",
    ]
    for title, things in found.items():
        anchors = {name: heading(name, thing).lower().replace(" ", "-") for name, thing in things.items()}
        links = ", ".join(f"[{name}](#{anchor})" for name, anchor in anchors.items())
        blocks += [f"## {title}", wrapped(links)]
        for name, thing in things.items():
            blocks += entry(name, thing, exported)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
