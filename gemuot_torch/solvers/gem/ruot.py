"""GEM-RUOT with the adaptive schedule: the paper's Algorithm 2, with local constants and restarts.

The steps minimise the dual of a smoothed problem, whose plan is X = Z/2η. The smoothing beyond the user's η
is a term σ‖X − centre‖², where the centre is an earlier plan, and so it only changes the cost by a sparse
matrix. Moving the centre removes its bias without η having to vanish. docs/gem-ruot.md has the details.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import load
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import Sweepable
from gemuot_torch.problem.certificate import Certificate
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem import resident
from gemuot_torch.solvers.gem.ruot_demand import miss_cost, proximal_target, smooth_part, smooth_target
from gemuot_torch.solvers.gem.ruot_start import Beginning, best_offset, start
from gemuot_torch.solvers.loop import Solver, iterate
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.recovery import recover

# The paper's step is t/2 over the curvature. On a quadratic the iteration is stable up to 2t/3.
STRIDE = 0.6
# Each step multiplies d by this, so that a moment with many active pairs does not shorten all later steps.
MEMORY = 0.9
# An item is ready to move its centre once its marginals' error costs under this share of what the smoothing
# costs. Its η is then divided by LOWERING.
READY = 0.3
LOWERING = 1.7
# After this many cycles without being ready, the steps are too short to get there, so η is raised again.
WAIT = 3
# A working set holds the pairs that would be active if each potential rose by this share of the mean entry
# of Z. The share shrinks once points have over CROWD partners, where most of those pairs would stay idle.
MARGIN = 0.5
CROWD = 16


class Totals(NamedTuple):
    """Sums over the entries of the plan X = Z/2η, each (B, 1). Slacks are those of the user's problem."""

    bias: Tensor  # <X, slacks>: about what the smoothing costs
    squared_slack: Tensor
    norm: Tensor  # ‖X‖²
    z: Tensor
    entries: Tensor


class GemRuot(Solver):
    """x and x_bar are the paper's two sequences, y the gradient at x_bar, and d a bound on each curvature.

    y is the marginals less their targets. Where a penalty has kinks, the targets are what the last proximal
    step `asked` for, and d leaves the penalty out.
    """

    interval = 20  # A certificate costs as much as 20 to 40 steps, and longer cycles adapt η too slowly.

    def __init__(
        self, problem: Problem, init: Candidate | None = None, first: Beginning | None = None
    ) -> None:
        super().__init__(problem)
        x, self.offset, two_eta, highest, self.centred, _ = first or start(problem, init)
        self.wanted = problem.two_eta
        self.two_eta, self.highest = two_eta.maximum(self.wanted), highest.maximum(self.wanted)
        self.waited = torch.zeros_like(two_eta)
        # Removed points get a huge negative number in place of −inf, which a step would turn into NaN.
        self.x_bar = x.clamp(min=-torch.finfo(x.dtype).max / 4)
        self.x, self.kinked = self.x_bar.clone(), not problem.side_penalty.exponential
        self.penalty, self.weights = smooth_part(problem)
        self.t, self.stride = torch.ones_like(two_eta), torch.full_like(two_eta, STRIDE)
        self.y, self.y_prev, self.d, self.asked = (torch.zeros_like(x) for _ in range(4))
        self.cost: Sweepable = problem.cost
        self.centre = Pairs.empty(x)
        self.given = init  # The first proposal, until a step is taken.
        if init is not None:
            self.centre = init.plan.with_values(init.plan.values * self.two_sigma.where(self.centred, 0))
            self.cost = problem.cost.near(self.x_bar, self.centre)
        self._begin_cycle()
        self.unbeaten = self._potentials() if problem.unregularised and not problem.plain else None

    @property
    def two_sigma(self) -> Tensor:
        """The weight of the distance to the centre. `centre` holds that plan times this weight."""
        return self.two_eta - self.wanted

    def _potentials(self) -> Tensor:
        return torch.addcmul(self.x_bar + self.problem.origin, self.offset, self.problem.direction)

    def _begin_cycle(self) -> None:
        """Shift, take the gradient afresh, and remember the point in case the cycle must be undone."""
        problem = self.problem
        self.offset = self.offset + best_offset(problem, self._potentials())
        self.origin = -self.offset * problem.direction
        if not self._fused(0):
            self._measure()
            self._settle()
        self.x_start, self.y_start = self.x_bar.clone(), self.y.clone()

    def _target(self) -> Tensor:
        target = smooth_target(self.problem, self.penalty, self.weights, self.x_bar, self.origin)
        return target.add_(self.asked) if self.kinked else target

    def _retarget(self, x: Tensor, slope: Tensor, step: Tensor) -> Tensor:
        """Choose the targets that make x − step · slope a proximal step, and return the slope under those."""
        asked = proximal_target(self.problem, x, self.origin, slope.double() + self.asked, step)
        change = asked - self.asked
        slope = slope - change
        self.asked.copy_(asked)
        self.y.sub_(change)
        self.y_prev.sub_(change)
        return slope

    def _settle(self) -> None:
        """Choose the targets at x_bar itself, so that y tells how far it is from optimal."""
        if self.kinked:
            self._retarget(self.x_bar, self.y, self.d.reciprocal())

    def _measure(self) -> None:
        """One sweep gives the gradient y and a bound on the curvature along each coordinate."""
        target = self._target()
        sums, counts = self.cost.sweep(self.x_bar)
        torch.sub(sums.div_(self.two_eta), target, out=self.y)
        curvature = self.penalty.curvature(target).addcdiv_(counts.clamp_(min=1), self.two_eta, value=2)
        self.d.mul_(MEMORY).clamp_(min=curvature)

    def _restart(self, mask: Tensor) -> None:
        self.t.masked_fill_(mask, 1)
        self.x.addcmul_(self.x_bar - self.x, mask)

    def step(self) -> None:
        """In place, so that a captured CUDA graph can replay it."""
        t, self.given = self.t, None
        extrapolated = torch.addcmul(self.y, self.y - self.y_prev, (t - 1) / t)
        if self.kinked:
            extrapolated = self._retarget(self.x, extrapolated, t * self.stride / self.d)
        self.x.addcdiv_(extrapolated.mul_(t * self.stride), self.d, value=-1)
        lead = self.x - self.x_bar
        self.x_bar.addcdiv_(lead, t.add_(1), value=2)
        self.y_prev.copy_(self.y)
        self._measure()
        self._restart(self.problem.total(lead.mul_(self.y)) > 0)

    def _fused(self, steps: int) -> bool:
        """`step` that many times, or `_measure` for 0, then `_settle`. False where no kernel does that."""
        cost = self.cost.compact() if self.problem.fused else None
        if cost is not None:
            moving = self.asked, self.x, self.x_bar, self.y, self.y_prev, self.d, self.t
            fixed = self.stride, self.two_eta, self.origin, self.penalty.packed(self.x), self.weights
            load("solvers.gem.ruot_cpu").take_steps(self.problem, cost, steps, MEMORY, *moving, *fixed)
        return cost is not None

    def advance(self, steps: int, monitor: Monitor) -> int:
        if steps and self._fused(steps):
            self.given = None
            return steps
        taken = super().advance(steps, monitor)
        self._settle()
        return taken

    def _rise(self) -> Tensor:
        """How far the cycle went uphill, by the trapezoid rule."""
        return self.problem.total((self.y + self.y_start) * (self.x_bar - self.x_start))

    def _undo_where_rising(self) -> None:
        """Go back and halve the stride where the cycle went uphill."""
        undo = ~(self._rise() <= 0)
        self.stride = (self.stride * torch.full_like(self.t, 1.25).masked_fill_(undo, 0.5)).clamp_(max=STRIDE)
        if undo.any():
            self.x_bar, self.y = self.x_start.where(undo, self.x_bar), self.y_start.where(undo, self.y)
            self.x, self.y_prev = self.x_start.where(undo, self.x), self.y_start.where(undo, self.y_prev)
            self.t.masked_fill_(undo, 1)
            self.d.masked_fill_(undo, 0)
            self.asked.masked_fill_(undo, 0)

    def one_cycle(self, monitor: Monitor) -> tuple[Tensor, int]:
        """The potentials after a cycle's steps, in float64, and the number of those."""
        taken = self.advance(self.interval, monitor)
        x = self.x_bar.where(self._rise() <= 0, self.x_start) + self.problem.origin
        return torch.addcmul(x.double(), self.offset.double(), self.problem.direction), taken

    def _totals(self, z: Tensor) -> Totals:
        slacks, mass = self.problem.slacks(self.plan, self.x_bar), self.plan.values
        terms = torch.stack([slacks * mass, slacks.square(), mass.square(), z, z.sign()])
        return Totals(*self.problem.ranks.sum(terms.sum(2, keepdim=True)))

    def _margin(self, totals: Totals) -> Tensor:
        """How far beyond the present potentials the next working set reaches."""
        thinning = (CROWD * self.problem.larger_side / totals.entries).clamp(max=1)
        return MARGIN * totals.z / totals.entries.clamp(min=1) * thinning

    def _oversmoothed(self, totals: Totals) -> Tensor:
        """Where the smoothing is so far above the user's η that feasible potentials give the better bound."""
        near = totals.squared_slack < self.wanted * (self.wanted * totals.norm + 2 * totals.bias)
        return ~near & (self.two_eta > self.wanted)

    def propose(self) -> Candidate:
        self._undo_where_rising()
        self.x_bar, self.x = self.problem.agreed(self.x_bar), self.problem.agreed(self.x)
        active = self.cost.above(self.x_bar)
        z = active.surplus(self.x_bar, self.problem.n).clamp_(min=0)
        self.plan = active.with_values(z / self.two_eta)
        totals = self._totals(z)
        self.bias, self.margin = totals.bias, self._margin(totals)
        plan = self.plan if self.given is None else self.given.plan
        plan, uv = recover(self.problem, plan, self._potentials(), self._oversmoothed(totals))
        return Candidate(plan, self._unless_worse_than_start(uv))

    def _unless_worse_than_start(self, uv: Tensor) -> Tensor:
        """An optimum of 0 leaves no tolerance. The start's potentials may prove it, which steps only near."""
        problem, first = self.problem, self.unbeaten
        if first is None:
            return uv
        better = (problem.dual(first) > problem.dual(uv)) & (problem.eta == 0)
        self.unbeaten = first if better.any() else None
        return uv if self.unbeaten is None else problem.feasible(first).where(better[:, None], uv)

    def _recentre(self, ready: Tensor, factor: Tensor) -> None:
        """Move the centre to the current plan and multiply η by the factor, for the items that are ready."""
        first = ready & ~self.centred
        if first.any():
            # The first centre lowers the cost, which would add mass. Lower the potentials to make up for it.
            sums, counts = self.cost.sweep(self.x_bar)
            share = first * (1 - self.wanted / self.two_eta) / 2
            self.x_bar = self.x_bar - share * sums / counts.clamp(min=1)
            self._restart(first)
        self.centred = self.centred | ready
        self.two_eta = (self.two_eta * factor).clamp(self.wanted, self.highest).where(ready, self.two_eta)
        moved = self.plan.with_values(self.plan.values * self.two_sigma)
        self.centre = moved.where(ready, self.centre)

    def adapt(self, certificate: Certificate) -> None:
        problem = self.problem
        ready = miss_cost(problem, self.y, self._target(), self.plan, self.two_eta) < READY * self.bias
        overdue = self.waited >= WAIT
        self.waited = (self.waited + 1).masked_fill_(ready | overdue, 0)
        self._recentre(ready | overdue, torch.full_like(self.t, LOWERING).masked_fill_(ready, 1 / LOWERING))
        # With no active pair and no centre a working set is empty, and nothing would stop the potentials.
        bare = (self.margin == 0).any() & (~self.centred | (self.two_sigma == 0)).all()
        self.cost = (
            problem.cost if bare else problem.cost.near(self.x_bar + self.margin, self.centre, self.cost)
        )
        self._begin_cycle()


def first_cycle(problem: Problem, first: Beginning, monitor: Monitor) -> tuple[Tensor, int]:
    """The float64 potentials after one cycle from a cold start, and its number of steps."""
    steps = GemRuot.interval
    if problem.fused and problem.plain and (cost := problem.cost.compact()) is not None:
        return load("solvers.gem.ruot_cpu").first_cycle(problem, cost, first, steps, STRIDE, MEMORY), steps
    return GemRuot(problem, None, first).one_cycle(monitor)


def descend(
    problem: Problem,
    init: Candidate | None,
    max_iter: int | None,
    monitor: Monitor,
    patience: float = GemRuot.patience,
    first: Beginning | None = None,
) -> Outcome:
    """Run the adaptive schedule, in Triton kernels where they can take whole items. `first` is its start."""
    fused = resident.solver_for(problem)
    first = first or start(problem, init)
    if first.may_have_masks(problem):
        problem = problem.without_masks()
    if fused:
        limit = GemRuot.max_iter if max_iter is None else max_iter
        return fused(problem, init, limit, patience, first).solve(monitor)
    solver = GemRuot(problem, init, first)
    solver.patience = patience
    return iterate(solver, max_iter, monitor, warm=init is not None)
