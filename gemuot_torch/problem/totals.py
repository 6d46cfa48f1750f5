"""The total mass that bounds allow a plan, and what to do about bounds or a mass that no plan can meet.

This looks at no pairs. What forbidden pairs rule out beyond it, `solvers/repair/` finds.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gemuot_torch.core.backend import load
from gemuot_torch.core.precision import WEIGHT_ROUNDING
from gemuot_torch.core.status import Faults
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.problem import Problem

SIDES = "sources", "targets"


def side_masses(problem: Problem) -> Tensor:
    """The two sides' total weights, (B, 2)."""
    if problem.fused:
        return load("problem.screening_cpu").side_masses(problem.goals, problem.n)
    return problem.side_sums(problem.goals)


def side_ranges(problem: Problem) -> tuple[Tensor, Tensor]:
    """The least and the greatest mass that each side's live points may move in all, each (B, 2)."""
    masses = side_masses(problem)
    least, most = problem.side_penalty.limits(masses)
    return least, most.where(masses > 0, 0)


def is_attainable(problem: Problem) -> Tensor:
    """Whether both sides' ranges let some mass move, and the given one, (B,), with no help from rounding."""
    least, most = side_ranges(problem)
    least, most = least.amax(1), most.amin(1)
    fits = least <= most if problem.mass is None else (least <= problem.mass) & (problem.mass <= most)
    return fits & (most > 0)


def _common_range(least: Tensor, most: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The weights' factors, (B, 2), that make the two sides' ranges meet, and the ends of what they share."""
    (low_a, low_b), (high_a, high_b) = least.unbind(1), most.unbind(1)
    ratio = (low_a / high_b).where(low_a > high_b, (high_a / low_b).where(low_b > high_a, 1))
    ratios = torch.stack([torch.ones_like(ratio), ratio], 1)
    most = (most * ratios).amin(1)
    return ratios, (least * ratios).amax(1).minimum(most), most


def words_for_range(least: Tensor, most: Tensor) -> str:
    return f"[{float(least):.9g}, {float(most):.9g}]"


def _require_partners(problem: Problem, stranded: Tensor, faults: Faults) -> None:
    needy = problem.side_penalty.limits(problem.stranded)[0] > 0
    for side, points in enumerate(stranded.split([problem.n, problem.m], 1)):

        def detail(item: int, points: Tensor = points, name: str = SIDES[side][:-1]) -> str:
            found = points[item].nonzero()[:1, 0].tolist() or ["on another rank"]
            return f"{name} {found[0]} has no allowed partner with weight: its feasible range is [0, 0]"

        rule = (
            f"the problem is infeasible: the penalty's bounds have each of the {SIDES[side]} move some mass"
        )
        faults.require(~needy[:, side], rule, detail)


def attainable(problem: Problem, call: Call, stranded: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
    """Which items are infeasible, (B,); and the weights' factors, (B, 2), and mass that suit the others.

    Those make up for a miss by the rounding of the weights. With check=True, a larger miss raises.
    """
    faults, eps = Faults(problem.eta, call.batch, call.settings.check, problem.ranks), call.weight_eps
    if stranded is not None:
        _require_partners(problem, stranded, faults)
    # Two exact sides may differ as much as they may with tau=inf.
    share = torch.full_like(problem.eta, min(math.sqrt(eps), max(WEIGHT_ROUNDING, 2 * eps)))
    share.masked_fill_(problem.balanced[:, 0], math.sqrt(eps))
    least, most = side_ranges(problem)
    verb = "is" if stranded is None else "lies within"  # Forbidden pairs may narrow it further.
    faults.require(
        ~(least.amax(1) * (1 - share) > most.amin(1)),
        "the problem is infeasible: under the penalty's bounds, a and b must allow the same total mass",
        lambda item: "the feasible range {} {} for a and {} for b".format(
            verb, *map(words_for_range, least[item], most[item])
        ),
    )
    ratios, least, most = _common_range(least, most)
    mass = problem.mass
    if mass is not None:
        asked = mass
        faults.require(
            (least * (1 - share) <= mass) & (mass * (1 - share) <= most),
            "the problem is infeasible: mass must be a total that the weights and the penalty's bounds allow",
            lambda k: (
                f"it is {asked[k]:.9g} and the feasible range {verb} {words_for_range(least[k], most[k])}"
            ),
        )
        mass = mass.clamp(least, most).masked_fill_(faults.invalid, 0)
    return faults.invalid, ratios.masked_fill_(faults.invalid[:, None], 1), mass


def realigned(problem: Problem) -> Problem:
    """A general problem whose goals are sums of a feasible one's, less the miss that their rounding made."""
    if problem.plain:
        return problem
    ratios, least, most = _common_range(*side_ranges(problem))
    mass = None if problem.mass is None else problem.mass.clamp(least, most)
    return replace(problem, unrounded=problem.goals * problem.spread(ratios), mass=mass)
