"""Newton's method for a cost that is not stored: it solves on a list of pairs, which searches then extend.

The list begins with a plan that meets any exact marginal, and only grows, so the listed problem is feasible.
"""

from dataclasses import replace

import torch

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.sparse.cost import SparseCost, in_list_form
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem.newton.solver import finish
from gemuot_torch.solvers.gem.ruot_start import start
from gemuot_torch.solvers.loop import Solver
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.recovery import recover

# A search adds this many pairs for each point, and as many again as the plan has.
FOUND = 6


class Listing(Solver):
    """A step is one search and one solve."""

    interval, max_iter, patience = 1, 200, 10

    def __init__(self, problem: Problem, given: Candidate) -> None:
        super().__init__(problem)
        self.candidate, self.listed = given, given.plan.with_values((given.plan.values > 0).long())

    def step(self) -> None:
        self.advance(1, Monitor(Settings()))

    def _extended(self) -> SparseCost:
        problem, (plan, uv) = self.problem, self.candidate
        partners = int((plan.values.count_nonzero(1) / problem.larger_side[:, 0]).max())
        near = problem.cost.nearest(uv, min(FOUND + partners, problem.n, problem.m))
        self.listed = self.listed.joined(near.with_values(near.values.isfinite().long())).coalesced(problem.m)
        rows, cols, used = self.listed
        costs = Pairs(rows, cols, problem.cost.at(rows, cols).where(used > 0, torch.inf))
        items = torch.arange(len(problem), device=uv.device)
        return SparseCost(in_list_form(costs, problem.n, problem.m), items, problem.n, problem.m)

    def advance(self, steps: int, monitor: Monitor) -> int:
        for _ in range(steps):
            part = replace(self.problem, cost=self._extended())
            first = start(part, self.candidate)
            found = finish(part, first.potentials(part), first.level, None, None, monitor)
            self.candidate = found.candidate
        return steps

    def propose(self) -> Candidate:
        return recover(self.problem, *self.candidate) if self.problem.unregularised else self.candidate
