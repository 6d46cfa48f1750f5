"""The Numba twin of `Penalty.proximal` and `entropic_multiplier`, for a CURVE. Their loops vectorise."""

import math

from numpy import ndarray as Array

from gemuot_torch.core.compiled.elementary import exponential, logarithm
from gemuot_torch.core.compiled.jit import REORDER, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.precision import SUM_ROUNDING
from gemuot_torch.problem.penalties.between import LOG_NOTHING
from gemuot_torch.problem.penalties.curve_cpu import Curve
from gemuot_torch.problem.penalties.kl_cpu import log_mass
from gemuot_torch.problem.penalties.l2 import OMEGA_FLOOR, OMEGA_STEPS

# From a good start the search for a multiplier takes two or three of Newton's steps. After so many, every
# other step is a halving, and the rest are enough of those for any two float64 numbers.
NEWTON_STEPS, SEARCH_STEPS = 8, 4400


@subroutine(forceinline=True)
def _omega(t: float) -> float:
    t = greater(t, OMEGA_FLOOR)
    small = exponential(-abs(t))
    z = greater(t, 0.0) + (logarithm(1 + small) if small > 1e-8 else small)
    z *= 1 - logarithm(1 + z) / (2 + z)
    for _ in range(OMEGA_STEPS):
        z += z / (1 + z) * (t - z - logarithm(z))
    return z


@subroutine()
def proximal(curve: Curve, log_w: Array, uv: Array, reg: float, price: float) -> None:
    """Update uv in place. The penalty sees it less the `price`, which is a given mass's multiplier or 0."""
    if curve.give > 0:
        lift, rate = math.log(curve.tau) - math.log(reg), 1 / reg
        for k in range(len(uv)):
            stiffness = exponential(log_w[k] + lift)
            z = _omega(log_w[k] + lift + (stiffness - uv[k] * rate))
            stiff = (z > 1) & (stiffness > 1)
            uv[k] = uv[k] + reg * logarithm(z / stiffness) if stiff else reg * (stiffness - z)
        return
    low, high, wall = reg * math.log(curve.low), reg * math.log(curve.high), curve.wall
    damping = 1 / (1 + reg * curve.softness)
    for k in range(len(uv)):
        seen = greater(uv[k] - price + low, lesser(uv[k] - price + high, 0.0))
        uv[k] = price + damping * greater(lesser(seen, wall), -wall)


@subroutine(fastmath=REORDER)
def _totals(curve: Curve, w: Array, uv: Array, rate: float, price: float) -> tuple[float, float]:
    """The mass of the points that are at a bound, and that of the others."""
    low, high, fixed, free = curve.low, curve.high, 0.0, 0.0
    for k in range(len(uv)):
        share = exponential((price - uv[k]) * rate)
        held = greater(lesser(share, high), low)
        mass = w[k] * held if w[k] > 0 else 0.0
        fixed, free = fixed + (0.0 if held == share else mass), free + (mass if held == share else 0.0)
    return fixed, free


@subroutine()
def _bounded_multiplier(curve: Curve, w: Array, uv: Array, reg: float, price: float) -> float:
    """Newton's method in e^(λ/reg), which is exact between kinks, kept within a bracket."""
    short, enough, weight, mass = math.inf, -math.inf, 0.0, curve.mass
    for k in range(len(uv)):
        if w[k] > 0:
            short, enough, weight = lesser(uv[k], short), greater(uv[k], enough), weight + w[k]
    even = reg * greater(math.log(mass / weight), LOG_NOTHING)  # Where a point moves the mean share.
    short, enough = short + even, enough + even
    price = lesser(greater(price, short), enough) if mass > 0 else short
    for turn in range(SEARCH_STEPS):
        fixed, free = _totals(curve, w, uv, 1 / reg, price)
        if abs(fixed + free - mass) <= SUM_ROUNDING * mass:
            break
        short, enough = (price, enough) if fixed + free < mass else (short, price)
        guess = price + reg * math.log((mass - fixed) / free)
        if guess == price:
            break
        trusted = short < guess < enough and (turn < NEWTON_STEPS or turn % 2 == 0)
        price = guess if trusted else short / 2 + enough / 2
        if not short < price < enough:
            break
    return price


@subroutine()
def entropic_multiplier(curve: Curve, w: Array, log_w: Array, uv: Array, reg: float, start: float) -> float:
    """For the curve's own mass. The search begins at `start`."""
    if curve.low < curve.high:
        return _bounded_multiplier(curve, w, uv, reg, start)
    if curve.softness == 0:  # The weights alone decide the mass.
        return 0.0
    return (curve.tau + reg) * (math.log(curve.mass) - log_mass(curve.tau + reg, log_w, uv))
