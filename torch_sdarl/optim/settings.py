"""The optimizer's constants."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any


def check_count(name: str, value: Any, least: int) -> int:
    """Return ``value`` as an int, or raise if it is not a whole number of at least ``least``."""
    value = value.item() if getattr(value, "ndim", 1) == 0 else value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}")
    return int(value)


def check_flag(name: str, value: Any) -> None:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, but is {value!r}")


def _check_positive(name: str, value: Any, top: float) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < top):
        raise ValueError(f"{name} must be a number strictly between 0 and {top}, but is {value!r}")


@dataclass(frozen=True)
class Settings:
    """See :class:`torch_sdarl.SDARL` for the meaning of each."""

    initial_step: float | str = "auto"
    line_search: bool = True
    nu: float = 0.9
    sigma: float = 0.1
    refine: bool = False
    max_iter: int = 500

    def __post_init__(self) -> None:
        if self.initial_step != "auto":
            _check_positive("initial_step", self.initial_step, math.inf)
        _check_positive("nu", self.nu, 1)
        _check_positive("sigma", self.sigma, 0.5)
        check_flag("line_search", self.line_search)
        check_flag("refine", self.refine)
        check_count("max_iter", self.max_iter, 1)
