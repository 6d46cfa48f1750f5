"""Any penalty as a few numbers, which is how compiled kernels take those that have no closed forms.

A potential u asks for max(w · level · e^(−u · softness) − u · give, 0), where the level is `high` for u < 0
and `low` for u > 0. Above `wall` it asks for nothing, and below −`wall` for no end of mass.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

# With these, the marginal is exact. `tau` is the penalty's `scale`.
DEFAULTS = {"tau": math.inf, "softness": 0.0, "give": 0.0, "wall": math.inf, "low": 1.0, "high": 1.0}
# One side of one item. `mass` is the plan's total, or NaN if it is free; for `forfeit` see `Problem`.
CURVE = np.dtype([(name, "f8") for name in (*DEFAULTS, "mass", "forfeit")], align=True)


def least_potentials(curves: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The least numbers of this dtype at which each curve's dual is finite. A given mass's λ makes any so."""
    least = np.where(
        curves["mass"] >= 0, -math.inf, np.where(curves["high"] == math.inf, 0.0, -curves["wall"])
    )
    with np.errstate(over="ignore"):
        rounded = least.astype(dtype)
    return np.where(rounded >= least, rounded, np.nextafter(rounded, dtype.type(math.inf)))


def as_curves(shape: tuple[int, ...], fields: Mapping[str, Any], mass: Any = None) -> np.ndarray:
    """From `Penalty.curve`, as numbers or arrays. A mass of NaN must not pass for none, so it becomes −1."""
    curves = np.zeros(shape, CURVE)
    for name, own in {**DEFAULTS, **fields}.items():
        curves[name] = own
    curves["mass"] = math.nan if mass is None else np.where(mass == mass, mass, -1.0)
    return curves
