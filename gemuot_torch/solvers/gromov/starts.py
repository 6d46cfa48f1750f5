"""Many starts are annealed, and the lowest few are kept for the exact rounds."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.solvers.gromov.anneal import Rough, Soft, anneal, roughened
from gemuot_torch.solvers.gromov.coarse import coarsened
from gemuot_torch.solvers.gromov.signatures import signature_field
from gemuot_torch.solvers.gromov.spaces import Spaces, dense_field
from gemuot_torch.solvers.monitor import Monitor

# These constants trade time against the energy. Nearby blurs and counts measured about as well.

# Up to this many points a side, every start is annealed at full size, and so many go on to exact rounds.
SMALL, FINALISTS = 64, 4
# Above it, they are annealed between so many groups a side, and one in PROMOTED goes on to the points.
GROUPS, PROMOTED = 32, 32
# The blurs, as shares of `Rough.blur`: for a small or a coarse problem, and for a large one.
BLURS, LARGE_BLURS = np.geomspace(0.3, 0.005, 12).tolist(), np.geomspace(0.3, 0.004, 20).tolist()
# A large problem's starts are compared after this many rounds, and only the best goes on.
HEAT = 12
# Above HUGE points a side, that race is between so many groups.
HUGE, MIDDLE_GROUPS = 1200, 384
# A start that is good already skips the blurs above this, which would melt it.
MELTING = 0.05
# A random start matches up to this many pairs of points.
MOST_ANCHORS = 4
# Scores within this share of each other are taken to come from the same minimum.
SAME = 1e-3
# Starts are annealed together while their fields have at most this many entries an item.
TOGETHER = 1 << 17


def _random_fields(rough: Rough, count: int) -> Iterator[Tensor]:
    """Those of plans on a few random pairs; but first 0, from which the plan is the product of the weights.

    The generator is private and fixed, so that a call gives the same answer each time.
    """
    spaces, generator = rough.spaces, torch.Generator().manual_seed(0)
    (n, m), items = spaces.shape, len(spaces.mass)
    levels = torch.rand(count, 2, MOST_ANCHORS, generator=generator, dtype=torch.float64).transpose(0, 1)
    sums = (side.cumsum(-1).squeeze(1) for side in spaces.sides(spaces.weights))
    rows, cols = (
        torch.searchsorted(own, level.flatten() * own[:, -1:]).view(items, count, -1)
        for own, level in zip(sums, levels, strict=True)
    )
    anchors = torch.arange(count).remainder(MOST_ANCHORS).add(1).unsqueeze(-1)
    mass = (torch.arange(MOST_ANCHORS) < anchors).float() / anchors
    mass[0] = 0
    step = max(1, TOGETHER // (n * m))
    for places, own in zip((rows * m + cols).split(step, 1), mass.split(step), strict=True):
        plan = own.new_zeros((items, len(own), n * m)).scatter_add_(-1, places, own.expand(places.shape))
        yield dense_field(spaces, plan.unflatten(-1, (n, m)), True).matrix


def _lowest(rough: Rough, softs: list[Soft], count: int) -> Soft:
    """The `count` best of each item's starts. Repeats of a minimum come last."""
    scores, order = torch.cat([soft.score(rough) for soft in softs], 1).sort(dim=1, stable=True)
    repeats = scores.diff(dim=1, prepend=scores[:, :1] - torch.inf) <= SAME * scores.abs()
    order = order.gather(1, repeats.to(torch.uint8).argsort(dim=1, stable=True))[:, :count]
    # Fields that come one by one are too large to copy.
    if order.numel() == 1 and scores.numel() == len(softs):
        return softs[int(order)]
    items = torch.arange(len(order))[:, None]
    joined = softs[0] if len(softs) == 1 else (torch.cat(fields, 1) for fields in zip(*softs, strict=True))
    return Soft._make(own[items, order] for own in joined)


def _race(rough: Rough, fields: Iterator[Tensor], blurs: list[float], count: int, monitor: Monitor) -> Soft:
    """Anneal the fields in turn, while there is time, and hold only the `count` best so far."""
    best = _lowest(rough, [anneal(rough, Soft.of(next(fields)), blurs, monitor)], count)
    while not monitor.expired() and (field := next(fields, None)) is not None:
        best, field = _lowest(rough, [best, anneal(rough, Soft.of(field), blurs, monitor)], count), None
    return best


def _promoted_fields(rough: Rough, count: int, monitor: Monitor) -> Iterator[Tensor]:
    """0, and the best fields between groups of points."""
    if count == 1:
        yield from _random_fields(rough, count)
        return
    (n, m), coarse = rough.spaces.shape, coarsened(rough, GROUPS)
    best = _race(coarse.rough, _random_fields(coarse.rough, count), BLURS, -(-count // PROMOTED), monitor)
    fields = torch.cat([torch.zeros_like(best.field[:, :1]), best.field], 1)
    yield from map(coarse.refined, fields.split(max(1, TOGETHER // (n * m)), 1))


def _cool(blurs: list[float]) -> list[float]:
    return [share for share in blurs if share < MELTING]


def _winner(rough: Rough, count: int, monitor: Monitor) -> Soft:
    """A large problem's best start, annealed as far as the heat."""
    if max(rough.spaces.shape) <= HUGE:
        return _race(rough, _promoted_fields(rough, count, monitor), LARGE_BLURS[:HEAT], 1, monitor)
    middle = coarsened(rough, MIDDLE_GROUPS)
    field = middle.refined(_winner(middle.rough, count, monitor).field)
    return anneal(rough, Soft.of(field), _cool(LARGE_BLURS[:HEAT]), monitor)


def finalists(spaces: Spaces, count: int, monitor: Monitor) -> Soft:
    """The best of `count` starts for each item, (B, S, ...), with their fields in the user's units."""
    rough, small = roughened(spaces), max(spaces.shape) <= SMALL
    before, kept, after = (BLURS, FINALISTS, []) if small else (LARGE_BLURS[:HEAT], 1, LARGE_BLURS[HEAT:])
    best = (
        _race(rough, _random_fields(rough, count), before, kept, monitor)
        if small
        else _winner(rough, count, monitor)
    )
    if count > 1 and not monitor.expired():
        best = _lowest(
            rough, [best, anneal(rough, Soft.of(signature_field(rough)), _cool(before), monitor)], kept
        )
    best = anneal(rough, best, after, monitor)
    spaces.room.clear()
    field, square = best.field.to(spaces.left.dtype), rough.spaces.unit.square()[..., None, None]
    return best._replace(field=field.mul_(square.to(field.dtype)))
