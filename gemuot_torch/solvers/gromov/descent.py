"""The exact rounds: each solves the transport problem whose cost is the objective's slope at the plan."""

from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import load
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.precision import ROUNDING
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Status
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.problem.penalties.kl import KL
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gromov.energy import Terms, entropies, penalties, scaled
from gemuot_torch.solvers.gromov.spaces import Field, Spaces, field_of
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome

# The defaults of `rtol` and `max_iter`.
RTOL, MOST_ROUNDS = 1e-4, 1000
# The value's gradient is as far off as the square root of the slack. So with no `rtol`, rounds go on past the
# default until the slack is only rounding: for as long as this many pairs last, and for at most so many.
POLISH_PAIRS, MOST_POLISH = 1 << 19, 200
# A round gives the plan at least e to this power of `Spaces.mass`, so that its τ stays above 0.
LEAST_GROWTH = -30.0
_EXACT = Settings("simplex")


class Iterate(NamedTuple):
    """A plan of mass 1 for each run, (R, ...)."""

    plan: Pairs  # Empty where the start is not a plan that may be returned.
    field: Field
    terms: Terms

    def select(self, runs: Tensor) -> "Iterate":
        field, terms = (
            Field._make(own[runs] for own in self.field),
            Terms._make(own[runs] for own in self.terms),
        )
        return Iterate(self.plan.select(runs), field, terms)


class End(NamedTuple):
    """Where each run stopped."""

    plan: Pairs
    terms: Terms
    uv: Tensor  # The last round's potentials, for the cost G + cost/2m.
    slack: Tensor  # The share of the objective that the last round could still gain, to first order.
    status: Tensor
    iterations: Tensor

    def select(self, runs: Tensor) -> "End":
        terms = Terms._make(own[runs] for own in self.terms)
        return End(self.plan.select(runs), terms, *(own[runs] for own in self[2:]))

    def replaced(self, runs: Tensor, other: "End") -> "End":
        mine, theirs = ((*end.terms, *end[2:]) for end in (self, other))
        fields = [own.index_copy(0, runs, new) for own, new in zip(mine, theirs, strict=True)]
        return End(self.plan.replaced(runs, other.plan), Terms(*fields[:3]), *fields[3:])


def pairing(matrix: Tensor | None, plan: Pairs) -> Tensor:
    """<matrix, plan> in float64, where padding may meet a forbidden pair."""
    if matrix is None:
        return plan.values.new_zeros(len(plan.values))
    entries = matrix.flatten(1).gather(1, plan.cols.add(plan.rows, alpha=matrix.shape[-1]))
    return (plan.values * entries).nan_to_num_(0).sum(1)


def _solve(spaces: Spaces, field: Tensor, mass: Tensor, last: Candidate | None) -> tuple[Outcome, Tensor]:
    """The transport problem with the cost G + cost/2m. Returns the factor by which it was scaled, too.

    Under KL, a constant in the cost only scales the plan. With the least entry taken off, the plan's mass can
    neither overflow nor vanish, however small τ is.
    """
    factor = torch.ones_like(mass) if spaces.cost is None else 2 * mass
    if spaces.cost is None:
        cost = field - field.amin((1, 2), keepdim=True)
    else:
        cost = spaces.cost.addcmul(field, factor.to(field.dtype)[:, None, None])
        cost.sub_(cost.amin((1, 2), keepdim=True))
    tau, size = spaces.tau * factor[:, None], factor * spaces.unit.square()
    weights, nothing = spaces.weights.to(cost.dtype), torch.zeros_like(tau)
    problem = Problem(DenseCost(cost), weights, KL(tau), torch.zeros_like(size), size, nothing)
    problem.regularised, problem.has_exact_side = False, bool(tau.isinf().any())
    problem.unrounded, problem.tolerances = spaces.weights, _EXACT.tolerances(cost.dtype, _EXACT.method)
    return load("solvers.simplex").solve(problem, _EXACT, last, Monitor(_EXACT)), factor


def _advanced(spaces: Spaces, now: Iterate, vertex: Iterate, slack: Tensor, across: Tensor) -> Iterate:
    """A step toward the round's plan. It is a whole one, unless Q curves upward enough to spoil that.

    The KL terms are convex, so a step s gains at least s · slack − s² · curvature.
    """
    curvature = now.terms.quadratic - 2 * across + vertex.terms.quadratic
    step = (slack / (2 * curvature)).where(slack < 2 * curvature, 1).clamp_(min=0)
    if bool((step == 1).all()):
        return vertex
    share = step[:, None]
    kept = now.plan.with_values(now.plan.values * (1 - share))
    plan = kept.joined(vertex.plan.with_values(vertex.plan.values * share)).coalesced(spaces.shape[1])
    (matrix, size), step = now.field, step.to(now.field.size.dtype)
    field = Field(matrix.lerp_(vertex.field.matrix, step[:, None, None]), size.lerp(vertex.field.size, step))
    return iterate_at(spaces, plan, field)


def iterate_at(spaces: Spaces, plan: Pairs, field: Field) -> Iterate:
    logs = entropies(spaces, plan.sums(*spaces.shape))
    return Iterate(plan, field, Terms(pairing(field.matrix, plan), pairing(spaces.cost, plan), logs))


def descend(spaces: Spaces, now: Iterate, settings: Settings, monitor: Monitor) -> End:
    """Rounds, until each run's plan solves its own transport problem. The first one is not counted."""
    (n, m), runs = spaces.shape, torch.arange(len(spaces.mass))
    rtol = RTOL if settings.rtol is None else settings.rtol
    limit = MOST_ROUNDS if settings.max_iter is None else settings.max_iter
    polish = torch.full_like(runs, min(POLISH_PAIRS // (n * m), MOST_POLISH) * (settings.rtol is None))
    eps, last, ends, rounds = torch.finfo(spaces.left.dtype).eps, None, None, 0
    while True:
        mass = spaces.mass * scaled(now.terms, spaces.tau, spaces.mass).growth.clamp(min=LEAST_GROWTH).exp()
        outcome, factor = _solve(spaces, now.field.matrix, mass, last)
        last = outcome.candidate
        plan = last.plan.with_values(last.plan.values / last.plan.values.sum(1, keepdim=True))
        marginals = plan.sums(n, m)
        there = Terms(
            pairing(now.field.matrix, plan), pairing(spaces.cost, plan), entropies(spaces, marginals)
        )
        here, paid = now.terms, penalties(now.terms, spaces.tau)
        slack = 2 * (here.quadratic - there.quadratic + paid - penalties(there, spaces.tau))
        slack = (slack + (here.linear - there.linear) / mass).where(now.plan.values.any(1), torch.inf)
        size = here.quadratic.abs() + here.linear.abs() / mass + 2 * paid
        floor = ROUNDING * eps * (size + now.field.size)
        met = slack <= floor.maximum(rtol * size)
        polish -= met.long()
        done = (slack <= floor) | (met & (polish < 0))
        stop = Status.TIME_LIMIT if monitor.expired() else Status.ITERATION_LIMIT if rounds >= limit else None
        share = slack / size.maximum(floor)
        monitor.tick(f"slack {share.max():.1e}")
        if not bool((met if stop else done).all()):
            vertex = iterate_at(spaces, plan, field_of(spaces, plan, marginals))
            now = _advanced(spaces, now, vertex, slack.where(~done, 0), there.quadratic)
            del vertex
        if stop or bool(done.any()):
            status = outcome.status.clamp(max=int(Status.STALLED)).where(met, int(stop or Status.STALLED))
            uv, count = last.uv / factor[:, None], torch.full_like(runs, rounds)
            end = End(now.plan, now.terms, uv, share, status, count)
            ends = end if ends is None else ends.replaced(runs, end)
            going = (~done).nonzero()[:, 0]
            if stop or len(going) == 0:
                return ends
            spaces, now, last = spaces.select(going), now.select(going), last.select(going)
            runs, polish = runs[going], polish[going]
        rounds += 1
