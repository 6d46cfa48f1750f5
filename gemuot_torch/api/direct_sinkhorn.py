"""`direct` for Sinkhorn: small stored costs with no gradient, straight from their arrays."""

from typing import Any

import numpy as np
from torch import from_numpy

from gemuot_torch.api.direct import MOST_ENTRIES, Plain, plain_array, plain_taus
from gemuot_torch.core.backend import kernels_wanted, load
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.tracing import untraced
from gemuot_torch.costs.sources.matrix import PRECOMPUTED, MatrixSource
from gemuot_torch.solution import Solution
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solvers.monitor import Monitor


def _plain(value: Any) -> np.ndarray | None:
    return plain_array(value, getattr(value, "ndim", 0))


@untraced
def _solve(cost: Any, a: Any, b: Any, taus: tuple[float, float], settings: Settings) -> Solution | None:
    costs, sides = _plain(cost), (None if a is None else _plain(a), None if b is None else _plain(b))
    if costs is None or costs.ndim < 2 or not 0 < costs.size <= MOST_ENTRIES or 0 in costs.strides:
        return None
    batch, (n, m) = costs.shape[:-2], costs.shape[-2:]
    for given, own, size in ((a, sides[0], n), (b, sides[1], m)):
        if given is not None and (own is None or own.shape not in ((size,), (*batch, size))):
            return None
    rest = Plain(*sides, taus, settings, Monitor(settings))
    a, b, eps = rest.weights(n, m, costs.dtype)
    costs = costs.copy()  # The solution keeps it, to compute the plan from.
    matrices = costs.reshape(-1, n, m)
    which = np.arange(len(matrices), dtype=np.int64)
    held = load("problem.screening_cpu").screen(matrices, which, a, b, *taus, batch, eps)
    if not held.ordinary:
        return None
    result, f, g = load("solvers.sinkhorn.ordinary").solve(held, b, settings, batch, rest.monitor)
    plan = EntropicPlan(f, g, MatrixSource([from_numpy(costs)], PRECOMPUTED), settings.reg or 0.0)
    return Solution(result.value, result, settings.method, plan)


def sinkhorn_directly(cost: Any, a: Any, b: Any, tau: Any, settings: Settings) -> Solution | None:
    """What `sinkhorn` gives, or None if the call must go the general way."""
    taus = plain_taus(tau, 0)
    if taus is None or settings.progress or not (settings.padding and kernels_wanted()):
        return None
    return _solve(cost, a, b, taus, settings)
