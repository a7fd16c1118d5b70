"""TOML files that hold the options of ``fit``."""

import os
import tomllib
from contextlib import closing
from typing import Any

from ..readers.streams import Source
from . import options
from .options import Option

LARGEST = 1 << 20

_KEYS = (options.DATA, *(option for group in options.FIT.values() for option in group))


def read_config(path: str) -> dict[str, Any]:
    """Return the file's options, each checked as its flag would be."""
    text = ""
    with closing(Source(path)) as source:
        for line in source.lines():
            text += line
            if len(text) > LARGEST:
                raise ValueError(f"{path} is over the limit of {LARGEST:,} characters for a config file")
    try:
        found = tomllib.loads(text)
        synthetic = found.pop("synthetic", None)
        values = _convert(found, (*_KEYS, options.switch("synthetic", "")), os.path.dirname(path))
        if synthetic is not None:
            if not isinstance(synthetic, dict):
                raise ValueError("synthetic must be a table, headed [synthetic]")
            values["synthetic"] = _convert(synthetic, options.SYNTHETIC, "")
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from error
    return values


def _convert(
    found: dict[str, Any],
    known: tuple[Option, ...],
    folder: str,
) -> dict[str, Any]:
    values = {}
    for key, value in found.items():
        if isinstance(value, dict) and key not in {option.key for option in known} and key[:3] != "syn":
            raise ValueError(f"unknown table [{key}]; options stand at the top, above any table")
        option = options.lookup(key, known)
        try:
            values[option.key] = _value(option, value, folder)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from error
    return values


def _value(option: Option, value: Any, folder: str) -> Any:
    if option.convert is None:
        if not isinstance(value, bool):
            raise ValueError(f"expected true or false, but found {value!r}")
        return value
    if option.many:
        return [
            option.convert(_text(item)) for item in (value if isinstance(value, list) else [value])
        ] or None
    if isinstance(value, list) and option.convert is not options.sizes:
        raise ValueError(f"expected one value, but found {value!r}")
    converted = option.convert(_text(value))
    if option.convert is options.path:
        converted = os.path.expanduser(converted)
        beside = os.path.join(folder, converted)
        return beside if os.path.exists(beside) or not os.path.exists(converted) else converted
    return converted


def _text(value: Any) -> str:
    """Return the value as it would be typed after a flag."""
    if isinstance(value, list):
        return ",".join(map(_text, value))
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"expected text or a number, but found {value!r}")
    return str(value)
