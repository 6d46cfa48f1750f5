"""All that a fitted map knows of one problem, and its costs from new points."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.autocast import backward_in_full_precision
from gemuot_torch.core.tensors import widest_dtype
from gemuot_torch.costs.clouds.metrics import Metric, call_metric
from gemuot_torch.costs.clouds.partners import best_partners
from gemuot_torch.costs.sources.slopes import direction, paired

# Up to this many coordinates, a few neighbours surround a point, and a few dozen fix a local slope.
NARROW = 4
# A callable may hold all its differences of coordinates. It gets so many times the room, as in a solve.
CALLED_ALLOWANCE = 8
# A callable is known again by its costs between so many sources and targets, ...
PROBED = 4
# ... to within this share of the largest, which allows for another dtype or device.
PROBE_TOLERANCE = 1e-3


class Fitted(NamedTuple):
    """It has n distinct sources, of which the first k are *anchors*, whose images are known; and m targets.

    Anchors, other sources and targets are each in their `cell_order`.
    """

    sources: Tensor  # (n, d), as `positions`
    weights: Tensor  # (n,): of one copy of each
    shares: Tensor  # (n,): the marginal over the weight
    images: Tensor  # (k, e)
    reaches: Tensor  # (k,): how far a neighbour's image may be from the expected one, short of a jump
    matches: Tensor  # (k,): each anchor's heaviest target
    targets: Tensor  # (m, e)
    potentials: Tensor  # (m,): v + λ, in the widest dtype
    slope: Tensor  # (d, e), or (1, 1) for a multiple of the identity
    box: Tensor  # (2, e): the corners of the targets that receive mass
    probe: Tensor  # (PROBED, PROBED): see `probed`
    terms: (
        Tensor  # In the widest dtype: η, the greatest share, a kink's width, then the penalty's parameters.
    )
    partners: int  # How many targets a new source may need.


def positions(x: Tensor, metric: Metric) -> Tensor:
    """The points in which sources count as neighbours. The cosine cost sees only directions."""
    return direction(x) if metric == "cosine" else x


def neighbours(x: Tensor, points: Tensor, k: int) -> Tensor:
    """The k nearest of the points to each of x, (q, k), nearest first."""
    return best_partners(x.detach(), points, points.new_zeros(len(points)), "sqeuclidean", k)


def along(slope: Tensor, steps: Tensor) -> Tensor:
    """How far the images move for steps (q, d) of the sources. Only float64 is safe from TF32."""
    if slope.shape == (1, 1):
        return steps * slope
    wide = widest_dtype(steps)
    return (steps.to(wide) @ slope.to(wide)).to(steps.dtype)


def entries_for(sources: Tensor, targets: Tensor, metric: Metric, k: int) -> int:
    """How many numbers a new point needs at once, for k others. A callable sees every target."""
    width = max(sources.shape[1], targets.shape[1])
    return max(width * (k + 1), len(targets) * -(-width // CALLED_ALLOWANCE) if callable(metric) else 0)


def probed(sources: Tensor, targets: Tensor, metric: Metric) -> Tensor:
    """A callable's finite costs between a few points, with zeros in place of the others."""
    if not (callable(metric) and len(sources) and len(targets)):
        return sources.new_zeros(PROBED, PROBED)
    spread = torch.arange(PROBED, device=sources.device)
    with torch.no_grad():
        x, y = (points[spread * len(points) // PROBED] for points in (sources, targets))
        return call_metric(metric, x, y).nan_to_num(0, 0, 0)


def require_same_metric(fitted: Fitted, metric: Metric) -> None:
    found = probed(fitted.sources, fitted.targets, metric)
    if (found - fitted.probe).abs().max() > PROBE_TOLERANCE * fitted.probe.abs().max():
        raise RuntimeError(
            "metric no longer gives the costs that this TransportMap was fitted with: use the same callable, "
            "with the same parameters, or call fit again"
        )


def _called(x: Tensor, targets: Tensor, potentials: Tensor, metric: Metric) -> Tensor:
    assert callable(metric)
    x = x.to(targets.dtype)
    costs = backward_in_full_precision(call_metric(metric, x, targets), [x])
    if not (costs > -math.inf).all():
        raise ValueError("metric must give no NaN or -inf, but it does for a point of x")
    return costs - potentials


def reduced_costs(x: Tensor, targets: Tensor, potentials: Tensor, metric: Metric, cols: Tensor) -> Tensor:
    """C − v from each point to its own targets `cols`, (q, k), in the dtype of the potentials."""
    if callable(metric):
        return _called(x, targets, potentials, metric).gather(1, cols)
    wide = potentials.dtype
    return paired(x.to(wide).unsqueeze(1), targets[cols].to(wide), metric) - potentials[cols]


def cheapest(x: Tensor, targets: Tensor, potentials: Tensor, metric: Metric, k: int) -> tuple[Tensor, Tensor]:
    """Each point's k least `reduced_costs`, rising, and their targets. The first is the c-transform."""
    if callable(metric):
        costs, cols = _called(x, targets, potentials, metric).topk(k, largest=False)
        return costs, cols
    wide = potentials.dtype
    cols = best_partners(x.detach().to(wide), targets.to(wide), potentials, metric, k)
    return reduced_costs(x, targets, potentials, metric, cols), cols
