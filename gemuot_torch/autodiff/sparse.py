"""Gradients of a sparse plan and its potentials, by implicit differentiation on the support.

There, u_i + v_j − C_ij = 2η X_ij, and each point's marginal is the target of its potential. A real point of
weight 0 is a leaf of the support, whose one entry has no mass yet.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.autodiff.saddle import System, solve_saddle
from gemuot_torch.autodiff.support import Support, find_support
from gemuot_torch.autodiff.weightless import LARGEST_LOG_SHARE
from gemuot_torch.core.pairs import Pairs, signs
from gemuot_torch.core.status import has_failed
from gemuot_torch.core.tensors import cast
from gemuot_torch.core.tracing import entry, transformed
from gemuot_torch.costs.sources.base import CostSource
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.solution.result import Fields, Result
from gemuot_torch.solution.sparse_plan import SparsePlan

# Potentials depend only on ratios of masses within a connected part. A part that keeps less than this log of
# its weight is scaled up to it, so that those ratios survive underflow.
LEAST_LOG_SHARE = -100.0


class Outputs(NamedTuple):
    """What has a gradient; or those gradients, with None for an output that was not used."""

    exact_mass: Any  # The optimum in float64, through which higher derivatives pass ...
    exact_uv: Any
    mass: Any  # ... and the certified numbers, which the user reads.
    marginal_a: Any
    marginal_b: Any
    u: Any
    v: Any
    multiplier: Any
    transport_cost: Any


# Where the support, and the inputs that may have a gradient, begin among the tensors of `_Optimum`.
SUPPORT = len(Outputs._fields)
INPUTS = SUPPORT + len(Support._fields)


def plan_gradients(
    weights: Tensor, eta: Tensor, penalty: Penalty, support: Support, n: int, on_mass: Tensor, on_uv: Tensor
) -> tuple[Tensor, ...]:
    """From gradients in the mass and the potentials, those in the entries' costs, weights and penalty.

    Each point has its own weight and penalty, and η is (..., 1). All is float64 and differentiable.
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
    return p, q * share, *penalty.pull_log_target(uv, q * target)


def _added(terms: list[Tensor], like: Tensor) -> Tensor:
    """Their sum in float64. A small η would magnify the rounding of any other."""
    return sum(terms[1:], terms[0].double()) if terms else torch.zeros_like(like)


def _on_optimum(on: Outputs, cost: CostSource, support: Support, n: int) -> tuple[Tensor, Tensor]:
    """From the gradients in all outputs, those in the mass and the potentials."""
    rows, cols, uv = support.rows, support.cols, support.potentials
    on_mass = [term for term in (on.exact_mass, on.mass) if term is not None]
    ends = (on.marginal_a, rows), (on.marginal_b, cols)
    on_mass += [term.gather(-1, index) for term, index in ends if term is not None]
    if on.transport_cost is not None:
        on_mass.append(on.transport_cost.unsqueeze(-1) * cost.pair_costs(rows, cols, support.tight).double())
    on_uv = [] if on.exact_uv is None else [on.exact_uv]
    sides = (on.u, (0, uv.shape[-1] - n)), (on.v, (n, 0))
    on_uv += [pad(term, widths) for term, widths in sides if term is not None]
    return _added(on_mass, support.mass), _added(on_uv, uv)


class _Optimum(torch.autograd.Function):
    """The `Outputs`, as functions of the weights, η, the penalty and the cost. It only copies their values.

    One function serves them all, so that those which nobody uses cost nothing.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(n: int, penalty: Penalty, cost: CostSource, *tensors: Tensor) -> tuple[Tensor, ...]:
        exact = (own.to(torch.float64, copy=True) for own in tensors[:2])
        return *exact, *(own.clone() for own in tensors[2:SUPPORT])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.n, ctx.penalty, ctx.cost, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[:2], *tensors[SUPPORT:])

    @staticmethod
    @entry
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        (mass, uv, *saved), on, count = ctx.saved_tensors, Outputs(*gradients), len(ctx.cost.labels)
        support = Support(*saved[: INPUTS - SUPPORT])._replace(mass=mass, potentials=uv)
        weights, eta, *parameters = saved[INPUTS - SUPPORT : -count]
        cost, penalty = ctx.cost.over(saved[-count:]), ctx.penalty.over(parameters)
        on_mass, on_uv = _on_optimum(on, cost, support, ctx.n)
        p, on_weights, *on_penalty = plan_gradients(weights, eta, penalty, support, ctx.n, on_mass, on_uv)
        needs = ctx.needs_input_grad[3 + INPUTS :]
        on_eta = 2 * (p * mass).sum(-1, keepdim=True) if needs[1] else None
        if on.transport_cost is not None:
            p = p + (on.transport_cost.unsqueeze(-1) * mass).where(support.tight, 0)
        on_cost: Sequence[Tensor | None] = [None] * count
        if any(needs[-count:]):
            pairs = Pairs(support.rows, support.cols, cast(p, cost.tensors[0].dtype))
            on_cost = cost.pull_pairs(pairs, support.tight, pairs.values.new_ones(p.shape[:-1]))
        return *[None] * (3 + INPUTS), on_weights, on_eta, *on_penalty, *on_cost


class _EagerOptimum(torch.autograd.Function):
    """The same with no `setup_context`, with which PyTorch would bind a signature on each call."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        output = _Optimum.forward(*inputs)
        _Optimum.setup_context(ctx, inputs, output)
        return output

    backward = staticmethod(_Optimum.backward)


def linearise(call: Call, result: Result) -> Fields:
    """The result's own outputs, with the gradients of the optimum."""
    n, m = result.u.shape[-1], result.v.shape[-1]
    support, cost = find_support(call, result), call.cost
    weights, penalty = result.moving_points(call, support.leaves)
    eta = call.eta.where(~has_failed(result.status), 0).unsqueeze(-1)
    values = support.mass, support.potentials, support.published, *result.fields(None)[1:]
    inputs = weights, eta, *penalty.tensors, *cost.tensors
    function = _Optimum if transformed() else _EagerOptimum
    outputs = Outputs(*function.apply(n, penalty.over([]), cost.over(()), *values, *support, *inputs))
    used = support.tight | support.published.bool()
    return Fields(SparsePlan(support.rows, support.cols, outputs.mass, used, n, m), *outputs[3:])
