"""The objective of a plan of mass 1 at the best mass that it can be given: see docs/gromov.md."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.solvers.gromov.spaces import Spaces

# Lambert's function has all its digits after this many steps, over the range that is needed here.
LAMBERT_STEPS = 5
# Where W(z) = −1/2, a plan at its best mass is only as good as the empty one.
BREAK_EVEN = -0.5
# The score of a plan that is worse than the empty one is this many times its shortfall.
OUTCLASSED = 1e100
# Where `log1p` is finite. Some of PyTorch's builds overflow short of the largest float.
_LOG1P_RANGE = torch.finfo(torch.float64).eps - 1, 1e300


class Terms(NamedTuple):
    """The parts of the objective for a plan P of mass 1, in float64."""

    quadratic: Tensor  # (...): Q(P)
    linear: Tensor  # (...): <cost, P>
    entropies: Tensor  # (..., 2): the KL of each marginal from its weights, or 0 on an exact side


def entropies(spaces: Spaces, marginals: Tensor) -> Tensor:
    """In a form whose error shrinks with the difference from the weights, since a large τ magnifies it."""
    excess = marginals - spaces.weights
    ratio = (excess / spaces.weights).nan_to_num_(0).clamp_(*_LOG1P_RANGE)
    each = spaces.sides(ratio.log1p_().mul_(marginals).sub_(excess))
    return torch.stack([side.sum(-1) for side in each], -1).clamp_(min=0).masked_fill_(spaces.tau.isinf(), 0)


def penalties(terms: Terms, tau: Tensor) -> Tensor:
    """τ_a KL(P1 ‖ a) + τ_b KL(Pᵀ1 ‖ b)."""
    return (tau * terms.entropies).nan_to_num_(0).sum(-1)


def _lambert(sign: Tensor, log: Tensor) -> Tensor:
    """The greater root of s e^s = z, for z = sign · e^log, or BREAK_EVEN if that is greater."""
    log = log.where(sign > 0, log.clamp(max=math.log(-BREAK_EVEN) + BREAK_EVEN))
    root = log.logaddexp(torch.zeros_like(log)).where(sign > 0, (-log.exp()).log1p())
    for _ in range(LAMBERT_STEPS):
        root = root / (1 + root) * (1 + log - root.abs().log())
    return root.nan_to_num_(0)  # Of z = 0.


class Scaled(NamedTuple):
    """What follows from a plan's `Terms`."""

    growth: Tensor  # t, the log of its best mass over `Spaces.mass`
    bare: Tensor  # F = Q + 2 · `penalties`
    worthwhile: Tensor  # Whether it beats the empty plan. If not, `growth` is where it comes nearest.
    score: Tensor  # Rises with the objective, and still tells plans apart where their masses underflow.


def scaled(terms: Terms, tau: Tensor, mass: Tensor) -> Scaled:
    """With T = τ_a + τ_b, the objective's slope in the mass m is 0 where F + 2Tt + <cost, P>/2m = 0."""
    # Rounding or an estimate may leave Q below 0, and a small τ would turn that into a huge mass.
    total, bare = tau.sum(-1), terms.quadratic.clamp(min=0) + 2 * penalties(terms, tau)
    growth = -bare / (2 * total)
    if not terms.linear.any():
        return Scaled(growth, bare, torch.ones_like(bare, dtype=torch.bool), bare)
    linear, exact = terms.linear / mass, total.isinf()
    growth = growth + _lambert(-linear.sign(), (linear.abs() / (4 * total)).log() - growth)
    half = (linear / 2 * (-growth).exp()).nan_to_num_(0)
    worthwhile = (half / total < 1 - 1e-9) | exact
    score = bare + half + half.where(exact, -total * (-half / total).log1p())
    shortfall = OUTCLASSED * (linear / total - 2 * growth.exp()).abs()
    return Scaled(growth, bare, worthwhile, score.where(worthwhile, shortfall))
