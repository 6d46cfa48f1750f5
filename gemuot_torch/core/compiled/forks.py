"""Whether this process is known not to be a fork. In doubt the answer is no, which only costs some speed."""

import os
from pathlib import Path

from gemuot_torch.core.backend import IMPORTING_PROCESS

# Linux sets this flag on a process that was forked and has not started a new program since.
_FORKED_WITHOUT_EXEC = 0x40


def _flags() -> int:
    return int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])


def _is_own_parent(parent: int) -> bool:
    """An orphan is adopted by process 1, or by a supervisor outside its session or its group."""
    same_job = os.getsid(0) == os.getsid(parent) and os.getpgid(0) in (os.getpid(), os.getpgid(parent))
    return parent != 1 and same_job


def _differs_from_parent() -> bool:
    """The auxiliary vector holds addresses that are drawn when a program starts, and that a fork inherits."""
    parent = os.getppid()
    if parent == 0:  # A container's runtime started this program.
        return True
    own, other = (Path(f"/proc/{process}/auxv").read_bytes() for process in ("self", parent))
    return bool(own and other) and own != other and _is_own_parent(parent)


def surely_not_forked() -> bool:
    """The fork may have come before this package was imported, and only the system can tell of that one."""
    if os.getpid() != IMPORTING_PROCESS:
        return False
    try:
        flags = _flags()  # Linux sets others on nearly every process, but gVisor always reports 0.
        return not flags & _FORKED_WITHOUT_EXEC if flags else _differs_from_parent()
    except (OSError, ValueError, IndexError):
        return False
