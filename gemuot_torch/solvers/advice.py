"""What a finished solve tells the user: that it did not converge, or that τ lets no mass move."""

import sys
import warnings
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Status, locate, user_stacklevel, warn_unconverged
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solvers.outcome import Outcome

# A plan moves practically nothing below this share of the lighter side's mass, ...
STILL = 1e-6
# ... and its gap must prove that the optimum moves under this share, or the solve was merely cut short.
PROVED = 1e-2
# τ is the cause, and not a large η, if the costs are this many times the two sides' τ together.
FAR = 5.0
# Such a plan spends under this share of its value on transport, which is far quicker to see.
SPENT = 1e-3

# The lines of the user's code that were warned, each with the list of filters that was then in force.
_warned: dict[tuple[str, int], Any] = {}


def spends_little(transport_costs: list[float], values: list[float]) -> bool:
    """Whether any item's value may be that of a plan that moves nothing."""
    return any(spent < SPENT * value for spent, value in zip(transport_costs, values, strict=True))


def _may_be_still(outcome: Outcome) -> bool:
    """On another device a look would be one more wait, so there the answer is always yes."""
    proof = outcome.certificate
    return not proof.value.is_cpu or spends_little(proof.transport_cost.tolist(), proof.value.tolist())


def _stillness(problem: Problem, outcome: Outcome) -> list[Tensor]:
    """For each item: whether τ keeps its mass from moving, the size of its costs, and its two τ."""
    proof, scales = outcome.certificate, problem.side_penalty.scale
    # Without a reduction over ranks, of which only some may come here. One rank's sources weigh less.
    mass = torch.minimum(*(side.sum(1) for side in problem.weights.split([problem.n, problem.m], 1)))
    moved, price = proof.marginals[:, problem.n :].sum(1), scales.sum(1)
    still = (moved < STILL * mass) & (proof.gap < PROVED * price * mass) & (problem.cost_size > FAR * price)
    return [still & (outcome.status == int(Status.CONVERGED)), problem.cost_size, *scales.unbind(1)]


def _warn_still(
    still: list[float], sizes: list[float], taus: list[list[float]], batch: tuple[int, ...]
) -> None:
    """Once for a line of the user's code, until `catch_warnings` brings other filters.

    Python's own record would not do: it goes by the text, whose numbers change at each training step.
    """
    level = user_stacklevel()
    frame = sys._getframe(level - 1)
    line = frame.f_code.co_filename, frame.f_lineno
    if _warned.get(line) is warnings.filters:
        return
    item = still.index(1)
    left, right = (side[item] for side in taus)
    tau = f"{left:.3g}" if left == right else f"({left:.3g}, {right:.3g})"
    among = f" in {still.count(1)} of {len(still)} problems" if batch else ""
    message = (
        f"tau is so far below the costs that practically no mass moves{among}: tau is {tau}, and the costs "
        f"are about {sizes[item]:.3g}{locate(item, batch)}. So the value is all but constant, and its "
        "gradient in the points or costs is about 0. Raise tau toward the size of the costs, or scale "
        "the costs down."
    )
    warnings.warn(message, UserWarning, stacklevel=level)
    _warned[line] = warnings.filters


def advise(problem: Problem, outcome: Outcome, settings: Settings, batch: tuple[int, ...]) -> None:
    """Issue the call's warnings. If it converged, this reads the device once."""
    if settings.inner or not _may_be_still(outcome):
        codes = outcome.status.tolist()
    else:
        fields = outcome.status, *_stillness(problem, outcome)
        numbers, still, sizes, *taus = torch.stack([field.double() for field in fields]).tolist()
        codes = list(map(int, numbers))
        if any(still):
            _warn_still(still, sizes, taus, batch)
    warn_unconverged(codes, outcome.certificate.gap, outcome.certificate.tolerance, batch)
