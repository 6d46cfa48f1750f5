"""Sinkhorn's iteration in the log domain, for the problem with reg · KL(X ‖ R) in place of η‖X‖².

The plan is never stored: it is X = R · exp((u ⊕ v − C)/reg) at the returned potentials.
"""

import math

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.precision import MARGINAL_ROUNDING
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.certificate import Certificate, PairTerms, assemble
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solution.entropic_plan import exponent, log_entries
from gemuot_torch.solvers.loop import Solver, iterate
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome

# The accelerated form's reg shrinks by this factor a step. Any faster, and the potentials fall behind.
ANNEALING = 0.8
# Pairs in one block of the certificate: few enough for its float64 temporaries to stay in cache.
BLOCK_PAIRS = 2**18
# An exponent (u + v − C)/reg is uncertain by about this many machine epsilons of its terms.
EXPONENT_ROUNDING = 2.0


def _plan_sums(problem: Problem, fg: Tensor, reg: float) -> tuple[Tensor, Tensor, Tensor]:
    """The marginals, <C, X> and <|C|, X> of X = exp(f ⊕ g − C/reg), streamed; `fg` is in float64."""
    n, m = problem.n, problem.m
    marginals, spent, size = torch.zeros_like(fg), fg.new_zeros(len(fg)), fg.new_zeros(len(fg))
    height = max(1, BLOCK_PAIRS // (len(fg) * m))
    for start in range(0, n, height):
        stop = min(start + height, n)
        cost = problem.cost.block(start, stop).double()
        plan = log_entries(fg[:, start:stop], fg[:, n:], cost, reg).exp_()
        plan = plan.to(problem.weights.dtype).double()  # As the user gets it.
        marginals[:, start:stop] = plan.sum(2)
        marginals[:, n:] += plan.sum(1)
        plan.mul_(cost.nan_to_num(posinf=0))
        spent += plan.sum((1, 2))
        size += plan.abs_().sum((1, 2))
    return marginals, spent.nan_to_num_(math.inf, math.inf, -math.inf), size  # An overflowed entry times 0.


class Sinkhorn(Solver):
    """The plain iteration: fit the rows, then the columns."""

    max_iter = 100_000
    mixes = False  # The plan follows from the potentials.

    def __init__(self, problem: Problem, init: Candidate | None, reg: float, reference: str) -> None:
        super().__init__(problem)
        self.reg, self.reference, self.product = reg, reference, reference == "product"
        self.final = problem.weights.new_full((len(problem), 1), reg)
        self.uv = torch.zeros_like(problem.weights) if init is None else init.uv.where(problem.live, 0)

    def _fit(self, uv: Tensor, reg: Tensor, side: int) -> Tensor:
        """uv with one side at its best for the other. Here, removed points have potential 0."""
        p = self.problem
        own = slice(p.n, None) if side == COLS else slice(p.n)
        tilted = torch.addcmul(uv, reg, p.log_weights) if self.product else uv + p.origin
        best = p.cost.softmin(tilted, reg[:, 0], side)
        if not self.product:
            best = torch.addcmul(best, reg, p.log_weights[:, own])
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
        """Score the implicit plan in float64. Its pairs add nothing to the gap, whatever the potentials."""
        p, reg = self.problem, self.reg
        uv, weights = candidate.uv.double(), p.weights.double()
        marginals, spent, size = _plan_sums(p, exponent(uv, weights, reg, self.reference), reg)
        uv = uv.where(p.live, 0)
        entropy = (uv * marginals).sum(1) - spent - reg * marginals[:, : p.n].sum(1)
        if self.product:
            entropy += reg * (p.side_sums(weights) + p.stranded).prod(1)
        allowance = self._allowance(size + (uv.abs() * marginals).sum(1)) if p.has_exact_side else None
        return assemble(p, uv, marginals, PairTerms(spent, entropy, torch.zeros_like(spent), size), allowance)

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
        reach = problem.cost_size.minimum(problem.side_penalty.scale.amax(1))[:, None].to(self.uv.dtype)
        self.present = reach.maximum(self.final) if init is None else self.final
        self.previous, self.t = self.uv, torch.zeros_like(self.final)

    def step(self) -> None:
        p = self.problem
        ahead = torch.addcmul(self.uv, self.t / (self.t + 3), self.uv - self.previous)
        uv = self._fit(self._fit(ahead, self.present, ROWS), self.present, COLS)
        uv = p.shifted(uv).where(p.live, 0)
        agreement = (p.log_target(uv).exp_() * (uv - ahead) * (uv - self.uv))[:, p.n :].sum(1, keepdim=True)
        self.t = (self.t + 1).where((agreement > 0) & (self.present == self.final), 0)
        self.previous, self.uv = self.uv, uv
        self.present = (ANNEALING * self.present).maximum(self.final)


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    assert settings.reg is not None
    kind = AcceleratedSinkhorn if settings.accelerate else Sinkhorn
    solver = kind(problem, init, float(settings.reg), settings.reference)
    return iterate(solver, settings.max_iter, monitor, warm=init is not None)
