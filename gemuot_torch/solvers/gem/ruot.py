"""GEM-RUOT with the adaptive schedule: the paper's Algorithm 2, with local constants and restarts.

The steps minimise the dual of a smoothed problem, whose plan is X = Z/2η. The smoothing beyond the user's η
is a penalty on the distance to an earlier plan, the centre, and so only changes the cost by a sparse
matrix. Moving the centre removes its bias without η having to vanish. docs/gem-ruot.md has the details.
"""

import torch
from torch import Tensor

from gemuot_torch.core.backend import backend, on_fused_cpu
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.listed import Sweepable
from gemuot_torch.problem.certificate import Certificate
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem.ruot_start import start
from gemuot_torch.solvers.loop import Solver, iterate
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.recovery import marginal_error, recover

# The paper's step is t/2 over the curvature. On a quadratic the iteration is stable up to 2t/3.
STRIDE = 0.6
# The metric forgets old curvature at this rate, so that one crowded step does not slow all later ones.
MEMORY = 0.9
# Re-centre once the marginals' error costs less than this share of the bias, and then lower η by this factor.
READY = 0.3
LOWERING = 1.7
# After this many cycles without being ready, η is too small for the potentials to travel: raise it again.
WAIT = 3
# A working set reaches this share of the mean entry of Z beyond each point; less once points have so many
# partners that the set would be mostly waste.
MARGIN = 0.5
CROWD = 16


class GemRuot(Solver):
    """x and x_bar are the paper's two sequences, y the gradient at x_bar, and d a diagonal metric."""

    interval = 20  # A certificate costs as much as 20 to 40 steps, and longer cycles adapt η too slowly.

    def __init__(self, problem: Problem, init: Candidate | None = None) -> None:
        super().__init__(problem)
        x, self.offset, two_eta, highest, self.centred = start(problem, init)
        self.wanted = 2 * problem.eta[:, None].to(x.dtype)
        self.two_eta, self.highest = two_eta.maximum(self.wanted), highest.maximum(self.wanted)
        self.waited = torch.zeros_like(two_eta)
        # Removed points sit finitely far below, where the arithmetic of a step leaves them unchanged.
        self.x_bar = x.clamp(min=-torch.finfo(x.dtype).max / 4)
        self.x, self.rate = self.x_bar.clone(), problem.inverse_tau * problem.live
        self.t, self.stride = torch.ones_like(two_eta), torch.full_like(two_eta, STRIDE)
        self.y, self.y_prev, self.d = (torch.zeros_like(x) for _ in range(3))
        self.cost: Sweepable = problem.cost
        self.centre = Pairs.empty(x)
        self.given = init  # The first proposal, until a step is taken.
        if init is not None:
            self.centre = init.plan.with_values(
                init.plan.values * (self.two_eta - self.wanted).where(self.centred, 0)
            )
            self.cost = problem.cost.near(self.x_bar, self.centre)
        self._begin_cycle()

    def _potentials(self) -> Tensor:
        return torch.addcmul(self.x_bar + self.problem.origin, self.offset, self.problem.direction)

    def _begin_cycle(self) -> None:
        """Shift, take the gradient afresh, and remember the point in case the cycle must be undone."""
        problem = self.problem
        self.offset = self.offset + problem.best_shift(self._potentials())
        self.exponent = -self.offset * problem.direction * self.rate
        if not self._fused(0):
            self._measure()
        self.x_start, self.y_start = self.x_bar.clone(), self.y.clone()

    def _target(self) -> Tensor:
        return torch.addcmul(self.exponent, self.x_bar, self.rate, value=-1).exp_().mul_(self.problem.weights)

    def _measure(self) -> None:
        """One sweep gives the gradient y and a bound on the curvature along each coordinate."""
        target = self._target()
        sums, counts = self.cost.sweep(self.x_bar)
        torch.sub(sums.div_(self.two_eta), target, out=self.y)
        curvature = target.mul_(self.rate).addcdiv_(counts.clamp_(min=1), self.two_eta, value=2)
        self.d.mul_(MEMORY).clamp_(min=curvature)

    def _restart(self, mask: Tensor) -> None:
        self.t.masked_fill_(mask, 1)
        self.x.addcmul_(self.x_bar - self.x, mask)

    def step(self) -> None:
        """In place, so that a captured CUDA graph can replay it."""
        t, self.given = self.t, None
        extrapolated = torch.addcmul(self.y, self.y - self.y_prev, (t - 1) / t)
        self.x.addcdiv_(extrapolated.mul_(t * self.stride), self.d, value=-1)
        lead = self.x - self.x_bar
        self.x_bar.addcdiv_(lead, t.add_(1), value=2)
        self.y_prev.copy_(self.y)
        self._measure()
        self._restart(self.problem.total(lead.mul_(self.y)) > 0)

    def _fused(self, steps: int) -> bool:
        """`step` that many times in one kernel, or `_measure` for 0. False where there is no such kernel."""
        cost = self.cost.compact() if on_fused_cpu(self.x) else None
        if cost is not None:
            moving = self.x, self.x_bar, self.y, self.y_prev, self.d, self.t
            fixed = self.stride, self.two_eta, self.exponent, self.rate, self.problem.weights
            backend(self.x).descend(cost, self.problem.n, steps, MEMORY, *moving, *fixed)
        return cost is not None

    def advance(self, steps: int, monitor: Monitor) -> int:
        if steps == 0 or not self._fused(steps):
            return super().advance(steps, monitor)
        self.given = None
        return steps

    def _undo_where_rising(self) -> None:
        """Go back and halve the stride where the cycle went uphill, by the trapezoid rule."""
        rise = self.problem.total((self.y + self.y_start) * (self.x_bar - self.x_start))
        undo = ~(rise <= 0)
        self.stride = (self.stride * torch.full_like(self.t, 1.25).masked_fill_(undo, 0.5)).clamp_(max=STRIDE)
        if undo.any():
            self.x_bar, self.y = self.x_start.where(undo, self.x_bar), self.y_start.where(undo, self.y)
            self.x, self.y_prev = self.x_start.where(undo, self.x), self.y_start.where(undo, self.y_prev)
            self.t.masked_fill_(undo, 1)
            self.d.masked_fill_(undo, 0)

    def propose(self) -> Candidate:
        problem = self.problem
        self._undo_where_rising()
        self.x_bar, self.x = problem.agreed(self.x_bar), problem.agreed(self.x)
        active = self.cost.above(self.x_bar)
        z = active.surplus(self.x_bar, problem.n).clamp_(min=0)
        self.plan = plan = active.with_values(z / self.two_eta)
        # At the user's optimum, S = 2ηX on the support, with the user's cost and η.
        original = plan.with_values(problem.cost.at(plan.rows, plan.cols))
        error = original.surplus(self.x_bar, problem.n).sub_(self.wanted * plan.values).where(z > 0, 0)
        terms = torch.stack([error.abs() * plan.values, error.square(), plan.values.square(), z, z.sign()])
        self.bias, squared_error, norm, z_total, entries = problem.ranks.sum(terms.sum(2, keepdim=True))
        self.margin = (
            MARGIN * z_total / entries.clamp(min=1) * (CROWD * problem.points / entries).clamp(max=1)
        )
        # Feasible potentials give a bound for any η, and the better one while the smoothing is far above it.
        tighten = ~(squared_error < self.wanted * (self.wanted * norm + 2 * self.bias))
        plan = plan if self.given is None else self.given.plan
        return recover(problem, plan, self._potentials(), tighten & (self.two_eta > self.wanted))

    def _recentre(self, ready: Tensor, factor: Tensor) -> None:
        """Move the centre to the current plan and multiply η by the factor, for the items that are ready."""
        first = ready & ~self.centred
        if first.any():
            # The first centre would add its own mass to the plan's: take that off the potentials.
            sums, counts = self.cost.sweep(self.x_bar)
            self.x_bar = self.x_bar - first * (1 - self.wanted / self.two_eta) / 2 * sums / counts.clamp(
                min=1
            )
            self._restart(first)
        self.centred = self.centred | ready
        self.two_eta = (self.two_eta * factor).clamp(self.wanted, self.highest).where(ready, self.two_eta)
        moved = self.plan.with_values(self.plan.values * (self.two_eta - self.wanted))
        self.centre = moved.where(ready, self.centre)

    def adapt(self, certificate: Certificate) -> None:
        problem = self.problem
        ready = marginal_error(problem, self.y, self._target()) < READY * self.bias
        overdue = self.waited >= WAIT
        self.waited = (self.waited + 1).masked_fill_(ready | overdue, 0)
        self._recentre(ready | overdue, torch.full_like(self.t, LOWERING).masked_fill_(ready, 1 / LOWERING))
        self.cost = problem.cost.near(self.x_bar + self.margin, self.centre, self.cost)
        self._begin_cycle()


def solve(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    if settings.schedule == "paper":
        from gemuot_torch.solvers.gem.paper import solve_gem_ruot

        return solve_gem_ruot(problem, settings, init, monitor)
    return iterate(GemRuot(problem, init), settings.max_iter, monitor, warm=init is not None)
