"""The flat, checked batch that every solver works on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.core.backend import host, load, on_fused_cpu
from gemuot_torch.core.pairs import Pairs, scattered, signs
from gemuot_torch.core.precision import MARGINAL_ROUNDING, round_down, round_up
from gemuot_torch.core.ranks import ALONE, Ranks
from gemuot_torch.costs.base import COLS, ROWS, Cost
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.penalties.curves import as_curves
from gemuot_torch.problem.penalties.shift import searched_shift

# A cost counts as a mask if it is this many times the smallest tenth of a sample of so many.
MASK_RATIO, MASK_SAMPLE = 1e4, 128
# A mean cost this many times that of a sample of the ordinary pairs comes from masks.
MASKED = 30.0


class Candidate(NamedTuple):
    """A plan and potentials: what a solver proposes, and what it is warm-started from.

    A proposed plan may be in float64, and must be to meet an exact marginal. The user gets it rounded.
    """

    plan: Pairs
    uv: Tensor  # (B, n + m): finite at live points and −inf at the others

    def select(self, items: Tensor) -> "Candidate":
        return Candidate(self.plan.select(items), self.uv.index_select(0, items))


@dataclass
class Problem:
    """B problems of one size. Vectors over points hold the n sources, then the m targets.

    A point is live if its weight is positive. Every live point has an allowed live partner: those that
    had none have weight 0 here, and their mass is in `stranded`. Solvers see only items with live points.
    """

    cost: Cost
    weights: Tensor  # (B, n + m), contiguous, of the cost's dtype
    side_penalty: Penalty  # Its parameters are (B, 2).
    eta: Tensor  # (B,), float64, as are the next two
    cost_size: Tensor  # (B,): the mean of |C| over allowed pairs
    stranded: Tensor  # (B, 2)
    # Whether any item has η > 0, has η = 0, and has an exact marginal. `select` does not update them.
    regularised: bool = True
    unregularised: bool = True
    has_exact_side: bool = True
    tolerances: tuple[float, float, float] = (0.0, 0.0, 0.0)  # See `Settings.tolerances`.
    ranks: Ranks = ALONE  # With several, n counts this process's source points only.
    unrounded: Tensor | None = None  # `goals`, where the weights' dtype cannot hold them.
    mass: Tensor | None = None  # (B,), float64: the plan's total, if it is given
    forfeit: Tensor | None = None  # (B, 2): the penalty on stranded points, unless `stranded` tells it

    def __len__(self) -> int:
        return self.weights.shape[0]

    @property
    def n(self) -> int:
        return self.cost.n

    @property
    def m(self) -> int:
        return self.cost.m

    @property
    def fused(self) -> bool:
        """Whether Numba kernels can work on whole items."""
        return self.ranks.size == 1 and on_fused_cpu(self.weights)

    @property
    def plain(self) -> bool:
        """Whether all targets are exponential and the mass is free, which gives solvers closed forms."""
        return self.side_penalty.exponential and self.mass is None

    @property
    def has_limits(self) -> bool:
        """Whether a plan may miss a hard constraint, so that it must be repaired and kept in float64."""
        return self.has_exact_side or not self.plain

    @cached_property
    def packed(self) -> np.ndarray:
        """The two sides' penalty for compiled kernels, (B, 2): τ if the problem is plain, or else a CURVE."""
        if self.plain:
            return host(self.side_penalty.packed())
        fields = {name: host(own) for name, own in self.side_penalty.curve().items()}
        curves = as_curves((len(self), 2), fields, None if self.mass is None else host(self.mass)[:, None])
        curves["forfeit"] = host(self.abandoned)
        return curves

    @cached_property
    def abandoned(self) -> Tensor:
        """The penalty on each side's stranded points, (B, 2)."""
        return self.side_penalty.abandoned(self.stranded) if self.forfeit is None else self.forfeit

    @cached_property
    def base(self) -> Tensor:
        """The optimum for C = 0 and η = 0, (B,), from which a relative tolerance is measured."""
        if self.plain:
            return self.side_penalty.base_value(self.side_sums(self.goals) + self.stranded)
        uv = self.origin.double()
        return self.dual(uv if self.mass is not None else self.shifted(uv)) + self.abandoned.sum(1)

    @cached_property
    def live(self) -> Tensor:
        return self.weights > 0

    @cached_property
    def goals(self) -> Tensor:
        """The weights in float64, which an exact marginal must equal. Two exact sides have the same mass."""
        return self.weights.double() if self.unrounded is None else self.unrounded

    @cached_property
    def rounding(self) -> Tensor:
        """The share, (B, 1), by which float64 rounding can set a marginal or the total mass off."""
        return (MARGINAL_ROUNDING + self.total(self.live.double())) * torch.finfo(torch.float64).eps

    @cached_property
    def allowance(self) -> Tensor:
        """How far that can set each point's marginal from its goal."""
        return self.rounding * self.goals + torch.finfo(torch.float64).tiny

    @cached_property
    def sampled_sizes(self) -> Tensor:
        """|C| on some pairs of live points, (B, MASK_SAMPLE), in rising order, with +inf in place of 0."""
        sizes = self.cost.at(*scattered(self.live, self.n, MASK_SAMPLE)).double().abs()
        return sizes.where(sizes > 0, math.inf).sort(dim=1).values

    @cached_property
    def mask_level(self) -> Tensor:
        """The cost, (B, 1), from which a pair is as good as forbidden. No bound depends on it."""
        sizes = self.sampled_sizes
        return MASK_RATIO * sizes.gather(1, sizes.isfinite().sum(1, keepdim=True) // 10)

    @cached_property
    def larger_side(self) -> Tensor:
        """The number of live points on the larger side, (B, 1), in the weights' dtype."""
        return self.side_sums(self.live.to(self.weights.dtype)).amax(1, keepdim=True)

    @cached_property
    def log_weights(self) -> Tensor:
        return self.weights.log()

    @cached_property
    def penalty(self) -> Penalty:
        """The penalty of each point: its parameters are (B, n + m)."""
        return self.side_penalty.map(self.spread)

    @cached_property
    def balanced(self) -> Tensor:
        """Whether both sides are exact, (B, 1)."""
        return self.side_penalty.exact.all(1, keepdim=True)

    @cached_property
    def two_eta(self) -> Tensor:
        """2η, (B, 1), in the weights' dtype."""
        return 2 * self.eta[:, None].to(self.weights.dtype)

    @cached_property
    def origin(self) -> Tensor:
        """Zero potentials. Adding it to finite ones puts −inf at the removed points."""
        return torch.zeros_like(self.weights).masked_fill_(~self.live, -math.inf)

    @cached_property
    def direction(self) -> Tensor:
        """(n + m,): 1 for sources and −1 for targets. Moving uv along it leaves u ⊕ v alone."""
        return signs(self.weights, self.n)

    def select(self, items: Tensor) -> "Problem":
        fields = "weights", "eta", "cost_size", "stranded", "unrounded", "mass", "forfeit"
        given = {name: getattr(self, name) for name in fields}
        tensors = {name: own.index_select(0, items) for name, own in given.items() if own is not None}
        cost, penalty = self.cost.select(items), self.side_penalty.select(items)
        return replace(self, cost=cost, side_penalty=penalty, **tensors)

    def spread(self, sides: Tensor) -> Tensor:
        """One number a side, (B, 2), repeated for each of its points."""
        return torch.cat([sides[:, :1].expand(-1, self.n), sides[:, 1:].expand(-1, self.m)], 1)

    def side_sums(self, values: Tensor) -> Tensor:
        """The sums over the sources and over the targets, (B, 2), the same on every rank."""
        sums = torch.stack([values[:, : self.n].sum(1), values[:, self.n :].sum(1)], 1)
        if self.ranks.index > 0:
            sums[:, 1] = 0  # Every rank holds all the targets.
        return self.ranks.sum(sums)

    def total(self, values: Tensor) -> Tensor:
        """The sum over all points, (B, 1), the same on every rank."""
        return (values if self.ranks.size == 1 else self.side_sums(values)).sum(1, keepdim=True)

    def agreed(self, uv: Tensor) -> Tensor:
        """uv with the same targets' part on every rank, where rounding may have set them apart."""
        if self.ranks.size == 1:
            return uv
        return torch.cat([uv[:, : self.n], self.ranks.max(uv[:, self.n :])], 1)

    def log_target(self, uv: Tensor) -> Tensor:
        """The log of the marginals that the potentials ask for, and −inf at removed points."""
        return self.penalty.log_target(self.log_weights, uv.where(self.live, 0))

    def multipliers(self, uv: Tensor) -> Tensor:
        """Each side's λ, (B, 2) in float64, at which its part of uv − λ asks for the given mass.

        Solvers keep u ⊕ v comparable with C, so the mass's multiplier is within uv. It is the sum of these.
        """
        assert self.mass is not None
        if self.n == 0 or self.m == 0:
            return torch.zeros_like(self.stranded)
        if self.fused:
            found = load("problem.penalties.shift_cpu").multipliers(
                self.packed, host(self.goals), host(uv), self.n
            )
            return torch.from_numpy(found)
        sizes, mass = [self.n, self.m], self.mass[:, None]
        sides = zip(self.goals.split(sizes, 1), uv.double().where(self.live, 0).split(sizes, 1), strict=True)
        each = [self.side_penalty.side(side).multiplier(*own, mass) for side, own in enumerate(sides)]
        return torch.cat(each, 1)

    def seen(self, uv: Tensor) -> Tensor:
        """The potentials as the penalties see them, in float64, with 0 at removed points."""
        uv = uv.double() if self.mass is None else uv.double() - self.spread(self.multipliers(uv))
        return uv.where(self.live, 0)

    def dual(self, uv: Tensor) -> Tensor:
        """The live points' part of the dual objective, (B,) in float64."""
        total = self.total(self.penalty.dual(self.goals, self.seen(uv)).where(self.live, 0))[:, 0]
        return total if self.mass is None else total + self.mass * self.multipliers(uv).sum(1)

    def best_shift(self, uv: Tensor) -> Tensor:
        """The λ, (B, 1), for which (u + λ, v − λ) has the largest dual value.

        With both sides exact every λ gives the same value. It then centres u and v, which saves their digits.
        """
        if self.mass is not None:  # The multipliers take up any shift.
            return self.centring_shift(uv)
        shift = (
            self.side_penalty.best_shift(self, uv) if self.plain else searched_shift(self, uv).to(uv.dtype)
        )
        return self.centring_shift(uv).where(self.balanced, shift) if self.has_exact_side else shift

    def shifted(self, uv: Tensor) -> Tensor:
        """uv moved by its best shift."""
        return torch.addcmul(uv, self.best_shift(uv), self.direction)

    def centring_shift(self, uv: Tensor) -> Tensor:
        """The λ, (B, 1), that gives u + λ and v − λ the same weighted mean."""
        means = self.side_sums(self.weights * uv.where(self.live, 0)) / self.side_sums(self.weights)
        return (means[:, 1:] - means[:, :1]) / 2

    def without_masks(self) -> "Problem":
        """The problem with a `cost_size` that leaves out masks, where those make up most of it."""
        sizes = self.sampled_sizes
        ordinary = sizes < self.mask_level
        size = self.ranks.max((sizes.where(ordinary, 0).sum(1) / ordinary.sum(1)).nan_to_num_(math.inf))
        return replace(self, cost_size=size.where(self.cost_size > MASKED * size, self.cost_size))

    def with_goals(self, goals: Tensor) -> "Problem":
        """The problem with these float64 weights."""
        return replace(self, weights=goals.to(self.weights.dtype), unrounded=goals)

    def meets(self, plan: Pairs, wanted: Tensor, allowance: Tensor) -> Tensor:
        """Whether each item's float64 plan has both of these marginals, (B,)."""
        return ((plan.sums(self.n, self.m) - wanted).abs() <= allowance).all(1)

    def without_partner(self) -> Tensor:
        """The live points whose pairs with live points are all forbidden."""
        return self.live & (self.c_transforms(self.origin) == math.inf)

    def c_transforms(self, uv: Tensor) -> Tensor:
        """Each side's c-transform of the other side's part of uv, (B, n + m)."""
        return torch.cat([self.cost.c_transform(uv, side) for side in (ROWS, COLS)], 1)

    def slacks(self, plan: Pairs, uv: Tensor) -> Tensor:
        """|S − 2ηX| on each entry of a plan that has mass, (B, K). At the optimum all are 0."""
        surplus = plan.with_values(self.cost.at(plan.rows, plan.cols)).surplus(uv, self.n)
        return surplus.sub_(self.two_eta * plan.values).abs_().where(plan.values > 0, 0)

    def tightened(self, uv: Tensor, side: int) -> Tensor:
        """uv with one side replaced by the c-transform of the other: feasible, in exact arithmetic."""
        best = self.cost.c_transform(uv, side)
        parts = [best, uv[:, self.n :]] if side == ROWS else [uv[:, : self.n], best]
        return torch.cat(parts, 1).where(self.live, -math.inf)

    def feasible(self, uv: Tensor) -> Tensor:
        """Good potentials for η = 0 from any: a c-transform of each side, then the best shift."""
        if self.plain:
            return round_down(self.shifted(self.tightened(self.tightened(uv, ROWS), COLS)))
        # A point that has only masked pairs gets a huge c-transform, which must not drag the others along.
        uv = self.tightened(self.capped(self.tightened(uv, ROWS)), COLS)
        if self.mass is None:
            return self.raised(round_down(self.shifted(uv)))
        even = self.multipliers(uv).diff(dim=1).to(uv.dtype) / 2
        return round_down(uv + self.centring_shift(uv).where(self.balanced, even) * self.direction)

    def raised(self, uv: Tensor) -> Tensor:
        """Feasible potentials, made `admissible` too.

        No cost is below the two sides' lowest potentials together, so raising one to that keeps u ⊕ v ≤ C.
        """
        if self.mass is not None or (uv.is_cpu and not (self.side_penalty.lowest > -math.inf).any()):
            return uv
        rows = self.admissible(self.tightened(self.admissible(uv), ROWS))
        return self.admissible(self.tightened(rows, COLS))

    def capped(self, uv: Tensor) -> Tensor:
        """uv lowered to where a point first asks for nothing. That keeps the dual, and frees its partners."""
        idle = self.penalty.potential_for(self.goals, torch.zeros_like(self.goals))
        idle = idle if self.mass is None else idle + self.spread(self.multipliers(uv))
        return uv.minimum(round_up(idle.where(self.live & (idle > -math.inf), math.inf), uv.dtype))

    def admissible(self, uv: Tensor) -> Tensor:
        """uv raised to where the dual is finite, which with a given mass it always is."""
        if self.mass is not None:
            return uv
        return uv.maximum(round_up(self.penalty.lowest, uv.dtype)).where(self.live, -math.inf)
