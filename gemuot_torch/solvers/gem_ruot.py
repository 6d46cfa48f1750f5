"""GEM-RUOT with the adaptive schedule: the paper's Algorithm 2, with local constants and restarts."""

import math

import torch
from torch import Tensor

from gemuot_torch.objective import Certificate
from gemuot_torch.pairs import Pairs
from gemuot_torch.problem import Candidate, Problem
from gemuot_torch.settings import Settings
from gemuot_torch.solvers.loop import Solver, iterate
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.recovery import recover


class GemRuot(Solver):
    def __init__(self, problem: Problem, init: Candidate | None = None) -> None:
        super().__init__(problem)
        x = problem.feasible(problem.origin) if init is None else init.x
        dtype = x.dtype
        size = problem.cost_size[:, None].to(dtype)
        tau = problem.tau.amin(1, keepdim=True).to(dtype)
        level = (size / 3).where(size > 0, 1).minimum(tau)
        mass = problem.total(problem.log_target(x).exp()) / 2
        points = problem.side_sums(problem.live.to(dtype)).amax(1, keepdim=True)
        self.wanted = 2 * problem.eta[:, None].to(dtype)
        self.two_eta = (level * points / mass).clamp(max=1e30).maximum(self.wanted)
        self.cost = problem.cost
        self.x = self.x_bar = x.where(problem.live, 0)
        self.centred = torch.zeros_like(size, dtype=torch.bool)
        self._measure()
        self.t, self.y_prev, self.d = torch.ones_like(size), self.y, self.curvature

    def _measure(self) -> None:
        p = self.problem
        target = torch.addcmul(p.log_weights, self.x_bar, p.inverse_tau, value=-1).exp_()
        sums, counts = self.cost.sweep(self.x_bar + p.origin)
        self.y = sums / self.two_eta - target
        self.curvature = 2 * counts.clamp(min=1) / self.two_eta + target * p.inverse_tau

    def _restart(self, mask: Tensor) -> None:
        self.t = self.t.masked_fill(mask, 1)
        self.x, self.y_prev = self.x_bar.where(mask, self.x), self.y.where(mask, self.y_prev)
        self.d = self.curvature.where(mask, self.d.maximum(self.curvature))

    def step(self) -> None:
        p, t = self.problem, self.t
        x = self.x - (self.y + (t - 1) / t * (self.y - self.y_prev)) * t / (2 * self.d)
        x_bar = self.x_bar.lerp(x, 2 / (t + 1))
        shift = p.best_shift(x_bar) * p.direction
        self.x, self.x_bar, self.y_prev, self.t = x + shift, x_bar + shift, self.y, t + 1
        self._measure()
        self._restart(p.total(self.y * (self.x - self.x_bar)) > 0)

    def propose(self) -> Candidate:
        p = self.problem
        x = self.x_bar + p.origin
        active = self.cost.above(x)
        self.raw: Pairs = active.with_values(active.surplus(x, p.n).clamp_(min=0) / self.two_eta)
        candidate = recover(p, self.raw, x)
        marginals, target = candidate.plan.sums(p.n, p.m), p.log_target(x).exp()
        miss = marginals - target
        self.own_gap = p.total((miss * miss / (marginals + target) / p.inverse_tau).nan_to_num(0, 0))
        return candidate

    def adapt(self, certificate: Certificate) -> None:
        p = self.problem
        ready = (self.own_gap < 0.3 * certificate.gap[:, None]) & (self.two_eta > self.wanted)
        sums, counts = self.cost.sweep(self.x_bar + p.origin)
        plain = self.wanted == 0
        drop = torch.where(plain, 0.5 * ~self.centred, 0.375) * ready
        self.x_bar = self.x_bar - drop * sums / counts.clamp(min=1)
        self.two_eta = (
            (self.two_eta / torch.where(plain, 1.5, 4.0)).maximum(self.wanted).where(ready, self.two_eta)
        )
        self.centred = self.centred | ready
        new = self.raw.with_values(self.raw.values * self.two_eta * (ready & plain))
        if hasattr(self, "centre"):
            new = new.joined(self.centre.with_values(self.centre.values * ~ready))
        self.centre: Pairs = new.filtered(new.values > 0)
        self.cost = p.cost.minus(self.centre)
        self._measure()
        self._restart(ready)


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    if settings.schedule == "paper":
        from gemuot_torch.solvers.paper import solve_gem_ruot

        return solve_gem_ruot(problem, settings, init, monitor)
    return iterate(GemRuot(problem, init), settings.max_iter, monitor)
