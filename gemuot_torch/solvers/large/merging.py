"""Solves a streamed problem with its duplicate points merged, which at η = 0 changes nothing but the time.

Copies of a point have the same costs, so some optimum gives them the same potential, and mass in proportion
to their weights. That has the value of one point with their total weight. A regulariser tells them apart,
and so does a penalty that is not `proportional`.
"""

from dataclasses import replace

import numpy as np

from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.large.coarse import Method, solve_large
from gemuot_torch.solvers.large.groups import Restriction, group_sides
from gemuot_torch.solvers.outcome import Outcome


def equal_points(points: np.ndarray, _: object = None) -> tuple[np.ndarray, np.ndarray]:
    """Each point's group of equal points, and the first point of each group."""
    # Points whose bits have different sums differ, which for wide points is far quicker to see.
    if len(np.unique(points.view(f"i{points.itemsize}").sum(1))) == len(points):
        return np.arange(len(points)), np.arange(len(points))
    # Rows as strings of bytes sort far faster than in `torch.unique`. Adding 0 turns −0 into 0.
    rows = (points + 0).view(f"V{points.shape[1] * points.itemsize}")[:, 0]
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return inverse, first


def solve_merged(method: Method, settings: Settings, problem: Problem, init: Candidate | None) -> Outcome:
    """`solve_large`, through a smaller problem if it has duplicates. Certified on `problem`."""
    mergeable = problem.side_penalty.proportional and not problem.regularised
    sides = group_sides(problem, equal_points) if mergeable else None
    groups = sides and Restriction(problem, sides)
    if not groups or not groups.merges or groups.weights.isinf().any():
        return solve_large(method, settings, problem, init)
    merged = groups.problem()
    merged = replace(merged, cost=merged.cost.stored_if_small())
    return groups.lift_outcome(solve_large(method, settings, merged, init and groups.restrict(init)))
