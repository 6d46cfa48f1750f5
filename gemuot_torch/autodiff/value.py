"""The gradient of `value`. At the optimum it needs only the plan and the potentials, and no linear solve."""

from collections.abc import Sequence

from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import has_failed
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.call import Call
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.result import Fields

Gradients = Sequence[Tensor | None]
Needs = Sequence[bool]


def _cost_gradients(call: Call, fields: Fields, status: Tensor, scale: Tensor) -> Gradients:
    plan = fields.plan
    if not isinstance(plan, EntropicPlan):
        return call.cost.pull_pairs(Pairs(plan.rows, plan.cols, plan.mass), plan.used, scale)
    tidy, scale = plan.tidied(), scale.where(~has_failed(status), 0)[..., None, None]
    return plan.pull(tidy, ((rows, tidy.block(rows)[0].exp() * scale) for rows in tidy.spans()))


def _side_gradients(
    call: Call, fields: Fields, side: int, scale: Tensor, valid: Tensor, wanted: Call
) -> Gradients:
    """The gradients in one side's weights, then in its penalty's parameters."""
    given, other, penalty = (call.b, call.a, call.penalty_b) if side else (call.a, call.b, call.penalty_a)
    marginal, potential = (fields.marginal_b, fields.v) if side else (fields.marginal_a, fields.u)
    weights, marginal = given.where(valid, 0), marginal.where(valid, 0)
    own = penalty.map(lambda parameter: parameter.unsqueeze(-1)).only_at(valid)
    gradients: list[Tensor | None] = [None] * (1 + len(penalty.tensors))
    if wanted.b if side else wanted.a:
        slope = own.weight_slope(weights, potential)
        if isinstance(fields.plan, EntropicPlan) and call.settings.reference == "product":
            other_mass = other.where(valid, 0).sum(-1, keepdim=True)
            slope = slope + fields.plan.reg * (other_mass - marginal / weights.where(weights > 0, 1))
        slope = scale.unsqueeze(-1) * slope.where(weights > 0, 0)
        gradients[0] = slope.sum_to_size(given.shape).to(given.dtype)
    if any((wanted.penalty_b if side else wanted.penalty_a).tensors):
        slopes = zip(own.parameter_slopes(marginal.double(), weights.double()), penalty.tensors, strict=True)
        gradients[1:] = [(scale * slope.sum(-1)).sum_to_size(like.shape) for slope, like in slopes]
    return gradients


def value_gradients(call: Call, fields: Fields, status: Tensor, scale: Tensor, needs: Needs) -> Gradients:
    """The gradients of Σ scale · value in those tensors that `needs` marks. A failed item adds nothing."""
    count = len(call.cost.labels)
    on_cost = _cost_gradients(call, fields, status, scale) if any(needs[:count]) else [None] * count
    if not any(needs[count:]):
        return *on_cost, *[None] * (len(needs) - count)
    wanted, valid = call.over(needs), ~has_failed(status)
    scale, valid = scale.where(valid, 0), valid.unsqueeze(-1)
    on_a, *on_penalty_a = _side_gradients(call, fields, ROWS, scale, valid, wanted)
    on_b, *on_penalty_b = _side_gradients(call, fields, COLS, scale, valid, wanted)
    on_eta = None
    if wanted.eta and not isinstance(fields.plan, EntropicPlan):
        on_eta = (scale * fields.plan.mass.double().square().sum(-1)).sum_to_size(call.eta.shape)
    return *on_cost, on_a, on_b, on_eta, *on_penalty_a, *on_penalty_b
