"""Sinkhorn's iteration in the log domain, in PyTorch.

The plan is never stored: it is X = R · exp((u ⊕ v − C)/reg) at the returned potentials.
"""

import math

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.precision import MARGINAL_ROUNDING, ROUNDING
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.certificate import Certificate, PairTerms, assemble, bounded
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solution.entropic_plan import EXPONENT_ROUNDING, exponent
from gemuot_torch.solvers.loop import Solver
from gemuot_torch.solvers.repair.entropic import RepairedPlan, blocks, shown
from gemuot_torch.solvers.repair.entropic_aims import firm_sides, held, misses
from gemuot_torch.solvers.sinkhorn.schedule import ANNEALING, NEAR_ENOUGH, REPAIR_SHARE, RTOL_PART, STAGE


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
    """For the `ending` items with a hard constraint: the value of a repaired plan, and the gap from there."""
    items = (ending & (firm_sides(problem).any(1) | (problem.mass is not None))).nonzero()[:, 0]
    if len(items) == 0:
        return certificate
    p, guide = problem.select(items), certificate.select(items)
    plan = RepairedPlan(p, uv[items], reg, reference)
    constant = _constant(p, reg, reference) + p.abandoned.sum(1)
    upper = plan.upper()
    # An item that stops short of the allowance has converged all the same if its bounds prove it.
    marginals = guide.marginals.double()
    miss, masses = misses(p, marginals, held(p, marginals, plan.shown.seen))
    near = (miss <= math.sqrt(torch.finfo(p.weights.dtype).eps) * masses).all(1)
    gap = guide.gap if p.plain else upper - plan.lower
    guide = guide._replace(converged=guide.converged | (near & (gap <= guide.tolerance)))
    if not p.plain:  # A large multiplier or τ makes the plan's own value a poor measure of so small a miss.
        guide = guide._replace(value=guide.value.masked_fill(guide.converged, -math.inf))
    allowed = (REPAIR_SHARE if p.plain else 1.0) * guide.tolerance
    loose = plan.patched[:, 0] & guide.converged & (upper - plan.lower > allowed)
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
        self.left, self.right = map(problem.side_penalty.side, (ROWS, COLS))
        self.final = problem.weights.new_full((len(problem), 1), reg)
        self.uv = torch.zeros_like(problem.weights) if init is None else init.uv.where(problem.live, 0)
        self.cold = init is None  # Until the first step.
        # The log of each point's goal over its factor in the reference, or None where all those are 0.
        self.log_goals: Tensor | None = None
        if problem.has_limits or not self.product:
            self.log_goals = (
                (problem.goals / problem.weights if self.product else problem.goals).log().to(self.uv)
            )

    def _exact_fit(self, uv: Tensor, reg: Tensor, side: int) -> Tensor:
        """One side's potentials at which its marginal is its goals. Here, removed points have potential 0."""
        p = self.problem
        own = slice(p.n, None) if side == COLS else slice(p.n)
        tilted = torch.addcmul(uv, reg, p.log_weights) if self.product else uv + p.origin
        best = p.cost.softmin(tilted, reg[:, 0], side)
        return best if self.log_goals is None else torch.addcmul(best, reg, self.log_goals[:, own])

    def _fit(self, uv: Tensor, reg: Tensor, side: int, exact_fit: Tensor | None = None) -> Tensor:
        """uv with one side at its best for the other, together with the multiplier of a given mass."""
        p, best = self.problem, self._exact_fit(uv, reg, side) if exact_fit is None else exact_fit
        own, penalty = (slice(p.n, None), self.right) if side == COLS else (slice(p.n), self.left)
        w, live, uv = p.goals[:, own], p.live[:, own], uv.clone()
        if p.mass is None:
            uv[:, own] = penalty.proximal(w, best, reg).where(live, 0)
            return uv
        best, reg = best.double().where(live, 0), reg.double()
        multiplier = penalty.entropic_multiplier(w, best, reg, p.mass[:, None])
        uv[:, own] = (multiplier + penalty.proximal(w, best - multiplier, reg)).where(live, 0)
        return uv

    def step(self) -> None:
        self.uv, self.cold = self._fit(self._fit(self.uv, self.final, ROWS), self.final, COLS), False

    def propose(self) -> Candidate:
        # The side that is fitted last has no marginal error, so that must be the one where it costs more.
        p = self.problem
        low, high = p.side_penalty.corners(torch.ones_like(p.stranded))
        price = p.side_penalty.scale.masked_fill((low > 0) | (high < math.inf), math.inf)
        # At potentials of 0, a negative cost can overflow the plan, and columns with no upper limit let it.
        uv = self._fit(self.uv, self.final, ROWS) if self.cold else self.uv
        uv = self._fit(self._admissible(uv), self.final, COLS)
        uv = self._fit(uv, self.final, ROWS).where(torch.gt(*price.split(1, 1)), uv)
        return Candidate(Pairs.empty(uv), self._admissible(uv) + p.origin)

    def _admissible(self, uv: Tensor) -> Tensor:
        p = self.problem
        return uv if p.plain else p.admissible(uv).where(p.live, 0)

    def certify(self, candidate: Candidate) -> Certificate:
        """Score the implicit plan in float64. Its pairs add nothing to the gap, whatever the potentials.

        With a hard constraint, that is only a guide until `conclude` has made the value an upper bound.
        """
        p, reg = self.problem, self.reg
        seen, multiplier, uv, sizes = shown(p, candidate.uv)
        mass, marginals, spent, size = _plan_sums(p, exponent(uv, p.weights, reg, self.reference), reg)
        exponents = size + (sizes * marginals).sum(1)
        eps = torch.finfo(uv.dtype).eps
        doubt = EXPONENT_ROUNDING * eps * (exponents + reg * mass)  # Both bounds step out by this.
        size = size + reg * mass * (eps / torch.finfo(p.weights.dtype).eps)  # So the tolerance must allow it.
        entropy = (uv * marginals).sum(1) - spent - reg * mass + _constant(p, reg, self.reference) + doubt
        if not p.has_limits:
            return assemble(p, uv, marginals, PairTerms(spent, entropy, 2 * doubt, size))
        aims = held(p, marginals, seen)
        miss, masses = misses(p, marginals, aims)
        met = (miss <= self._allowance(masses, exponents)).all(1)
        # The misses' term of the gap, <uv, excess>, counts by its size. Until the marginals are met, its
        # parts may not cancel either, or luck would pass for progress. After that, a general problem leaves
        # it to `priced`, since scaling the plan takes most of it away.
        parts = seen * (marginals - aims).where(marginals != aims, 0)
        if p.mass is not None:
            parts = torch.cat([parts, multiplier * (mass - p.mass)[:, None]], 1)
        unsigned = (parts.sum(1).abs() * p.plain).where(met, parts.abs().sum(1))
        size = size + ((sizes - uv.abs()) * marginals).sum(1)
        proof = assemble(p, uv, aims, PairTerms(spent, entropy, 2 * doubt + unsigned, size), met)
        return proof._replace(marginals=marginals.to(p.weights.dtype))

    def conclude(
        self, candidate: Candidate, certificate: Certificate, ending: Tensor
    ) -> tuple[Candidate, Certificate]:
        return candidate, priced(self.problem, candidate.uv, certificate, ending, self.reg, self.reference)

    def _allowance(self, masses: Tensor, size: Tensor) -> Tensor:
        """How near to each side's aims, (B, 2), potentials of this dtype can bring the plan.

        The plan is an exponential, so rounding its potentials moves it by ε · |potential|/reg, relatively.
        Past √ε that is no longer called rounding: the dtype cannot hold the answer.
        """
        eps = torch.finfo(self.problem.weights.dtype).eps
        allowed = eps * (MARGINAL_ROUNDING * masses + EXPONENT_ROUNDING * size[:, None] / self.reg)
        least = 0 if self.problem.plain else max(NEAR_ENOUGH, RTOL_PART * self.problem.tolerances[1])
        return allowed.clamp(least * masses, math.sqrt(eps) * masses)


def _needed_shift(problem: Problem, uv: Tensor) -> Tensor:
    """The best shift, unless the sides differ by the weights' rounding.

    Under TV that alone would move the potentials by τ, and so cost the plan its digits.
    """
    if problem.mass is not None:
        return problem.best_shift(uv)
    asked = problem.penalty.targets(problem.goals, uv.double())
    least, most = (problem.side_sums(own.where(problem.live, 0)) for own in asked)
    apart = (least > most.flip(1) * (1 + ROUNDING * torch.finfo(uv.dtype).eps)).any(1, keepdim=True)
    return problem.best_shift(uv).where(apart | problem.balanced, 0)


class AcceleratedSinkhorn(Sinkhorn):
    """Adds a `present` reg that shrinks to the `final` one, the best shift, and momentum with restarts."""

    def __init__(self, problem: Problem, init: Candidate | None, reg: float, reference: str) -> None:
        super().__init__(problem, init, reg, reference)
        size = problem.cost_size[:, None].minimum(problem.mask_level)
        reach = size.minimum(problem.side_penalty.scale.amax(1, keepdim=True)).to(self.uv.dtype)
        self.present = reach.maximum(self.final) if init is None else self.final
        self.previous, self.t = self.uv, torch.zeros_like(self.final)
        self.age = torch.zeros_like(self.final)  # The steps taken in this stage.
        self.steps = 0

    def step(self) -> None:
        p = self.problem
        ahead = torch.addcmul(self.uv, self.t / (self.t + 3), self.uv - self.previous)
        uv = self._fit(ahead, self.present, ROWS)
        best = self._exact_fit(uv, self.present, COLS)
        uv = self._fit(uv, self.present, COLS, best)
        if p.plain:
            uv = p.shifted(uv).where(p.live, 0)
            logs = p.log_target(uv)[:, p.n :]
        else:
            logs = (p.log_weights[:, p.n :] + (uv[:, p.n :] - best) / self.present).nan_to_num_(-math.inf)
        agreement = (logs.exp_() * (uv - ahead)[:, p.n :] * (uv - self.uv)[:, p.n :]).sum(1, keepdim=True)
        self.t = (self.t + 1).where((agreement > 0) & (self.present == self.final), 0)
        self.previous, self.uv, self.age = self.uv, uv, (self.age + 1) % STAGE
        if (
            not p.plain and self.steps % self.interval == 0
        ):  # With no closed form, it takes longer than a step.
            shift = _needed_shift(p, uv) * p.direction * p.live
            self.previous, self.uv = self.previous + shift, uv + shift
        self.steps, self.cold = self.steps + 1, False
        self.present = (ANNEALING * self.present).maximum(self.final).where(self.age == 0, self.present)
