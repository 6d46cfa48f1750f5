"""Balanced transport between two weightings of the same points, for a cost that is a distance.

By the triangle inequality, no detour is cheaper than staying. So the mass that both sides have at a point
stays there, and only the differences move. That halves the points, and removes the ties of passing mass along
a line.
"""

from collections.abc import Callable
from dataclasses import replace

import torch

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import Status
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.outcome import Outcome, verdict


def solve_netted(solve: Callable[[Problem], Outcome], problem: Problem) -> Outcome | None:
    """Certified on `problem`. None where this does not apply, or rounding swamps the differences."""
    if problem.regularised or not (problem.cost.is_distance() and problem.balanced.all()):
        return None
    staying = torch.minimum(*problem.goals.chunk(2, 1))
    moving = problem.goals - staying.repeat(1, 2)
    masses = problem.side_sums(moving)
    goals = moving * problem.spread(masses.mean(1, keepdim=True) / masses)
    weights = goals.to(problem.weights.dtype)
    if not ((goals - moving).abs() <= problem.allowance / 2).all() or ((weights > 0) != (goals > 0)).any():
        return None
    found = solve(replace(problem, weights=weights, unrounded=goals, mass=None))
    points = torch.arange(problem.n, device=staying.device).expand_as(staying)
    plan = Pairs(points, points, staying).joined(found.candidate.plan)
    uv = problem.tightened(problem.tightened(found.candidate.uv, ROWS), COLS)
    candidate = Candidate(plan.filtered(plan.values > 0), uv)
    proof = certify(problem, candidate)
    status = found.status.masked_fill(found.certificate.converged, int(Status.STALLED))
    return Outcome(candidate, proof, verdict(proof, status), found.iterations)
