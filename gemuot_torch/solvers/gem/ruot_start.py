"""Where adaptive GEM-RUOT begins: its first potentials and its first smoothing."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import host, load
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.costs.listed import Matrices
from gemuot_torch.problem.problem import MASKED, Candidate, Problem

# At the start, a point's entries of Z add up to this share of the typical slack, which gives it a few pairs.
FIRST_LEVEL = 0.12
# The most times that `_cheap_slack` narrows its range: enough to get from the largest float32 down to 1.
LOOKS = 12
# A slack counts once it is this many times the rounding of the potentials.
CLEARANCE = 16
# After a warm start, a point's entries of Z add up to this many times the old plan's mean slack, but stay
# within these shares of a cold start's level.
WARM_LEVEL = 2.0
WARM_RANGE = (0.075, 1.0)
# A cold start with a small mass takes at least this share, from which the smoothing can still recover.
LEAST_SHARE = 1e-3
# With η > 0 a very negative cost moves little mass, but would overflow the first targets. This caps the log.
LARGEST_EXPONENT = 20.0
# Finding the typical slack visits half of all pairs. For a streamed cost, it uses this many points a side.
SAMPLE = 2048


class Beginning(NamedTuple):
    """The potentials are uv + offset · direction. A separate offset saves the digits of uv at large τ."""

    uv: Tensor  # (B, n + m)
    offset: Tensor  # (B, 1)
    two_eta: Tensor  # (B, 1)
    highest: Tensor  # (B, 1): what two_eta would be for a cold start
    warm: Tensor  # (B, 1): whether the item starts from the earlier result
    level: Tensor  # (B, 1): what a point's entries of Z add up to under two_eta

    def select(self, items: Tensor) -> "Beginning":
        return Beginning(*(field.index_select(0, items) for field in self))

    def may_have_masks(self, problem: Problem) -> bool:
        """Whether the mean cost is far above the cheaper pairs' slack. A look is worth it only on the CPU."""
        if not problem.fused:
            return True
        cold = host(self.level) * (host(self.highest) / host(self.two_eta))
        return bool((FIRST_LEVEL * host(problem.cost_size) > MASKED / 2 * cold[:, 0]).any())

    def potentials(self, problem: Problem) -> Tensor:
        """In float64."""
        return torch.addcmul(self.uv.double(), self.offset.double(), problem.direction)


def _thinned(problem: Problem, uv: Tensor) -> Tensor:
    """uv with all but about SAMPLE points a side removed."""
    sides = [live.cumsum(1) for live in problem.live.split([problem.n, problem.m], 1)]
    kept = [ranks % (ranks[:, -1:] // SAMPLE + 1) == 0 for ranks in sides]
    return uv.where(torch.cat(kept, 1), -math.inf)


def _cheap_slack(problem: Problem, uv: Tensor, size: Tensor) -> Tensor:
    """The mean slack of the pairs whose slack is under `size`, or 0 if they all tie.

    A few huge costs, used as a mask, make `size` so large that this mean is lost in rounding. Then it tries
    again with a smaller `size`.
    """
    resolution = math.sqrt(torch.finfo(uv.dtype).eps)
    # Any closer, and the rounding of the potentials would pass for slack.
    finest = CLEARANCE * resolution * problem.total(uv.where(problem.live, 0).abs()) / problem.larger_side
    uv = uv if problem.cost.stored else _thinned(problem, uv)
    found = torch.zeros_like(size)
    for _ in range(LOOKS):
        sums, counts = problem.cost.sweep(uv + size / 2)
        slack = size - problem.total(sums) / problem.total(counts)
        found = slack.where((found == 0) & (size > finest) & (slack > size * resolution), found)
        size = size * resolution
        if not ((found == 0) & (size > finest)).any():
            break
    return found


def _reach(problem: Problem) -> Tensor:
    """The surplus, (B, 1), beyond which the penalties would have most points change their mass a lot."""
    if problem.plain:
        return problem.side_penalty.scale.amin(1, keepdim=True)
    penalty, w = problem.penalty, problem.goals
    highest = penalty.highest(w)
    each = highest.where((highest > 0) & (highest < math.inf), penalty.scale)
    return (problem.side_sums((w * each).where(problem.live, 0)) / problem.side_sums(w)).amin(1, keepdim=True)


def _cold_level(problem: Problem, uv: Tensor) -> Tensor:
    """What a point's entries of Z should add up to, from the cheaper pairs' mean slack at feasible uv."""
    size = problem.cost_size[:, None].to(uv.dtype)
    slack = _cheap_slack(problem, uv, size)
    # Where the cheaper pairs all tie, only the others can give a scale; where all costs are 0, only τ can.
    slack = slack.where(slack > 0, size)
    level = (FIRST_LEVEL * slack).where(size > 0, math.inf).minimum(_reach(problem).to(uv.dtype))
    return level.nan_to_num(posinf=1.0)


def _cold_share(problem: Problem, uv: Tensor, level: Tensor) -> Tensor:
    """How much of the smoothing a cold start takes. A mass far below the ceilings uses only cheap pairs.

    Its multiplier then acts as the τ of total variation would.
    """
    if problem.mass is None or problem.side_penalty.exponential:
        return torch.ones_like(level)
    reach = problem.multipliers(uv).sum(1, keepdim=True).abs() + problem.seen(uv).abs().amax(1, keepdim=True)
    filled = problem.mass[:, None] / problem.side_sums(problem.penalty.limits(problem.goals)[1])
    share = (reach / (2 * level)).maximum(filled.amax(1, keepdim=True))
    return share.clamp(LEAST_SHARE, 1).where(reach > 0, 1).to(level.dtype)


def _warm_share(problem: Problem, init: Candidate, level: Tensor) -> Tensor:
    """How much of the cold smoothing is left to do, judged by how far the old plan is from tight now."""
    plan, uv = init
    sums = torch.stack([(problem.slacks(plan, uv) * plan.values).sum(1), plan.values.sum(1)], 1)
    slack, mass = problem.ranks.sum(sums).split(1, 1)
    return (WARM_LEVEL * slack / mass / level).nan_to_num(1.0).clamp(*WARM_RANGE)


def dual_value(problem: Problem, uv: Tensor) -> Tensor:
    """The bound for η = 0 that feasible potentials give, (B, 1)."""
    if problem.mass is not None:
        return problem.dual(uv)[:, None]
    return problem.total(problem.penalty.dual(problem.weights, uv.where(problem.live, 0)))


def _useful(problem: Problem, uv: Tensor) -> Tensor:
    """uv within the range over which the dual terms are finite and still rise."""
    return uv if problem.plain else problem.admissible(problem.capped(uv))


def _tight(problem: Problem, uv: Tensor) -> Tensor:
    """A `_useful` c-transform of each side."""
    for side in (ROWS, COLS):
        uv = _useful(problem, problem.tightened(uv, side))
    return uv


def best_offset(problem: Problem, uv: Tensor) -> Tensor:
    """The best shift. With a given mass all are as good, and centring on a masked point would lose digits."""
    return problem.best_shift(uv) if problem.mass is None else torch.zeros_like(uv[:, :1])


def _moving(problem: Problem, uv: Tensor) -> tuple[Tensor, Tensor]:
    """About how many points a side move any mass at uv, and how much they move in all. Both are (B, 1)."""
    if problem.plain:
        return problem.larger_side, problem.total(problem.log_target(uv).exp()) / 2
    seen = problem.seen(problem.admissible(uv))
    least = problem.penalty.targets(problem.goals, seen)[0].where(problem.live, 0)
    points = problem.side_sums(least.sign()).amax(1, keepdim=True)
    mass = problem.total(least.where(points > 0, problem.goals)) / 2
    mass = mass if problem.mass is None else problem.mass[:, None]
    return points.to(uv.dtype).where(points > 0, problem.larger_side), mass.to(uv.dtype)


def start(problem: Problem, init: Candidate | None) -> Beginning:
    fused = init is None and problem.fused and problem.plain
    if fused and isinstance(cost := problem.cost.compact(), Matrices):
        return load("solvers.gem.ruot_start_cpu").start(problem, cost)
    uv = _tight(problem, problem.origin)
    if not problem.plain and problem.mass is None:  # The shift moves the points that a kink had held back.
        uv = _tight(problem, problem.shifted(uv))
    level = _cold_level(problem, uv)
    share, warm = _cold_share(problem, uv, level), torch.zeros_like(level, dtype=torch.bool)
    if init is not None:
        left = _warm_share(problem, init, level).to(level.dtype)
        earlier, warm, share = init.uv, left < WARM_RANGE[1], left.minimum(share)
        if not warm.all():
            # The result of an unrelated problem can be so far off that the steps never get back.
            mended = problem.feasible(earlier)
            earlier = earlier.where(warm, mended)
            warm |= dual_value(problem, mended) >= dual_value(problem, problem.feasible(uv))
        if problem.plain:
            earlier = earlier + problem.centring_shift(earlier) * problem.direction
        uv = _useful(problem, earlier).where(warm, uv)
    offset = best_offset(problem, uv)
    shift = offset * problem.direction
    if problem.regularised and problem.mass is None:
        lowest = -LARGEST_EXPONENT / problem.penalty.softness(uv) - shift + problem.origin
        uv = uv.maximum(lowest).where(problem.eta[:, None] > 0, uv)
    points, mass = _moving(problem, uv + shift)
    limits = torch.finfo(uv.dtype)
    highest = (level * points / mass).clamp(limits.tiny, limits.max)
    return Beginning(uv, offset, share * highest, highest, warm, share * level)
