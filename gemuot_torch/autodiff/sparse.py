"""Gradients of a sparse plan and its potentials, by implicit differentiation on the support.

There, u_i + v_j − C_ij = 2η X_ij, and each point's marginal is the target of its potential. A real point of
weight 0 is a leaf of the support, whose one entry has no mass yet. At a kink, the potential is fixed instead
of the marginal. A given mass adds λ to each u + v, and one condition.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.autodiff.saddle import System, solve_saddle, solve_with_mass
from gemuot_torch.autodiff.support import Support, find_support
from gemuot_torch.autodiff.weightless import LARGEST_LOG_SHARE, bounded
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
# A part that is all held cannot follow its weights. An exact side takes only this share of the miss.
EXACT_SHARE = 2.0**-60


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
OPTIONS = 4  # Its arguments before them.


def _tangent(weights: Tensor, penalty: Penalty, support: Support, has_mass: bool) -> tuple[Tensor, ...]:
    """`Penalty.tangent`, with targets that neither overflow at a leaf nor vanish in a whole part."""
    uv, component, leaves = support.potentials, support.component, support.leaves
    if not penalty.exponential:
        return penalty.tangent(weights, bounded(penalty, uv).where(leaves, uv), support.pieces)
    logs = penalty.log_target(torch.zeros_like(uv), uv)
    kept = logs.detach().masked_fill(leaves, -math.inf)
    top = kept.scatter_reduce(-1, component, kept, "amax").gather(-1, component)
    if has_mass and uv.shape[-1]:  # The parts share it out, however small it is.
        whole = kept.where(weights > 0, -math.inf).amax(-1, keepdim=True)
        top = top - whole.nan_to_num(neginf=0).clamp(max=0)
    lifted = logs + (LEAST_LOG_SHARE - top).clamp(min=0)
    share = logs.clamp(max=LARGEST_LOG_SHARE).where(leaves, lifted).exp()
    target = weights * share
    return penalty.curvature(target), share, *penalty.pull_log_target(uv, target)


def _system(weights: Tensor, eta: Tensor, curvature: Tensor, support: Support, n: int) -> System:
    # It leaves out points with no weight.
    counted = weights.detach().masked_fill(support.leaves, torch.finfo(weights.dtype).tiny)
    edges, sign = (support.rows, support.cols + n, support.tight), signs(weights, n).expand(weights.shape)
    return System(curvature, eta, *edges, support.component, sign, counted)


def plan_gradients(
    weights: Tensor, eta: Tensor, penalty: Penalty, support: Support, n: int, on_mass: Tensor, on_uv: Tensor
) -> tuple[Tensor, ...]:
    """From gradients in the mass and the potentials, those in the entries' costs, weights and penalty.

    Each point has its own weight and penalty, and η is (..., 1). All is float64 and differentiable.
    """
    curvature, *slopes = _tangent(weights, penalty, support, False)
    p, q = solve_saddle(_system(weights, eta, curvature, support, n), on_mass, on_uv)
    return p, *(q * slope for slope in slopes)


def _prices(system: System, support: Support, has_mass: bool, on_cost: Tensor) -> tuple[Tensor, Tensor]:
    """A guess at q and μ for the transport cost, which the solve corrects wherever they are unique.

    Where they are not, it stands. So the transport cost has the value's subgradient if they are the same.
    """
    loose = system.curvature == 0 if has_mass else system.part_sums(system.curvature.detach()) == 0
    on_cost = on_cost.double().unsqueeze(-1)
    return on_cost * support.potentials.detach().where(loose, 0), on_cost * support.multiplier


def general_gradients(
    weights: Tensor,
    eta: Tensor,
    penalty: Penalty,
    support: Support,
    n: int,
    has_mass: bool,
    on_mass: Tensor,
    on_uv: Tensor,
    on: Outputs,
) -> tuple[Tensor, ...]:
    """`plan_gradients` for any penalty. The gradient in a given mass, (..., 1), comes last."""
    curvature, *slopes = _tangent(weights, penalty, support, has_mass)
    pinned = curvature == math.inf
    system = _system(weights, eta, curvature.masked_fill(pinned & (support.border != 0), 0), support, n)
    lighter = (system.weights * EXACT_SHARE).clamp(min=torch.finfo(weights.dtype).tiny)
    system = system._replace(weights=lighter.where(penalty.exact & (system.weights > 0), system.weights))
    guess, price = torch.zeros_like(on_uv), torch.zeros_like(eta)
    if on.transport_cost is not None:
        guess, price = _prices(system._replace(curvature=curvature), support, has_mass, on.transport_cost)
        on_mass = on_mass - guess.gather(-1, system.heads) - guess.gather(-1, system.tails) - price
    if has_mass:
        on_total = torch.zeros_like(price) if on.multiplier is None else on.multiplier.double().unsqueeze(-1)
        p, q, rest = solve_with_mass(system, support.border.double(), on_mass, on_uv, on_total)
    else:
        p, q = solve_saddle(system, on_mass, on_uv)
    pull = (on_uv - system.point_sums(p)).where(pinned, q + guess)
    return p, *(pull * slope for slope in slopes), *([price + rest] if has_mass else [])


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
    """The `Outputs`, as functions of the weights, η, the penalty, any mass and the cost.

    It only copies their values. One function serves them all, so that those which nobody uses cost nothing.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        n: int, has_mass: bool, penalty: Penalty, cost: CostSource, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        exact = (own.to(torch.float64, copy=True) for own in tensors[:2])
        return *exact, *(own.clone() for own in tensors[2:SUPPORT])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.n, ctx.has_mass, ctx.penalty, ctx.cost, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[:2], *tensors[SUPPORT:])

    @staticmethod
    @entry
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        (mass, uv, *saved), on, count = ctx.saved_tensors, Outputs(*gradients), len(ctx.cost.labels)
        support = Support(*saved[: INPUTS - SUPPORT])._replace(mass=mass, potentials=uv)
        weights, eta, *parameters = saved[INPUTS - SUPPORT : -count - ctx.has_mass]
        cost, penalty = ctx.cost.over(saved[-count:]), ctx.penalty.over(parameters)
        on_mass, on_uv = _on_optimum(on, cost, support, ctx.n)
        given = weights, eta, penalty, support, ctx.n
        if penalty.exponential and not ctx.has_mass:
            p, on_weights, *on_rest = plan_gradients(*given, on_mass, on_uv)
        else:
            p, on_weights, *on_rest = general_gradients(*given, ctx.has_mass, on_mass, on_uv, on)
        needs = ctx.needs_input_grad[OPTIONS + INPUTS :]
        on_eta = 2 * (p * mass).sum(-1, keepdim=True) if needs[1] else None
        if on.transport_cost is not None:
            p = p + (on.transport_cost.unsqueeze(-1) * mass).where(support.tight, 0)
        on_cost: Sequence[Tensor | None] = [None] * count
        if any(needs[-count:]):
            pairs = Pairs(support.rows, support.cols, cast(p, cost.tensors[0].dtype))
            on_cost = cost.pull_pairs(pairs, support.tight, pairs.values.new_ones(p.shape[:-1]))
        return *[None] * (OPTIONS + INPUTS), on_weights, on_eta, *on_rest, *on_cost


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
    masses = [] if call.mass is None else [call.mass.where(~has_failed(result.status), 0).unsqueeze(-1)]
    inputs = weights, eta, *penalty.tensors, *masses, *cost.tensors
    function = _Optimum if transformed() else _EagerOptimum
    options = n, call.mass is not None, penalty.over([]), cost.over(())
    outputs = Outputs(*function.apply(*options, *values, *support, *inputs))
    return Fields(SparsePlan(support.rows, support.cols, outputs.mass, support.used, n, m), *outputs[3:])
