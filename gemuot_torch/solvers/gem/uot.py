"""GEM-UOT with the adaptive schedule: the paper's Algorithm 1, in short cycles on a box that moves.

Newton's method finds a support quickly only where the penalty is strong. So each cycle adds σ‖X − centre‖²
to the objective, which is the cost C − 2σ · centre with η + σ. As cycles succeed the centre follows the plan
and σ falls, to 0 where η > 0. The term vanishes at a fixed point, so the same iteration serves η = 0.
"""

from dataclasses import replace

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.certificate import Certificate
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem import box
from gemuot_torch.solvers.gem.base import CompositeGem
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.recovery import recover

# The first box, in units of the start's gap per unit mass, which estimates the potentials' mean error.
FIRST_RADIUS = 8.0
# The first σ gives a typical entry of the plan this share of the box as its surplus.
FIRST_PULL = 0.4
# The next box is this many times as wide as the largest move in the last, but at most halves.
GROWTH = 3.0
# σ falls by this factor after a cycle whose marginals miss their targets by less than the plan moved.
RELAXATION = 5.0
# The box, and σ times a typical entry, stay above this share of the costs, which float64 still resolves.
RESOLUTION = 1e-9
# Curvature, as a share of one pair's, that keeps the prox step strictly convex on an exact side.
PROXIMAL = 1e-12


class GemUot(CompositeGem):
    """Goes on from another solver's outcome, which is also its first proposal. `adapt` begins each cycle."""

    interval = 2
    max_iter = 5_000
    patience = 120
    # The box moves on so soon that solving a prox step more exactly is wasted.
    newton_rtol = 0.1
    newton_steps = 4

    def __init__(self, problem: Problem, start: Outcome) -> None:
        super().__init__(problem)
        self.wide = replace(problem, weights=problem.goals)
        self.penalty = self.wide.penalty
        self.start: Candidate | None = start.candidate
        plan, x = start.candidate
        self.x0 = x.double().where(problem.live, 0)
        self.centre = plan.with_values(plan.values.double())
        self.wanted = 2 * problem.eta[:, None]

        mass = self.centre.values.sum(1, keepdim=True)
        mass = mass.maximum(torch.finfo(x.dtype).eps ** 2 * problem.total(self.wide.weights))
        entry = mass / problem.side_sums(problem.live.double()).amax(1, keepdim=True)
        scale = problem.cost_size[:, None] + self.wanted * entry
        scale = scale.where(scale > 0, problem.side_penalty.scale.amin(1, keepdim=True).nan_to_num(posinf=1))
        # Where forbidden pairs keep mass from its partners, potentials are of the order of τ.
        tau = problem.side_penalty.scale.nan_to_num(posinf=0).amax(1, keepdim=True)
        self.widest = FIRST_RADIUS * scale + tau
        self.narrowest, self.least = RESOLUTION * scale, RESOLUTION * scale / entry
        radius = (FIRST_RADIUS * start.certificate.gap[:, None] / mass).clamp(self.narrowest, self.widest)
        self.radius = box.affordable_radius(problem, self.x0, radius)
        self.two_sigma = self._unless_negligible(FIRST_PULL * self.radius / entry)
        self.damping = torch.ones_like(mass)

    def _unless_negligible(self, two_sigma: Tensor) -> Tensor:
        return two_sigma.where(two_sigma > self.wanted, 0)

    def _plan(self) -> Pairs:
        """Z/2η at the last potentials, on the cycle's pairs."""
        return self.costs.with_values(self.costs.surplus(self.x, self.problem.n).clamp_(min=0) / self.two_eta)

    def propose(self) -> Candidate:
        if self.start is not None:
            return self.start
        p, plan = self.problem, self._plan()
        plan = plan.with_values(plan.values.to(p.weights.dtype))
        return recover(p, plan.filtered(plan.values > 0), (self.x0 + self.x).to(p.weights.dtype) + p.origin)

    def adapt(self, certificate: Certificate) -> None:
        if self.start is None:
            self._end_cycle()
        self.start = None
        self._begin_cycle()

    def _end_cycle(self) -> None:
        p, plan = self.wide, self._plan()
        self.x0 = self.x0 + self.x
        moved = GROWTH * self.x.abs().amax(1, keepdim=True)
        self.radius = moved.maximum(self.radius / 2).clamp(self.narrowest, self.widest)

        marginals = plan.sums(p.n, p.m)
        miss = p.total((marginals - p.log_target(self.x0).exp_()).abs())
        ready = miss < (plan.values - self.centre.values).abs().sum(1, keepdim=True)
        centre = plan.values.where(ready, self.centre.values)
        self.centre = plan.with_values(centre).filtered(centre > 0)
        relaxed = self._unless_negligible((self.two_sigma / RELAXATION).maximum(self.least))
        self.two_sigma = relaxed.where(ready & (self.two_sigma > 0), self.two_sigma)
        self._lift(p.live & (marginals + self.centre.sums(p.n, p.m) == 0))

    def _lift(self, idle: Tensor) -> None:
        """Raise each idle point's potential until a pair is tight. Moving the box there would take long."""
        p = self.problem
        if idle.any():
            for side in (ROWS, COLS):
                x = self.x0.to(p.weights.dtype)
                touching = p.tightened(x + p.origin, side)
                self.x0 = touching.double().where(idle & (touching > x), self.x0)

    def _begin_cycle(self) -> None:
        p = self.wide
        self.x0 = p.shifted(self.x0).where(p.live, 0)
        self.radius = box.affordable_radius(self.problem, self.x0, self.radius)
        pulling = self.centre.with_values(self.centre.values * (self.two_sigma > 0))
        costs, centre = box.pairs_within(self.problem, self.x0, self.radius, pulling)
        self.centre = costs.with_values(centre)
        self.costs = costs.with_values(-costs.surplus(self.x0, p.n) - self.two_sigma * centre)
        self.two_eta = self.wanted + self.two_sigma
        self.upper = box.half_widths(p, self.radius)
        self.lower = -self.upper

        # On the box, f is convex and L/μ = e^(2r) − 1. Starting from a true gradient, GEM's ψ is √(2L/μ).
        r = (self.upper * self.penalty.softness(self.upper)).amax(1, keepdim=True)
        self.target = p.log_target(self.x0).exp_()
        self.c, self.proximal = self.penalty.curvature(torch.exp(-r) * self.target), PROXIMAL / self.two_eta
        self.psi = (2 * torch.expm1(2 * r)).sqrt()
        self.zeta = self.psi / (1 + self.psi)
        self.x = self.x_bar = torch.zeros_like(self.x0)
        self.y = self.y_prev = self.gradient(self.x)
        self.t = self.costs.values.neg().clamp_(min=0)
