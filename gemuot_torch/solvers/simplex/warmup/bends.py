"""What the warm-ups on lists of pairs need where the penalties are curves. All nodes are live."""

import math
from typing import NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import REORDER, kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import F, exp2, log2
from gemuot_torch.problem.penalties.curve_cpu import (
    asks,
    balancing_shift,
    is_smooth,
    lowest,
    multiplier,
    staircase,
)
from gemuot_torch.solvers.simplex.warmup.curves import aim, update
from gemuot_torch.solvers.simplex.warmup.links import MISS, REACH, SCALING, STEP
from gemuot_torch.solvers.simplex.warmup.stored import LIGHTEST
from gemuot_torch.solvers.simplex.workspace import Array

# The most overshoot that the steps at a kink bear.
OVERSHOOT = F(0.9)
# The kinks shift by at most this many blurs a sweep, since the other points can follow only within a reach.
LONGEST_SHIFT = F(0.15)
# A plan of a given mass is sharp once a typical unit of it comes from a point that moves this share.
SHARP = 0.95


class Bends(NamedTuple):
    curves: Array  # (2,) CURVE
    weights: Array
    # What each side's penalty takes off its potentials, which between stages is only a given mass's λ. Then
    # that mass, in the references' units.
    prices: Array
    bends: Array  # These three are float32: see `curves.Vectors`.
    shares: Array
    reference: Array

    @staticmethod
    def of(curves: Array, weights: Array) -> "Bends":
        count = len(weights)
        vectors = np.zeros((2, count), F), np.full(count, math.nan, F), np.empty(count, F)
        return Bends(curves, weights, np.zeros(3), *vectors)

    def is_blurred(self) -> bool:
        """Whether most mass is still moved by points that move only a part of their weight."""
        shares = np.minimum(self.shares, 1)
        return bool(np.square(shares).sum() < SHARP * shares.sum()) and self.curves["mass"][0] >= 0

    def softness(self, n: int) -> Array:
        """About 1/τ of KL penalties that are as soft. That of TV holds where its points are dropped."""
        means = np.array([self.weights[:n].mean(), self.weights[n:].mean()])
        return self.curves["softness"] + self.curves["give"] / means + 1 / self.curves["wall"]


@subroutine()
def _centre(own: Bends, n: int, uv: Array) -> None:
    left, right, w = own.curves[0], own.curves[1], own.weights
    if left.mass >= 0:
        own.prices[0], own.prices[1] = multiplier(left, w[:n], uv[:n]), multiplier(right, w[n:], uv[n:])
    else:
        own.prices[1] = balancing_shift(left, right, w, uv, n)
        own.prices[0] = -own.prices[1]
    end(own, n, uv)


@subroutine()
def end(own: Bends, n: int, uv: Array) -> None:
    """Take the rows' price into the potentials."""
    shift = own.prices[0]
    for k in range(len(uv)):
        uv[k] += -shift if k < n else shift
    own.prices[0], own.prices[1] = 0.0, own.prices[1] + shift if own.curves[0].mass >= 0 else 0.0


@kernel(_nrt=False)
def centre(own: Bends, n: int, uv: Array, marginals: Array) -> None:
    """Shift uv until both sides ask for the same mass. Move `marginals` to the nearest that uv asks for."""
    _centre(own, n, uv)
    for k in range(len(uv)):
        curve = own.curves[np.intp(k >= n)]
        seen = greater(uv[k] - own.prices[np.intp(k >= n)], lowest(curve))
        least, most = asks(curve, own.weights[k], seen)
        marginals[k] = lesser(greater(marginals[k], least), most)


@subroutine(fastmath=REORDER)
def begin(own: Bends, n: int, _: Array, uv: Array, logs: Array, blur: float) -> None:
    """Lower each point that asks for nothing to its kink, and fill in the bends and the references' logs."""
    if is_smooth(own.curves[0]) or is_smooth(own.curves[1]):
        _centre(own, n, uv)
    mass = 0.0
    for k in range(len(uv)):
        mass += own.weights[k] / 2
    for side in range(2):
        part, curve, price = slice(n, len(uv)) if side else slice(0, n), own.curves[side], own.prices[side]
        w, seen, (bottom, _m, _t, first, _s) = own.weights[part], uv[part], staircase(curve)
        for k in range(len(w)):
            kink = w[k] * curve.tau if curve.give > 0 else first if bottom == 0 else math.inf
            seen[k] = lesser(seen[k] - price, kink)
        aim(curve, w, seen, blur, mass, own.bends[0, part], own.bends[1, part], own.reference[part])
        for k in range(len(w)):
            seen[k] += price
    for k in range(len(uv)):
        own.reference[k] = greater(own.reference[k], F(LIGHTEST))
        logs[k] = log2(own.reference[k])
    own.prices[2] = own.curves[0].mass / mass


@subroutine(fastmath=REORDER)
def relax(own: Bends, n: int, duals: Array, side: int, blur: float, overshoot: F) -> None:
    """As `links.relax`."""
    low, high = (n, duals.shape[1]) if side else (0, n)
    vectors = own.bends, own.shares, own.reference, duals[STEP], duals[MISS]
    pace = lesser(overshoot, OVERSHOOT), LONGEST_SHIFT if overshoot > 0 else F(0)
    rows, columns = update(own.curves, n, low, high, vectors, blur, F(own.prices[2]), pace)
    own.prices[0], own.prices[1] = own.prices[0] + blur * rows, own.prices[1] + blur * columns
    steps, scaling, misses = duals[STEP, low:high], duals[SCALING, low:high], duals[MISS, low:high]
    for k in range(len(steps)):
        step = lesser(greater(misses[k], -REACH), REACH)
        steps[k], scaling[k], misses[k] = step, exp2(step), step - steps[k]
