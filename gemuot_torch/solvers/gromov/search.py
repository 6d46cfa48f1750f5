"""Takes problems of one size from their starts to the lowest end."""

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.solvers.gromov.descent import End, Iterate, descend, iterate_at
from gemuot_torch.solvers.gromov.energy import Terms
from gemuot_torch.solvers.gromov.spaces import Field, Spaces, dense_field, distortion
from gemuot_torch.solvers.gromov.starts import finalists
from gemuot_torch.solvers.monitor import Monitor

# A given plan with up to this many pairs a point is sparse enough to be kept, if no round improves on it.
PAIRS_PER_POINT = 4


def _annealed(spaces: Spaces, count: int, monitor: Monitor) -> tuple[Spaces, Iterate]:
    """The finalists as runs, each with its own problem."""
    soft = finalists(spaces, count, monitor)
    if (each := soft.field.shape[1]) > 1:
        spaces = spaces.map(lambda own: own.repeat_interleave(each, 0))
    terms = Terms._make(own.flatten(0, 1).nan_to_num(0) for own in soft.terms)
    field = Field(soft.field.flatten(0, 1), soft.field.new_zeros(len(spaces.mass)))
    return spaces, Iterate(Pairs.empty(spaces.weights), field, terms)


def _given(spaces: Spaces, plan: Tensor) -> Iterate:
    """From dense plans of any mass, which this overwrites. One with none counts as the weights' product."""
    (n, m), (a, b) = spaces.shape, spaces.sides(spaces.weights.to(plan.dtype))
    plan.masked_fill_((a == 0)[:, :, None], 0).masked_fill_((b == 0)[:, None], 0)
    plan.addcmul_((a * ~plan.flatten(1).any(1, keepdim=True))[:, :, None], b[:, None])
    if spaces.cost is not None:
        plan.masked_fill_(spaces.cost.isinf(), 0)
    plan.div_(plan.amax((1, 2), keepdim=True)).div_(plan.sum((1, 2), keepdim=True)).nan_to_num_(0)
    mass, places = plan.flatten(1).topk(min(PAIRS_PER_POINT * (n + m), n * m))
    listed = Pairs(places // m, places % m, mass.double() / mass.sum(1, keepdim=True, dtype=torch.float64))
    listed = listed.filtered(mass > 0)
    # An exact side is met only as well as the plan's dtype allows, and a round soon finds such a plan again.
    whole = (plan.flatten(1).count_nonzero(1) == mass.count_nonzero(1)) & spaces.tau.isfinite().all(1)
    start = iterate_at(spaces, listed, dense_field(spaces, plan, False))
    return start._replace(plan=listed.with_values(listed.values * whole[:, None]))


def search(spaces: Spaces, init: Tensor | None, count: int, settings: Settings, monitor: Monitor) -> End:
    """From `count` starts of its own, and from any dense plans in `init`, which it overwrites."""
    items, found = len(spaces.mass), []
    if init is not None:
        found.append(descend(spaces, _given(spaces, init), items, settings, monitor))
    if count:
        found.append(descend(*_annealed(spaces, count, monitor), items, settings, monitor))
    spaces.room.clear()
    (end, score), (other, rival) = found[0], found[-1]
    better = (rival < score).nonzero()[:, 0]
    end = end.replaced(better, other.select(better))
    return end._replace(terms=end.terms._replace(quadratic=distortion(spaces, end.plan)))
