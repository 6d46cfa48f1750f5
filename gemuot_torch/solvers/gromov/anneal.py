"""Rough rounds on dense, blurred plans, with a blur that falls.

Exact rounds stop at the first vertex that no single solve improves. A blurred plan keeps its options open
until the blur is small, and so ends in a lower minimum. These rounds only choose where the exact ones start,
so they are in float32, take a fixed few Sinkhorn steps, and certify nothing.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.solvers.gromov.energy import Terms, entropies, scaled
from gemuot_torch.solvers.gromov.spaces import Spaces, dense_field, marginals_of
from gemuot_torch.solvers.monitor import Monitor

# Sinkhorn steps in a round. A few are enough, since the next round goes on from these.
STEPS = 3
# Floors on the kernel's exponent and on a scaling, which keep their products clear of slow subnormal numbers.
LEAST_EXPONENT, LEAST_SCALING = -35.0, 1e-10
# The cost raises the first blur by at most this factor, or masks would hide the structures.
COST_SHARE = 4.0
# In units of that blur, a dearer pair is as good as forbidden.
DEAREST = 1e4
# The least first blur, for structures that are all but constant.
LEAST_BLUR = 1e-6
# The most that a miss of the marginals is priced at, in first blurs.
MISS_PRICE = 4.0
# A marginal within this share of its weight is taken to equal it.
ROUGH_ROUNDING = 1e-5


@dataclass
class Rough:
    """Problems in the form for these rounds. Tensors are (B, 1, ...), to go with any number of starts."""

    spaces: Spaces
    cost: Tensor | None  # In float32 and in the units of a rough field, less its least entry.
    least: Tensor  # That entry, in the user's units.
    blur: Tensor  # About the blur below which the structures start to shape a plan.

    @cached_property
    def logs(self) -> tuple[Tensor, ...]:
        """Of each side's weights."""
        return self.spaces.sides(self.spaces.weights.log().float().unsqueeze(-2))

    @cached_property
    def tau(self) -> Tensor:
        return (self.spaces.tau / self.spaces.unit.square().unsqueeze(-1)).float().unsqueeze(-2)


class Soft(NamedTuple):
    """Where each start stands, (B, S, ...): all that is kept of its plan."""

    field: Tensor  # The plan's rough `Field`, (B, S, n, m).
    v: Tensor  # The targets' potentials.
    quadratic: Tensor  # With the next two, the plan's `Terms`.
    linear: Tensor
    entropies: Tensor

    @staticmethod
    def of(field: Tensor) -> "Soft":
        nothing = field.new_zeros(field.shape[:2], dtype=torch.float64)
        v, logs = torch.zeros_like(field[:, :, :1]), nothing[..., None].repeat(1, 1, 2)
        return Soft(field, v, nothing + torch.nan, nothing, logs)  # It scores last until it is annealed.

    @property
    def terms(self) -> Terms:
        return Terms(*self[2:])

    def score(self, rough: Rough) -> Tensor:
        return scaled(self.terms, rough.spaces.tau, rough.spaces.mass).score.nan_to_num(nan=torch.inf)


def _spread(bands: Iterable[tuple[slice, Tensor]], a: Tensor, b: Tensor) -> Tensor:
    """The weighted standard deviation of a matrix less its best fit by u ⊕ v. It overwrites the bands."""
    squares = columns = a.new_zeros(())
    for rows, band in bands:
        band.sub_(band @ b.mT)
        columns = columns + a[..., rows] @ band
        squares = squares + a[..., rows] @ band.square_() @ b.mT
    return (squares - (columns * b) @ columns.mT).clamp(min=0).sqrt()[..., 0, 0]


def _diagonal_cost(spaces: Spaces) -> Tensor | None:
    """What the diagonals add to Q when each point has one partner, as a rough cost, unless it is constant."""
    unit, shift = spaces.unit.unsqueeze(-1), spaces.shift.unsqueeze(-1)
    p, q = ((own.diagonal(0, -2, -1) - shift).div(unit).float() for own in (spaces.left, spaces.right))
    varies = (p.diff() != 0).any(-1, keepdim=True) | (q.diff() != 0).any(-1, keepdim=True)
    if not varies.any():
        return None
    a, b = spaces.sides(spaces.weights.float().sqrt())
    return (
        (p.unsqueeze(-1) - q.unsqueeze(-2)).square_().mul_((a * varies).unsqueeze(-1)).mul_(b.unsqueeze(-2))
    )


def roughened(spaces: Spaces) -> Rough:
    """A heavy diagonal, such as a Laplacian's, would lock a plan in early. So it becomes part of the cost."""
    spaces = spaces.map(lambda own: own.unsqueeze(1))._replace(hollow=True)
    a, b = spaces.sides(spaces.weights.float().unsqueeze(-2))
    left, right = (
        _spread(spaces.bands(spaces.left, True), a, a),
        _spread(spaces.bands(spaces.right, True), b, b),
    )
    blur, least = (2 * left * right).clamp(min=LEAST_BLUR), torch.zeros_like(spaces.mass)
    cost = _diagonal_cost(spaces)
    if spaces.cost is not None:
        least = spaces.cost.amin((-2, -1))
        factor = (2 * spaces.mass * spaces.unit.square()).to(least.dtype)
        given = (spaces.cost - least[..., None, None]).div_(factor[..., None, None]).float().nan_to_num_(0)
        given.clamp_(max=DEAREST * blur[..., None, None])
        cost = given if cost is None else given.add_(cost)
    if cost is not None:
        blur = blur + _spread([(slice(None), cost.clone())], a, b).minimum(COST_SHARE * blur)
    return Rough(spaces, cost, least.double(), blur)


class Blurred(NamedTuple):
    """An entropic plan of mass 1. It has the targets' marginal that v asks for, and nearly the sources'."""

    plan: Tensor
    u: Tensor
    v: Tensor
    asked: Tensor  # The sources' marginal that u asks for.


def _blurred(rough: Rough, field: Tensor, v: Tensor, share: float) -> Blurred:
    """For this field, and in its memory, at this share of the first blur. Vectors are (B, S, 1, points)."""
    blur, (log_a, log_b) = share * rough.blur[..., None, None], rough.logs
    give_a, give_b = (blur / (rough.tau + blur)).split(1, -1)
    kernel, columns = field if rough.cost is None else field.add_(rough.cost), v / blur + log_b
    torch.addcdiv(columns, kernel, blur, value=-1, out=kernel)
    rows = kernel.amax(-1, keepdim=True)
    kernel.sub_(rows).clamp_(min=LEAST_EXPONENT).exp_()
    # Each side's marginal is a softmax: its weights, tilted as far as its τ gives way to the blur.
    base_a, base_b = log_a.addcmul(give_a, rows.mT), log_b - give_b * columns.nan_to_num(neginf=0)
    y = torch.ones_like(columns)
    for _ in range(STEPS):
        sums = y @ kernel.mT
        logs = sums.log()
        asked = base_a.addcmul(give_a, logs).softmax(-1)
        x = (asked / sums).clamp_(min=LEAST_SCALING)
        sums = (x @ kernel).clamp_(min=LEAST_SCALING**3)
        y = base_b.addcmul(give_b, sums.log()).softmax(-1).div_(sums).clamp_(LEAST_SCALING, 1 / LEAST_SCALING)
    u, v = (give_a - 1) * blur * (logs + rows.mT), v.addcmul(blur, y.log())
    plan = kernel.mul_(x.mT).mul_(y).clamp_(min=LEAST_SCALING**2)
    return Blurred(plan, u, v - (v + blur * log_b).amax(-1, keepdim=True), asked)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """Of two batches of matrices, in float64."""
    return (left.flatten(-2).unsqueeze(-2) @ right.flatten(-2).unsqueeze(-1))[..., 0, 0].double()


def _terms(rough: Rough, last: Blurred, field: Tensor) -> Terms:
    """Those of a plan with the marginals that were asked for, and a price for missing them.

    At the price τ they would be the plan's own. But a large τ would then decide which start looks best.
    """
    spaces, square = rough.spaces, rough.spaces.unit.square()
    p, q = spaces.sides(marginals_of(last.plan).unsqueeze(-2))
    spent = 0.0 if rough.cost is None else _inner(rough.cost, last.plan)
    price = rough.tau[..., 0, 0].minimum(MISS_PRICE * rough.blur)
    miss = _inner(p, (p / last.asked.clamp(min=LEAST_SCALING**2)).log()).clamp(min=0)
    quadratic = square * (_inner(field, last.plan) + 2 * (_inner(last.u, last.asked - p) + price * miss))
    linear = (rough.least + 2 * spaces.mass * square * spent).expand_as(quadratic)
    asked = torch.cat([last.asked, q], -1).squeeze(-2).double()
    asked = asked.where((asked - spaces.weights).abs() > ROUGH_ROUNDING * asked, spaces.weights)
    return Terms(quadratic, linear, entropies(spaces, asked))


def anneal(rough: Rough, soft: Soft, blurs: list[float], monitor: Monitor) -> Soft:
    """One round at each share of the first blur, until the time is up. It uses up the field."""
    field, v, terms = soft.field, soft.v, soft.terms
    for share in () if monitor.expired() else blurs:
        last = _blurred(rough, field, v, share)
        field, v = dense_field(rough.spaces, last.plan, True).matrix, last.v
        monitor.tick("annealing")
        if share == blurs[-1] or monitor.expired():
            terms = _terms(rough, last, field)
            break
    return Soft(field, v, *terms)
