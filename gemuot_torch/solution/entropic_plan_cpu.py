"""Sinkhorn's plan on a stored cost, an entry at a time: the Numba twin of `entropic_plan`."""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor, from_numpy

from gemuot_torch.core.compiled.elementary import exponential
from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater
from gemuot_torch.core.compiled.memory import DOUBLES, store
from gemuot_torch.core.compiled.threads import HEAVY, parallel
from gemuot_torch.core.compiled.words import load_doubles
from gemuot_torch.core.tensors import unexpanded
from gemuot_torch.core.tracing import untraced

# A division and an exponential in float64, in simple operations.
ENTRY_WORK = 2 * HEAVY
# A band of rows is worth a thread from this size. The bands depend on the shape alone, and so do the bits.
BAND_ENTRIES, BAND_ROWS, MOST_BANDS = 1 << 15, 32, 16
# A longer sum down a column would round too coarsely.
TALLEST_BAND = 256


@subroutine(forceinline=True, fastmath=False)
def plan_entry(f: float, g: Any, cost: Any, reg: float) -> Any:
    """In float64, with its exponent rounded as `log_entries` rounds it. At a removed point it is 0."""
    return exponential((f + g) - cost / reg)


@subroutine(fastmath=False)
def plan_row(f: float, g: Array, cost: Array, reg: float, out: Array) -> None:
    """`out` is float64, with room for whole vectors."""
    for j in range(0, len(g), DOUBLES):
        store(out, j, plan_entry(f, load_doubles(g, j, len(g)), load_doubles(cost, j, len(g)), reg))


@kernel()
def _fill(
    costs: Array, which: Array, f: Array, g: Array, reg: float, out: Array, start: int, stop: int
) -> None:
    """Write the plan in float32, or its log in float64. Tasks are the rows of all items."""
    line = np.empty(g.shape[1] + DOUBLES)
    for task in range(start, stop):
        item, i = divmod(task, f.shape[1])
        own, others, cost, row = f[item, i], g[item], costs[which[item], i], out[item, i]
        if out.itemsize == 4:
            plan_row(own, others, cost, reg, line)
            for j in range(len(row)):
                row[j] = line[j]
        else:
            for j in range(len(row)):
                row[j] = greater((own + others[j]) - cost[j] / reg, -math.inf)  # NaN is at a removed point.


@untraced
def dense(f: Tensor, g: Tensor, cost: Tensor, reg: float) -> Tensor:
    """The plans, (..., n, m). The cost's batch shape broadcasts to that of f and g."""
    costs, rows, columns = (
        own.numpy(force=own.requires_grad or own.is_neg()) for own in (unexpanded(cost), f, g)
    )
    batch, (n, m) = rows.shape[:-1], costs.shape[-2:]
    which = np.arange(costs.size // (n * m), dtype=np.int64)
    if costs.shape[:-2] != batch:
        which = np.broadcast_to(which.reshape(costs.shape[:-2]), batch).flatten()
    plan = np.empty((*batch, n, m), costs.dtype)
    arrays = costs.reshape(-1, n, m), which, rows.reshape(-1, n), columns.reshape(-1, m)
    work, out = ENTRY_WORK * plan.size, plan.reshape(-1, n, m)
    parallel(_fill, rows.size, work, *map(np.ascontiguousarray, arrays), reg, out)
    # In float64 the last bit of an exponential shows, and must be that of a plan with a gradient.
    return from_numpy(plan) if plan.itemsize == 4 else from_numpy(plan).exp_()


@kernel(fastmath=REORDER)
def _add_up(
    costs: Array, which: Array, fg: Array, reg: float, factors: Array, parts: int, out: Array,
    start: int, stop: int
) -> None:  # fmt: skip
    """Tasks are bands of rows. `out` is (B, n + parts · m), zeroed, with each band's sums of the columns."""
    _, n, m = costs.shape
    line = np.empty(m + DOUBLES)
    for task in range(start, stop):
        item, part = divmod(task, parts)
        g, by_column, columns = fg[item, n:], factors[item, n:], out[item, n + part * m :]
        for i in range(n * part // parts, n * (part + 1) // parts):
            plan_row(fg[item, i], g, costs[which[item], i], reg, line)
            by_row, total = factors[item, i], 0.0
            for j in range(m):
                mass = (line[j] * by_row if line[j] < math.inf else 0.0) * by_column[j]
                columns[j] += mass
                total += mass
            out[item, i] = total


def marginals(costs: Array, which: Array, fg: Array, reg: float, factors: Array) -> Array:
    """Those of the float64 plans with factors on their points, less any entry that overflows."""
    (_, n, m), items = costs.shape, len(which)
    parts = max(min(n * m // BAND_ENTRIES, n // BAND_ROWS, MOST_BANDS), n // TALLEST_BAND, 1)
    out = np.zeros((items, n + parts * m))
    parallel(_add_up, items * parts, ENTRY_WORK * items * n * m, costs, which, fg, reg, factors, parts, out)
    if parts == 1:
        return out
    columns = np.ascontiguousarray(out[:, n:].reshape(items, parts, m).swapaxes(1, 2))  # For pairwise sums.
    return np.concatenate([out[:, :n], columns.sum(2)], 1)
