"""The share of its weight that a new source would move, were the targets' potentials to stay as they are."""

import math

import torch
from torch import Tensor

from gemuot_torch.costs.clouds.metrics import Metric
from gemuot_torch.nn.maps.fitted import Fitted, cheapest, neighbours, positions
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.penalties.l2 import omega

# Below this, Wright's omega is 0 beside any exponent that matters, and float32 still holds it.
LEAST_LOG = -80.0


def _exponential(penalty: Penalty, costs: Tensor, rise: Tensor, most: Tensor) -> Tensor:
    """The share s with log s = −(cost + rise · s)/τ, up to `most`."""
    logs = penalty.log_target(torch.zeros_like(costs), costs)
    stiffness = rise * penalty.softness(costs)
    crowding = omega((stiffness.log() + logs).clamp(min=LEAST_LOG)).where(stiffness > 0, 0)
    return (logs - crowding).minimum(most.log()).exp()


def kept(fitted: Fitted, x: Tensor, metric: Metric, kind: type[Penalty]) -> Tensor:
    """For points (q, d): the shares, (q,), in the widest dtype.

    With the mass p on its r best targets, a source's potential is their mean reduced cost plus 2ηp/r. The
    penalty asks for one p at each r, and the true r is the one that gives the most. At η = 0, r is 1 and the
    potential is the c-transform.
    """
    eta, most, width, *parameters = fitted.terms
    penalty, costs = (
        kind(*parameters),
        cheapest(x, fitted.targets, fitted.potentials, metric, fitted.partners)[0],
    )
    counts = torch.arange(1, fitted.partners + 1, dtype=costs.dtype, device=costs.device)
    allowed = costs < math.inf
    means, step = costs.where(allowed, 0).cumsum(1) / counts, 2 * eta / counts
    if penalty.exponential and fitted.partners == 1 < len(fitted.targets):
        nearest = torch.zeros(1, 1, dtype=torch.int64, device=x.device)  # η is 0, so no weight counts.
    else:
        nearest = neighbours(positions(x, metric), fitted.sources.to(x.dtype), 1)
    weight, share = fitted.weights[nearest].to(costs.dtype), fitted.shares[nearest].to(costs.dtype)
    weight = weight.clamp(min=torch.finfo(fitted.weights.dtype).tiny)  # The fit may have had more range.
    if penalty.exponential:
        shares = _exponential(penalty, means, step * weight, most)
    else:
        # At a kink a potential asks for a whole range. A proximal step from the nearest source's mass takes
        # that mass there, and reaches the ends of the range within about `width`.
        mass = weight * share
        shares = penalty.proximal_target(weight, means + step * mass, mass, step + width / weight) / weight
    return shares.where(allowed, 0).amax(1).minimum(most)
