"""A start that pairs points whose surroundings look alike. It finds copies of graphs that others miss."""

import torch
from torch import Tensor

from gemuot_torch.solvers.gromov.anneal import Rough
from gemuot_torch.solvers.gromov.spaces import Spaces

# A signature reaches over this many relations.
DEPTH = 5
# The start's field, in first blurs for each unit of difference. It is meant to decide the first plan.
SHARPNESS = 10.0
# A feature that varies by less than this is rounding.
FLAT = 1e-6


def _standardised(features: Tensor, weights: Tensor) -> Tensor:
    features = features - weights @ features
    return features / ((weights @ features.square()).sqrt() + FLAT)


def _signatures(spaces: Spaces, structure: Tensor, weights: Tensor) -> Tensor:
    """Each point's mean relation and mean square, then the means of those over its relatives, and so on."""
    ways = [structure] if spaces.symmetric else [structure, structure.mT]

    def times(way: Tensor, features: Tensor, power: int) -> Tensor:
        return torch.cat([band.pow_(power) @ features for _, band in spaces.bands(way, True)], -2)

    means, squares = ([times(way, weights.mT, power) for way in ways] for power in (1, 2))
    found = [_standardised(torch.cat(means + squares, -1), weights)]
    for _ in range(DEPTH):
        sums = (times(way, found[-1] * weights.mT, 2) for way in ways)
        nearby = [own / (total + FLAT**2) for own, total in zip(sums, squares, strict=True)]
        found.append(_standardised(torch.stack(nearby).sum(0), weights))
    return torch.cat(found, -1)


def signature_field(rough: Rough) -> Tensor:
    """(B, 1, n, m)"""
    spaces = rough.spaces
    a, b = spaces.sides(spaces.weights.float().unsqueeze(-2))
    x, y = _signatures(spaces, spaces.left, a), _signatures(spaces, spaces.right, b)
    field = (x @ y.mT).mul_(-2).add_(x.square().sum(-1, keepdim=True)).add_(y.square().sum(-1).unsqueeze(-2))
    return field.mul_(SHARPNESS / x.shape[-1] * rough.blur[..., None, None])
