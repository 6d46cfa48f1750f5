"""Gradients of a sparse plan and its potentials, by implicit differentiation on the support.

There, u_i + v_j − C_ij = 2η X_ij, and each point's marginal is its target w · e^(−potential/τ).
"""

from typing import Any

import torch
from torch import Tensor

from gemuot_torch.autodiff.call import Operands, Recipe, Support, increment, moving_points
from gemuot_torch.autodiff.saddle import System, solve_saddle
from gemuot_torch.autodiff.support import find_support
from gemuot_torch.core.pairs import signs
from gemuot_torch.core.status import Status
from gemuot_torch.costs.gradients.pairs import pair_costs
from gemuot_torch.solution import Fields
from gemuot_torch.solution.sparse_plan import SparsePlan
from gemuot_torch.solvers.engine import Result

# Potentials depend only on ratios of masses within a connected part. A part that keeps less than this log of
# its weight is scaled up to it, so that those ratios survive underflow.
LEAST_LOG_SHARE = -100.0


def plan_gradients(
    parameters: tuple[Tensor, Tensor, Tensor],
    support: Support,
    n: int,
    on_mass: Tensor,
    on_potentials: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From gradients in the mass and the potentials, those in the entries' costs and in `parameters`.

    These are each point's weight and 1/τ, and η as (..., 1). All is float64, and differentiable again.
    """
    weights, inverse_tau, eta = parameters
    x, component = support.potentials, support.component
    logs = -x * inverse_tau
    top = logs.detach().scatter_reduce(-1, component, logs.detach(), "amax").gather(-1, component)
    share = (logs + (LEAST_LOG_SHARE - top).clamp(min=0)).exp()
    target = weights * share
    sign = signs(x, n).expand(x.shape)
    system = System(
        target * inverse_tau,
        eta,
        support.rows,
        support.cols + n,
        support.tight,
        component,
        sign,
        weights.detach(),
    )
    p, q = solve_saddle(system, on_mass, on_potentials)
    return p, q * share, -q * target * x, 2 * (p * support.mass).sum(-1, keepdim=True)


class _Optimum(torch.autograd.Function):
    """The mass and the potentials, as functions of the entries' costs, the weights, 1/τ and η."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*args: Any) -> tuple[Tensor, Tensor]:
        support = Support(*args[4:-1])
        return support.mass.to(torch.float64, copy=True), support.potentials.to(torch.float64, copy=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs[1:-1], *output)
        ctx.n = inputs[-1]

    @staticmethod
    def backward(ctx: Any, on_mass: Tensor, on_potentials: Tensor) -> tuple[Tensor | None, ...]:
        weights, inverse_tau, eta, rows, cols, published, _, tight, _, component, mass, x = ctx.saved_tensors
        support = Support(rows, cols, published, mass, tight, x, component)
        gradients = plan_gradients((weights, inverse_tau, eta), support, ctx.n, on_mass, on_potentials)
        return *gradients, *[None] * (len(support) + 1)


def linearise(operands: Operands, recipe: Recipe, result: Result) -> tuple[Fields, Tensor]:
    """The result's own outputs and transport cost, with the gradients of the optimum."""
    n, m = result.u.shape[-1], result.v.shape[-1]
    support = find_support(operands, recipe, result)
    rows, cols, tight = support.rows, support.cols, support.tight
    costs = (
        operands.x
        if recipe.support is not None
        else pair_costs(*operands[:2], recipe.metric, rows, cols, tight)
    )
    costs = costs.double()
    eta = operands.eta.where(result.status < int(Status.INFEASIBLE), 0).unsqueeze(-1)
    mass, x = _Optimum.apply(costs, *moving_points(operands, result), eta, *support, n)

    change = SparsePlan(rows, cols, increment(mass, result.mass), tight, n, m)
    plan = SparsePlan(rows, cols, support.published + change.mass, tight | (support.published != 0), n, m)
    on_a, on_b = change.marginals()
    x = increment(x, result.u)
    fields = Fields(
        plan, result.marginal_a + on_a, result.marginal_b + on_b, result.u + x[..., :n], result.v + x[..., n:]
    )
    return fields, result.transport_cost + increment((mass * costs).sum(-1), result.value)
