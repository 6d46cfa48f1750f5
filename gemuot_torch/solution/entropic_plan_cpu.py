"""Sinkhorn's plan on a stored cost, an entry at a time: the Numba twin of `entropic_plan`."""

import math

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from gemuot_torch.core.backend import flat, host
from gemuot_torch.core.compiled.elementary import exponential
from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.threads import HEAVY, parallel
from gemuot_torch.core.tensors import unexpanded
from gemuot_torch.core.tracing import untraced

# A division and an exponential in float64, in simple operations.
ENTRY_WORK = 2 * HEAVY
# A band of rows is worth a thread from this size. The bands depend on the shape alone, and so do the bits.
BAND_ENTRIES, BAND_ROWS, MOST_BANDS = 1 << 15, 32, 16


@subroutine(forceinline=True, fastmath=False)
def plan_entry(f: float, g: float, cost: float, reg: float) -> float:
    """Its exponent is rounded as `log_entries` rounds it."""
    return exponential((f + g) - np.float64(cost) / reg)


@kernel(_nrt=False)
def _fill(
    costs: Array, which: Array, f: Array, g: Array, reg: float, out: Array, start: int, stop: int
) -> None:
    """Tasks are the rows of all items."""
    for task in range(start, stop):
        item, i = divmod(task, f.shape[1])
        row, cost, own, others = out[item, i], costs[which[item], i], f[item, i], g[item]
        for j in range(len(row)):
            mass = plan_entry(own, others[j], cost[j], reg)
            row[j] = mass if (own > -math.inf) & (others[j] > -math.inf) else 0.0


@untraced
def dense(f: Tensor, g: Tensor, cost: Tensor, reg: float) -> Tensor:
    """The plans, (..., n, m). The cost's batch shape broadcasts to that of f and g."""
    cost = unexpanded(cost)
    costs, rows, columns, batch = flat(host(cost), 2), flat(host(f), 1), flat(host(g), 1), f.shape[:-1]
    which = np.arange(len(costs), dtype=np.int64)
    if len(costs) < len(rows):
        which = np.broadcast_to(which.reshape(cost.shape[:-2]), batch).flatten()
    plan = cost.new_empty((*batch, *costs.shape[1:]))
    out = flat(plan.numpy(), 2)
    parallel(_fill, rows.size, ENTRY_WORK * out.size, costs, which, rows, columns, reg, out)
    return plan


@kernel(fastmath=REORDER, _nrt=False)
def _add_up(
    costs: Array, which: Array, fg: Array, reg: float, factors: Array, parts: int, out: Array, start: int, stop: int
) -> None:  # fmt: skip
    """Tasks are bands of rows. `out` is (B, n + parts · m), zeroed: the columns' sums are kept apart for each."""
    _, n, m = costs.shape
    for task in range(start, stop):
        item, part = divmod(task, parts)
        g, by_column, columns = fg[item, n:], factors[item, n:], out[item, n + part * m :]
        for i in range(n * part // parts, n * (part + 1) // parts):
            cost, f, by_row, total = costs[which[item], i], fg[item, i], factors[item, i], 0.0
            for j in range(m):
                mass = plan_entry(f, g[j], cost[j], reg)
                mass = (mass * by_row if mass < math.inf else 0.0) * by_column[j]
                columns[j] += mass
                total += mass
            out[item, i] = total


def marginals(costs: Array, which: Array, fg: Array, reg: float, factors: Array) -> Array:
    """Those of the float64 plans with factors on their points, (B, n + m). An entry that overflows is left out."""
    (_, n, m), items = costs.shape, len(which)
    parts = max(min(n * m // BAND_ENTRIES, n // BAND_ROWS, MOST_BANDS), 1)
    out = np.zeros((items, n + parts * m))
    parallel(_add_up, items * parts, ENTRY_WORK * items * n * m, costs, which, fg, reg, factors, parts, out)
    return out if parts == 1 else np.concatenate([out[:, :n], out[:, n:].reshape(items, parts, m).sum(1)], 1)
