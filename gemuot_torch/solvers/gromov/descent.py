"""The exact rounds: each solves the transport problem whose cost is the objective's slope at the plan."""

import math
from itertools import count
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
from gemuot_torch.solvers.gromov.energy import Scaled, Terms, entropies, penalties, scaled
from gemuot_torch.solvers.gromov.hull import Hull, improved
from gemuot_torch.solvers.gromov.spaces import Field, Spaces, entries_at, listed_field
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome

# The defaults of `rtol` and `max_iter`.
RTOL, MOST_ROUNDS = 1e-4, 1000
# A plan within that can still be on a plateau, with a gradient far from the minimum's. So with no `rtol`, the
# best run goes on to this share, ...
POLISHED = 1e-11
# ... unless it has taken this many rounds in all. That is for up to so many pairs, and falls beyond them.
POLISH_ROUNDS, POLISH_PAIRS = 48, 1 << 19
# A small problem's rounds are cheap, so it may take POLISH_PAIRS over its own pairs more, up to this.
MOST_POLISH = 200
# Mixing all the earlier plans anew takes another product. It is done near the end, or for a step this short.
SHORT_STEP = 0.3
# A round gives the plan at least e to this power of `Spaces.mass`, so that its τ stays above 0.
LEAST_GROWTH = -30.0
_EXACT = Settings("simplex")


class Iterate(NamedTuple):
    """A plan of mass 1 for each run, (R, ...)."""

    plan: Pairs  # Empty where the start is not a plan that may be returned.
    field: Field
    terms: Terms
    hull: Hull | None = None  # The plans that it mixes, if there are several.

    def select(self, runs: Tensor) -> "Iterate":
        field = Field._make(own[runs] for own in self.field)
        terms = Terms._make(own[runs] for own in self.terms)
        return Iterate(self.plan.select(runs), field, terms, self.hull and self.hull.select(runs))


class End(NamedTuple):
    """Where each run stopped."""

    plan: Pairs
    terms: Terms
    uv: Tensor  # The last round's potentials, for the cost G + cost/2m.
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
    """<matrix, plan> in float64."""
    return (plan.values * (0 if matrix is None else entries_at(matrix, plan))).sum(1)


def _least(spaces: Spaces, cost: Tensor) -> Tensor:
    """Between points with weight, (R, 1, 1)."""
    if not spaces.weights.all():
        rows, cols = spaces.sides(spaces.weights > 0)
        cost = cost.where(rows[:, :, None] & cols[:, None], torch.inf)
    return cost.amin((1, 2), keepdim=True)


def _solve(spaces: Spaces, field: Tensor, mass: Tensor, last: Candidate | None) -> tuple[Outcome, Tensor]:
    """The transport problem with the cost G + cost/2m. Returns the factor by which it was scaled, too.

    Under KL, a constant in the cost only scales the plan. With the least entry taken off, the plan's mass can
    neither overflow nor vanish, however small τ is.
    """
    factor, cost = torch.ones_like(mass) if spaces.cost is None else 2 * mass, spaces.room.take(field)
    if spaces.cost is not None:
        field = torch.addcmul(spaces.cost, field, factor.to(field.dtype)[:, None, None], out=cost)
    torch.sub(field, _least(spaces, field), out=cost)
    tau, size = spaces.tau * factor[:, None], factor * spaces.unit.square()
    weights, nothing = spaces.weights.to(cost.dtype), torch.zeros_like(tau)
    problem = Problem(DenseCost(cost), weights, KL(tau), torch.zeros_like(size), size, nothing)
    problem.regularised, problem.has_exact_side = False, bool(tau.isinf().any())
    problem.unrounded, problem.tolerances = spaces.weights, _EXACT.tolerances(cost.dtype, _EXACT.method)
    outcome = load("solvers.simplex").solve(problem, _EXACT, last, Monitor(_EXACT))
    spaces.room.give(cost)
    return outcome, factor


def iterate_at(spaces: Spaces, plan: Pairs, field: Field) -> Iterate:
    logs = entropies(spaces, plan.sums(*spaces.shape))
    return Iterate(plan, field, Terms(pairing(field.matrix, plan), pairing(spaces.cost, plan), logs))


class Round(NamedTuple):
    """What one solve says about each run's plan."""

    candidate: Candidate
    solved: Tensor  # Whether its certificate holds.
    plan: Pairs  # The solve's, with mass 1.
    uv: Tensor
    slack: Tensor  # What a step to that plan gains to first order, in the objective over m².
    across: Tensor  # <G, that plan>
    size: Tensor  # The sum of the sizes of the objective's terms.
    floor: Tensor  # A slack below this is rounding.


def _round(spaces: Spaces, now: Iterate, mass: Tensor, last: Candidate | None) -> Round:
    outcome, factor = _solve(spaces, now.field.matrix, mass, last)
    (plan, uv), here, paid = outcome.candidate, now.terms, penalties(now.terms, spaces.tau)
    plan = plan.with_values(plan.values / plan.values.sum(1, keepdim=True))
    there = iterate_at(spaces, plan, now.field).terms
    slack = 2 * (here.quadratic - there.quadratic + paid - penalties(there, spaces.tau))
    slack = (slack + (here.linear - there.linear) / mass).where(now.plan.values.any(1), torch.inf)
    size = here.quadratic.abs() + here.linear.abs() / mass + 2 * paid
    rounding, proof = ROUNDING * torch.finfo(uv.dtype).eps, outcome.certificate
    floor = rounding * (size + now.field.size)
    # A constant cost gives the solve a value of 0, and so no tolerance of its own.
    noise = floor + rounding**2 * spaces.tau.nan_to_num(posinf=0).sum(1)
    solved = proof.converged | (proof.gap <= factor * noise)
    return Round(outcome.candidate, solved, plan, uv / factor[:, None], slack, there.quadratic, size, floor)


def _advanced(spaces: Spaces, now: Iterate, found: Round, mass: Tensor, done: Tensor) -> Iterate:
    """The round's plan itself, unless Q curves upward too much on the way there: then a mixture."""
    matrix, size = now.field
    vertex = iterate_at(spaces, found.plan, listed_field(spaces, found.plan, spaces.room.take(matrix)))
    # The KL terms are convex, so a step s gains at least s · slack − s² · curvature.
    curvature = now.terms.quadratic - 2 * found.across + vertex.terms.quadratic
    step = (found.slack / (2 * curvature)).where(found.slack < 2 * curvature, 1).masked_fill_(done, 0)
    if bool((step == 1).all()):
        spaces.room.give(matrix)
        return vertex
    hull = (now.hull or Hull.of(now.plan, now.terms.quadratic)).joined(vertex.plan, vertex.field.matrix, step)
    remix = ~done & (step < 1) & ((step < SHORT_STEP) | (found.slack <= RTOL * found.size))
    if bool(remix.any()):
        hull = hull._replace(shares=improved(hull, spaces, mass).where(remix[:, None], hull.shares)).trimmed()
        field = listed_field(spaces, hull.mixture(), matrix)
    else:
        hull, step = hull.trimmed(), step.to(size.dtype)
        field = Field(
            matrix.lerp_(vertex.field.matrix, step[:, None, None]), size.lerp(vertex.field.size, step)
        )
    spaces.room.give(vertex.field.matrix)
    return iterate_at(spaces, hull.mixture(), field)._replace(hull=hull)


def _polish_rounds(spaces: Spaces) -> int:
    """Without symmetry, a round takes two products."""
    pairs, rounds = math.prod(spaces.shape), POLISH_ROUNDS // (1 if spaces.symmetric else 2)
    return min(rounds * POLISH_PAIRS // pairs, rounds + POLISH_PAIRS // pairs, MOST_POLISH)


def descend(
    spaces: Spaces, now: Iterate, items: int, settings: Settings, monitor: Monitor
) -> tuple[End, Tensor]:
    """Rounds, until each run's plan solves its own transport problem. The first round is not counted.

    The runs are those of so many items, item by item. Returns each item's best, and its score.
    """
    runs = torch.arange(len(spaces.mass))
    rtol = RTOL if settings.rtol is None else settings.rtol
    limit = MOST_ROUNDS if settings.max_iter is None else settings.max_iter
    polish = 0 if settings.rtol is not None else _polish_rounds(spaces)
    scores, each = torch.empty_like(spaces.mass), len(runs) // items
    best, last, ends = scaled(now.terms, spaces.tau, spaces.mass), None, None
    for rounds in count():
        mass = spaces.mass * best.growth.clamp(min=LEAST_GROWTH).exp()
        found = _round(spaces, now, mass, last)
        last = found.candidate
        met = found.slack.isfinite() & (found.slack <= found.floor.maximum(rtol * found.size))
        leaders = scores.index_copy_(0, runs, best.score).view(items, each).argmin(1)
        leading = leaders[runs // each] == runs % each  # Only such a run is worth polishing.
        polished = found.slack <= found.floor.maximum(POLISHED * found.size)
        done = met & (polished | ~leading | (rounds >= polish))
        stop = Status.TIME_LIMIT if monitor.expired() else Status.ITERATION_LIMIT if rounds >= limit else None
        done = (met if stop else done) | found.slack.isnan()  # An overflow, which `batch` reports.
        monitor.tick(f"slack {(found.slack / found.size.maximum(found.floor)).max():.1e}")
        if not bool(done.all()):
            now = _advanced(spaces, now, found, mass, done)
            best = scaled(now.terms, spaces.tau, spaces.mass)
        if stop or bool(done.any()):
            status = (~found.solved * int(Status.STALLED)).where(met, int(stop or Status.STALLED))
            end = End(now.plan, now.terms, found.uv, status, torch.full_like(runs, rounds))
            ends, going = end if ends is None else ends.replaced(runs, end), (~done).nonzero()[:, 0]
            if stop or len(going) == 0:
                break
            spaces, now, last = spaces.select(going), now.select(going), last.select(going)
            runs, best = runs[going], Scaled._make(own[going] for own in best)
    assert ends is not None
    scores, winners = scores.index_copy_(0, runs, best.score).view(items, each).min(1)
    return ends.select(winners + each * torch.arange(items)), scores
