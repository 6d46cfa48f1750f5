"""Foresees that η makes a plan too dense for memory, from the plan between a sample of the points.

A point of the sample stands for r sources or s targets, and has their weight. Its entries of the plan are
then r · s times the whole problem's, so with η/(r · s) the same share of all pairs is in use.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.memory import is_exhaustion, room, shortfall
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.base import COLS, ROWS, Cost
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.problem.totals import realigned
from gemuot_torch.solvers.outcome import Outcome

Solve = Callable[[Settings, Problem, Candidate | None], Outcome]

ADVICE = (
    "lower eta (0 gives the sparsest plan), solve fewer items at once, or use sinkhorn, which stores no plan"
)
# The first sample's points a side, and the factor by which it grows until it settles the question.
FIRST_SAMPLE, GROWTH = 256, 4
# Even at η = 0 a plan has an entry for each point. With this many, it shows the effect of η.
TELLING = 4
# The items of a batch that are sampled: those whose η is largest beside their costs.
ITEMS = 3
SAMPLE_RTOL, SAMPLE_STEPS = 1e-2, 1000
# Newton's steps for one side's potentials. Each about halves the excess of partners, or better.
FITTING_STEPS = 16
# The second opinion is rough, so it overrules the sample only if it is this many times lower.
LEEWAY = 2.0
GOLDEN = (math.sqrt(5) - 1) / 2


class _PlanMemoryError(MemoryError, torch.OutOfMemoryError):
    """Programs may catch a lack of memory as either."""


class _Picks(NamedTuple):
    """A sample of one side of one item."""

    points: Tensor  # (1, k)
    weights: Tensor  # (1, k), float64: of the points that each stands for
    stands_for: float  # Their number, on average.


def _pick(weights: Tensor, count: int, phase: float) -> _Picks:
    """One live point from each of `count` runs of similar weight. Uneven steps avoid a grid's period."""
    live = int((weights > 0).sum())
    ordered, order = (own[len(weights) - live :] for own in weights.sort(stable=True))
    count = min(count, live)
    runs = torch.arange(count + 1, device=weights.device)
    starts, lengths = (runs * live // count)[:-1], (runs * live // count).diff()
    places = starts + ((runs[:-1].double() * GOLDEN + phase) % 1 * lengths).long()
    totals = ordered.new_zeros(count).index_add_(0, runs[:-1].repeat_interleave(lengths), ordered)
    return _Picks(order[places][None], totals[None], live / count)


def _fitted(cost: Cost, uv: Tensor, side: int, sums: Tensor) -> tuple[Tensor, Tensor]:
    """The potentials of one side at which its surpluses have these sums, and its numbers of partners."""
    span, uv = slice(cost.n, None) if side else slice(cost.n), uv.clone()
    uv[:, span] = (cost.c_transform(uv, side) + sums).nan_to_num(posinf=-math.inf).where(sums > 0, -math.inf)
    for _ in range(FITTING_STEPS):
        found, counts = (own[:, span] for own in cost.sweep(uv))
        uv[:, span] -= (found - sums) / counts.clamp(min=1)
    return uv[:, span], counts


def _second_opinion(item: Problem, rows: _Picks, found: Outcome) -> float:
    """The plan's entries, from other sources against all the targets.

    A sample misses the few cheap partners that a point may have. If the rest tie, its plan is dense where the
    whole problem's is not.
    """
    n, count, weights = item.n, rows.points.shape[1], item.weights
    targets, others = (
        torch.arange(item.m, device=weights.device)[None],
        _pick(item.goals[0, :n], FIRST_SAMPLE, 0.5),
    )
    moved = found.certificate.marginals[:, :count].sum()
    sums = item.two_eta * moved * weights / item.spread(item.side_sums(weights))
    uv = torch.cat([found.candidate.uv[:, :count], item.origin[:, n:]], 1)
    cost = item.cost.subset(rows.points, targets).stored_if_small()
    v, _ = _fitted(cost, uv, COLS, sums[:, n:] / rows.stands_for)
    own, cost = sums.gather(1, others.points), item.cost.subset(others.points, targets).stored_if_small()
    return float(_fitted(cost, torch.cat([own, v], 1), ROWS, own)[1].sum()) * others.stands_for


def _sample(item: Problem, rows: _Picks, cols: _Picks) -> Problem:
    cost = item.cost.subset(rows.points, cols.points).stored_if_small()
    eta, tolerances = item.eta / (rows.stands_for * cols.stands_for), (0.0, SAMPLE_RTOL, SAMPLE_RTOL)
    penalty = item.side_penalty.pooled(eta.new_tensor([[rows.stands_for, cols.stands_for]]))
    sample = replace(item, cost=cost, eta=eta, side_penalty=penalty, tolerances=tolerances)
    sample = replace(sample, stranded=torch.zeros_like(item.stranded), forfeit=None)
    return realigned(sample.with_goals(torch.cat([rows.weights, cols.weights], 1)))


def _excess_entries(solve: Solve, item: Problem, affordable: float) -> float | None:
    """About how many entries the item's plan has, if they are clearly more than is affordable."""
    count = FIRST_SAMPLE
    while count == FIRST_SAMPLE or GROWTH * count <= max(item.n, item.m):
        rows, cols = _pick(item.goals[0, : item.n], count, 0.0), _pick(item.goals[0, item.n :], count, 0.25)
        sample, pairs, count = _sample(item, rows, cols), rows.stands_for * cols.stands_for, GROWTH * count
        if sample.without_partner().any():
            return None
        found, points = solve(Settings("gem-ruot", max_iter=SAMPLE_STEPS), sample, None), sample.n + sample.m
        entries = int(found.candidate.plan.values.count_nonzero())
        if not found.certificate.converged.all() or entries * pairs <= affordable:
            return None
        if entries >= TELLING * points:
            estimate = (entries - points) * pairs
            sure = estimate > affordable and LEEWAY * _second_opinion(item, rows, found) > affordable
            return estimate if sure else None
    return None


def _entry_bytes(problem: Problem) -> float:
    """The least that a solve was measured to hold at its peak, for each entry of its plan."""
    size = problem.weights.element_size()
    # Few items are solved at a time, and their plans joined.
    if len(problem) > 1 and problem.cost.stored_parts() is not None:
        return 2.5 * (16 + size)
    return (28 + 11 * size) * (1 if problem.cost.stored else 1.4)


def require_sparse_enough(solve: Solve, problem: Problem) -> None:
    """Raise `MemoryError` if the plans cannot fit. Each is padded to the length of the longest."""
    device, each = problem.weights.device, len(problem) * _entry_bytes(problem)
    most = each * problem.cost.pair_count()
    if problem.ranks.size > 1 or most <= (free := room(device, most)):
        return
    spread = (problem.eta * problem.total(problem.goals)[:, 0] / problem.cost_size).nan_to_num(0)
    for number in spread.topk(min(ITEMS, len(problem))).indices.split(1):
        item = problem.select(number)
        if item.eta > 0 and (entries := _excess_entries(solve, item, free / each)):
            plans = "a plan" if len(problem) == 1 else f"{len(problem)} plans"
            raise MemoryError(
                f"at eta = {float(item.eta):g}, solving for {plans} of about {entries:.1e} entries "
                + shortfall(entries * each, free, device)
            )


@contextmanager
def blaming_eta() -> Iterator[None]:
    """Say what to change, whether the lack of memory was foreseen or not."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_exhaustion(error):
            raise
        raise _PlanMemoryError(
            f"too little memory for the plan, which eta makes denser ({error}): {ADVICE}"
        ) from None
