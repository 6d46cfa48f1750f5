"""Solves a streamed problem with its duplicate points merged, which at η = 0 changes nothing but the time.

Copies of a point have the same costs, so some optimum gives them the same potential, and mass in proportion
to their weights. That has the value of one point with their total weight. A regulariser tells them apart.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.nn.utils.rnn import pad_sequence

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.costs.clouds.streamed import Side, StreamedCost
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.outcome import Outcome, verdict

Solve = Callable[[Problem, Candidate | None], Outcome]
# From one item's live points and their weights, to each one's group and each group's leader.
Rule = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Groups(NamedTuple):
    """A division of one side's live points into sets, each to be replaced by one of its points."""

    labels: Tensor  # (B, count): each point's group; 0 for a removed point
    leaders: Tensor  # (B, groups): a point of each group, then padding
    weights: Tensor  # (B, groups): their total weights, and 0 for padding


def _equal_points(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Rows as strings of bytes sort far faster than in `torch.unique`. Adding 0 turns −0 into 0.
    rows = (points + 0).view(f"V{points.shape[1] * points.itemsize}")[:, 0]
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return inverse, first


def _group(side: Side, weights: Tensor, rule: Rule) -> Groups:
    labels, leaders = torch.zeros(weights.shape, dtype=torch.int64), []
    for item, (which, own) in enumerate(zip(side.which.tolist(), weights.cpu(), strict=True)):
        live = own.nonzero()[:, 0]
        labels[item, live], first = map(
            from_numpy, rule(side.sets[which].cpu()[live].numpy(), own[live].numpy())
        )
        leaders.append(live[first])
    labels, padded = labels.to(weights.device), pad_sequence(leaders, batch_first=True).to(weights.device)
    totals = torch.zeros_like(padded, dtype=torch.float64).scatter_add_(1, labels, weights.double())
    return Groups(labels, padded, totals.to(weights.dtype))


def group_sides(cost: StreamedCost, weights: Tensor, rule: Rule) -> list[Groups]:
    """The sources' groups and the targets'."""
    both = zip(cost.sides, weights.split([cost.n, cost.m], 1), strict=True)
    return [_group(side, own, rule) for side, own in both]


def _merged_start(init: Candidate, merged: Problem, sides: list[Groups], n: int) -> Candidate:
    (rows, cols, mass), (source, target) = init.plan, sides
    plan = Pairs(source.labels.gather(1, rows), target.labels.gather(1, cols), mass).coalesced(merged.m)
    x = init.x.gather(1, torch.cat([source.leaders, target.leaders + n], 1))
    return Candidate(plan, x.where(merged.live, -math.inf))


def _split_item(plan: list[np.ndarray], labels: np.ndarray, weights: np.ndarray, n: int) -> list[np.ndarray]:
    """One item's rows, columns and masses, from those between groups."""
    from gemuot_torch.solvers.large.groups_cpu import split  # Imported on first use, since it needs Numba.

    *ends, mass = (field[plan[2] > 0] for field in plan)
    for side, span in ((ROWS, slice(n)), (COLS, slice(n, None))):
        live = np.flatnonzero(weights[span])
        entries, points, mass = split(ends[side], mass, labels[span][live], weights[span][live])
        ends[side], ends[1 - side] = live[points], ends[1 - side][entries]
    return [*ends, mass]


def split_groups(found: Candidate, problem: Problem, sides: list[Groups]) -> Candidate:
    """The candidate for the user's points. A forest stays a forest."""
    (rows, cols, mass), (source, target) = found.plan, sides
    labels = torch.cat([source.labels, target.labels], 1)
    arrays = (field.cpu().numpy() for field in (rows, cols, mass.double(), labels, problem.weights.double()))
    items = [_split_item(plan, own, weights, problem.n) for *plan, own, weights in zip(*arrays, strict=True)]
    fields = (
        pad_sequence(list(map(from_numpy, field)), batch_first=True) for field in zip(*items, strict=True)
    )
    plan = Pairs(*(field.to(like) for field, like in zip(fields, found.plan, strict=True)))
    labels[:, problem.n :] += source.leaders.shape[1]
    return Candidate(plan, found.x.gather(1, labels).where(problem.live, -math.inf))


def solve_merged(solve: Solve, problem: Problem, init: Candidate | None) -> Outcome:
    """`solve(problem, init)`, through a smaller problem if it has duplicates. Certified on `problem`."""
    cost = problem.cost
    if not isinstance(cost, StreamedCost) or problem.regularised or problem.ranks.size > 1:
        return solve(problem, init)
    if not all(side.sets.numel() for side in cost.sides):
        return solve(problem, init)
    sides = group_sides(cost, problem.weights, _equal_points)
    weights = torch.cat([side.weights for side in sides], 1)
    if weights.count_nonzero() == problem.live.sum() or weights.isinf().any():
        return solve(problem, init)
    merged = replace(problem, cost=cost.subset(sides[ROWS].leaders, sides[COLS].leaders), weights=weights)
    outcome = solve(merged, init and _merged_start(init, merged, sides, problem.n))
    plan, x = split_groups(outcome.candidate, problem, sides)
    if callable(cost.metric):  # It may round differently on other shapes.
        x = problem.tightened(x, COLS)
    candidate = Candidate(plan, x)
    certificate = certify(problem, candidate)
    return Outcome(candidate, certificate, verdict(certificate, outcome.status), outcome.iterations)
