"""`direct` for Sinkhorn: small stored costs with no gradient, straight from their arrays."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import from_numpy

from gemuot_torch.api.direct import MOST_ENTRIES, plain_array, plain_taus, plain_weights
from gemuot_torch.core.backend import kernels_wanted, load
from gemuot_torch.core.precision import MACHINE_EPS
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.tracing import untraced
from gemuot_torch.costs.sources.matrix import PRECOMPUTED, MatrixSource
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.penalties.public import CHOICES, Choice, chosen
from gemuot_torch.solution import Solution
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solvers.monitor import Monitor

# Options of these types cannot change, so their checked form is kept: checking takes a tenth of a small call.
_FIXED = {float, int, bool, str, type(None)}
_checked = lru_cache(maxsize=16, typed=True)(Settings)


class General(NamedTuple):
    """Penalties and a mass that were given as numbers."""

    left: Choice
    right: Choice
    mass: float | None


@lru_cache(maxsize=16)
def _converted(choice: Any) -> tuple[Penalty, Any]:
    """Its formulas and its CURVE."""
    with torch.inference_mode(False):
        penalty = choice._formulas(*(from_numpy(np.array(own, float)) for own in vars(choice).values()))
    return penalty, load("problem.screening_curves").curve_of(penalty)


def _side(given: Any, size: int, batch: tuple[int, ...], dtype: np.dtype) -> tuple[Any, float] | None:
    if given is None:
        return plain_weights(None, size, dtype)
    weights = plain_array(given, getattr(given, "ndim", 0))
    if weights is None or (weights.shape != (size,) and weights.shape != (*batch, size)):
        return None
    return plain_weights(weights, size, dtype)


@untraced
def _solve(cost: Any, a: Any, b: Any, taus: Any, options: dict[str, Any]) -> Solution | None:
    """`taus` is the two sides' τ, or a `General`."""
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
    routes, rest = load("solvers.sinkhorn.ordinary"), (eps, batch, settings, monitor)
    if type(taus) is General:
        penalties, curves = zip(_converted(taus.left), _converted(taus.right), strict=True)
        answer = routes.solve_general(
            matrices, which, (left[0], right[0], *curves, taus.mass), *rest, penalties
        )
    else:
        answer = routes.solve(matrices, which, (left[0], right[0], *taus), *rest)
    if answer is None:
        return None
    result, f, g = answer
    plan = EntropicPlan(f, g, MatrixSource([from_numpy(costs)], PRECOMPUTED), settings.reg or 0.0)
    return Solution(result.value, result, settings.method, plan)


def _is_number(value: Any) -> bool:
    return plain_taus((value, value), 0) is not None


def _numbers(tau: Any, penalty: Any, mass: Any) -> Any:
    """The `taus` of `_solve`, if all parameters are numbers and this code runs as it is written."""
    if penalty is mass is None:
        return plain_taus(tau, 0)
    if not _is_number(0 if mass is None else mass):
        return None
    left, right = chosen(tau, penalty, mass)
    for own in (left, right):
        if type(own) not in CHOICES.values() or not all(map(_is_number, vars(own).values())):
            return None
    if mass is None and left._formulas.exponential and right._formulas.exponential:
        return vars(left)["tau"], vars(right)["tau"]
    return General(left, right, mass)


def sinkhorn_directly(
    cost: Any, a: Any, b: Any, tau: Any, penalty: Any, mass: Any, options: dict[str, Any]
) -> Solution | None:
    """What `sinkhorn` gives with these fields of `Settings`, or None if the call must go the general way."""
    taus = _numbers(tau, penalty, mass)
    return _solve(cost, a, b, taus, options) if taus and kernels_wanted() else None
