"""The best shift of the potentials for any penalty, by bisection."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gemuot_torch.core.precision import SUM_ROUNDING

if TYPE_CHECKING:
    from gemuot_torch.problem.problem import Problem

# Positive numbers are in the order of their bits. These are those of 2^1000, and so many halvings find one.
FARTHEST, HALVINGS = 2023 << 52, 63


def _way(problem: "Problem", uv: Tensor, shift: Tensor) -> Tensor:
    """1, (B, 1), where the sources ask for more than the targets after this shift; −1 for less; else 0."""
    asked = problem.penalty.targets(problem.goals, uv + shift * problem.direction)
    least, most = (problem.side_sums(own.where(problem.live, 0)) for own in asked)
    over = (least > most.flip(1) * (1 + SUM_ROUNDING)).double()
    return over[:, :1] - over[:, 1:]


def searched_shift(problem: "Problem", uv: Tensor) -> Tensor:
    """The λ nearest to 0, (B, 1) in float64, at which u + λ and v − λ can ask for the same mass."""
    uv = uv.double().where(problem.live, 0)
    short = torch.zeros_like(uv[:, :1], dtype=torch.int64)
    way, enough = _way(problem, uv, short.double()), short + FARTHEST
    for _ in range(HALVINGS):
        middle = short + (enough - short) // 2
        further = _way(problem, uv, way * middle.view(torch.float64)) == way
        short, enough = middle.where(further, short), enough.where(further, middle)
    return (way * enough.view(torch.float64)).where(enough < FARTHEST, 0)
