"""A problem restricted to fewer points, each of which stands for a group, and the way back to all of them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.nn.utils.rnn import pad_sequence

from gemuot_torch.core.backend import host, load
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import Status
from gemuot_torch.costs.base import COLS, ROWS, Side
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.problem.totals import realigned
from gemuot_torch.solvers.outcome import Outcome, verdict
from gemuot_torch.solvers.recovery import repaired

# From one item's live points and their weights, to each one's group and each group's leader.
Rule = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Groups(NamedTuple):
    """A division of one side's live points into sets, each to be replaced by one of its points."""

    labels: Tensor  # (B, count): each point's group; 0 for a removed point
    leaders: Tensor  # (B, groups): a point of each group, then padding
    weights: Tensor  # (B, groups): their total weights, and 0 for padding


def _group(side: Side, weights: Tensor, rule: Rule) -> Groups:
    labels, leaders = torch.zeros(weights.shape, dtype=torch.int64), []
    for item, (which, own) in enumerate(zip(side.which.tolist(), weights.cpu(), strict=True)):
        live, points = own.nonzero()[:, 0], side.sets[which].cpu()
        found = rule(host(points if len(live) == len(own) else points[live]), host(own[live]))
        labels[item, live], first = map(from_numpy, found)
        leaders.append(live[first])
    labels, padded = labels.to(weights.device), pad_sequence(leaders, batch_first=True).to(weights.device)
    totals = torch.zeros_like(padded, dtype=torch.float64).scatter_add_(1, labels, weights.double())
    return Groups(labels, padded, totals.to(weights.dtype))


def group_sides(problem: Problem, rule: Rule) -> list[Groups] | None:
    """The sources' groups and the targets', if the cost has points to group."""
    sides, weights = problem.cost.points(), problem.weights.split([problem.n, problem.m], 1)
    return sides and [_group(side, own, rule) for side, own in zip(sides, weights, strict=True)]


def live_in_order(problem: Problem) -> list[Groups]:
    """For one item: a group for each live point alone, numbered so that neighbours are close in memory."""
    sides = []
    for side, weights in enumerate(problem.weights.split([problem.n, problem.m], 1)):
        order = problem.cost.order(side).to(weights.device)
        leaders = order[weights.gather(1, order) > 0][None]
        places = torch.arange(leaders.shape[1], device=weights.device)[None]
        labels = torch.zeros_like(order).scatter_(1, leaders, places)
        sides.append(Groups(labels, leaders, weights.gather(1, leaders)))
    return sides


def _split_item(plan: list[np.ndarray], labels: np.ndarray, weights: np.ndarray, n: int) -> list[np.ndarray]:
    """One item's rows, columns and masses, from those between groups."""
    split = load("solvers.large.groups_cpu").split
    *ends, mass = (field[plan[2] > 0] for field in plan)
    for side, span in ((ROWS, slice(n)), (COLS, slice(n, None))):
        live = np.flatnonzero(weights[span])
        entries, points, mass = split(ends[side], mass, labels[span][live], weights[span][live])
        ends[side], ends[1 - side] = live[points], ends[1 - side][entries]
    return [*ends, mass]


class Restriction:
    """The `whole` problem on the leaders of these groups, each with its group's total weight."""

    def __init__(self, whole: Problem, sides: list[Groups]) -> None:
        self.whole, (self.source, self.target) = whole, sides
        self.leaders = torch.cat([self.source.leaders, self.target.leaders + whole.n], 1)
        self.labels = torch.cat([self.source.labels, self.target.labels + self.source.leaders.shape[1]], 1)
        self.weights = torch.cat([self.source.weights, self.target.weights], 1)
        self.merges = bool(self.weights.count_nonzero() < whole.live.sum())

    def problem(self) -> Problem:
        cost = self.whole.cost.subset(self.source.leaders, self.target.leaders)
        goals = torch.zeros_like(self.weights, dtype=torch.float64)
        goals.scatter_add_(1, self.labels, self.whole.goals)
        fewer = replace(self.whole, cost=cost, weights=self.weights, unrounded=goals)
        if not fewer.side_penalty.proportional:
            whole, own = (problem.side_sums(problem.live.double()) for problem in (self.whole, fewer))
            fewer = replace(fewer, side_penalty=fewer.side_penalty.pooled(whole / own))
        return realigned(fewer) if self.merges else fewer

    def restrict(self, init: Candidate) -> Candidate:
        rows, cols, mass = init.plan
        plan = Pairs(self.source.labels.gather(1, rows), self.target.labels.gather(1, cols), mass)
        uv = init.uv.gather(1, self.leaders).where(self.weights > 0, -math.inf)
        return Candidate(plan.coalesced(self.target.leaders.shape[1]) if self.merges else plan, uv)

    def _split(self, plan: Pairs) -> Pairs:
        """Share each group's mass among its points, in proportion to their weights. A forest stays one."""
        rows, cols, mass = plan
        if not self.merges:
            return Pairs(self.source.leaders.gather(1, rows), self.target.leaders.gather(1, cols), mass)
        labels = torch.cat([self.source.labels, self.target.labels], 1)
        arrays = map(host, (rows, cols, mass.double(), labels, self.whole.goals))
        items = [_split_item(own, groups, w, self.whole.n) for *own, groups, w in zip(*arrays, strict=True)]
        fields = (pad_sequence(list(map(from_numpy, field)), True) for field in zip(*items, strict=True))
        return Pairs(*(field.to(like) for field, like in zip(fields, plan, strict=True)))

    def lift(self, found: Candidate) -> Candidate:
        """The candidate for all points, each with its group's potential."""
        uv = found.uv.gather(1, self.labels).where(self.whole.live, -math.inf)
        return Candidate(self._split(found.plan), uv)

    def lift_outcome(self, found: Outcome) -> Outcome:
        """The outcome for all points. It is certified again, unless they were only renumbered."""
        whole, candidate, proof = self.whole, self.lift(found.candidate), found.certificate
        if not whole.cost.repeatable:
            uv = whole.tightened(candidate.uv, COLS) if whole.plain else whole.feasible(candidate.uv)
            candidate = candidate._replace(uv=uv)
        if self.merges or not whole.cost.repeatable:
            proof = certify(whole, candidate)
            if whole.has_limits:  # Sharing a group's mass out can set its lightest points off.
                candidate, proof = repaired(whole, candidate, proof, found.certificate.met)
        else:
            marginals = torch.zeros_like(whole.weights).scatter_add_(1, self.leaders, proof.marginals)
            proof = proof._replace(marginals=marginals)
        reason = found.status.masked_fill(found.certificate.converged, int(Status.STALLED))
        return Outcome(candidate, proof, verdict(proof, reason), found.iterations)
