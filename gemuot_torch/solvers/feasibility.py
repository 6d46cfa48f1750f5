"""Decides whether forbidden pairs leave any plan within the limits, and words the error if they do not."""

import math

from torch import Tensor

from gemuot_torch.core.status import Status, locate
from gemuot_torch.problem.problem import Problem
from gemuot_torch.problem.totals import side_ranges, words_for_range
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.repair.bounds import mass_range, reconciled_bounds
from gemuot_torch.solvers.repair.routing import reconciled


def _suspects(problem: Problem) -> Tensor:
    """The items, (B,), where a partner for each point is not enough: a floor meets a ceiling."""
    if problem.plain:
        return problem.balanced[:, 0] & problem.live.any(1)
    least, most = side_ranges(problem)
    floors, ceilings = least > 0, most < math.inf
    suspects = (floors & ceilings.flip(1)).any(1)
    if problem.mass is not None:
        suspects |= floors.all(1) | (ceilings.all(1) & (problem.mass > 0))
    return suspects & problem.live.any(1)


def unless_infeasible(
    problem: Problem, known: Tensor, first: Outcome | None, weight_eps: float
) -> tuple[Problem, Tensor, Outcome | None]:
    """The problem to solve and its known statuses. A `first` outcome is kept if it needs no second try."""
    suspects = _suspects(problem)
    if first is not None:
        # With a plan in hand, the miss may be the rounding of the weights. Without, the solver had a proof.
        given_up = first.status == Status.INFEASIBLE
        proved = given_up & ~first.candidate.plan.values.any(1) & problem.plain
        known = known.masked_fill(proved, int(Status.INFEASIBLE))
        suspects &= (~first.certificate.met | given_up) & ~proved
    if problem.plain:
        problem, infeasible = reconciled(problem, suspects, weight_eps)
    else:
        problem, infeasible = reconciled_bounds(problem, suspects)
    again = first is None or bool((suspects & ~infeasible).any())
    return problem, known.masked_fill(infeasible, int(Status.INFEASIBLE)), None if again else first


def refuse_infeasible(status: Tensor, problem: Problem, batch: tuple[int, ...]) -> None:
    """With one exact side and KL on the other, an infeasible item gets its status and a warning instead."""
    items = ((status == Status.INFEASIBLE) & (problem.balanced[:, 0] | (not problem.plain))).nonzero()
    if len(items) == 0:
        return
    goal, advice = "both marginals", "use a finite tau"
    if not problem.plain:
        goal, advice = "marginals within the penalty's bounds", "loosen the bounds, or allow more pairs"
        item = problem.select(items[0])
        if item.mass is not None and (ends := mass_range(item)):
            goal, advice = f"mass {float(item.mass):.9g}", f"the feasible range is {words_for_range(*ends)}"
    raise ValueError(
        f"cost forbids so many pairs that no plan has {goal}{locate(int(items[0]), batch)}: "
        f"the problem is infeasible; {advice}"
    )
