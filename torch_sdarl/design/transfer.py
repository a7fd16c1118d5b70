"""Sending the tiles of a host matrix to a device."""

from collections import deque
from typing import Any

import torch
from torch import Tensor

from ..numerics import HOST

# The kinds of device to which torch copies from pinned memory without waiting, and that have events.
ASYNCHRONOUS = ("cuda", "xpu")


class Uploader:
    """Packs each tile into one of two buffers in turn, so that the host fills one while the other travels."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.pinned = device, device.type in ASYNCHRONOUS
        self._slots: deque[tuple[Tensor | None, Any]] = deque([(None, None)] * 2)

    def __call__(self, tile: Tensor, dtype: torch.dtype) -> Tensor:
        """Return ``tile`` on the device as ``dtype``, with its rows or else its columns contiguous."""
        if not tile.is_cpu or self.device == HOST:
            return tile.to(self.device)
        if tile.stride(0) < tile.stride(1) and len(tile) > 1:
            return self(tile.T, dtype).T
        (buffer, sent), size = self._slots.popleft(), tile.numel() * dtype.itemsize
        if sent is not None:
            sent.synchronize()
        if buffer is None or len(buffer) < size:
            buffer = torch.empty(size, dtype=torch.uint8, device=HOST, pin_memory=self.pinned)
        moved = (
            buffer[:size].view(dtype).view(tile.shape).copy_(tile).to(self.device, non_blocking=self.pinned)
        )
        stream = getattr(torch, self.device.type).current_stream(self.device) if self.pinned else None
        self._slots.append((buffer, None if stream is None else stream.record_event()))
        return moved
