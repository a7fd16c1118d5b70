"""Arithmetic that does not depend on the caller's global torch settings."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

HOST = torch.device("cpu")
# What has the size of a support is kept in numpy: on arrays that small, torch's cost per call dominates.
Array = np.ndarray
# The settings that let CUDA add in half precision. The first two are on by default.
NARROW_SUMS = (
    "allow_fp16_reduced_precision_reduction",
    "allow_bf16_reduced_precision_reduction",
    "allow_fp16_accumulation",
)


@contextmanager
def plain_math() -> Iterator[None]:
    """Suspend inference mode, gradient recording, autocast and reduced precision in products."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(np.errstate(all="ignore"))  # Trial points may overflow; they then just lose.
        for kind in ("cpu", "cuda", "xpu", "mps", torch._C._get_privateuse1_backend_name()):
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        _full_precision(stack)
        _wide_sums(stack)
        yield


def _wide_sums(stack: ExitStack) -> None:
    """Make CUDA add up the terms of a half-precision product in float32."""
    matmul = torch.backends.cuda.matmul
    for setting in NARROW_SUMS:
        if getattr(matmul, setting, False):  # Older versions of torch lack the last.
            stack.callback(setattr, matmul, setting, True)
            setattr(matmul, setting, False)


def _full_precision(stack: ExitStack) -> None:
    if not hasattr(torch.backends, "fp32_precision"):  # Before torch 2.9 there was one setting.
        if (before := torch.get_float32_matmul_precision()) != "highest":
            stack.callback(torch.set_float32_matmul_precision, before)
            torch.set_float32_matmul_precision("highest")
        return
    # A level that has no setting of its own reports its parent's, and restoring that would pin it. So the
    # parents go first; cudnn's stands for all of CUDA.
    backends: Any = torch.backends
    for level in (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul):
        if level.fp32_precision not in ("none", "ieee"):
            stack.callback(setattr, level, "fp32_precision", level.fp32_precision)
            level.fp32_precision = "ieee"


def has_float64(device: torch.device) -> bool:
    """Tell whether a device computes in float64, as Apple's does not."""
    if device.type == "cpu":
        return True
    try:
        return torch.ones(1, dtype=torch.float64, device=device).dtype == torch.float64
    except (RuntimeError, TypeError):
        return False


def widened(values: Tensor, device: torch.device) -> Tensor:
    """Return ``values`` on ``device`` in float64, which their own device may lack."""
    return values.detach().to(device).double()


def sized_for(device: torch.device, size: int) -> int:
    """Enlarge a block that suits the CPU's cache, for a device on which each kernel must repay its launch."""
    return size if device.type == "cpu" else 32 * size


def items_per_block(device: torch.device, block: int, item_size: int) -> int:
    """Return how many items of ``item_size`` entries fit in the device's ``block``, but at least one."""
    return max(1, sized_for(device, block) // max(1, item_size))


def index(values: Sequence[int], device: torch.device = HOST) -> Tensor:
    """Return ``values`` as an int64 tensor; through numpy this is several times quicker than torch.tensor."""
    return torch.from_numpy(np.array(values, dtype=np.int64)).to(device)


def runs(starts: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Lay the ranges of ``counts`` numbers from ``starts`` end to end.

    Return which range each number belongs to, and the numbers.
    """
    owners = torch.repeat_interleave(counts)
    shifts = starts - counts.cumsum(0) + counts
    numbers = shifts.index_select(0, owners)
    numbers += torch.arange(len(owners), device=owners.device)
    return owners, numbers


def add_up(terms: Tensor, at: Tensor, size: int) -> Tensor:
    """Sum ``terms`` (..., entries) into (..., size), in a fixed order on every device."""
    if not terms.is_cpu:
        return _add_by_sorting(terms, at, size)
    totals = terms.new_zeros(*terms.shape[:-1], size)
    return totals.scatter_add_(-1, at.expand_as(terms), terms)


def _add_by_sorting(terms: Tensor, at: Tensor, size: int) -> Tensor:
    # On CUDA, scatter_add_ uses atomic additions, whose order varies. This kernel sorts instead, but adds
    # each index's terms in turn. So they are dealt into lanes, about as many in all as there are terms.
    lanes = max(1, len(at) // max(1, size))
    lane = torch.arange(len(at), device=at.device) % lanes
    totals = terms.new_zeros(size, lanes, *terms.shape[:-1])
    totals.index_put_((at, lane), terms.movedim(-1, 0), accumulate=True)
    return totals.sum(1).movedim(0, -1)


def to_device(array: Array, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if device == HOST else tensor.to(device)


def to_host(*tensors: Tensor) -> list[Array]:
    """Return tensors of one dtype and device as arrays, with a single synchronisation."""
    if tensors[0].is_cpu:
        return [t.numpy() for t in tensors]
    flat = torch.cat([t.reshape(-1) for t in tensors])
    sizes = [t.numel() for t in tensors]
    parts = flat.to(HOST).split(sizes)
    return [part.view(t.shape).numpy() for part, t in zip(parts, tensors, strict=True)]


def in_range(product: Callable[[Tensor], Tensor], vectors: Tensor, dtype: torch.dtype) -> Tensor:
    """Take a linear ``product`` in ``dtype``, whose range the columns of float64 ``vectors`` may exceed."""
    if dtype == torch.float64 or not vectors.numel():
        return product(vectors.to(dtype)).double()
    unit = vectors.abs().amax(0).clamp_min_(1e-300)  # Vectors of zeros must not be divided by zero.
    scaled = _narrowed(vectors / unit, dtype)
    return product(scaled).double().mul_(unit)


def normalised(weights: Tensor, total: Tensor, dtype: torch.dtype) -> Tensor:
    """Return float64 ``weights`` over their ``total``, which may be zero, in ``dtype``."""
    return _narrowed(weights / total.clamp_min(1e-300), dtype)


def _narrowed(shares: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert numbers of size one or less. The tiny ones become zero, since subnormal numbers are slow."""
    return torch.nn.functional.hardshrink(shares, 1e-20).to(dtype)


def compressed_rows(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """Return a checked CSR tensor, with narrow indices if they suffice."""
    kind = torch.int32 if max(len(values), width) < 2**31 else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        arrays = starts.to(kind), columns.to(kind), values
        shape = len(starts) - 1, width
        return torch.sparse_csr_tensor(*arrays, shape, device=values.device, check_invariants=True)


def add_to_diagonal(matrices: Array, values: Array | float) -> Array:
    """Add ``values`` (..., size) to the diagonals of ``matrices`` (..., size, size) in place."""
    np.einsum("...ii->...i", matrices)[...] += values
    return matrices
