"""From a flat outcome to the tensors that the user gets."""

import math
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.precision import round_up
from gemuot_torch.core.status import has_failed
from gemuot_torch.core.tensors import cast
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solution.result import Result, method_code
from gemuot_torch.solvers.outcome import Outcome


def shown_potentials(uv: Tensor) -> Tensor:
    """A removed point's potential is 0 by convention."""
    return uv.nan_to_num(math.nan, math.inf, 0.0)


def sum_below(left: Tensor, right: Tensor) -> Tensor:
    """left + right, rounded down. Knuth's two-sum tells what the nearest number has too much."""
    total = left + right
    part = total - left
    lost = (left - (total - part)) + (right - part)
    return total.nextafter(torch.full_like(total, -math.inf)).where(lost < 0, total)


def less_multiplier(
    problem: Problem, outcome: Outcome, entropic: bool = False
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The potentials as the penalties see them. With a mass, also its λ, and each point's part of it."""
    uv = outcome.candidate.uv
    if problem.mass is None:
        return shown_potentials(uv), None, None
    sides = problem.multipliers(uv).masked_fill(has_failed(outcome.status)[:, None], 0)
    offsets = problem.spread(sides)
    # Rounded down, they stay feasible. Sinkhorn has certified the plan of the nearest numbers.
    rounded: Any = Tensor.to if entropic else round_up
    sums = sum_below(uv.double(), -offsets), sum_below(*sides.unbind(1))
    seen, multiplier = (-rounded(-own, uv.dtype) for own in sums)
    return shown_potentials(seen), multiplier, offsets


def publish(
    outcome: Outcome,
    uv: Tensor,
    method: str,
    n: int,
    batch: tuple[int, ...],
    multiplier: Tensor | None = None,
) -> Result:
    plan, proof, sides = outcome.candidate.plan, outcome.certificate, (n, uv.shape[1] - n)
    plan = plan.with_values(cast(plan.values, uv.dtype))
    multiplier = torch.zeros_like(proof.value) if multiplier is None else multiplier
    fields = [uv, proof.marginals, *plan, outcome.status, multiplier, proof.value, proof.transport_cost]
    fields += [proof.gap, proof.tolerance, outcome.iterations]
    if not batch:  # `squeeze` takes half the time of `view`, which matters on a small problem.
        fields = [field.squeeze(0) for field in fields]
    elif len(batch) > 1:
        fields = [field.view(batch + field.shape[1:]) for field in fields]
    uv, marginals, rows, cols, mass, *numbers = fields
    split: Any = torch.split_with_sizes_copy  # Each side's part gets memory of its own.
    (u, v), marginals = split(uv, sides, -1), split(marginals, sides, -1)
    return Result._make([u, v, rows, cols, mass, *marginals, *numbers, method_code(method, outcome.settled)])
