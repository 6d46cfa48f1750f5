"""The best shift of the potentials for any penalty. `shift_cpu` is its twin.

Under a shift t, one side's potentials rise and the other's fall. What the first asks for less what the second
does is exponential plus linear in t, until a point passes its kink. So one table over the sorted kinks gives
that excess for many t at once, and a few rounds of those find its root, with no read of the device.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.core.backend import load
from gemuot_torch.problem.penalties.curves import DEFAULTS

if TYPE_CHECKING:
    from gemuot_torch.problem.problem import Problem

# Positive numbers are in the order of their 63 bits. A round finds this many, and so many fill a dtype.
BITS, ROUNDS = 9, {torch.float32: 4, torch.float64: 7}
# Those of 2^1000: a shift that must go further has no root.
FARTHEST = 2023 << 52


class _Excess(NamedTuple):
    """Σ sign · e^(log − t · rate) over the two sides, plus level − t · slope between two kinks."""

    kinks: Tensor  # (B, n + m), in rising order
    pieces: Tensor  # (B, 2, n + m + 1): the level and the slope below each kink, and above the last
    signs: Tensor  # (B, 2, 1), as are the next two
    logs: Tensor
    rates: Tensor

    def just_after(self, t: Tensor) -> Tensor:
        """This process's part, for shifts (B, K)."""
        piece = torch.searchsorted(self.kinks, t, right=True)
        level, slope = self.pieces.gather(2, piece[:, None].expand(-1, 2, -1)).unbind(1)
        curved = torch.addcmul(self.logs, t[:, None], self.rates, value=-1).exp_().mul_(self.signs)
        return curved.sum(1).add_(level).addcmul_(t, slope, value=-1)


def _excess(problem: "Problem", uv: Tensor, sign: Tensor) -> _Excess:
    """`sign` is 1 at the points that rise. The others count a little more, so that rounding is no excess."""
    curve, n, rising = DEFAULTS | problem.penalty.curve(), problem.n, sign > 0
    counted = problem.live & (problem.direction > 0) if problem.ranks.index else problem.live
    share = (1 + problem.rounding).where(~rising, 1) * counted
    highest, w = problem.penalty.highest(problem.goals), problem.goals * share
    stops, give, softness = highest < math.inf, share * curve["give"], curve["softness"] + torch.zeros_like(w)
    floor = (w * curve["low"]).where(~stops, 0)
    # An endless jump is a wall, which the caller keeps to.
    jump = (w * curve["high"] - floor).nan_to_num_(0, 0).where(give == 0, 0)
    kinks = sign * (highest.where(stops, 0) - uv)

    kinks, order = kinks.sort(1)
    jump, give, ahead = (own.gather(1, order) for own in (jump, give, rising))
    terms = torch.stack([torch.addcmul(jump.where(ahead, -jump), give, kinks), give], 1)
    # A rising point asks for more than its floor until its kink, and a falling one from there on.
    before, after = terms.where(ahead[:, None], 0), terms.where(~ahead[:, None], 0)
    pieces = pad(before.flip(2).cumsum(2).flip(2), (0, 1)) + pad(after.cumsum(2), (1, 0))

    logs = torch.stack(
        [own.logsumexp(1) for own in (floor.log() - uv * softness).split([n, problem.m], 1)], 1
    )
    signs, rates = (torch.stack([own[:, 0], own[:, n]], 1)[:, :, None] for own in (sign, sign * softness))
    return _Excess(kinks, pieces, signs, logs[:, :, None], rates)


def _first_root(problem: "Problem", excess: _Excess, rounds: int) -> Tensor:
    """The least t ≥ 0, (B, 1), after which there is no excess; or +inf if there is none."""
    digits = torch.arange(1 << BITS, device=excess.kinks.device)
    bits = torch.zeros_like(excess.kinks[:, :1], dtype=torch.int64)  # Of the last t found to be too short.
    for place in range(63 - BITS, 63 - BITS * (rounds + 1), -BITS):
        tried = (bits + (digits << place)).clamp_(max=FARTHEST).view(torch.float64)
        short = (problem.ranks.sum(excess.just_after(tried)) > 0).sum(1, keepdim=True)
        bits += (short - 1).clamp_(min=0) << place
    return (bits + (short.sign() << place)).view(torch.float64).where(bits < FARTHEST, math.inf)


def searched_shift(problem: "Problem", uv: Tensor) -> Tensor:
    """The λ nearest to 0, (B, 1) in float64, at which u + λ and v − λ can ask for the same mass."""
    if problem.fused:
        return load("problem.penalties.shift_cpu").searched_shift(problem, uv)
    rounds, uv, lowest = ROUNDS[uv.dtype], uv.double().where(problem.live, 0), problem.penalty.lowest
    least = problem.side_sums(
        problem.penalty.targets(problem.goals, uv.maximum(lowest))[0].where(problem.live, 0)
    )
    way = 2.0 * (least[:, :1] > least[:, 1:]) - 1
    shift = way * _first_root(problem, _excess(problem, uv, way * problem.direction), rounds)
    # No potential may end below its lowest.
    sides = (lowest - uv).where(problem.live, -math.inf).split([problem.n, problem.m], 1)
    short = problem.ranks.max(torch.stack([own.amax(1) for own in sides], 1))
    return shift.clamp(short[:, :1], -short[:, 1:]).nan_to_num_(0, 0, 0)
