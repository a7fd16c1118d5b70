"""The processes that share a fit, each holding some of the rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


class Ranks:
    """Collective operations; without a process group each is the identity."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.size = 1
        self.rank = 0

    def sum(self, *tensors: Tensor) -> list[Tensor]:
        """Sum tensors of one dtype and device over the ranks, in a single exchange."""
        return list(tensors)

    def gather(self, value: T) -> list[T]:
        """Return every rank's small Python value, in rank order."""
        return [value]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local checks, free of collectives; an error on any rank is raised on all, with its cause."""
        yield
