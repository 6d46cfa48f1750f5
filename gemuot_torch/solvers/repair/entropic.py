"""An upper bound for Sinkhorn's problem with hard constraints: the value of a repaired copy of its plan.

The plan X that the user gets is an exponential of its potentials, and so always misses an exact marginal, a
bound or a given mass a little. The copy is X with its rows and columns scaled, plus a sparse plan for what is
then missing. It is never stored.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import host, load
from gemuot_torch.core.blocks import Band, Layout, Listing
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.certificate import snapped
from gemuot_torch.problem.penalties.kl import KL
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solution.entropic_plan import EXPONENT_ROUNDING, exponent, log_entries
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.recovery import adopt_empty
from gemuot_torch.solvers.repair.bounds import Bounds, limits_of, within
from gemuot_torch.solvers.repair.entropic_aims import firm_range, firm_sides, held, with_one_total
from gemuot_torch.solvers.repair.rounding import round_to_marginals
from gemuot_torch.solvers.repair.routing import reroute

# Pairs in one block of a pass: few enough for its float64 temporaries to stay in cache.
BLOCK_PAIRS = 2**18
# Where forbidden pairs keep the sparse part from what is missing, X gives up these shares of its mass to it.
YIELDED = (0.0, 1e-12, 1e-9, 1e-6, 1e-3, 0.1, 1.0)
# The range of δ in `RepairedPlan.refined`.
SHARE_RANGE = (1e-9, 0.5)


def _cost_blocks(problem: Problem) -> Iterator[tuple[Layout, Tensor]]:
    n, height = problem.n, max(1, BLOCK_PAIRS // (len(problem) * problem.m))
    if (lists := problem.cost.lists()) is not None:
        listed = lists.each()
        yield Listing(listed.rows, listed.cols, n, problem.m), listed.values.unsqueeze(-2)
        return
    for start in range(0, n, height):
        stop = min(start + height, n)
        yield Band(slice(start, stop)), problem.cost.block(start, stop)


def blocks(problem: Problem, fg: Tensor, reg: float) -> Iterator[tuple[Layout, Tensor, Tensor]]:
    """Blocks of pairs, with their float64 entries of X = exp(f ⊕ g − C/reg) and of C."""
    f, g = fg.split([problem.n, problem.m], 1)
    for layout, cost in _cost_blocks(problem):
        cost = cost.double()
        yield layout, log_entries(*layout.ends(f[:, layout.span], g), cost, reg).exp_(), cost


class Shown(NamedTuple):
    """Potentials as the user will get them, in float64, with 0 at removed points."""

    seen: Tensor  # (B, n + m): as the penalties see them
    multiplier: Tensor  # (B, 1)
    uv: Tensor  # With the multiplier added to the sources', so that u ⊕ v compares with C.
    size: Tensor  # Of the terms of uv, each of which was rounded.


def shown(problem: Problem, uv: Tensor) -> Shown:
    seen = uv.double().where(problem.live, 0)
    if problem.mass is None:
        return Shown(seen, torch.zeros_like(seen[:, :1]), seen, seen.abs())
    sides = problem.multipliers(uv)
    seen = (seen - problem.spread(sides)).to(uv.dtype).double().where(problem.live, 0)
    multiplier = sides.sum(1, keepdim=True).to(uv.dtype).double()
    added = multiplier * (problem.live & (problem.direction > 0))
    return Shown(seen, multiplier, seen + added, seen.abs() + added.abs())


class RepairedPlan:
    """`scale`, (B, n + m), holds factors on the rows and columns of X, and `marginals` the result's.

    The copy aims for the marginals of the `rigid` problem. Factors reach them on one side, or keep both
    sides under a ceiling. Where that does not do, the item is `patched`.
    Its bounds leave out the terms that no plan changes: reg · ΣR, and the penalty on points with no partner.
    """

    def __init__(self, problem: Problem, uv: Tensor, reg: float, reference: str) -> None:
        self.problem, self.reg, self.reference = problem, reg, reference
        self.potentials, self.shown = uv, shown(problem, uv)
        self.uv = self.shown.uv
        self.fg = exponent(self.uv, problem.weights, reg, reference)
        own = self._marginals(problem.live.double())
        # Both bounds step outward by what float64 rounding can do to the exponents.
        self.doubt = EXPONENT_ROUNDING * torch.finfo(own.dtype).eps * (self.shown.size + reg / 2)
        self.lower = self._dual(own)
        firm = firm_sides(problem)
        both = firm.all(1, keepdim=True)
        self.patched = both & ((firm_range(problem)[0] > 0).any(1, keepdim=True) | (problem.mass is not None))
        if problem.mass is not None:
            firm[:, 0] |= ~firm[:, 1]
        self.fitted, self.rigid = problem.spread(firm), problem if problem.plain else self._rigid(own)
        factor = (self.rigid.goals / own).where(self.fitted & (self.rigid.goals != own), 1)
        self.scale = factor.clamp(max=1).where(both, factor).nan_to_num_(0, 0)
        self.marginals = self._marginals(self.scale) if (self.scale != 1)[problem.live].any() else own
        self.empty = self.fitted & ~both & ~(self.marginals > 0) & (self.rigid.goals > 0)

    def _dual(self, own: Tensor) -> Tensor:
        """Lowering a potential by its doubt is dear at a kink, so there X grows by the doubt instead."""
        p, reg, (seen, multiplier, *_) = self.problem, self.reg, self.shown
        lowering = self.doubt if p.plain else self.doubt.where(self.doubt > reg, 0)
        terms = p.penalty.dual(p.goals, seen - lowering).where(p.live, 0)
        if not p.plain:
            terms -= own * (reg / 2) * (2 / reg * (self.doubt - lowering)).expm1()
        total = terms.sum(1) - reg * own[:, : p.n].sum(1)
        return total if p.mass is None else total + multiplier[:, 0] * p.mass

    def _rigid(self, own: Tensor) -> Problem:
        p = self.problem
        aims = held(p, own, self.shown.seen)
        aims = with_one_total(p, aims, aims == own).where(self.patched | (p.mass is not None), aims)
        return replace(p, side_penalty=KL(torch.full_like(p.stranded, math.inf)), mass=None, unrounded=aims)

    def _marginals(self, scale: Tensor) -> Tensor:
        """Those of X with these factors. An entry that overflows is left out."""
        if self.problem.fused and (matrices := self.problem.cost.matrices()):
            arrays = *map(host, (*matrices, self.fg)), self.reg, host(scale)
            return torch.from_numpy(load("solution.entropic_plan_cpu").marginals(*arrays))
        n, sums = self.problem.n, torch.zeros_like(scale)
        for layout, plan, _ in blocks(self.problem, self.fg, self.reg):
            by_row, by_column = layout.ends(scale[:, layout.span], scale[:, n:])
            plan.nan_to_num_(0, 0).mul_(by_row).mul_(by_column)
            sums[:, layout.span] = layout.row_sums(plan)
            sums[:, n:] += layout.column_sums(plan)
        return sums

    def _value(self, kept: Tensor, extra: Pairs) -> Tensor:
        """The objective at the share `kept`, (B, 1), of the scaled plan, plus `extra`."""
        scale, marginals = self.scale * kept.sqrt(), self.marginals * kept
        p, reg, n = self.problem, self.reg, self.problem.n
        # C + reg · log(X/R) is u ⊕ v, so the scaled plan's terms need only its marginals.
        dense = (marginals * (self.uv + self.doubt) + reg * marginals.xlogy(scale)).sum(1)
        dense -= reg * marginals[:, :n].sum(1)
        costs = p.cost.at(extra.rows, extra.cols).double()
        log_r = torch.add(*extra.ends(exponent(self.uv * 0, p.weights, reg, self.reference), n))
        before = (torch.add(*extra.ends(self.fg, n)) - costs / reg).exp_().nan_to_num_(0, 0)
        before = torch.mul(*extra.ends(scale, n)) * before
        after = before + extra.values
        terms = extra.values * (costs - reg * (1 + log_r)) + reg * (after.xlogy(after) - before.xlogy(before))
        penalty = self._penalty(marginals + extra.sums(n, p.m))
        return dense + terms.where(extra.values > 0, 0).sum(1) + penalty

    def _penalty(self, marginals: Tensor) -> Tensor:
        """With the price of what they miss by rounding, and +inf if they miss more."""
        p, (seen, multiplier, *_) = self.problem, self.shown
        if p.plain:
            return p.penalty.value_and_gap(marginals, p.goals, seen)[0].where(p.live, 0).sum(1)
        near, missed = snapped(p, marginals)
        terms = p.penalty.value_and_gap(near, p.goals, seen)[0] + (seen * (marginals - near)).abs()
        total = terms.masked_fill_(missed, math.inf).where(p.live, 0).sum(1)
        if p.mass is None:
            return total
        return total + (multiplier[:, 0] * (marginals[:, : p.n].sum(1) - p.mass)).abs()

    def _within_limits(self, kept: Tensor, patch: Pairs, wanted: Tensor) -> Pairs:
        """The patch, rerouted. Forbidden pairs may rule out the aims, so it may use the whole limits."""
        items = wanted.nonzero()[:, 0]
        p, aims, has = self.problem.select(items), self.rigid.goals[items], (kept * self.marginals)[items]
        floor, ceiling = limits_of(p)
        dear = (p.spread(firm_range(p)[0]) * p.goals == aims) & (floor < aims)
        low, high = aims.where(dear, floor), aims.where(dear, ceiling)
        play = p.rounding / 4  # These differences carry the rounding of the whole marginals.
        rest = Bounds((low * (1 - play) - has).clamp_(min=0), (high * (1 + play) - has).clamp_(min=0))
        if p.mass is not None:
            p = replace(p, mass=(p.mass - has[:, : p.n].sum(1)).clamp_(min=0))
        return patch.replaced(items, within(p, patch.select(items), self.potentials[items], rest).plan)

    def _completed(self, kept: Tensor, patch: Pairs, wanted: Tensor) -> Tensor:
        """The value once the patch is rerouted to supply what is missing, or +inf. For `patched` items."""
        p = self.problem
        if not p.plain:
            return self._value(kept, self._within_limits(kept, patch, wanted)).where(wanted, math.inf)
        allowance = p.allowance.where(wanted[:, None], math.inf)
        patch, stuck, _ = reroute(p, patch, self.potentials, self._missing(kept), allowance)
        return self._value(kept, patch).where(wanted & ~stuck, math.inf)

    def _missing(self, kept: Tensor) -> Tensor:
        return (self.rigid.goals - kept * self.marginals).clamp_(min=0)

    def upper(self) -> Tensor:
        """A bound, (B,), that exceeds the optimum by about the miss times a typical cost."""
        p, empty, patched = self.rigid, self.empty, self.patched[:, 0]
        whole, nothing = torch.ones_like(p.eta)[:, None], Pairs.empty(self.scale)
        # One side is met by the factors, but for the points that had no mass to scale.
        adopted = adopt_empty(p, nothing, self.potentials, self.fitted, empty) if empty.any() else nothing
        value = self._value(whole, adopted).where(~patched, math.inf)
        for share in YIELDED:
            wanted, kept = patched & ~(value < math.inf), whole - share
            if not wanted.any():
                break
            patch = round_to_marginals(p, nothing, self._missing(kept))
            value = value.fmin(self._completed(kept, patch, wanted))
        return value

    def refined(self, gap: Tensor, wanted: Tensor) -> Tensor:
        """For `patched` items and a reg far below the costs: a tighter bound than the one with this gap.

        X gives up a share δ of its mass, and the simplex places that with what is missing. The miss then only
        shifts this sparse plan a little, which costs gap · miss/δ, and its want of entropy costs δ · reg.
        """
        p, settings = self.rigid, Settings()
        masses = p.side_sums(p.goals)[:, :1]
        miss = p.total(p.goals - self.marginals).clamp(min=0) / masses
        share = (gap[:, None] * miss / (self.reg * masses)).sqrt().nan_to_num(1, 1).clamp(*SHARE_RANGE)
        rest = self._missing(1 - share) / share
        sums, items = p.side_sums(rest), wanted.nonzero()[:, 0]
        part = p.with_goals(rest * p.spread(sums[:, :1] / sums)).select(items)
        found = load("solvers.simplex").solve(part, settings, None, Monitor(settings)).candidate.plan
        patch = Pairs.empty(rest).replaced(items, found)
        return self._completed(1 - share, patch.with_values(patch.values * share), wanted)
