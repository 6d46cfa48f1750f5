"""From where the rounds ended to the user's plan, its objective, and the slopes in the weights and τ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.status import Status, has_failed
from gemuot_torch.problem.penalties.kl import KL
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solution.alignment import Aligned
from gemuot_torch.solvers.gromov.descent import End
from gemuot_torch.solvers.gromov.energy import scaled


class Slopes(NamedTuple):
    """The value's gradients, which hold at a stationary plan."""

    weights: Tensor  # (..., n + m)
    tau: Tensor  # (..., 2)


def reference_mass(problem: Problem) -> Tensor:
    """The geometric mean of the two sides' masses, weighted by τ: an exact side's own."""
    tau, masses = problem.side_penalty.scale, problem.side_sums(problem.goals)
    share = (1 / (1 + tau[:, 0] / tau[:, 1])).nan_to_num(0)
    mean = masses[:, 0] * (masses[:, 1] / masses[:, 0]).pow(share)
    return mean.where((masses > 0).all(1), 0)


def _soft_means(problem: Problem, shares: Tensor, uv: Tensor) -> Tensor:
    """−τ log Σ shares · e^(−uv/τ) on each side, (B, 2). It is the plain mean on an exact side."""
    tau = problem.side_penalty.scale
    mean = problem.side_sums(shares * uv)
    pulls = (problem.spread(mean) - uv).where(shares > 0, 0) / problem.spread(tau)
    far = torch.stack(
        [side.logsumexp(1) for side in (shares.log() + pulls).split([problem.n, problem.m], 1)], 1
    )
    logs = problem.side_sums(shares * pulls.clamp(max=1).expm1()).log1p()
    logs = logs.where(problem.side_sums(pulls.abs().gt(1).double()) == 0, far)
    return mean - (tau * logs).nan_to_num(0)


def _weight_slopes(problem: Problem, end: End, mass: Tensor, logs: Tensor, level: Tensor) -> Tensor:
    """2τ (Σa − m p/a), from the potentials, so that a large τ loses no digits and inf has a limit.

    `logs` is log(m/Σa) for each side. At the best mass, −2τ times those sum to `level`.
    """
    tau, masses = problem.side_penalty.scale, problem.side_sums(problem.goals)
    shares = (problem.goals / problem.spread(masses)).nan_to_num(0)
    own = (-2 * tau * logs).where(tau.isfinite(), level[:, None] / 2)
    levels = (level[:, None] - own.flip(1)).where(tau > tau.flip(1), own)
    uv = end.uv + problem.spread(levels - _soft_means(problem, shares, end.uv))
    slopes = problem.spread(masses) * problem.penalty.weight_slope(
        shares, uv.where(mass[:, None] > 0, math.inf)
    )
    return 2 * slopes


def concluded(problem: Problem, end: End, stranded: Tensor | None) -> tuple[Aligned, Slopes]:
    """An invalid item gets NaN and an infeasible one +inf, each with an empty plan and slopes of 0."""
    tau, masses, dtype = problem.side_penalty.scale, problem.side_sums(problem.goals), problem.weights.dtype
    reference, failed = reference_mass(problem), has_failed(end.status)
    moving = (reference > 0) & ~failed
    best = scaled(end.terms, tau, reference.where(moving, 1))
    mass = (reference * best.growth.exp()).where(moving & best.worthwhile, 0)
    square, whole = mass.square()[:, None], (masses + problem.stranded).square()
    # KL(p ⊗ p ‖ a ⊗ a) = 2m² KL(p/m ‖ a/Σa) + KL(m² ‖ (Σa)²), and stranded points add to the last term alone.
    (totals,) = KL(tau).parameter_slopes(square.expand_as(tau), masses.square(), tau)
    divergences = (2 * square * end.terms.entropies + totals + (whole - masses.square())).where(
        tau.isfinite(), 0
    )
    spent = square[:, 0] * end.terms.quadratic + mass * end.terms.linear
    value = spent + (tau * divergences).where(tau.isfinite(), 0).sum(1)
    value = value.masked_fill(failed, math.inf).masked_fill(end.status == int(Status.INVALID), math.nan)

    logs = best.growth[:, None] + (reference[:, None] / masses).log()
    slopes = _weight_slopes(problem, end, mass, logs, best.bare + end.terms.linear / (2 * mass))
    slopes = slopes + problem.spread(2 * tau * problem.stranded).nan_to_num(0)
    counted = problem.live if stranded is None else problem.live | stranded
    if stranded is not None:
        slopes = slopes.where(~stranded, problem.spread(2 * tau * (masses + problem.stranded)))
    slopes, divergences = slopes.where(counted & ~failed[:, None], 0), divergences.where(~failed[:, None], 0)

    plan = end.plan.with_values((end.plan.values * mass[:, None]).to(dtype))
    aligned = Aligned(value.to(dtype), *plan.filtered(plan.values > 0), end.status, end.iterations)
    return aligned, Slopes(slopes.to(dtype), divergences.to(dtype))
