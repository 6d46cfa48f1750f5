"""The Numba twin of `priced`, for the items whose repair is plain and cheap."""

import math

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel
from gemuot_torch.core.compiled.lanes import greater
from gemuot_torch.core.precision import GAP_MARGIN
from gemuot_torch.problem.certificate_cpu import store_rounded_up
from gemuot_torch.solvers.repair.entropic_cpu import bounds
from gemuot_torch.solvers.sinkhorn.schedule import REPAIR_SHARE
from gemuot_torch.solvers.sinkhorn.workspace import BEST, BEST_EXPONENTS, Job

# A repair that raises a gap more than this many times may have used a mask, which `priced` goes round.
DEAREST = 30.0


@kernel(_nrt=False)
def _accept(items: Array, chosen: Array, found: Array, rounded: Array) -> None:
    """`bounded`. `rounded` is room for a value and a gap, in the cost's dtype."""
    for place in range(len(chosen)):
        item, upper, lower = items[chosen[place]], found[place, 0], found[place, 1]
        store_rounded_up(rounded, np.int64(0), greater(item.value, item.constant + upper))
        slack = greater(0.0, rounded[0] - (item.constant + lower))
        store_rounded_up(rounded, np.int64(1), slack * GAP_MARGIN)
        if item.converged:
            cheap = not item.balanced or upper - lower <= REPAIR_SHARE * item.tolerance
            cheap = cheap and rounded[1] <= item.tolerance
        else:  # With a gap within the tolerance, `priced` may yet find that it has converged.
            cheap = item.gap > item.tolerance and rounded[1] <= DEAREST * item.gap
        if cheap and rounded[1] < math.inf:
            item.value, item.gap, item.unpriced = rounded[0], rounded[1], False


def price(job: Job) -> None:
    (chosen,) = job.items["unpriced"].nonzero()
    if len(chosen) == 0:
        return
    logs = job.log_weights[chosen] if job.rules.product else np.zeros((len(chosen), job.goals.shape[1]))
    plans = job.which[chosen], job.points[chosen, BEST], job.points[chosen, BEST_EXPONENTS], logs
    found = bounds(job.costs, *plans, job.goals[chosen], job.penalty[chosen], job.rules.reg)
    _accept(job.items, chosen, found, np.empty(2, job.costs.dtype))
