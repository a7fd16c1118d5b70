"""Warning categories, and the messages that several layers share."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged; its ``stop_reason`` suggests the remedy."""


class PathEdgeWarning(UserWarning):
    """The chosen size is the largest tried, so a larger one may be better."""


def warn(message: str, category: type[Warning] = UserWarning, label: str | None = None) -> None:
    """Warn at the first line outside this package, however deep the call; about any ``label`` among many."""
    message = message if label is None else f"label {label!r}: {message}"
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def naming(label: str | None) -> Iterator[None]:
    """Say which of many labels an error is about."""
    try:
        yield
    except ValueError as error:
        if label is None:
            raise
        raise ValueError(f"label {label!r}: {error}") from error


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or name the extra that provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from torch_sdarl's '{extra}' extra: "
            f'run pip install ".[{extra}]" in the checkout'
        ) from error


def nearest(found: str, known: Iterable[str]) -> str:
    """Return the end of a message about a name that is not among very many."""
    return f"the nearest are {', '.join(map(repr, get_close_matches(found, known, n=3, cutoff=0)))}"


def suggestion(found: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest known one, or all of them."""
    names = sorted(known)
    close = get_close_matches(found.lower(), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
