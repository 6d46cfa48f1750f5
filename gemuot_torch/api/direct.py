"""One problem with no gradient, straight from its arrays: a `Call` takes as long as a small solve.

This only recognises arguments that need no conversion, and raises no error about them. It leaves all others
to `make_call`.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from gemuot_torch.core.backend import kernels_wanted, load
from gemuot_torch.core.precision import MACHINE_EPS
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.sparse import ordered_arrays
from gemuot_torch.core.tracing import differentiating, intercepted, untraced
from gemuot_torch.problem.penalties.curves import as_curves
from gemuot_torch.problem.penalties.public import KL, PARTIAL, Choice
from gemuot_torch.solution import Solution
from gemuot_torch.solution.result import Result
from gemuot_torch.solvers.engine import suits_host
from gemuot_torch.solvers.monitor import Monitor

# A cost that turns out not to be ordinary is surveyed twice. From this size that costs more than a `Call`.
MOST_ENTRIES = 1024 * 1024
# One that must first be copied is left to PyTorch's threads from this size.
MOST_COPIED = 256 * 256
_NUMBERS = float, int, np.float64
_DTYPES = np.dtype(np.float64), np.dtype(np.float32)


def plain_array(value: Any, rank: int) -> Array | None:
    """The values of a float32 or float64 array, or of such a plain tensor on the CPU."""
    if type(value) is Tensor and value.is_cpu and not differentiating(value):
        try:
            value = value.numpy(force=value.requires_grad)  # Forcing takes twice as long.
        except (TypeError, RuntimeError):  # It is sparse, nested or a negated view, or NumPy lacks its dtype.
            return None
    return value if type(value) is Array and value.ndim == rank and value.dtype in _DTYPES else None


class Plain(NamedTuple):
    """All the arguments but the cost, in a form that suits `ordinary`."""

    a: Array | None  # None for the default
    b: Array | None
    sides: tuple[Any, Any]  # See `plain_sides`.
    settings: Settings
    monitor: Monitor

    def weights(self, n: int, m: int, dtype: np.dtype) -> tuple[Any, Any, float]:
        """Both sides' weights for a cost of this dtype, and `Call.weight_eps`."""
        (a, a_eps), (b, b_eps) = plain_weights(self.a, n, dtype), plain_weights(self.b, m, dtype)
        return a, b, max(a_eps, b_eps, MACHINE_EPS[dtype.char])

    def solve(self, costs: Array) -> Result | None:
        """The costs are (..., n, m), contiguous and not empty. None unless all is ordinary."""
        batch, (n, m) = costs.shape[:-2], costs.shape[-2:]
        a, b, eps = self.weights(n, m, costs.dtype)
        costs = costs.reshape(-1, n, m)
        screen = load("problem.screening_cpu").screen
        held = screen(costs, np.arange(len(costs), dtype=np.int64), a, b, *self.sides, batch, eps)
        if not held.ordinary:
            return None
        return load("solvers.simplex.ordinary").solve(held, self.settings, batch, self.monitor)


def plain_weights(weights: Array | None, size: int, dtype: np.dtype) -> tuple[Any, float]:
    """As `as_weights`, with one number for uniform weights."""
    if weights is None:
        return 1 / size, 0.0
    eps = MACHINE_EPS[weights.dtype.char]
    if weights.itemsize <= dtype.itemsize:
        return weights, eps
    with np.errstate(all="ignore"):  # What overflows is refused later.
        return weights.astype(dtype), eps


def plain_taus(tau: Any, eta: Any) -> tuple[float, float] | None:
    """The two sides' τ, if they are numbers, η is 0, and this code runs as it is written."""
    if torch.compiler.is_compiling() or intercepted() or not (type(eta) in _NUMBERS and eta == 0):
        return None
    taus = tau if type(tau) is tuple else (tau, tau)
    return taus if len(taus) == 2 and type(taus[0]) in _NUMBERS and type(taus[1]) in _NUMBERS else None


@lru_cache(maxsize=16)
def _packed(left: Choice, right: Choice, mass: float | None) -> tuple[Any, Any] | None:
    kinds: Any = [own._formulas(*map(np.float64, vars(own).values())) for own in (left, right)]  # type: ignore[arg-type]
    if mass is None and all(own.exponential for own in kinds):
        return kinds[0].tau, kinds[1].tau
    if mass is not None and not (type(left) is type(right) and kinds[0].takes_mass):
        return None
    with np.errstate(all="ignore"):  # Bad parameters are refused later.
        return as_curves((), kinds[0].curve(), mass), as_curves((), kinds[1].curve(), mass)


def plain_sides(terms: tuple[Any, Any, Any], eta: Any) -> tuple[Any, Any] | None:
    """As `plain_taus`, from `tau`, `penalty` and `mass`: the two sides' τ, or else their CURVEs."""
    tau, penalty, mass = terms
    if penalty is None and mass is None:
        return plain_taus(tau, eta)
    if penalty is None and (taus := plain_taus(tau, eta)):
        tau, penalty = None, (KL(taus[0]), KL(taus[1]))
    if tau is not None or plain_taus(1, eta) is None or not (mass is None or type(mass) in _NUMBERS):
        return None
    sides = penalty if type(penalty) is tuple else (PARTIAL if penalty is None else penalty,) * 2
    for own in sides:
        if not (isinstance(own, Choice) and all(type(value) in _NUMBERS for value in vars(own).values())):
            return None
    return _packed(*sides, mass) if len(sides) == 2 else None


def as_plain(a: Any, b: Any, n: int, m: int, penalties: tuple[Any, Any], settings: Settings) -> Plain | None:
    sides = []
    for given, size in ((a, n), (b, m)):
        weights = None if given is None else plain_array(given, 1)
        if given is not None and (weights is None or len(weights) != size):
            return None
        sides.append(weights)
    suits = suits_host(settings) and kernels_wanted()
    return Plain(sides[0], sides[1], penalties, settings, Monitor(settings)) if suits else None


def _solve_sparse(cost: Any, a: Any, b: Any, sides: Any, options: Callable[[], Settings]) -> Solution | None:
    entries = ordered_arrays(cost, MOST_COPIED)
    if entries is None or (values := plain_array(entries[2], 1)) is None:
        return None
    n, m = cost.shape
    if (rest := as_plain(a, b, n, m, sides, options())) is None:
        return None
    a, b, eps = rest.weights(n, m, values.dtype)
    lists = entries[0][None], entries[1][None], values.copy()[None], np.zeros(1, np.int64)
    solve = load("solvers.simplex.sparse").solve_ordinary
    result = solve(lists, (n, m), (a, b, *sides), eps, rest.settings, rest.monitor)
    return None if result is None else Solution(result.value, result, rest.settings.method)


@untraced
def _solve(cost: Any, a: Any, b: Any, sides: Any, options: Callable[[], Settings]) -> Solution | None:
    costs = plain_array(cost, 2)
    if costs is None:
        return _solve_sparse(cost, a, b, sides, options)
    if not 0 < costs.size <= (MOST_ENTRIES if costs.flags.carray else MOST_COPIED):
        return None
    if (rest := as_plain(a, b, len(costs), costs.shape[1], sides, options())) is None:
        return None
    result = rest.solve(costs if costs.flags.carray else costs.copy())  # Other kinds would compile anew.
    return None if result is None else Solution(result.value, result, rest.settings.method)


def solve_directly(
    cost: Any, a: Any, b: Any, terms: tuple[Any, Any, Any], eta: Any, options: Callable[[], Settings]
) -> Solution | None:
    """What `solve` gives, or None if the call must go the general way."""
    sides = plain_sides(terms, eta)
    return None if sides is None else _solve(cost, a, b, sides, options)
