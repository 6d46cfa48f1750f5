"""GEM-UOT's proximal step, by projected semismooth Newton.

With the variables t eliminated and the objective multiplied by 2η, the step is

    minimise over lower ≤ x ≤ upper    ½ Σ curvature · x² + <slope, x> + ½ ‖max(u ⊕ v − costs, 0)‖²
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import on_fused_cpu
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.solvers.linear import laplacian

# The line search tries the lengths 1, 1/3, 1/9 and so on, this many of them.
TRIALS = 5
# The share of the first-order decrease that a step must achieve.
ARMIJO = 1e-2
# A diagonal this large holds a variable at its bound.
PINNED = 1e30
# Damping falls by this factor after a full step and rises by it after a short one, within the range.
DAMPING_FACTOR = 4.0
DAMPING_RANGE = (1e-2, 1e8)
# The share of the damping on the diagonal. It keeps the step of a point with no active pair near the box.
DIAGONAL_SHARE = 0.01
# A gradient of this many machine epsilons of its terms is zero.
GRADIENT_ROUNDING = 8.0


class Prox(NamedTuple):
    """B prox problems in float64. The vectors are (B, n + m)."""

    n: int
    costs: Pairs
    curvature: Tensor  # Positive.
    slope: Tensor
    lower: Tensor
    upper: Tensor

    def gradient(self, x: Tensor, surplus: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, with zeros for the variables that it presses against the box, and those variables."""
        sums = self.costs.with_values(surplus.clamp(min=0)).sums(self.n, x.shape[1] - self.n)
        gradient = sums.add_(self.slope).addcmul_(self.curvature, x)
        pinned = torch.where(gradient > 0, x <= self.lower, x >= self.upper)
        return gradient.masked_fill_(pinned, 0), pinned


def _step_length(prox: Prox, surplus: Tensor, gradient: Tensor, move: Tensor) -> Tensor:
    """The longest trial length, (B, 1), that lowers the objective enough, or 0."""
    descent = (gradient * move).sum(1, keepdim=True)
    bend = (prox.curvature * move * move).sum(1, keepdim=True)
    change, z = torch.add(*prox.costs.ends(move, prox.n)), surplus.clamp(min=0)
    length = torch.zeros_like(descent)
    for trial in (3.0**-k for k in range(TRIALS)):
        # What the objective adds to its tangent, as a sum of terms ≥ 0: no digits cancel near the solution.
        moved = surplus.add(change, alpha=trial)
        terms = moved.clamp(min=0).sub_(z).square_() - 2 * z * moved.nan_to_num_().clamp_(max=0)
        enough = terms.sum(1, keepdim=True) + trial**2 * bend <= 2 * (ARMIJO - 1) * trial * descent
        length = length.masked_fill(enough & (length == 0), trial)
        if on_fused_cpu(length) and length.all():
            break
    return length


def _newton_point(
    prox: Prox, x: Tensor, surplus: Tensor, gradient: Tensor, pinned: Tensor, damping: Tensor
) -> Tensor:
    """Where a full step leads. The damping vanishes with the gradient, which leaves the semismooth Hessian.

    That Hessian is blind to a pair that is about to become active, and one such pair would cut the whole step
    short. So an inactive pair gets a weight that falls with its distance, measured in likely steps.
    """
    size = gradient.abs()
    reach = damping * size.mean(1, keepdim=True)
    weight = (reach / (reach - surplus.clamp(max=0))).where(reach > 0, 0)
    width = (prox.upper - prox.lower).amax(1, keepdim=True)
    diagonal = prox.curvature + DIAGONAL_SHARE * damping * size.amax(1, keepdim=True) / width
    diagonal = diagonal.masked_fill(pinned, PINNED)
    step = laplacian.solve(prox.costs.with_values(weight), diagonal, gradient, prox.n)
    return (x - step.nan_to_num(0, 0, 0)).clamp_(prox.lower, prox.upper)


def minimise(prox: Prox, x: Tensor, damping: Tensor, rtol: float, steps: int) -> tuple[Tensor, Tensor]:
    """Up to `steps` Newton steps from x, until the gradient shrinks by `rtol`. Returns x and the damping.

    Only on the CPU, where looking costs nothing, do the loops end early; that does not change the result.
    """
    surplus = prox.costs.surplus(x, prox.n)
    gradient, pinned = prox.gradient(x, surplus)
    noise = GRADIENT_ROUNDING * torch.finfo(x.dtype).eps * (x.abs() + prox.slope.abs()).amax(1, keepdim=True)
    goal = noise.maximum(rtol * gradient.norm(dim=1, keepdim=True))
    for _ in range(steps):
        going = gradient.norm(dim=1, keepdim=True) > goal
        if on_fused_cpu(x) and not going.any():
            break
        point = _newton_point(prox, x, surplus, gradient * going, pinned, damping)
        length = _step_length(prox, surplus, gradient, point - x)
        x = x.lerp(point, length)
        next_damping = torch.where(length == 1, damping / DAMPING_FACTOR, damping * DAMPING_FACTOR)
        damping = next_damping.clamp(*DAMPING_RANGE).where(going, damping)
        surplus = prox.costs.surplus(x, prox.n)
        gradient, pinned = prox.gradient(x, surplus)
    return x, damping
