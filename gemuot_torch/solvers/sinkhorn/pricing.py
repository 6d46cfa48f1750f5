"""The Numba twin of `priced`, for the items whose repair is plain and cheap."""

import math

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel
from gemuot_torch.core.compiled.lanes import greater
from gemuot_torch.core.precision import GAP_MARGIN
from gemuot_torch.problem.certificate_cpu import store_rounded_up
from gemuot_torch.solvers.repair.entropic_cpu import bounds, curve_bounds
from gemuot_torch.solvers.sinkhorn.schedule import REPAIR_SHARE
from gemuot_torch.solvers.sinkhorn.workspace import BEST, BEST_EXPONENTS, BEST_MARGINALS, BEST_SEEN, Job

# A repair that raises a gap more than this many times may have used a mask, which `priced` goes round.
DEAREST = 30.0


@kernel(_nrt=False)
def _accept(items: Array, chosen: Array, found: Array, rounded: Array, plain: bool) -> None:
    """`bounded`. `rounded` is room for a value and a gap, in the cost's dtype."""
    for place in range(len(chosen)):
        item, upper, lower = items[chosen[place]], found[place, 0], found[place, 1]
        own = item.value if plain or not item.converged else -math.inf
        store_rounded_up(rounded, np.int64(0), greater(own, item.constant + upper))
        slack = greater(0.0, rounded[0] - (item.constant + lower))
        store_rounded_up(rounded, np.int64(1), slack * GAP_MARGIN)
        if item.converged:
            cheap = not (plain and item.balanced) or upper - lower <= REPAIR_SHARE * item.tolerance
            cheap = cheap and rounded[1] <= item.tolerance
        else:  # With a gap within the tolerance, `priced` may yet find that it has converged.
            cheap = (item.gap if plain else upper - lower) > item.tolerance and rounded[
                1
            ] <= DEAREST * item.gap
        if cheap and rounded[1] < math.inf:
            item.value, item.gap, item.unpriced = rounded[0], rounded[1], False


def price(job: Job) -> None:
    (chosen,) = job.items["unpriced"].nonzero()
    if len(chosen) == 0:
        return
    logs = job.log_weights[chosen] if job.rules.product else np.zeros((len(chosen), job.goals.shape[1]))
    plain, reg = job.penalty.dtype.names is None, job.rules.reg
    uv, fg = (job.points[chosen, row] for row in (BEST if plain else BEST_SEEN, BEST_EXPONENTS))
    plans = job.costs, job.which[chosen], uv, fg, logs, job.goals[chosen], job.penalty[chosen], reg
    if plain:
        found = bounds(*plans)
    else:  # The certificate's marginals are those of the plan in the cost's dtype.
        own = job.points[chosen, BEST_MARGINALS] if job.costs.itemsize == 8 else None
        found = curve_bounds(*plans, job.items["multiplier"][chosen], job.cost_size[chosen], own)
    _accept(job.items, chosen, found, np.empty(2, job.costs.dtype), plain)
