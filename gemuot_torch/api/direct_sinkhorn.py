"""`direct` for Sinkhorn: small stored costs with no gradient, straight from their arrays."""

from functools import lru_cache
from typing import Any

import numpy as np
from torch import from_numpy

from gemuot_torch.api.direct import MOST_ENTRIES, plain_array, plain_sides, plain_weights
from gemuot_torch.core.backend import kernels_wanted, load
from gemuot_torch.core.precision import MACHINE_EPS
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.tracing import untraced
from gemuot_torch.costs.sources.matrix import PRECOMPUTED, MatrixSource
from gemuot_torch.solution import Solution
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solvers.monitor import Monitor

# Options of these types cannot change, so their checked form is kept: checking takes a tenth of a small call.
_FIXED = {float, int, bool, str, type(None)}
_checked = lru_cache(maxsize=16, typed=True)(Settings)


def _side(given: Any, size: int, batch: tuple[int, ...], dtype: np.dtype) -> tuple[Any, float] | None:
    if given is None:
        return plain_weights(None, size, dtype)
    weights = plain_array(given, getattr(given, "ndim", 0))
    if weights is None or (weights.shape != (size,) and weights.shape != (*batch, size)):
        return None
    return plain_weights(weights, size, dtype)


@untraced
def _solve(cost: Any, a: Any, b: Any, packed: tuple[Any, Any], options: dict[str, Any]) -> Solution | None:
    costs = plain_array(cost, getattr(cost, "ndim", 0))
    if costs is None or costs.ndim < 2 or not 0 < costs.size <= MOST_ENTRIES or 0 in costs.strides:
        return None
    settings = (_checked if _FIXED.issuperset(map(type, options.values())) else Settings)(
        "sinkhorn", **options
    )
    batch, (n, m), dtype = costs.shape[:-2], costs.shape[-2:], costs.dtype
    left, right = _side(a, n, batch, dtype), _side(b, m, batch, dtype)
    if left is None or right is None or settings.progress or not settings.padding:
        return None
    monitor, costs = Monitor(settings), costs.copy()  # The solution keeps it, to compute the plan from.
    matrices, eps = costs.reshape(-1, n, m), max(left[1], right[1], MACHINE_EPS[dtype.char])
    which = np.arange(len(matrices), dtype=np.int64)
    solve, sides = load("solvers.sinkhorn.ordinary").solve, (left[0], right[0], *packed)
    if (answer := solve(matrices, which, sides, eps, batch, settings, monitor)) is None:
        return None
    result, f, g = answer
    plan = EntropicPlan(f, g, MatrixSource([from_numpy(costs)], PRECOMPUTED), settings.reg or 0.0)
    return Solution(result.value, result, settings.method, plan)


def sinkhorn_directly(
    cost: Any, a: Any, b: Any, terms: tuple[Any, Any, Any], options: dict[str, Any]
) -> Solution | None:
    """What `sinkhorn` gives with these fields of `Settings`, or None if the call must go the general way."""
    packed = plain_sides(terms, 0)
    return _solve(cost, a, b, packed, options) if packed and kernels_wanted() else None
