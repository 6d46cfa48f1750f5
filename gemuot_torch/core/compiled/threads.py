"""Spreads a compiled kernel over as many threads as `torch.get_num_threads()`.

PyTorch's OpenMP workers spin for a while after each operation, and would take the cores from any other
threads. So kernels run on those same workers where that is safe, and on a pool of Python threads elsewhere.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import torch

from gemuot_torch.core.compiled.forks import surely_not_forked

# Waking a thread costs about as much as this many simple operations on cost entries.
WORK_PER_THREAD = 400_000
# An exponential, or a branch that may go either way, costs about as much as this many simple operations.
HEAVY = 8


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """One pool per process, since a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="gemuot")


@ctypes.CFUNCTYPE(None, ctypes.py_object)
def _team_member(shared: tuple[Callable[[int], None], list[int], list[BaseException]]) -> None:
    """Takes parts until none is left. An exception cannot cross OpenMP's frames, so it is handed over."""
    task, parts, errors = shared
    try:
        while (part := parts.pop()) >= 0:
            task(part)
    except BaseException as error:
        errors.append(error)


def _on_team(entry: Callable[..., None], task: Callable[[int], None], count: int) -> None:
    errors: list[BaseException] = []
    # Always the whole team: OpenMP ends the threads that a smaller one leaves out.
    team = torch.get_num_threads()
    entry(_team_member, (task, [-1] * team + list(reversed(range(count))), errors), team, 0)
    if errors:
        raise errors[0]


@cache
def _openmp(process: int) -> Callable[..., None] | None:
    """The entry to PyTorch's OpenMP team, if it works. In a fork it would wait for ever for lost threads."""
    if sys.platform != "linux" or not surely_not_forked():
        return None
    done: list[int] = []
    try:
        if "parallel backend: OpenMP" not in torch.__config__.parallel_info():
            return None
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
        entry.argtypes, entry.restype = [ctypes.c_void_p, ctypes.py_object, *[ctypes.c_uint] * 2], None
        _on_team(entry, done.append, 2)
    except Exception:
        return None
    return entry if sorted(done) == [0, 1] else None


def thread_count(work: int) -> int:
    """How many threads `work` simple operations are worth."""
    return max(1, min(torch.get_num_threads(), work // WORK_PER_THREAD))


def each_thread(task: Callable[[int], None], count: int) -> None:
    """Call `task(0)` to `task(count - 1)` side by side. None may wait for another to begin."""
    if count == 1:
        task(0)
        return
    process, team = os.getpid(), torch.get_num_threads()
    if entry := _openmp(process):
        _on_team(entry, task, count)
        return
    others = [_pool(process, max(team - 1, 1)).submit(task, part) for part in range(1, count)]
    try:
        task(0)
    finally:
        wait(others)
    for other in others:
        other.result()


def parallel(kernel: Callable[..., None], count: int, work: int, *args: Any) -> None:
    """Call `kernel(*args, start, stop)` on ranges that cover `range(count)` once."""
    threads = 1 if work < WORK_PER_THREAD else min(thread_count(work), count)
    if threads <= 1:
        kernel(*args, 0, count)
        return
    each_thread(lambda k: kernel(*args, count * k // threads, count * (k + 1) // threads), threads)
