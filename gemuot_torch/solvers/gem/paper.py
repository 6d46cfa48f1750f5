"""The paper's schedules: Algorithms 1 to 3 with their own constants and the errata of docs/methods.md."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import require_supported
from gemuot_torch.costs.base import FORBIDDEN
from gemuot_torch.problem.penalties.kl import KL
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem.base import CompositeGem, Gem
from gemuot_torch.solvers.repair.rounding import round_to_marginals
from gemuot_torch.solvers.repair.routing import with_both_marginals

# Algorithm 1 has a variable for every pair. A cost that is not stored may have this many in the batch.
MOST_STREAMED_PAIRS = 2**22
# Past this L/μ, GEM-UOT needs over 10⁹ steps for each factor of e, and its prox step is singular in float64.
WORST_CONDITION = 1e17


def require(good: Tensor, need: str) -> None:
    """Raise unless an assumption of the paper holds for every item."""
    require_supported(good, f"schedule='paper' needs {need}", "use schedule='adaptive'")


def largest_cost(problem: Problem) -> Tensor:
    """‖C‖∞ over the live points, (B, 1) in float64, after checking that their costs are finite and ≥ 0."""
    p = problem
    if p.cost.lists() is not None:  # Its blocks would take as long as a dense cost's.
        require(p.cost.survey(p.weights)[:, FORBIDDEN] == 0, "a cost for every pair, but some are not stored")
    height = max(1, MOST_STREAMED_PAIRS // (len(p) * p.m))
    least, most = torch.zeros_like(p.eta), torch.zeros_like(p.eta)
    for start in range(0, p.n, height):
        stop = min(start + height, p.n)
        block = p.cost.block(start, stop).where(p.live[:, start:stop, None] & p.live[:, None, p.n :], 0)
        least, most = least.minimum(block.amin((1, 2))), most.maximum(block.amax((1, 2)))
    require(least >= 0, "cost >= 0, but an entry is negative")
    require(most.isfinite() & (p.stranded == 0).all(1), "a finite cost, but an entry is +inf")
    return most[:, None]


class Constants(NamedTuple):
    """The paper's quantities in float64, each (B, 1) but for the box."""

    tau: Tensor
    eta: Tensor
    mass: Tensor  # α + β
    c: Tensor  # min(a_min, b_min) e^(−D/τ)/τ
    lower: Tensor  # (B, n + m), as is upper; both are 0 at removed points
    upper: Tensor

    @staticmethod
    def of(problem: Problem) -> "Constants":
        atol, tau = problem.tolerances[0], problem.side_penalty.scale[:, :1]
        require(~problem.side_penalty.exact.any(1), "a finite tau, but a side is exact")
        require((problem.side_penalty.scale == tau).all(1), "one tau for both sides, but they differ")
        require((problem.eta > 0) | (atol > 0), "atol > 0 to choose its own eta, since eta is 0")
        weights = problem.weights.double()
        mass, lightest = problem.total(weights), weights.where(problem.live, math.inf).amin(1, keepdim=True)
        eta = problem.eta[:, None].where(problem.eta[:, None] > 0, 2 * atol / mass**2)
        d = largest_cost(problem) + eta * mass + tau * (mass / (2 * lightest)).log()
        lower = (tau * (2 * weights / mass).log()).where(problem.live, 0)
        return Constants(tau, eta, mass, lightest * torch.exp(-d / tau) / tau, lower, d * problem.live)

    def first(self, init: Candidate | None) -> Tensor:
        """x⁰: zero or the warm start, moved into the box."""
        x = torch.zeros_like(self.lower) if init is None else init.uv.double()
        return x.clamp(self.lower, self.upper)


def _candidate(problem: Problem, plan: Pairs, x: Tensor) -> Candidate:
    """The algorithm's own plan, untouched, with potentials that can certify it."""
    x = x.to(problem.weights.dtype) + problem.origin
    if problem.unregularised:
        x = x.where(problem.eta[:, None] > 0, problem.feasible(x))
    return Candidate(plan.filtered(plan.values > 0), x)


class PaperGemRuot(Gem):
    """Algorithm 2. With θ_t = t, its weighted average of the iterates is x̲ itself."""

    interval = 100
    max_iter = 100_000
    patience = math.inf

    def __init__(self, problem: Problem, init: Candidate | None = None) -> None:
        super().__init__(problem)
        k = Constants.of(problem)
        self.tau, self.two_eta, self.lower, self.upper = k.tau, 2 * k.eta, k.lower, k.upper
        self.smoothness = k.mass / k.tau + problem.total(problem.live.double()) / self.two_eta
        self.x = self.x_bar = k.first(init)
        self.y = self.y_prev = torch.zeros_like(self.x)
        self.t = torch.zeros_like(k.tau)

    def step(self) -> None:
        self.t = t = self.t + 1
        self.zeta, self.psi = (t - 1) / t, (t - 1) / 2
        super().step()

    def prox(self, y_tilde: Tensor) -> Tensor:
        return (self.x - y_tilde * self.t / (6 * self.smoothness)).clamp_(self.lower, self.upper)

    def gradient(self, x: Tensor) -> Tensor:
        p = self.problem
        sums, _ = p.cost.sweep(x.to(p.weights.dtype) + p.origin)
        return sums / self.two_eta - p.weights * torch.exp(-x / self.tau)

    def propose(self) -> Candidate:
        p = self.problem
        active = p.cost.above(self.x_bar.to(p.weights.dtype) + p.origin)
        return _candidate(p, active.with_values(active.surplus(self.x_bar, p.n) / self.two_eta), self.x_bar)


class PaperGemUot(CompositeGem):
    """Algorithm 1, on all pairs."""

    interval = 20
    max_iter = 100_000
    patience = math.inf
    # The proofs assume exact prox steps. Once the support has settled, two Newton steps get this far.
    newton_rtol = 1e-5
    newton_steps = 30

    def __init__(self, problem: Problem, init: Candidate | None = None) -> None:
        super().__init__(problem)
        k = Constants.of(problem)
        if not problem.cost.stored and len(problem) * problem.n * problem.m > MOST_STREAMED_PAIRS:
            raise ValueError(
                f"schedule='paper' keeps a variable for each of cost's {problem.n} x {problem.m} pairs, "
                "too many for a PointCloud: use schedule='adaptive'"
            )
        self.two_eta, self.c, self.lower, self.upper = 2 * k.eta, k.c, k.lower, k.upper
        condition = (k.mass / (2 * k.tau) + k.c) / k.c.minimum(1 / self.two_eta)
        require(
            condition[:, 0] < WORST_CONDITION,
            "its constant min(a, b) exp(-D/tau) not to vanish, but tau or a weight is too small for the cost",
        )
        self.psi = (1 + 16 * condition).sqrt()
        self.zeta = self.psi / (1 + self.psi)
        self.target, self.penalty = problem.weights.double(), KL(k.tau)
        self.proximal, self.damping = torch.zeros_like(k.c), torch.ones_like(k.c)
        costs = problem.cost.above(problem.origin + torch.finfo(problem.weights.dtype).max / 2)
        self.costs = costs.with_values(costs.values.double())
        self.x = self.x_bar = self.x_mean = k.first(init)
        self.t = self.t_mean = self.costs.surplus(self.x, problem.n).clamp_(min=0)
        self.y = self.y_prev = torch.zeros_like(self.x)
        self.theta_ratio = torch.zeros_like(k.c)  # Σθ/θ_t, which stays finite while θ_t = ζ^(−t) overflows

    def step(self) -> None:
        super().step()
        self.theta_ratio = self.zeta * self.theta_ratio + 1
        self.x_mean = self.x_mean.lerp(self.x, 1 / self.theta_ratio)
        self.t_mean = self.t_mean.lerp(self.t, 1 / self.theta_ratio)

    def propose(self) -> Candidate:
        return _candidate(self.problem, self.costs.with_values(self.t_mean / self.two_eta), self.x_mean)


class PaperGemOt(PaperGemUot):
    """Algorithm 3: Algorithm 1 on unit masses with a large τ, then rounding to the exact marginals."""

    def __init__(self, problem: Problem, init: Candidate | None = None) -> None:
        weights = problem.weights.double()
        masses = problem.side_sums(weights)
        epsilon = problem.tolerances[0] / masses[:, :1]
        # Any bound on the cost serves, and this one is positive.
        size, eta = largest_cost(problem).maximum(epsilon), epsilon / 32
        points = problem.side_sums(problem.live.double()).amax(1, keepdim=True)
        tau = 16 * size * points * (size + 2 * eta) / epsilon
        unit = (weights / problem.spread(masses)).to(problem.weights.dtype)
        soft = replace(
            problem, weights=unit, unrounded=None, side_penalty=KL(tau.expand(-1, 2)), eta=eta[:, 0]
        )
        super().__init__(soft, init)
        self.problem, self.mass = problem, masses[:, :1]

    def propose(self) -> Candidate:
        p, plan = self.problem, self.costs.with_values(self.mass * self.t_mean / self.two_eta)
        rounded, uv = _candidate(p, round_to_marginals(p, plan, p.goals), self.x_mean)
        return Candidate(with_both_marginals(p, rounded, uv), uv)
