"""Spreads a compiled kernel over as many threads as `torch.get_num_threads()`."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

# Waking a thread costs about as much as this many simple operations on cost entries.
WORK_PER_THREAD = 400_000


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """One pool per process, since a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="gemuot")


def thread_count(work: int) -> int:
    """How many threads `work` simple operations are worth."""
    return max(1, min(torch.get_num_threads(), work // WORK_PER_THREAD))


def parallel(kernel: Callable[..., None], count: int, work: int, *args: Any) -> None:
    """Call `kernel(*args, start, stop)` on ranges that cover `range(count)` once."""
    threads = min(thread_count(work), count)
    if threads <= 1:
        kernel(*args, 0, count)
        return
    edges = [count * k // threads for k in range(threads + 1)]
    pool = _pool(os.getpid(), torch.get_num_threads() - 1)
    others = [pool.submit(kernel, *args, edges[k], edges[k + 1]) for k in range(1, threads)]
    kernel(*args, 0, edges[1])
    for other in others:
        other.result()
