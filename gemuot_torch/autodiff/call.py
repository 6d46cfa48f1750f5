"""A call's arguments in the form that operators and autograd functions take: tensors, and the rest."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Status
from gemuot_torch.core.tracing import widen
from gemuot_torch.costs.clouds.metrics import Metric
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.problem.call import Inputs
from gemuot_torch.solution.entropic_plan import EntropicPlan, exponent
from gemuot_torch.solvers.engine import Result


class Support(NamedTuple):
    """Where a sparse solution is linearised: at itself, or for GEM at the exact one nearby."""

    rows: Tensor  # (..., K), as are the next four
    cols: Tensor
    published: Tensor  # The plan that the user has.
    mass: Tensor  # The plan at which the optimality conditions hold.
    tight: Tensor  # Its entries, some of whose masses may have underflowed. A forest where η = 0.
    potentials: Tensor  # (..., n + m), and 0 at points that move nothing
    component: Tensor  # (..., n + m): one point of the connected part that each point is in


class Recipe(NamedTuple):
    """All but the tensors."""

    metric: Metric | None  # None for a cost matrix
    weight_eps: float
    settings: Settings
    method: str  # The solver that ran; "auto" where compiled code cannot know yet.
    support: Support | None = None  # If given, `Operands.x` is the list of its pairs' costs.


class Operands(NamedTuple):
    """The differentiable inputs, as in `Inputs`. A cost matrix stands in `x`, and then `y` is None."""

    x: Tensor
    y: Tensor | None
    a: Tensor
    b: Tensor
    tau_a: Tensor
    tau_b: Tensor
    eta: Tensor


# How many trailing dimensions each operand has beside its batch shape.
TAILS = (2, 2, 1, 1, 0, 0, 0)
OPERAND_SCHEMA = "Tensor x, Tensor? y, Tensor a, Tensor b, Tensor tau_a, Tensor tau_b, Tensor eta"


def split(inputs: Inputs) -> tuple[Operands, Metric | None]:
    cost, a, b, tau_a, tau_b, eta = inputs[:6]
    if isinstance(cost, PointCloud):
        return Operands(cost.x, cost.y, a, b, tau_a, tau_b, eta), cost.metric
    return Operands(cost, None, a, b, tau_a, tau_b, eta), None


def detached_inputs(operands: Operands, metric: Metric | None, weight_eps: float) -> Inputs:
    x, y, a, b, tau_a, tau_b, eta = [t.detach() if t is not None and t.requires_grad else t for t in operands]
    cost = x if metric is None else PointCloud(x, y, metric)  # type: ignore[arg-type]
    return Inputs(cost, a, b, tau_a, tau_b, eta, weight_eps)  # type: ignore[arg-type]


def for_operator(operands: Operands, batch: tuple[int, ...]) -> list[Tensor | None]:
    """Detached views that all have the whole batch shape."""
    return [
        None if tensor is None else widen(tensor.detach(), batch, tail)
        for tensor, tail in zip(operands, TAILS, strict=True)
    ]


def distinct(operands: Operands) -> Operands:
    """Views of the operands, since the compiler refuses a function that is given one tensor twice."""
    return Operands(*[None if t is None else t.view(t.shape) for t in operands])  # type: ignore[arg-type]


def entropic_plan(operands: Operands, recipe: Recipe, u: Tensor, v: Tensor) -> EntropicPlan:
    """Sinkhorn's plan at these potentials."""
    assert recipe.settings.reg is not None
    reg, reference = float(recipe.settings.reg), recipe.settings.reference
    f, g = exponent(u, operands.a, reg, reference), exponent(v, operands.b, reg, reference)
    return EntropicPlan(f, g, operands.x, operands.y, recipe.metric, reg)


def joined(sources: Tensor, targets: Tensor, result: Result) -> Tensor:
    """One vector over all points, (..., n + m), from those of the two sides, which may broadcast."""
    return torch.cat([sources.expand(result.u.shape), targets.expand(result.v.shape)], -1)


def moving_points(operands: Operands, result: Result) -> tuple[Tensor, Tensor]:
    """Each point's weight and 1/τ in float64: 0 if it is removed, has no partner, or its item failed."""
    weights = joined(operands.a, operands.b, result).double()
    solved = (result.status < int(Status.INFEASIBLE)).unsqueeze(-1)
    live = solved & (weights > 0) & joined(result.u, result.v, result).isfinite()
    tau = joined(operands.tau_a.unsqueeze(-1), operands.tau_b.unsqueeze(-1), result)
    return weights.where(live, 0), tau.where(live, math.inf).reciprocal()


def increment(tensor: Tensor, like: Tensor) -> Tensor:
    """Zeros with the gradient of `tensor`. Adding them leaves a certified output's bits as they are."""
    return (tensor - tensor.detach()).to(like.dtype)
