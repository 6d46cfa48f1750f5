"""Refuses a dense plan that cannot fit, before the system kills the process for trying."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

# Asking the system takes longer than filling a tensor smaller than this many bytes.
SURELY_FITS = 2**26
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _host_limits() -> list[int]:
    """Every bound on this process's memory that the system tells of."""
    limits = []
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    with suppress(OSError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return [limit for limit in limits if limit > 0]


def _room(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min(_host_limits(), default=math.inf) if device.type == "cpu" else math.inf


def require_room(shape: tuple[int, ...], like: Tensor, advice: str) -> None:
    """Raise `MemoryError` if a tensor of this shape cannot fit on the device of `like`."""
    if torch.compiler.is_compiling():
        return
    size = math.prod(shape) * like.element_size()
    if size > SURELY_FITS and size > (room := _room(like.device)):
        raise MemoryError(
            f"a dense plan of shape {shape} needs {size / 1e9:,.1f} GB, and {like.device} has at most "
            f"{room / 1e9:,.1f} GB free: {advice}"
        )
