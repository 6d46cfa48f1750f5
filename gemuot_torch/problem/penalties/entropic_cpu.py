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
# Below this, x is nearer to log(1 + x) than the logarithm of the rounded sum is.
TINY_START = 1e-8


@subroutine()
def _omega(t: Array, z: Array) -> None:
    """In short loops, since one long chain of logarithms would leave the processor waiting."""
    for k in range(len(t)):
        z[k] = exponential(-abs(t[k]))
    for k in range(len(t)):
        log = logarithm(1 + z[k])
        z[k] = greater(t[k], 0.0) + (log if z[k] > TINY_START else z[k])
    for k in range(len(t)):
        z[k] *= 1 - logarithm(1 + z[k]) / (2 + z[k])
    for _ in range(OMEGA_STEPS):
        for k in range(len(t)):
            z[k] += z[k] / (1 + z[k]) * (t[k] - z[k] - logarithm(z[k]))


@subroutine()
def squared_proximal(curve: Curve, log_w: Array, uv: Array, reg: float, stiffness: Array, z: Array) -> None:
    """Update uv in place, for a curve that has `give`. The other three vectors are written over."""
    lift, rate = math.log(curve.tau) - math.log(reg), 1 / reg
    for k in range(len(uv)):
        stiffness[k] = exponential(log_w[k] + lift)
    for k in range(len(uv)):
        log_w[k] = greater(log_w[k] + lift + (stiffness[k] - uv[k] * rate), OMEGA_FLOOR)
    _omega(log_w, z)
    for k in range(len(uv)):
        near, far = uv[k] + reg * logarithm(z[k] / stiffness[k]), reg * (stiffness[k] - z[k])
        uv[k] = near if lesser(z[k], stiffness[k]) > 1 else far


@subroutine()
def proximal(curve: Curve, uv: Array, reg: float, price: float) -> None:
    """The same for any other curve, which sees uv less the `price`: a given mass's multiplier, or 0."""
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
