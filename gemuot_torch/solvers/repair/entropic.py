"""An upper bound for Sinkhorn's problem with an exact side: the value of a repaired copy of its plan.

The plan X that the user gets is an exponential of its potentials, and so always misses that marginal a
little. The copy is X with its rows and columns scaled, plus a sparse plan for what is then missing. It is
never stored.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from gemuot_torch.core.backend import host, load
from gemuot_torch.core.blocks import Band, Layout, Listing
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solution.entropic_plan import EXPONENT_ROUNDING, exponent, log_entries
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.recovery import adopt_empty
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


class RepairedPlan:
    """`scale`, (B, n + m), holds factors on the rows and columns of X, and `marginals` the result's.

    Its bounds leave out the terms that no plan changes: reg · ΣR, and the penalty on points with no partner.
    """

    def __init__(self, problem: Problem, uv: Tensor, reg: float, reference: str) -> None:
        self.problem, self.reg, self.reference = problem, reg, reference
        self.potentials, self.uv = uv, uv.double().where(problem.live, 0)
        self.fg = exponent(uv, problem.weights, reg, reference)
        own = self._marginals(problem.live.double())
        # Both bounds step outward by what float64 rounding can do to the exponents.
        self.doubt = EXPONENT_ROUNDING * torch.finfo(own.dtype).eps * (self.uv.abs() + reg / 2)
        dual = problem.penalty.dual(problem.goals, self.uv - self.doubt)
        self.lower = dual.sum(1) - reg * own[:, : problem.n].sum(1)
        factor = (problem.goals / own).where(problem.penalty.exact, 1)
        self.scale = factor.clamp(max=1).where(problem.balanced, factor).nan_to_num_(0, 0)
        self.marginals = self._marginals(self.scale)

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
        penalty = p.penalty.value_and_gap(marginals + extra.sums(n, p.m), p.goals, self.uv)[0]
        return dense + terms.where(extra.values > 0, 0).sum(1) + penalty.where(p.live, 0).sum(1)

    def _completed(self, kept: Tensor, patch: Pairs, wanted: Tensor) -> Tensor:
        """The value once the patch is rerouted to supply what is missing, or +inf. For two exact sides."""
        p = self.problem
        allowance = p.allowance.where(wanted[:, None], math.inf)
        patch, stuck, _ = reroute(p, patch, self.potentials, self._missing(kept), allowance)
        return self._value(kept, patch).where(wanted & ~stuck, math.inf)

    def _missing(self, kept: Tensor) -> Tensor:
        return (self.problem.goals - kept * self.marginals).clamp_(min=0)

    def upper(self) -> Tensor:
        """A bound, (B,), that exceeds the optimum by about the miss times a typical cost."""
        p, exact = self.problem, self.problem.penalty.exact
        whole, nothing = torch.ones_like(p.eta)[:, None], Pairs.empty(self.scale)
        # One exact side is met by the factors, but for the points that had no mass to scale.
        empty = exact & ~p.balanced & ~(self.marginals > 0) & p.live
        adopted = adopt_empty(p, nothing, self.potentials, exact, empty) if empty.any() else nothing
        value = self._value(whole, adopted).where(~p.balanced[:, 0], math.inf)
        for share in YIELDED:
            wanted, kept = p.balanced[:, 0] & ~(value < math.inf), whole - share
            if not wanted.any():
                break
            patch = round_to_marginals(p, nothing, self._missing(kept))
            value = value.fmin(self._completed(kept, patch, wanted))
        return value

    def refined(self, gap: Tensor, wanted: Tensor) -> Tensor:
        """For two exact sides and a reg far below the costs: a tighter bound than the one with this gap.

        X gives up a share δ of its mass, and the simplex places that with what is missing. The miss then only
        shifts this sparse plan a little, which costs gap · miss/δ, and its want of entropy costs δ · reg.
        """
        p, settings = self.problem, Settings()
        masses = p.side_sums(p.goals)[:, :1]
        miss = p.total(p.goals - self.marginals).clamp(min=0) / masses
        share = (gap[:, None] * miss / (self.reg * masses)).sqrt().nan_to_num(1, 1).clamp(*SHARE_RANGE)
        rest = self._missing(1 - share) / share
        sums, items = p.side_sums(rest), wanted.nonzero()[:, 0]
        part = p.with_goals(rest * p.spread(sums[:, :1] / sums)).select(items)
        found = load("solvers.simplex").solve(part, settings, None, Monitor(settings)).candidate.plan
        patch = Pairs.empty(rest).replaced(items, found)
        return self._completed(1 - share, patch.with_values(patch.values * share), wanted)
