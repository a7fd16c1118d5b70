"""The processes that share a fit, each holding some of the rows."""

import os
import pickle
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..numerics import HOST

T = TypeVar("T")

# A value whose pickle is at most this long is gathered in one exchange, and not two.
SHORT = 248
# Up to this many numbers in all are gathered, and reduced by each rank; a ring then takes half the hops.
DIRECT = 2**15
# Waking a thread takes longer than a small exchange does, so the host polls for this many seconds first.
POLLING = 0.01 if hasattr(os, "sched_yield") else 0.0
# Errors that keep their kind on the other ranks; the first match counts.
KINDS = (ValueError, TypeError, FileNotFoundError, OSError, ImportError, MemoryError)
# What the backends say when a peer has gone.
LOST = re.compile(
    r"connection (closed|reset|refused|abort)|timed? ?out|broken pipe|remote process exited|read error", re.I
)


class Ranks:
    """Collective operations; without a process group each is the identity. ``device`` is the fit's, if known.

    Attributes
    ----------
    size, rank : int
        The number of processes, and this one's place among them.
    """

    def __init__(self, group: Any = None, device: torch.device | None = None) -> None:
        self.group = group
        self.device = device
        self.size = 1
        self.rank = 0
        if group is None:
            return
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise ValueError(
                f"process_group must be a torch.distributed group that this process belongs to, but is "
                f"{group!r}; call torch.distributed.init_process_group and pass torch.distributed.group.WORLD"
            )
        self.size = dist.get_world_size(group)
        self.rank = dist.get_rank(group)
        # Such as "cpu:gloo,cuda:nccl". The group's own name for its backend is "undefined" if the user gave
        # none.
        self._backends = dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))

    def sum(self, *tensors: Tensor) -> list[Tensor]:
        """Sum tensors of one dtype and device over the ranks, in a single exchange."""
        return list(tensors) if self.size == 1 else self._reduce(tensors, dist.ReduceOp.SUM)

    def max(self, *tensors: Tensor) -> list[Tensor]:
        """Return the largest of each entry over the ranks, in a single exchange."""
        return list(tensors) if self.size == 1 else self._reduce(tensors, dist.ReduceOp.MAX)

    def gather(self, value: T) -> list[T]:
        """Return every rank's small Python value, in rank order."""
        if self.size == 1:
            return [value]
        data = pickle.dumps(value)
        heads = self._gather_bytes(len(data).to_bytes(8, "little") + data[:SHORT], 8 + SHORT)
        longest = max(int.from_bytes(head[:8], "little") for head in heads)
        parts = [head[8:] for head in heads] if longest <= SHORT else self._gather_bytes(data, longest)
        # As in torch's own all_gather_object, the ranks trust each other. The padding is never read.
        return [pickle.loads(part) for part in parts]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local checks, free of collectives; an error on any rank is raised on all, with its cause."""
        if self.size == 1:
            yield
            return
        failure = report = None
        try:
            yield
        except Exception as error:
            failure = error
            kind = next((kind for kind in KINDS if isinstance(error, kind)), None)
            report = (kind, str(error)) if kind else (RuntimeError, f"{type(error).__name__}: {error}")
        for rank, found in enumerate(self.gather(report)):
            if found is not None:
                raise found[0](f"on rank {rank}: {found[1]}") from failure

    def _carrier(self, device: torch.device) -> torch.device:
        """Return where a tensor from ``device`` travels: NCCL carries only GPU memory, gloo the host's."""
        if "cpu" in self._backends and (device == HOST or self._backends.get(device.type, "gloo") == "gloo"):
            return HOST
        # A communicator belongs to one device, so all traffic takes the same.
        for each in (getattr(self.group, "bound_device_id", None), self.device):
            if each is not None and each.type in self._backends and each.index is not None:
                return each
        kind = next(kind for kind in self._backends if kind != "cpu")
        return torch.device(kind, getattr(torch, kind).current_device())

    def _reduce(self, tensors: tuple[Tensor, ...], operation: Any) -> list[Tensor]:
        device = tensors[0].device
        flat = torch.cat([tensor.detach().reshape(-1) for tensor in tensors])
        flat = flat.to(self._carrier(device))
        if len(flat) * self.size <= DIRECT:
            by_rank = self._each(flat)
            flat = by_rank.sum(0) if operation == dist.ReduceOp.SUM else by_rank.amax(0)
        else:
            self._exchange(dist.all_reduce, flat, operation, on_host=flat.is_cpu)
        parts = flat.to(device).split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]

    def _gather_bytes(self, data: bytes, length: int) -> list[bytes]:
        mine = torch.from_numpy(np.frombuffer(bytearray(data.ljust(length)), np.uint8)).to(
            self._carrier(HOST)
        )
        return [part.tobytes() for part in self._each(mine).cpu().numpy()]

    def _each(self, mine: Tensor) -> Tensor:
        """Return every rank's vector, (ranks, length)."""
        # An all-to-all would make NCCL keep buffers for every pair of ranks, which take gigabytes.
        received = mine.new_empty(self.size, len(mine))
        self._exchange(dist.all_gather, list(received), mine, on_host=mine.is_cpu)
        return received

    def _exchange(self, collective: Callable[..., Any], *arguments: Any, on_host: bool) -> None:
        try:
            work = collective(*arguments, group=self.group, async_op=True)
            deadline = time.monotonic() + POLLING
            while on_host and time.monotonic() < deadline and not work.is_completed():
                os.sched_yield()
            work.wait()
        except RuntimeError as error:
            if not LOST.search(str(error)):
                raise
            raise RuntimeError(
                f"rank {self.rank} lost the other ranks: one has ended, or did not answer within the process "
                f"group's timeout; its own output has the cause ({error})"
            ) from error
