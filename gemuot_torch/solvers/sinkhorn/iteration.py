"""Sinkhorn's iteration in the log domain, in PyTorch.

The plan is never stored: it is X = R · exp((u ⊕ v − C)/reg) at the returned potentials.
"""

import math

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.precision import MARGINAL_ROUNDING
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.certificate import Certificate, PairTerms, assemble, bounded
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solution.entropic_plan import EXPONENT_ROUNDING, exponent
from gemuot_torch.solvers.loop import Solver
from gemuot_torch.solvers.repair.entropic import RepairedPlan, blocks
from gemuot_torch.solvers.sinkhorn.schedule import ANNEALING, REPAIR_SHARE, STAGE


def _plan_sums(problem: Problem, fg: Tensor, reg: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The mass of X = exp(f ⊕ g − C/reg); and once it is rounded, its marginals, <C, X> and <|C|, X>."""
    marginals, (mass, spent, size) = torch.zeros_like(fg), fg.new_zeros((3, len(fg)))
    for layout, plan, cost in blocks(problem, fg, reg):
        mass += plan.sum((1, 2))
        plan = plan.to(problem.weights.dtype).double()  # As the user gets it.
        marginals[:, layout.span] = layout.row_sums(plan)
        marginals[:, problem.n :] += layout.column_sums(plan)
        plan.mul_(cost.nan_to_num(posinf=0))
        spent += plan.sum((1, 2))
        size += plan.abs_().sum((1, 2))
    return (
        mass,
        marginals,
        spent.nan_to_num_(math.inf, math.inf, -math.inf),
        size,
    )  # An overflowed entry times 0.


def _constant(problem: Problem, reg: float, reference: str) -> Tensor:
    """reg · ΣR for the product reference."""
    masses = problem.side_sums(problem.weights.double()) + problem.stranded
    return reg * (reference == "product") * masses.prod(1)


def priced(
    problem: Problem, uv: Tensor, certificate: Certificate, ending: Tensor, reg: float, reference: str
) -> Certificate:
    """For the `ending` items with an exact side: the value of a repaired plan, and the gap from there."""
    items = (ending & problem.side_penalty.exact.any(1)).nonzero()[:, 0]
    if len(items) == 0:
        return certificate
    p, guide = problem.select(items), certificate.select(items)
    plan = RepairedPlan(p, uv[items], reg, reference)
    constant = _constant(p, reg, reference) + p.side_penalty.abandoned(p.stranded).sum(1)
    upper = plan.upper()
    # An item that stops short of the allowance has converged all the same if its bounds prove it.
    misses = p.side_sums((guide.marginals - p.goals).abs().where(p.penalty.exact, 0))
    near = (misses <= math.sqrt(torch.finfo(p.weights.dtype).eps) * p.side_sums(p.goals)).all(1)
    guide = guide._replace(converged=guide.converged | (near & (guide.gap <= guide.tolerance)))
    loose = p.balanced[:, 0] & guide.converged & (upper - plan.lower > REPAIR_SHARE * guide.tolerance)
    if loose.any():
        upper = upper.fmin(plan.refined(upper - plan.lower, loose))
    proof = bounded(guide, constant + upper, constant + plan.lower)
    return certificate.replaced(items, proof)


class Sinkhorn(Solver):
    """The plain iteration: fit the rows, then the columns."""

    max_iter = 100_000
    mixes = False  # The plan follows from the potentials.

    def __init__(self, problem: Problem, init: Candidate | None, reg: float, reference: str) -> None:
        super().__init__(problem)
        self.reg, self.reference, self.product = reg, reference, reference == "product"
        self.final = problem.weights.new_full((len(problem), 1), reg)
        self.uv = torch.zeros_like(problem.weights) if init is None else init.uv.where(problem.live, 0)
        # The log of each point's goal over its factor in the reference, or None where all those are 0.
        self.log_goals: Tensor | None = None
        if problem.has_exact_side or not self.product:
            self.log_goals = (
                (problem.goals / problem.weights if self.product else problem.goals).log().to(self.uv)
            )

    def _fit(self, uv: Tensor, reg: Tensor, side: int) -> Tensor:
        """uv with one side at its best for the other. Here, removed points have potential 0."""
        p = self.problem
        own = slice(p.n, None) if side == COLS else slice(p.n)
        tilted = torch.addcmul(uv, reg, p.log_weights) if self.product else uv + p.origin
        best = p.cost.softmin(tilted, reg[:, 0], side)
        if self.log_goals is not None:
            best = torch.addcmul(best, reg, self.log_goals[:, own])
        uv = uv.clone()
        uv[:, own] = p.penalty.proximal(best, reg, own).where(p.live[:, own], 0)
        return uv

    def step(self) -> None:
        self.uv = self._fit(self._fit(self.uv, self.final, ROWS), self.final, COLS)

    def propose(self) -> Candidate:
        # The side that is fitted last has no marginal error, so that must be the one with the larger τ.
        p = self.problem
        uv = self._fit(self.uv, self.final, COLS)
        uv = self._fit(uv, self.final, ROWS).where(torch.gt(*p.side_penalty.scale.split(1, 1)), uv)
        return Candidate(Pairs.empty(uv), uv + p.origin)

    def certify(self, candidate: Candidate) -> Certificate:
        """Score the implicit plan in float64. Its pairs add nothing to the gap, whatever the potentials.

        With an exact side, that is only a guide until `conclude` has made the value an upper bound.
        """
        p, reg, uv = self.problem, self.reg, candidate.uv.double()
        mass, marginals, spent, size = _plan_sums(p, exponent(uv, p.weights, reg, self.reference), reg)
        uv = uv.where(p.live, 0)
        exponents = size + (uv.abs() * marginals).sum(1)
        eps = torch.finfo(uv.dtype).eps
        doubt = EXPONENT_ROUNDING * eps * (exponents + reg * mass)  # Both bounds step out by this.
        size = size + reg * mass * (eps / torch.finfo(p.weights.dtype).eps)  # So the tolerance must allow it.
        entropy = (uv * marginals).sum(1) - spent - reg * mass + _constant(p, reg, self.reference) + doubt
        if not p.has_exact_side:
            return assemble(p, uv, marginals, PairTerms(spent, entropy, 2 * doubt, size))
        excess = (marginals - p.goals).where(p.penalty.exact, 0)
        met = (p.side_sums(excess.abs()) <= self._allowance(exponents)).all(1)
        # The exact sides' term of the gap, <uv, excess>, counts by its size. Until the marginals are met, its
        # parts may not cancel either, or luck would pass for progress.
        parts = uv * excess
        unsigned = parts.sum(1).abs().where(met, parts.abs().sum(1)) - parts.sum(1)
        return assemble(p, uv, marginals, PairTerms(spent, entropy, 2 * doubt + unsigned, size), met)

    def conclude(
        self, candidate: Candidate, certificate: Certificate, ending: Tensor
    ) -> tuple[Candidate, Certificate]:
        return candidate, priced(self.problem, candidate.uv, certificate, ending, self.reg, self.reference)

    def _allowance(self, size: Tensor) -> Tensor:
        """How near to each exact marginal, (B, 2), potentials of this dtype can bring the plan.

        The plan is an exponential, so rounding its potentials moves it by ε · |potential|/reg, relatively.
        Past √ε that is no longer called rounding: the dtype cannot hold the answer.
        """
        p = self.problem
        eps, masses = torch.finfo(p.weights.dtype).eps, p.side_sums(p.weights.double())
        allowed = eps * (MARGINAL_ROUNDING * masses + EXPONENT_ROUNDING * size[:, None] / self.reg)
        return allowed.minimum(math.sqrt(eps) * masses)


class AcceleratedSinkhorn(Sinkhorn):
    """Adds a `present` reg that shrinks to the `final` one, the best shift, and momentum with restarts."""

    def __init__(self, problem: Problem, init: Candidate | None, reg: float, reference: str) -> None:
        super().__init__(problem, init, reg, reference)
        size = problem.cost_size[:, None].minimum(problem.mask_level)
        reach = size.minimum(problem.side_penalty.scale.amax(1, keepdim=True)).to(self.uv.dtype)
        self.present = reach.maximum(self.final) if init is None else self.final
        self.previous, self.t = self.uv, torch.zeros_like(self.final)
        self.age = torch.zeros_like(self.final)  # The steps taken in this stage.

    def step(self) -> None:
        p = self.problem
        ahead = torch.addcmul(self.uv, self.t / (self.t + 3), self.uv - self.previous)
        uv = self._fit(self._fit(ahead, self.present, ROWS), self.present, COLS)
        uv = p.shifted(uv).where(p.live, 0)
        agreement = (p.log_target(uv).exp_() * (uv - ahead) * (uv - self.uv))[:, p.n :].sum(1, keepdim=True)
        self.t = (self.t + 1).where((agreement > 0) & (self.present == self.final), 0)
        self.previous, self.uv, self.age = self.uv, uv, (self.age + 1) % STAGE
        self.present = (ANNEALING * self.present).maximum(self.final).where(self.age == 0, self.present)
