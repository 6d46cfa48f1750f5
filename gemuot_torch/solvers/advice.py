"""What a finished solve tells the user: that it did not converge, or that its penalty lets no mass move."""

import math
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


def spends_little(transport_costs: list[float], values: list[float], plain: bool = True) -> bool:
    """Whether any item's value may be that of a plan that moves nothing, which bounds let off for free."""
    pairs = zip(transport_costs, values, strict=True)
    return any(spent < SPENT * value or (value == 0 and not plain) for spent, value in pairs)


def _may_be_still(problem: Problem, outcome: Outcome) -> bool:
    """On another device a look would be one more wait, so there the answer is always yes."""
    proof = outcome.certificate
    if problem.mass is not None:  # The user has said how much moves.
        return False
    return not proof.value.is_cpu or spends_little(
        proof.transport_cost.tolist(), proof.value.tolist(), problem.plain
    )


def _prices(problem: Problem, masses: Tensor) -> Tensor:
    """Each side's potential, (B, 2), at which a point of mean weight drops most of its mass: τ, for KL."""
    if problem.plain:
        return problem.side_penalty.scale
    counts = torch.stack([side.sum(1) for side in problem.live.split([problem.n, problem.m], 1)], 1)
    weights = masses.double() / counts
    return problem.side_penalty.potential_for(weights, weights / math.e)


def _stillness(problem: Problem, outcome: Outcome) -> list[Tensor]:
    """For each item: whether its penalty keeps its mass from moving, its costs' size, and its `_prices`."""
    # Without a reduction over ranks, of which only some may come here. One rank's sources weigh less.
    masses = torch.stack([side.sum(1) for side in problem.weights.split([problem.n, problem.m], 1)], 1)
    proof, prices, mass, size = (
        outcome.certificate,
        _prices(problem, masses),
        masses.amin(1),
        problem.cost_size,
    )
    moved, price = proof.marginals[:, problem.n :].sum(1), prices.sum(1)
    # Other targets reach 0, and do so soon after the costs pass the price.
    far = size > (FAR if problem.plain else 1) * price
    still = (moved < STILL * mass) & (proof.gap < PROVED * price.where(price > 0, size) * mass) & far
    return [still & (outcome.status == int(Status.CONVERGED)), size, *prices.unbind(1)]


def _wording(plain: bool, left: float, right: float) -> tuple[str, str, str]:
    """The cause, the figure that shows it, and the cure."""
    price = f"{left:.3g}" if left == right else f"({left:.3g}, {right:.3g})"
    cure = "Raise tau toward the size of the costs, or scale the costs down"
    if plain:
        return "tau is so far below the costs", f"tau is {price}", cure
    if left + right <= 0:
        cure = "Give the mass that should move as mass=, or raise low"
        return "the bounds ask for so little", "they allow an empty plan at no price", cure
    cure = "Raise tau, or scale the costs down. Under L2 that price is tau times a point's weight"
    return "the penalty is so far below the costs", f"dropping a unit of mass costs about {price}", cure


def _warn_still(
    still: list[float], sizes: list[float], prices: list[list[float]], plain: bool, batch: tuple[int, ...]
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
    cause, figure, cure = _wording(plain, *(side[item] for side in prices))
    among = f" in {still.count(1)} of {len(still)} problems" if batch else ""
    message = (
        f"{cause} that practically no mass moves{among}: {figure}, and the costs are about {sizes[item]:.3g}"
        f"{locate(item, batch)}. So the value is all but constant, and its gradient in the points or costs "
        f"is about 0. {cure}."
    )
    warnings.warn(message, UserWarning, stacklevel=level)
    _warned[line] = warnings.filters


def advise(problem: Problem, outcome: Outcome, settings: Settings, batch: tuple[int, ...]) -> None:
    """Issue the call's warnings. If it converged, this reads the device once."""
    if settings.inner or not _may_be_still(problem, outcome):
        codes = outcome.status.tolist()
    else:
        fields = outcome.status, *_stillness(problem, outcome)
        numbers, still, sizes, *prices = torch.stack([field.double() for field in fields]).tolist()
        codes = list(map(int, numbers))
        if any(still):
            _warn_still(still, sizes, prices, problem.plain, batch)
    warn_unconverged(codes, outcome.certificate.gap, outcome.certificate.tolerance, batch)
