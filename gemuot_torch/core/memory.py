"""How much memory is left, so that work that cannot fit is refused before the system kills the process."""

import math
import mmap
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

# Asking the system takes longer than filling a tensor smaller than this many bytes.
SURELY_FITS = 2**26
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# What a list of pairs and the arithmetic on it add, for each pair, to the memory in use: 32 to 120 bytes.
LISTED_PAIR_BYTES = 64


def _in_use() -> tuple[int, int, int]:
    """This process's address space, its resident memory apart from files, and its data. 0 where unknown."""
    with suppress(OSError, ValueError):
        size, resident, files, _, _, data, _ = map(int, Path("/proc/self/statm").read_text().split())
        return size * mmap.PAGESIZE, (resident - files) * mmap.PAGESIZE, data * mmap.PAGESIZE
    return 0, 0, 0


def _before_refusal() -> float:
    """The bytes left before an allocation fails."""
    if sys.platform == "win32":
        return math.inf
    import resource

    size, _, data = _in_use()
    limits = [
        (resource.getrlimit(resource.RLIMIT_AS)[0], size),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], data),
    ]
    return min((limit - used for limit, used in limits if limit > 0), default=math.inf)


def _before_kill() -> float:
    """The bytes left before the system ends the process."""
    left = [math.inf if sys.platform == "win32" else os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE]
    with suppress(OSError, IndexError):
        left.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            left.append(int(Path(path).read_text()) - _in_use()[1])
    return min(left)


def room(device: torch.device, wanted: float) -> float:
    """The bytes that are free on a device, or inf if those `wanted` are too few to ask about."""
    if wanted <= SURELY_FITS:
        return math.inf
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(min(_before_refusal(), _before_kill()), 0) if device.type == "cpu" else math.inf


def shortfall(wanted: float, free: float, device: torch.device | str) -> str:
    return f"needs {wanted / 1e9:,.1f} GB, and {device} has at most {free / 1e9:,.1f} GB free"


def require_listable(pairs: int) -> None:
    """Raise `MemoryError` before listing so many pairs on the host that the system would end the process.

    Other limits need no guess: an allocation fails at them, and that can be caught.
    """
    wanted = pairs * LISTED_PAIR_BYTES
    if wanted > SURELY_FITS and wanted > (free := _before_kill()):
        raise MemoryError(f"a list of {pairs:,} pairs {shortfall(wanted, free, 'cpu')}")


def is_exhaustion(error: Exception) -> bool:
    """Whether an allocation failed. PyTorch has no class of error for that on the host."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)
