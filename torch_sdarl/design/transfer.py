"""Sending the tiles of a host matrix to a device."""

from collections import deque
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..numerics import HOST

# The kinds of device to which torch copies from pinned memory without waiting, and that have streams.
ASYNCHRONOUS = ("cuda", "xpu")


class Uploader:
    """Packs each tile into one of two buffers in turn, and sends it on a stream of its own.

    The host then fills one buffer while the other travels, and the device works on the tile before.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.pinned = device.type in ASYNCHRONOUS
        # Each buffer, and the event after which it may be filled again.
        self._slots: deque[tuple[Tensor | None, Any]] = deque([(None, None)] * 2)
        # The event that follows the work on all tiles before the last one sent.
        self._used: Any = None

    def __call__(self, tile: Tensor, dtype: torch.dtype) -> Tensor:
        """Return ``tile`` on the device as ``dtype``, with its rows or else its columns contiguous."""
        if not tile.is_cpu or self.device == HOST:
            return tile.to(self.device)
        if tile.stride(0) < tile.stride(1) and len(tile) > 1:
            return self(tile.T, dtype).T
        buffer, sent = self._slots.popleft()
        if sent is not None:
            sent.synchronize()
        size = tile.numel() * dtype.itemsize
        if buffer is None or len(buffer) < size:
            buffer = torch.empty(size, dtype=torch.uint8, device=HOST, pin_memory=self.pinned)
        packed = buffer[:size].view(dtype).view(tile.shape)
        moved, sent = self._send(packed.copy_(tile))
        self._slots.append((buffer, sent))
        return moved

    @cached_property
    def _copying(self) -> Any:
        return getattr(torch, self.device.type).Stream(self.device)

    def _send(self, packed: Tensor) -> tuple[Tensor, Any]:
        """Return a copy that the current stream may use, and any event that marks its arrival."""
        if not self.pinned:
            return packed.to(self.device), None
        backend = getattr(torch, self.device.type)
        computing = backend.current_stream(self.device)
        # Copies that ran far ahead of the work would fill the device with tiles.
        if self._used is not None:
            self._copying.wait_event(self._used)
        self._used = computing.record_event()
        with backend.stream(self._copying):
            moved = packed.to(self.device, non_blocking=True)
        sent = self._copying.record_event()
        computing.wait_event(sent)
        # The allocator would otherwise hand this memory to the next copy while it is still being read.
        moved.record_stream(computing)
        return moved, sent
