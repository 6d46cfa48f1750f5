"""One problem with no gradient, straight from its arrays: a `Call` takes as long as a small solve.

This only recognises arguments that need no conversion, and raises no error about them. It leaves all others
to `make_call`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from gemuot_torch.core.backend import kernels_wanted, load
from gemuot_torch.core.precision import MACHINE_EPS
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.tracing import differentiating, intercepted, untraced
from gemuot_torch.solution import Solution
from gemuot_torch.solvers.engine import suits_host
from gemuot_torch.solvers.monitor import Monitor

# A cost that turns out not to be ordinary is surveyed twice. From this size that costs more than a `Call`.
MOST_ENTRIES = 1024 * 1024
# One that must first be copied is left to PyTorch's threads from this size.
MOST_COPIED = 256 * 256
_NUMBERS = float, int, np.float64
_DTYPES = np.dtype(np.float64), np.dtype(np.float32)


def _array(value: Any, rank: int) -> Array | None:
    """The values of a float32 or float64 array, or of such a plain tensor on the CPU."""
    if type(value) is Tensor and value.is_cpu and not differentiating(value):
        try:
            value = value.numpy(force=True)
        except (TypeError, RuntimeError):  # It is sparse or nested, or NumPy lacks its dtype.
            return None
    return value if type(value) is Array and value.ndim == rank and value.dtype in _DTYPES else None


def _weights(value: Any, size: int, dtype: np.dtype) -> tuple[Any, float]:
    """As `as_weights`, with one number for uniform weights. They are None if they do not suit."""
    if value is None:
        return 1 / size, 0.0
    weights = _array(value, 1)
    if weights is None or len(weights) != size:
        return None, 0.0
    eps = MACHINE_EPS[weights.dtype.char]
    if weights.itemsize <= dtype.itemsize:
        return weights, eps
    with np.errstate(all="ignore"):  # What overflows is refused later.
        return weights.astype(dtype), eps


@untraced
def _solve(cost: Any, a: Any, b: Any, taus: Any, options: Callable[[], Settings]) -> Solution | None:
    costs = _array(cost, 2)
    if costs is None or not 0 < costs.size <= (MOST_ENTRIES if costs.flags.carray else MOST_COPIED):
        return None
    (n, m), dtype, settings = costs.shape, costs.dtype, options()
    (a, a_eps), (b, b_eps) = _weights(a, n, dtype), _weights(b, m, dtype)
    if a is None or b is None or not (suits_host(settings) and kernels_wanted()):
        return None
    monitor, eps = Monitor(settings), max(a_eps, b_eps, MACHINE_EPS[dtype.char])
    costs = costs if costs.flags.carray else costs.copy()  # Any other kind would be compiled for anew.
    held = load("problem.screening_cpu").screen(costs[None], np.zeros(1, np.int64), a, b, *taus, (), eps)
    if not held.ordinary:
        return None
    result = load("solvers.simplex.ordinary").solve(held, settings, (), monitor)
    return Solution(result.value, result, settings.method)


def solve_directly(
    cost: Any, a: Any, b: Any, tau: Any, eta: Any, options: Callable[[], Settings]
) -> Solution | None:
    """What `solve` gives, or None if the call must go the general way."""
    if torch.compiler.is_compiling() or intercepted() or not (type(eta) in _NUMBERS and eta == 0):
        return None
    taus = tau if type(tau) is tuple else (tau, tau)
    if len(taus) != 2 or type(taus[0]) not in _NUMBERS or type(taus[1]) not in _NUMBERS:
        return None
    return _solve(cost, a, b, taus, options)
