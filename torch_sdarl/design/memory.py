"""How much memory is left, so that a request that cannot fit is refused before it starts."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

# Less than this is granted without asking the system, which keeps the check out of the time of small fits.
SMALL = 2**24
PROC = Path("/proc")
CGROUP = Path("/sys/fs/cgroup")


def check_memory(needed: int, device: torch.device, purpose: str) -> None:
    """Refuse with a ValueError, stating both sizes, if ``needed`` bytes exceed what the device has free."""
    if needed > SMALL and needed > (free := free_memory(device)):
        raise ValueError(
            f"{purpose} needs {size_text(needed)} of memory, but {device} has {size_text(free)} free; "
            "make the problem smaller, or use a machine with more memory"
        )


def size_text(size: float) -> str:
    """Return a number of bytes as people write it, such as '1.6 GB'."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"


def free_memory(device: torch.device) -> int:
    """Return the bytes that this process can still allocate on ``device``."""
    backend = getattr(torch, device.type, None)
    if device.type != "cpu" and backend is not None and hasattr(backend, "mem_get_info"):
        return (
            backend.mem_get_info(device)[0]
            + backend.memory_reserved(device)
            - backend.memory_allocated(device)
        )
    if backend is not None and hasattr(backend, "recommended_max_memory"):
        return backend.recommended_max_memory() - backend.current_allocated_memory()
    limits = [*_machine(), *_control_groups(), *_process_limits()]
    # Where the system tells nothing, only requests beyond any single machine are refused.
    return max(0, min(limits, default=2**43))


def _field(path: Path, name: str) -> int:
    """Return the number after ``name`` in a file of the kernel's, or 0."""
    with suppress(OSError):
        if match := re.search(rf"^{name}:?\s+(\d+)( kB)?", path.read_text(), re.MULTILINE):
            return int(match[1]) * (1024 if match[2] else 1)
    return 0


def _machine() -> Iterator[int]:
    if available := _field(PROC / "meminfo", "MemAvailable"):
        yield available + _field(PROC / "meminfo", "SwapFree")
    elif sys.platform == "win32":
        yield from _windows()
    else:
        with suppress(AttributeError, ValueError, OSError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _windows() -> Iterator[int]:
    # MEMORYSTATUSEX is eight words. The first starts with its length, and the fifth is what can still be
    # committed.
    status = (ctypes.c_uint64 * 8)(64)
    if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):  # type: ignore[attr-defined]
        yield status[4]


def _control_groups() -> Iterator[int]:
    """Yield the room under each limit of a container or a batch job, cgroup v2 or v1."""
    with suppress(OSError):
        for line in (PROC / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            own = Path(name.lstrip("/"))
            for group in (own, *own.parents):
                if not controllers:
                    yield from _room(CGROUP / group, "memory.max", "anon")
                elif "memory" in controllers.split(","):
                    yield from _room(CGROUP / "memory" / group, "memory.limit_in_bytes", "total_rss")


def _room(group: Path, limit: str, used: str) -> Iterator[int]:
    # Cached file pages are not counted as used: the kernel gives them up on demand.
    with suppress(OSError, ValueError):
        yield int((group / limit).read_text()) - _field(group / "memory.stat", used)


def _process_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        for kind, used in ((resource.RLIMIT_DATA, "VmData"), (resource.RLIMIT_AS, "VmSize")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - _field(PROC / "self/status", used)
