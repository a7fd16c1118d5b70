"""Arithmetic that does not depend on the caller's global torch settings."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor

HOST = torch.device("cpu")


@contextmanager
def plain_math() -> Iterator[None]:
    """Suspend inference mode, gradient recording, autocast and reduced-precision float32 products."""
    backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        for backend in backends:
            if backend.fp32_precision not in ("none", "ieee"):
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        yield


def index(values: Sequence[int], device: torch.device = HOST) -> Tensor:
    """Return ``values`` as an int64 tensor; through numpy this is several times quicker than torch.tensor."""
    return torch.from_numpy(np.array(values, dtype=np.int64)).to(device)


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Copy tensors of one dtype and device to the CPU with a single synchronisation."""
    if tensors[0].device == HOST:
        return list(tensors)
    parts = torch.cat([t.reshape(-1) for t in tensors]).to(HOST).split([t.numel() for t in tensors])
    return [part.view(t.shape) for part, t in zip(parts, tensors, strict=True)]
