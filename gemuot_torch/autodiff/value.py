"""The gradient of `value`. At the optimum it needs only the plan and the potentials, and no linear solve."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.autodiff.entropic import marginals_of, plan_at
from gemuot_torch.autodiff.weightless import bounded, finite_slope
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import has_failed
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.penalties.base import Penalty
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


class _Points(NamedTuple):
    """One side's points. Those of failed items have no weight and an exact penalty."""

    weights: Tensor
    marginal: Tensor
    potential: Tensor
    penalty: Penalty

    def per_unit(self, weightless: Tensor) -> "_Points":
        """With weight 1 at these points, and the mass that each unit of their first weight would move."""
        potential = bounded(self.penalty, self.potential).where(weightless, self.potential)
        paired = weightless & potential.isfinite()
        share = self.penalty.target(torch.ones_like(potential), potential.where(paired, 0)).where(paired, 0)
        weights = self.weights.where(~weightless, 1)
        return _Points(weights, share.where(weightless, self.marginal), potential, self.penalty)


def _first_shares(call: Call, fields: Fields, side: int) -> Tensor:
    """Under Sinkhorn, what a unit of weight would move. At a kink, its potential alone does not tell."""
    ones = call.weightless()[side].to(call.a.dtype)
    unit = call._replace(b=ones) if side else call._replace(a=ones)
    return marginals_of(plan_at(unit, fields.u, fields.v, fields.multiplier)).split(call.cost.shape, -1)[side]


def _weight_slope(call: Call, fields: Fields, side: int, points: _Points, other: Tensor) -> Tensor:
    """∂value/∂weights, given the `other` side's weights."""
    weights, marginal, potential, penalty = points
    slope = penalty.weight_slope(weights, potential)
    if call.settings.reg is not None and call.settings.reference == "product":
        share = marginal / weights.where(weights > 0, 1)
        if call.real and not penalty.exponential:
            share = share.where(weights > 0, _first_shares(call, fields, side))
        slope = slope + call.settings.reg * (other.sum(-1, keepdim=True) - share)
    return slope


def _side_gradients(
    call: Call, fields: Fields, side: int, scale: Tensor, valid: Tensor, wanted: Call
) -> Gradients:
    """The gradients in one side's weights, then in its penalty's parameters."""
    given, other, penalty = (call.b, call.a, call.penalty_b) if side else (call.a, call.b, call.penalty_a)
    marginal, potential = (fields.marginal_b, fields.v) if side else (fields.marginal_a, fields.u)
    own = penalty.map(lambda parameter: parameter.unsqueeze(-1)).only_at(valid)
    points = _Points(given.where(valid, 0), marginal.where(valid, 0), potential, own)
    weightless = call.weightless()[side] & valid if call.real else None
    scaled = weightless is not None and penalty.exponential  # Its formulas divide by the weight.
    points = points.per_unit(weightless) if weightless is not None and scaled else points
    gradients: list[Tensor | None] = [None] * (1 + len(penalty.tensors))
    if wanted.b if side else wanted.a:
        raw = _weight_slope(call, fields, side, points, other.where(valid, 0))
        slope = raw.where(points.weights > 0, 0)
        if weightless is not None:
            slope = finite_slope(call, raw, potential, own).where(weightless, slope)
        gradients[0] = (scale.unsqueeze(-1) * slope).sum_to_size(given.shape).to(given.dtype)
    if any((wanted.penalty_b if side else wanted.penalty_a).tensors):
        slopes = own.parameter_slopes(points.marginal.double(), points.weights.double(), points.potential)
        # These terms are 0, but a second derivative sees them grow with the weight.
        if weightless is not None and scaled:
            slopes = tuple(slope * given.where(weightless, 1) for slope in slopes)
        pairs = zip(slopes, penalty.tensors, strict=True)
        gradients[1:] = [(scale * slope.sum(-1)).sum_to_size(like.shape) for slope, like in pairs]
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
    on_mass: list[Tensor] = []
    if call.mass is not None:
        price = fields.multiplier.double().where(valid.squeeze(-1), 0)
        on_mass = [(scale * price).sum_to_size(call.mass.shape)]
    return *on_cost, on_a, on_b, on_eta, *on_penalty_a, *on_penalty_b, *on_mass, *[None] * len(call.real)
