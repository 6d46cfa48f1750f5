"""Reads, from an optimum with kinks or a given mass, which piece of its penalty each point is on.

A point is *free* where its target is smooth, *held* at a level, or *pinned* at a kink. At a *corner* it is at
both a level and a kink. It then counts as held, unless nothing else would fix its part's potentials.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.penalties.base import Penalty

# A potential or a marginal is where it should be within this many machine epsilons, or else this share:
# a solver's sums in float64 run over a whole tree.
ROUNDINGS, SUMMED = 16.0, 1e-11
# A marginal overrules a potential that is off its kink only if it is this share away from every level.
CLEARLY = 1e-3
# How a corner ranks for being pinned. A point that is between two levels ranks above 1.
CORNER = 0.5


class Points(NamedTuple):
    """All points of an optimum, each (B, n + m) in float64. Those that move nothing are exact, with w = 0."""

    penalty: Penalty
    w: Tensor
    p: Tensor
    uv: Tensor


def rounding(dtype: torch.dtype) -> float:
    return max(ROUNDINGS * torch.finfo(dtype).eps, SUMMED)


def reach(points: Points, plan: Pairs, eta: Tensor, multiplier: Tensor, share: float) -> Tensor:
    """How far rounding can have moved each potential: by a share of the terms that make up a used cost."""
    terms = points.uv.where(points.p > 0, 0), 2 * eta * plan.values, multiplier
    return share * (torch.cat(terms, 1).abs().amax(1, keepdim=True) + points.uv.abs())


def by_potential(points: Points, reach: Tensor) -> Tensor:
    """The piece that each potential points to. It is odd within `reach` of a kink."""
    kinks = points.penalty.stairs(points.w)[1::2]
    passed = [beyond for kink in kinks for beyond in (points.uv >= kink - reach, points.uv > kink + reach)]
    return torch.stack(passed).sum(0)


def _by_marginal(points: Points, at_kink: Tensor, share: float) -> tuple[Tensor, Tensor, Tensor]:
    """The first and the last piece that each marginal allows, and its distance from a level, up to 1."""
    penalty, w, p, _ = points
    misses, size = torch.stack([p - level for level in penalty.stairs(w)[::2]]), p.maximum(w)
    slack = torch.where(at_kink, share * p, CLEARLY * size)
    # What a point of weight 0 was lent for the solve is no mass that it has received.
    slack = slack.where(w > 0, slack.maximum(share * p.amax(1, keepdim=True)))
    first, last = 2 * (misses < -slack).sum(0) - 1, 5 - 2 * (misses > slack).sum(0)
    return first, last, (misses.abs() / size).nan_to_num(1, 1).amin(0)


def _highest(values: Tensor, group: Tensor) -> Tensor:
    """At each point, the largest value in its group. Groups are numbered below twice the points."""
    room = values.new_zeros((len(values), 2 * values.shape[1]))
    return room.scatter_reduce_(1, group, values, "amax").gather(1, group)


def _anywhere(mask: Tensor, group: Tensor) -> Tensor:
    return _highest(mask.double(), group) > 0


def _best(rank: Tensor, group: Tensor) -> Tensor:
    """Marks one point of the highest rank in each group, if that is above 0."""
    top = (rank == _highest(rank, group)) & (rank > 0)
    place = torch.arange(1, 1 + rank.shape[1], device=rank.device) * top
    return top & (place == _highest(place, group))


def _pinned(
    rank: Tensor, part: Tensor, targets: Tensor, forest: Tensor, has_mass: bool
) -> tuple[Tensor, Tensor]:
    """The points to pin, and the *hinge*: a pinned target that a pinned source can send further mass to.

    Two pinned points in one tree would make its conditions singular, except that a mass needs one such tree.
    """
    between, chosen, hinge = (rank > 1) & ~forest, _best(rank, part), torch.zeros_like(targets)
    if not has_mass:
        return chosen | between, hinge
    a_side = _best(rank, 2 * part + targets)
    weaker = rank.minimum(_highest(rank.where(~targets, 0), part))
    hinge = _best(weaker.where(a_side & targets, 0), torch.zeros_like(part))
    return chosen | between | (a_side & _anywhere(hinge, part)), hinge


def _border(p: Tensor, yielding: Tensor, hinge: Tensor, part: Tensor, targets: Tensor) -> Tensor:
    """Where a change in the mass is taken up, if free points do not: see `saddle.solve_with_mass`.

    If every part is held on one side, the mass is at a kink itself, and those sides follow it in proportion.
    """
    sends, takes = (_anywhere(yielding & side, part) for side in (~targets, targets))
    rigid, held = ~(sends & takes).any(1, keepdim=True), p.where(~takes.where(targets, sends), 0)
    return (held / held.amax(1, keepdim=True)).nan_to_num(0).where(rigid, hinge.double())


def read(
    points: Points, guess: Tensor, part: Tensor, n: int, forest: Tensor, has_mass: bool, share: float
) -> tuple[Tensor, Tensor]:
    """Each point's piece, given the `guess` by its potential; and the border of a given mass."""
    penalty, w, p, uv = points
    if w.shape[1] == 0:
        return guess, w
    first, last, distance = _by_marginal(points, guess % 2 == 1, share)
    pieces = guess.clamp(first, last)
    curvature = penalty.tangent(w, uv, pieces)[0]
    kinked, free = curvature == math.inf, (curvature > 0) & (curvature < math.inf)
    corners = (w > 0) & ~_anywhere(free & (p > 0), part)
    rank = torch.where(first == last, 1 + distance, CORNER * corners).where(kinked, 0)
    targets = (torch.arange(w.shape[1], device=w.device) >= n).expand_as(w)
    pinned, hinge = _pinned(rank, part, targets, forest, has_mass)
    level = torch.where((pieces == last) & (first < last), pieces - 1, pieces + 1)
    border = _border(p, free | pinned, hinge, part, targets) if has_mass else torch.zeros_like(w)
    return level.where(kinked & ~pinned, pieces), border
