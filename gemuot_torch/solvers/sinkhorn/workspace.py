"""The memory of the compiled iteration: a `Job` for the batch, and a `Workspace` for each item in hand."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.lanes import LANE_BYTES
from gemuot_torch.core.compiled.memory import aligned_empty, aligned_zeros
from gemuot_torch.problem.problem import MASK_SAMPLE

Record = Any

# The kernel's rows are summed this many at a time, and it is padded to a multiple of that.
GROUP = 4
# A sweep makes both of its passes over about this much of the kernel before it goes on, and over no fewer
# rows than this, which fill the vectors of their logarithms.
BLOCK_BYTES, BLOCK_ROWS = 1 << 17, 16
# Columns are summed in runs of this many rows, since one long sum would round too coarsely.
RUN = 256
# A part of a pass is worth a thread from this many entries. Each adds a line to the sums of the columns.
PART_ENTRIES, PART_ROWS, MOST_PARTS = 3 << 14, 32, 16


def _record(reals: str, integers: str, flags: str) -> np.dtype:
    kinds = (reals, np.float64), (integers, np.int64), (flags, np.bool_)
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# One item. `anchored` is the reg at which its anchors were set, and `constant` the part of its value that no
# plan changes. The fields that a `Certificate` has are those of its best proposal, but only estimates unless
# `proved`; `unpriced` says that an exact side has yet to add its price. Its next proposal is `due` at that
# step, or as soon as it has `settled`, which is once. The prices are each side's last multiplier of a mass.
ITEM = _record(
    "reach t change anchored constant record value transport_cost gap tolerance multiplier price_a price_b",
    "steps due record_step reason",
    "begun done settled balanced proved unpriced converged met",
)
# A workspace, and the pass that it is making: see `gibbs`. A sweep may first `refill` the kernel or `square`
# it. It sums the `rows`, the `columns` or both, and may `fit` the rows in between, to potentials that are
# `rounded` to float32 or not. `multiplier` goes with SEEN.
STATE = _record(
    "eps height depth reg multiplier lift",
    "n block item matrix weak",
    "single filled refill square rows columns fit rounded",
)
# What one part of a pass leaves: its columns' sums are in units of e^level; the others are a plan's totals.
TALLY = _record("level mass spent size", "", "")

# The rows of `Job.points`: the iterate and the one before, the anchors of the kernel, and then the best
# proposal's potentials, marginals, SEEN and `exponent`.
UV, PREVIOUS, ANCHORS, BEST, BEST_MARGINALS, BEST_SEEN, BEST_EXPONENTS = range(7)
# The rows of `Workspace.points`. A point's TILT is the log of its factor in the reference, or −inf if it is
# removed, and its OFFSET the log of its goal over that factor. TRIAL is the potentials that are being fitted.
# With a CURVE, SEEN is those as the user will get them, less a mass's multiplier.
TILT, OFFSET, TRIAL, SOFTMIN, LEAST, WORK, MARGINALS, SEEN, EXPONENTS = range(9)
# The rows of `Workspace.lines`: the columns' anchors and scalings, scratch space, and each part's sums.
BASES, SCALINGS, GATHERED, LOWEST, TOTALS, SUMS = range(6)


class Rules(NamedTuple):
    """What is the same for all items. The last three are those of `iterate`."""

    reg: float
    product: bool
    accelerate: bool
    warm: bool
    atol: float
    rtol: float
    limit: int
    progress: float
    interval: int
    patience: float


class Job(NamedTuple):
    """The arrays that all threads share: first what they read, then what they write."""

    costs: Array  # (B', n, m)
    which: Array  # (B,): the matrix of each item
    weights: Array  # (B, n + m), in float64, as are all but the costs
    goals: Array
    penalty: Array  # (B, 2): see `Problem.packed`
    cost_size: Array  # (B,)
    stranded: Array  # (B, 2)
    log_weights: Array  # (B, n + m)
    items: Array  # (B,) ITEM
    points: Array  # (B, 7, n + m)
    tickets: Array  # (1,): the next item to hand out
    rules: Rules


class Workspace(NamedTuple):
    state: Array  # one STATE
    gibbs: Array  # The kernel, padded with zeros to whole groups of rows and whole vectors.
    factors: Array  # For each of its rows, a sum and then a scaling.
    lines: Array  # (SUMS + parts, its width). These three have the cost's dtype.
    points: Array  # (9, n + m) in float64
    columns: Array  # (parts, 3, width) in float64: each part's sums of the columns, and scratch space
    tallies: Array  # (parts,) TALLY
    listed: Array  # (n + m,) int64: some points' numbers
    sample: Array  # Some costs, in float64.
    board: Array  # int64: where threads share out the parts of a pass


def part_count(n: int, m: int) -> int:
    """A power of 2, to divide evenly among threads. It depends on the shape alone, and so do the bits."""
    return 1 << max(min(n * m // PART_ENTRIES, n // PART_ROWS, MOST_PARTS), 1).bit_length() - 1


def kernel_shape(n: int, m: int, dtype: np.dtype) -> tuple[int, int]:
    return n + -n % GROUP, m + -m % (LANE_BYTES // dtype.itemsize)


def allocate(n: int, m: int, dtype: np.dtype) -> Workspace:
    (rows, width), parts, limits = kernel_shape(n, m, dtype), part_count(n, m), np.finfo(dtype)
    state = np.zeros(1, STATE)
    state["n"], state["single"], state["eps"] = n, dtype == np.float32, limits.eps
    block = max(BLOCK_BYTES // (width * dtype.itemsize * BLOCK_ROWS), 1) * BLOCK_ROWS
    state["block"] = min(block, RUN)
    # A sum of 2^32 products of two heights is finite, and a product of two of the least entries is normal.
    state["height"] = height = 2.0 ** (limits.maxexp // 2 - 16)
    state["depth"] = math.log(height / math.sqrt(limits.tiny)) - 1
    gibbs = aligned_empty((rows, width), dtype)
    gibbs[n:] = 0
    lines = aligned_zeros((SUMS + parts, width), dtype)
    return Workspace(
        state, gibbs, np.zeros(rows, dtype), lines, np.zeros((EXPONENTS + 1, n + m)),
        np.zeros((parts, 3, width)), np.zeros(parts, TALLY),
        np.zeros(n + m, np.int64), np.zeros(MASK_SAMPLE), np.zeros(4, np.int64),
    )  # fmt: skip
