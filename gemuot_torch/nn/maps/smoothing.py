"""Takes the noise of sampling out of the images of a plan's sources, and keeps the jumps between them.

An exact plan sends neighbouring sources to targets that are scattered about the true map, by about the
targets' spacing. So each image is replaced by what its neighbours' images predict for it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding

from gemuot_torch.nn.maps.fitted import NARROW, along, neighbours

# By default an image is averaged with so many others. More gain little, and begin to flatten curved maps.
MOST_NEIGHBOURS = 64
# Nor with more than one in so many of all the sources, so that a handful of points keep their own targets.
SOURCES_PER_NEIGHBOUR = 10
# The fewest neighbours from which to tell a slope, and scatter from a jump.
FEWEST_NEIGHBOURS = 4
# Between points that are not `NARROW`, distances vary so little that this many are enough for both.
WIDE_NEIGHBOURS = 16
# A jump is this many times the lower quartile of the distances to the neighbours' images. The quartile holds
# where most neighbours lie across a gap. At 3, half of the points of a 10-D cloud fell into its gap.
REACH = 2.0
# Beyond this many coordinates the slope is one number: a matrix would take longer than the solve.
MATRIX_WIDTH = 512
# A covariance in d dimensions is shrunk halfway to a sphere when it comes from this many times d points.
POINTS_PER_AXIS = 5
# A matrix comes from so many anchors at most, and one number from so many. Each gives this many neighbours.
MATRIX_ANCHORS, NUMBER_ANCHORS, SLOPE_NEIGHBOURS = 2048, 128, 8
# Holds a local slope near the common one along axes with less than this share of the neighbours' variance.
RIDGE = 0.2
# Numbers in the largest tensor of a block of anchors.
BLOCK_ENTRIES = 1 << 18


class Smoothed(NamedTuple):
    images: Tensor
    reaches: Tensor
    slope: Tensor


def fade(misses: Tensor, reaches: Tensor) -> Tensor:
    """A weight for each miss, (q, k, e): 1 up to its row's reach, and 0 from √2 times that."""
    tiny = torch.finfo(misses.dtype).tiny ** 0.5
    limits = reaches.square().unsqueeze(-1) + tiny
    return (2 - misses.square().sum(-1).minimum(2 * limits) / limits).clamp(max=1)


def _reaches(misses: Tensor) -> Tensor:
    """The first neighbour is the anchor itself."""
    lengths = torch.linalg.vector_norm(misses[:, 1:], dim=-1)
    return REACH * lengths.kthvalue(-(-lengths.shape[1] // 4)).values


def _around(x: Tensor, images: Tensor, rows: Tensor, k: int) -> Iterator[tuple[Tensor, ...]]:
    """By blocks: some anchors, each with itself and k neighbours, and the steps to those on both sides.

    `embedding` gathers whole rows, far sooner than indexing does.
    """
    size = max(1, BLOCK_ENTRIES // ((k + 1) * max(x.shape[1], images.shape[1])))
    for own, near in zip(rows.split(size), neighbours(x[rows], x, k + 1).split(size), strict=True):
        yield own, near, *(embedding(near, side).sub_(side[own, None]) for side in (x, images))


def _local_steps(x: Tensor, images: Tensor, mass: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Steps between neighbours, and between their images, scaled by the root of their weight in a mean."""
    most = NUMBER_ANCHORS if x.shape[1] == images.shape[1] > MATRIX_WIDTH else MATRIX_ANCHORS
    rows, parts = torch.arange(0, len(x), -(-len(x) // most)), []
    some = slice(1, None, -(-k // SLOPE_NEIGHBOURS))
    for own, near, steps, moves in _around(x, images, rows, k):
        roots = (fade(moves, _reaches(moves)) * mass[near].minimum(mass[own, None])).sqrt()[:, some, None]
        parts.append([(roots * side[:, some]).flatten(0, 1) for side in (steps, moves)])
    steps, moves = map(torch.cat, zip(*parts, strict=True))
    return steps, moves


def _centred(points: Tensor, mass: Tensor) -> Tensor:
    return (points - mass @ points / mass.sum()) * mass.sqrt().unsqueeze(1)


def _covariance(steps: Tensor, count: int) -> Tensor:
    """Up to a factor, and shrunk for having come from `count` points."""
    steps, d = steps / steps.norm(), steps.shape[1]
    return steps.T @ steps + (POINTS_PER_AXIS * d / count) ** 2 / d * torch.eye(d, dtype=steps.dtype)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (
        vectors * values.clamp(min=torch.finfo(values.dtype).eps * float(values[-1])) ** exponent @ vectors.T
    )


def _monge(steps: Tensor, moves: Tensor, count: int) -> Tensor:
    """Up to a factor, the optimal map between Gaussians that have the covariances of these steps."""
    start = _covariance(steps, count)
    root, inverse = _power(start, 0.5), _power(start, -0.5)
    return inverse @ _power(root @ _covariance(moves, count) @ root, 0.5) @ inverse


def _regression(steps: Tensor, moves: Tensor, count: int) -> Tensor:
    """Up to a factor. It suits any cost, but is far noisier than `_monge` in many dimensions."""
    return torch.linalg.solve(_covariance(steps, count), steps.T @ moves)


def _agreement(slope: Tensor, steps: Tensor, moves: Tensor) -> float:
    expected = along(slope, steps)
    return float(((expected * moves).sum() / expected.norm()).nan_to_num(0))


def _shape(steps: Tensor, moves: Tensor, spread: tuple[Tensor, Tensor], named: bool) -> Tensor:
    """The slope, up to a factor. A callable may reward any turn, so it must show which estimate suits it."""
    count, d, e = min(len(spread[0]), MATRIX_ANCHORS * SLOPE_NEIGHBOURS), steps.shape[1], moves.shape[1]
    if d == e > MATRIX_WIDTH:
        return (spread[0] * spread[1]).sum().sign().view(1, 1)
    if d == e and named:
        return _monge(steps, moves, count)
    if d != e:
        return _regression(steps, moves, count)
    seen, unseen = ([side[first::2] for side in spread] for first in (0, 1))
    if all(side.any() for side in seen):
        scores = [_agreement(way(seen[0], seen[1], count), *unseen) for way in (_monge, _regression)]
        if scores[0] >= scores[1]:
            return _monge(steps, moves, count)
    return _regression(steps, moves, count)


def blank_slope(d: int, e: int) -> Tensor:
    return torch.zeros((1, 1) if d == e > MATRIX_WIDTH else (d, e), dtype=torch.float64)


def _slope(x: Tensor, images: Tensor, mass: Tensor, k: int, named: bool) -> Tensor:
    """The map's typical derivative.

    Its size keeps the spread of the images, which least squares would shrink. Scatter inflates that spread
    between neighbours, and jumps inflate it over the whole set, so the lesser of the two counts.
    """
    local, spread = _local_steps(x, images, mass, k), (_centred(x, mass), _centred(images, mass))
    if not all(side.norm() > 0 for side in (*local, *spread)):
        return blank_slope(x.shape[1], images.shape[1])
    slope = _shape(*local, spread, named)
    sizes = [moves.norm() / along(slope, steps).norm() for steps, moves in (local, spread)]
    return slope * sizes[0].minimum(sizes[1]).nan_to_num(0, 0)


def _intercepts(steps: Tensor, misses: Tensor, weights: Tensor) -> Tensor:
    """At each anchor, the weighted mean of its neighbours' misses, or if `NARROW` a plane through them."""
    weights = (weights / weights.sum(1, keepdim=True)).unsqueeze(1)
    mean, d = weights @ misses, steps.shape[2]
    if d <= NARROW:
        centre = weights @ steps
        weighted = (steps - centre).mT * weights
        covariance = weighted @ (steps - centre)
        size = covariance.diagonal(0, 1, 2).mean(1).view(-1, 1, 1)
        ridge = (
            RIDGE * size.where(size > torch.finfo(size.dtype).tiny ** 0.5, 1) * torch.eye(d, dtype=size.dtype)
        )
        mean = mean - centre @ torch.linalg.solve(covariance + ridge, weighted @ misses)
    return mean.squeeze(1)


def smoothed(x: Tensor, images: Tensor, mass: Tensor, smoothing: int | None, named: bool) -> Smoothed:
    """For distinct points x, (k, d), that send `mass` > 0 to `images`, (k, e); all float64, on the host."""
    count, result, reaches = len(x), images.clone(), images.new_zeros(len(x))
    if count < 2:
        return Smoothed(result, reaches, blank_slope(x.shape[1], images.shape[1]))
    usual = min(MOST_NEIGHBOURS, count // SOURCES_PER_NEIGHBOUR)
    used, judged = usual if smoothing is None else smoothing, min(max(usual, FEWEST_NEIGHBOURS), count - 1)
    judged = judged if x.shape[1] <= NARROW else min(judged, WIDE_NEIGHBOURS)
    mass = (mass / mass.max()).clamp(min=torch.finfo(mass.dtype).tiny)
    slope, k = _slope(x, images, mass, judged, named), min(max(used, judged), count - 1)
    for own, near, steps, moves in _around(x, images, torch.arange(count), k):
        misses = moves - along(slope, steps)
        reaches[own] = _reaches(misses)
        # A heavy source's image is a mean already, which lighter ones should not outvote.
        weights = fade(misses, reaches[own]) * (mass[near] / mass[own, None]).clamp(max=1)
        result[own] += _intercepts(*(part[:, : used + 1] for part in (steps, misses, weights)))
    return Smoothed(result, reaches, slope)
