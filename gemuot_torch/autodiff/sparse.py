"""Gradients of a sparse plan and its potentials, by implicit differentiation on the support.

There, u_i + v_j − C_ij = 2η X_ij, and each point's marginal is the target of its potential. A real point of
weight 0 is a leaf of the support, whose one entry has no mass yet.
"""

import math
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.saddle import System, solve_saddle
from gemuot_torch.autodiff.support import Support, find_support
from gemuot_torch.autodiff.weightless import LARGEST_LOG_SHARE
from gemuot_torch.core.pairs import signs
from gemuot_torch.core.status import has_failed
from gemuot_torch.core.tracing import entry, increment
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.penalty import Penalty
from gemuot_torch.solution.result import Fields, Result
from gemuot_torch.solution.sparse_plan import SparsePlan

# Potentials depend only on ratios of masses within a connected part. A part that keeps less than this log of
# its weight is scaled up to it, so that those ratios survive underflow.
LEAST_LOG_SHARE = -100.0
FIELDS = len(Support._fields)


def plan_gradients(
    weights: Tensor, eta: Tensor, penalty: Penalty, support: Support, n: int, on_mass: Tensor, on_uv: Tensor
) -> tuple[Tensor, ...]:
    """From gradients in the mass and the potentials, those in the entries' costs and the first three inputs.

    These are each point's weight, η as (..., 1), and each point's penalty. All is float64 and differentiable.
    """
    uv, component, leaves = support.potentials, support.component, support.leaves
    logs = penalty.log_target(torch.zeros_like(uv), uv)
    kept = logs.detach().masked_fill(leaves, -math.inf)
    top = kept.scatter_reduce(-1, component, kept, "amax").gather(-1, component)
    lifted = logs + (LEAST_LOG_SHARE - top).clamp(min=0)
    share = logs.clamp(max=LARGEST_LOG_SHARE).where(leaves, lifted).exp()
    # The system leaves out points with no weight.
    counted = weights.detach().masked_fill(leaves, torch.finfo(weights.dtype).tiny)
    target, sign = weights * share, signs(uv, n).expand(uv.shape)
    edges = support.rows, support.cols + n, support.tight
    system = System(penalty.curvature(target), eta, *edges, component, sign, counted)
    p, q = solve_saddle(system, on_mass, on_uv)
    on_eta = 2 * (p * support.mass).sum(-1, keepdim=True)
    return p, q * share, on_eta, *penalty.pull_log_target(uv, q * target)


class _Optimum(torch.autograd.Function):
    """The mass and the potentials, as functions of the entries' costs, the weights, η and the penalty."""

    generate_vmap_rule = True

    @staticmethod
    def forward(n: int, penalty: Penalty, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        support = Support(*tensors[:FIELDS])
        return support.mass.to(torch.float64, copy=True), support.potentials.to(torch.float64, copy=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.n, ctx.penalty = inputs[:2]
        ctx.save_for_backward(*inputs[2:], *output)

    @staticmethod
    @entry
    def backward(ctx: Any, on_mass: Tensor, on_uv: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        _, weights, eta, *parameters, mass, uv = saved[FIELDS:]
        support = Support(*saved[:FIELDS])._replace(mass=mass, potentials=uv)
        gradients = plan_gradients(weights, eta, ctx.penalty.over(parameters), support, ctx.n, on_mass, on_uv)
        return *[None] * (2 + FIELDS), *gradients


def linearise(call: Call, result: Result) -> Fields:
    """The result's own outputs, with the gradients of the optimum."""
    n, m = result.u.shape[-1], result.v.shape[-1]
    support = find_support(call, result)
    weights, penalty = result.moving_points(call, support.leaves)
    rows, cols, tight = support.rows, support.cols, support.tight
    costs = call.cost.pair_costs(rows, cols, tight).double()
    eta = call.eta.where(~has_failed(result.status), 0).unsqueeze(-1)
    mass, uv = _Optimum.apply(n, penalty.over([]), *support, costs, weights, eta, *penalty.tensors)

    change = SparsePlan(rows, cols, increment(mass, result.mass), tight, n, m)
    plan = SparsePlan(rows, cols, support.published + change.mass, tight | (support.published != 0), n, m)
    (on_a, on_b), uv = change.marginals(), increment(uv, result.u)
    marginals = result.marginal_a + on_a, result.marginal_b + on_b
    transport_cost = result.transport_cost + increment((mass * costs).sum(-1), result.value)
    return Fields(plan, *marginals, result.u + uv[..., :n], result.v + uv[..., n:], transport_cost)
