"""Sinkhorn's plan on a stored cost, an entry at a time: the Numba twin of `entropic_plan`."""

import math

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.elementary import exponential
from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.threads import HEAVY, parallel


@subroutine(forceinline=True, fastmath=False)
def plan_entry(f: float, g: float, cost: float, reg: float) -> float:
    """Its exponent is rounded as `log_entries` rounds it."""
    return exponential((f + g) - np.float64(cost) / reg)


@kernel(_nrt=False)
def _fill(costs: Array, which: Array, f: Array, g: Array, reg: float, out: Array, start: int, stop: int) -> None:
    """Tasks are the rows of all items."""
    for task in range(start, stop):
        item, i = divmod(task, f.shape[1])
        row, cost, own, others = out[item, i], costs[which[item], i], f[item, i], g[item]
        for j in range(len(row)):
            mass = plan_entry(own, others[j], cost[j], reg)
            row[j] = mass if (own > -math.inf) & (others[j] > -math.inf) else 0.0


def dense(costs: Array, which: Array, f: Array, g: Array, reg: float, out: Array) -> None:
    """Write the plans of the matrices `costs[which]` into `out`, (B, n, m)."""
    parallel(_fill, f.size, 2 * HEAVY * out.size, costs, which, f, g, reg, out)
