"""Where new sources go: they follow the anchors around them, but never those across a jump of the map."""

import math

import torch
from torch import Tensor

from gemuot_torch.core.precision import ROUNDING
from gemuot_torch.costs.clouds.metrics import Metric
from gemuot_torch.nn.maps.fitted import NARROW, Fitted, along, neighbours, positions, reduced_costs
from gemuot_torch.nn.maps.smoothing import fade

# The anchors that a point follows, in `NARROW` points and in wider ones. They are smooth, so few will do.
FOLLOWED = 4, 8
# A point is its anchor below this squared distance, in units of the rim's. It also keeps weights above 0.
TOUCHING = 1e-12
# In choosing a side, this share of the anchors' mean slack is added to each, so that distance settles ties.
TIES = 0.25
# The relative error of a potential, which a float32 map keeps to 48 bits.
POTENTIAL_EPS = 2.0**-47


def followed(fitted: Fitted) -> int:
    return FOLLOWED[fitted.sources.shape[1] > NARROW]


@torch.no_grad()
def _leaders(fitted: Fitted, x: Tensor, near: Tensor, squares: Tensor, metric: Metric) -> Tensor:
    """Which neighbour, (q, 1), decides on which side of a jump each point lands.

    The potentials know that far better than distances do: it is the one whose target is cheapest. But exact
    potentials tie at the anchors themselves, which must keep their own side. Under `l1` they tie over whole
    regions, where rounding must not decide.
    """
    cols = fitted.matches[near]
    costs = reduced_costs(x.detach(), fitted.targets, fitted.potentials, metric, cols)
    (least, cheapest), sizes = costs.min(1, keepdim=True), costs.abs() + fitted.potentials[cols].abs()
    eps = max(torch.finfo(x.dtype if callable(metric) else costs.dtype).eps, POTENTIAL_EPS)
    noise = (ROUNDING * eps * (sizes + sizes.gather(1, cheapest))).nan_to_num(0, 0)
    slack = (costs - least - noise).nan_to_num(0, math.inf).clamp(min=0)
    usual = slack.nan_to_num(posinf=0).mean(1, keepdim=True)
    scores = (slack / usual.where(usual > 0, 1) + TIES) * (squares.detach() + TOUCHING)
    return scores.argmin(1, keepdim=True)


def moved(fitted: Fitted, x: Tensor, metric: Metric) -> Tensor:
    """The images of the points (q, d), which are finite and at least as precise as the map."""
    anchors, k = fitted.sources[: len(fitted.images)].to(x.dtype), followed(fitted)
    points = positions(x, metric)
    near = neighbours(points, anchors, min(k + 1, len(anchors)))
    steps = points.unsqueeze(1) - anchors[near]
    squares = steps.square().sum(-1)
    # Weights reach 0 at the first anchor that is left out, so nothing jumps when the neighbours change.
    rim = squares[:, -1:] * (1 if len(anchors) > k else 2)
    near, steps, squares = near[:, :k], steps[:, :k], squares[:, :k] / rim.where(rim > 0, 1)
    images = fitted.images[near].to(x.dtype)
    leader = _leaders(fitted, x, near, squares, metric)
    own = leader.unsqueeze(-1).expand(-1, 1, images.shape[2])
    # Relative to one image, so that far from the origin the gradient keeps its digits.
    base = images.gather(1, own)
    guesses = images - base + along(fitted.slope, steps)
    weights = (1 - squares).clamp(min=TOUCHING) / (squares + TOUCHING)
    misses = (guesses - guesses.gather(1, own)).detach()  # The point itself cancels out of them.
    weights = weights * fade(misses, fitted.reaches[near.gather(1, leader)[:, 0]])
    shares = weights / weights.sum(1, keepdim=True)
    return (base.squeeze(1) + (shares.unsqueeze(-1) * guesses).sum(1)).clamp(fitted.box[0], fitted.box[1])
