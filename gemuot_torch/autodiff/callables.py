"""Gradients for a callable metric. It may have parameters of its own, so autograd itself must see it run."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gemuot_torch.autodiff.call import Operands, Recipe
from gemuot_torch.autodiff.support import find_support
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.tracing import differentiating, transformed
from gemuot_torch.costs.gradients.pairs import filled, pair_costs
from gemuot_torch.solvers.engine import Result

Custom = Callable[[Tensor, Tensor], Tensor]
# Up to this many pairs, one call of the metric serves the solver and the backward pass.
STORED_PAIRS = 2**22


def has_gradient(operands: Operands, metric: Custom) -> bool:
    """Whether autograd follows an operand, or a parameter of the metric."""
    assert operands.y is not None
    if not torch.is_grad_enabled():
        return False
    return differentiating(*operands) or metric(operands.x[..., :2, :], operands.y[..., :2, :]).requires_grad


def _live(points: Tensor, weights: Tensor) -> Tensor:
    """Which points have weight in any of the items that share them."""
    shape = points.shape[:-1]
    return (weights > 0).expand(torch.broadcast_shapes(shape, weights.shape)).sum_to_size(shape) > 0


def needs_storing(operands: Operands, metric: Custom, settings: Settings, batch: tuple[int, ...]) -> bool:
    """Whether to call the metric on all pairs at once, instead of leaving it to the engine."""
    x, y, a, b = operands[:4]
    assert y is not None
    if transformed():
        return True  # An operator takes no callable.
    if not torch.is_grad_enabled():
        return False
    if settings.check and any((_live(p, w) & ~p.isfinite().all(-1)).any() for p, w in ((x, a), (y, b))):
        return False  # The engine's error names the point.
    if math.prod(batch) * x.shape[-2] * y.shape[-2] <= STORED_PAIRS:
        return True
    return settings.reg is not None and has_gradient(operands, metric)


def stored(operands: Operands, metric: Custom) -> Operands:
    """The operands with the cost matrix in place of the points. The metric never sees padding or NaN."""
    x, y, a, b, tau_a, tau_b, eta = operands
    assert y is not None
    finite_x, finite_y = x.isfinite().all(-1), y.isfinite().all(-1)
    cost = metric(filled(x, finite_x & _live(x, a)), filled(y, finite_y & _live(y, b)))
    finite = finite_x.unsqueeze(-1) & finite_y.unsqueeze(-2)
    if not isinstance(cost, Tensor) or cost.shape != finite.shape or cost.is_complex():
        found = (
            f"{cost.dtype} of shape {tuple(cost.shape)}" if isinstance(cost, Tensor) else type(cost).__name__
        )
        raise ValueError(f"metric must return a real tensor of shape {tuple(finite.shape)}, got {found}")
    return Operands(cost.to(x.dtype).where(finite, math.nan), None, a, b, tau_a, tau_b, eta)


def listed(operands: Operands, recipe: Recipe, result: Result) -> tuple[Operands, Recipe, Result]:
    """The same call with the costs of the plan's pairs alone, computed again, in place of the points."""
    support = find_support(operands, recipe, result)
    used = support.tight | (support.published != 0)
    costs = pair_costs(operands.x, operands.y, recipe.metric, support.rows, support.cols, used)
    return (
        operands._replace(x=costs, y=None),
        recipe._replace(metric=None, support=support),
        result._replace(rows=support.rows, cols=support.cols, mass=support.published),
    )
