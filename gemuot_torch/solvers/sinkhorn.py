"""Sinkhorn's iteration in the log domain, for the problem with reg · KL(X ‖ R) in place of η‖X‖².

The plan is never stored: it is X = R · exp((u ⊕ v − C)/reg) at the returned potentials.
"""

import math

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.certificate import MARGINAL_ROUNDING, Certificate, PairTerms, assemble
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solution.entropic_plan import exponent
from gemuot_torch.solvers.loop import Solver, iterate
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome

# The smoothing shrinks by this factor a step. Faster, and the potentials fall behind at small reg.
ANNEALING = 0.8
# Pairs in one block of the certificate: few enough for its float64 temporaries to stay in cache.
BLOCK_PAIRS = 2**18
# An exponent (u + v − C)/reg is uncertain by about this many machine epsilons of its terms.
EXPONENT_ROUNDING = 2.0


def _plan_sums(problem: Problem, x: Tensor, reg: float) -> tuple[Tensor, Tensor, Tensor]:
    """The marginals, <C, X> and <|C|, X> of X = exp(f ⊕ g − C/reg), streamed; x holds f and g in float64.

    Large potentials make X sensitive to rounding, so this repeats the operations of `EntropicPlan` in order.
    """
    n, m = problem.n, problem.m
    marginals, spent, size = torch.zeros_like(x), x.new_zeros(len(x)), x.new_zeros(len(x))
    height = max(1, BLOCK_PAIRS // (len(x) * m))
    for start in range(0, n, height):
        stop = min(start + height, n)
        cost = problem.cost.block(start, stop).double()
        plan = (x[:, start:stop, None] + x[:, None, n:]).sub_(cost / reg).exp_()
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

    def __init__(self, problem: Problem, init: Candidate | None, reg: float, reference: str) -> None:
        super().__init__(problem)
        self.reg, self.reference, self.product = reg, reference, reference == "product"
        self.final = problem.weights.new_full((len(problem), 1), reg)
        self.x = torch.zeros_like(problem.weights) if init is None else init.x.where(problem.live, 0)

    def _fit(self, x: Tensor, reg: Tensor, side: int) -> Tensor:
        """x with one side at its best for the other. Here, removed points have potential 0."""
        p = self.problem
        own = slice(p.n, None) if side == COLS else slice(p.n)
        tilted = torch.addcmul(x, reg, p.log_weights) if self.product else x + p.origin
        best = p.cost.softmin(tilted, reg[:, 0], side)
        if not self.product:
            best = torch.addcmul(best, reg, p.log_weights[:, own])
        x = x.clone()
        x[:, own] = (best / (1 + reg * p.inverse_tau[:, own])).where(p.live[:, own], 0)
        return x

    def step(self) -> None:
        self.x = self._fit(self._fit(self.x, self.final, ROWS), self.final, COLS)

    def propose(self) -> Candidate:
        # The side that is fitted last has no marginal error, so that must be the one with the larger τ.
        p = self.problem
        x = self._fit(self.x, self.final, COLS)
        x = self._fit(x, self.final, ROWS).where(p.tau[:, :1] > p.tau[:, 1:], x)
        return Candidate(Pairs.empty(x), x + p.origin)

    def mixes(self) -> bool:
        return False

    def certify(self, candidate: Candidate) -> Certificate:
        """Score the implicit plan in float64. Its pairs add nothing to the gap, whatever the potentials."""
        p, reg = self.problem, self.reg
        x, weights = candidate.x.double(), p.weights.double()
        marginals, spent, size = _plan_sums(p, exponent(x, weights, reg, self.reference), reg)
        x = x.where(p.live, 0)
        penalty = (x * marginals).sum(1) - spent - reg * marginals[:, : p.n].sum(1)
        if self.product:
            penalty += reg * (p.side_sums(weights) + p.stranded).prod(1)
        if not p.exact:
            return assemble(
                p, candidate.x, marginals, PairTerms(spent, penalty, torch.zeros_like(spent), size)
            )
        miss = (marginals - weights).where(p.spread(p.tau.isinf()), 0)
        met = self._within_rounding(miss, size + (x.abs() * marginals).sum(1))
        # An exact side adds <x, miss> to the gap. Where that is negative the value is too low, so its size
        # counts. Until the marginal is met its terms may not cancel either, or luck would pass for progress.
        signed = (x * miss).sum(1)
        extra = signed.abs().where(met, (x * miss).abs().sum(1)) - signed
        proof = assemble(p, candidate.x, marginals, PairTerms(spent, penalty, extra, size))
        return proof._replace(converged=(proof.gap <= proof.tolerance) & (proof.gap < math.inf) & met)

    def _within_rounding(self, miss: Tensor, size: Tensor) -> Tensor:
        """Whether the exact marginals are as near as potentials of this dtype can bring them.

        The plan is an exponential, so rounding its potentials moves it by ε · |potential|/reg, relatively.
        Past √ε that is no longer called rounding: the dtype cannot hold the answer.
        """
        p = self.problem
        eps, masses = torch.finfo(p.weights.dtype).eps, p.side_sums(p.weights.double())
        allowed = eps * (MARGINAL_ROUNDING * masses + EXPONENT_ROUNDING * size[:, None] / self.reg)
        return (p.side_sums(miss.abs()) <= allowed.minimum(math.sqrt(eps) * masses)).all(1)


class AcceleratedSinkhorn(Sinkhorn):
    """Adds a smoothing that shrinks to `reg`, the best shift, and momentum with restarts."""

    def __init__(self, problem: Problem, init: Candidate | None, reg: float, reference: str) -> None:
        super().__init__(problem, init, reg, reference)
        reach = problem.cost_size.minimum(problem.tau.amax(1))[:, None].to(self.x.dtype)
        self.smoothing = reach.maximum(self.final) if init is None else self.final
        self.previous, self.t = self.x, torch.zeros_like(self.final)

    def step(self) -> None:
        p = self.problem
        ahead = torch.addcmul(self.x, self.t / (self.t + 3), self.x - self.previous)
        x = self._fit(self._fit(ahead, self.smoothing, ROWS), self.smoothing, COLS)
        x = torch.addcmul(x, p.best_shift(x), p.direction).where(p.live, 0)
        agreement = (p.log_target(x).exp_() * (x - ahead) * (x - self.x))[:, p.n :].sum(1, keepdim=True)
        self.t = (self.t + 1).where((agreement > 0) & (self.smoothing == self.final), 0)
        self.previous, self.x = self.x, x
        self.smoothing = (ANNEALING * self.smoothing).maximum(self.final)


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    assert settings.reg is not None
    kind = AcceleratedSinkhorn if settings.accelerate else Sinkhorn
    solver = kind(problem, init, float(settings.reg), settings.reference)
    return iterate(solver, settings.max_iter, monitor, warm=init is not None)
