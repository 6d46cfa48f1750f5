"""How the thread that owns a solve shares a pass, in parts, with threads that have nothing else to do.

A board is four int64 counters. The owner takes parts too, and waits only for those that another has begun.
"""

from numpy import ndarray as Array

from gemuot_torch.core.compiled.atomics import SPINS_PER_MILLISECOND, add_to, pause, peek, put
from gemuot_torch.core.compiled.jit import subroutine

# The kind of pass, its parts not yet taken and not yet done, and whether the owner has left its kernel.
PASS, UNTAKEN, UNDONE, CLOSED = range(4)
# A helper that finds no work for this long gives its core back.
LONGEST_WAIT = 20 * SPINS_PER_MILLISECOND


@subroutine(forceinline=True)
def post(board: Array, kind: int, parts: int) -> None:
    board[PASS], board[UNDONE] = kind, parts
    put(board, UNTAKEN, parts)


@subroutine(forceinline=True)
def take(board: Array, parts: int) -> int:
    """A part that nobody has taken, or else `parts` or more. Read PASS only after it."""
    return parts - add_to(board, UNTAKEN, -1)


@subroutine(forceinline=True)
def hand_in(board: Array) -> None:
    add_to(board, UNDONE, -1)


@subroutine(forceinline=True)
def wait_until_done(board: Array) -> None:
    while peek(board, UNDONE):
        pause()


@subroutine(forceinline=True)
def wait_for_work(board: Array) -> bool:
    """False once the owner has left, or has long had none."""
    for _ in range(LONGEST_WAIT):
        if peek(board, CLOSED):
            break
        pause()
        if peek(board, UNTAKEN) > 0:
            return True
    return False
