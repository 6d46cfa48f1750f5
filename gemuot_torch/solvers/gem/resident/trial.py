"""The check on first use: two short cycles of the resident solver, beside those of its PyTorch form."""

import math

import torch
from torch import Tensor

from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.penalties.kl import KL
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem.resident import slots
from gemuot_torch.solvers.gem.resident.solver import BEST, NEW, ResidentGemRuot
from gemuot_torch.solvers.gem.ruot import WAIT, GemRuot
from gemuot_torch.solvers.gem.ruot_start import Beginning

# The trial problem spans several tiles, and ends in the middle of one.
SIZE = (35, 67)
# Each item's two τ and its η: a plain one, one with an exact side, and a stiff one.
ITEMS = ((1.0, 2.0, 0.0), (0.5, math.inf, 2.0), (2e4, 3e4, 0.0))
STEPS = 2
# The relative difference to allow between two runs of the steps, which magnify a GPU's approximate
# arithmetic, and between two certificates of one candidate, which are in float64 until their last rounding.
STEP_ROUNDING = {torch.float32: 1e-3, torch.float64: 1e-10}
PROOF_ROUNDING = {torch.float32: 1e-6, torch.float64: 1e-11}


def _problem(like: Tensor) -> Problem:
    """A shared cost with forbidden pairs, and uneven weights with removed points."""
    n, m = SIZE
    places = torch.arange(n * m, dtype=torch.float64, device=like.device)
    noise = (places * places).sin()  # Irregular enough, and it leaves the random generators alone.
    data = (1 + noise).masked_fill_(places % 11 == 0, math.inf).view(1, n, m).to(like.dtype)
    weights = (2 + noise).masked_fill_(places % 13 == 5, 0)[: len(ITEMS) * (n + m)].view(-1, n + m)
    weights = torch.cat([side / side.sum(1, keepdim=True) for side in weights.split(SIZE, 1)], 1)
    tau, eta = places.new_tensor(ITEMS).split([2, 1], 1)
    cost = DenseCost(data, torch.zeros(len(ITEMS), dtype=torch.int64, device=like.device))
    fields = KL(tau.contiguous()), eta[:, 0].contiguous(), torch.ones_like(eta[:, 0]), torch.zeros_like(tau)
    return Problem(cost, weights.to(like.dtype), *fields, tolerances=(0.0, 1e-6, 1e-6))


def _beginning(problem: Problem) -> Beginning:
    """A start that leaves some points with no active pair, and no pair close to becoming active.

    There a GPU's rounding could change a count of partners, and with it the length of a step.
    """
    uv = problem.weights * problem.larger_side / 40 + problem.origin
    uv[:, 3::16] -= 1
    ones = torch.ones_like(problem.two_eta)
    return Beginning(uv, 0 * ones, 30 * ones, 60 * ones, ones == 0, ones)


def _require_close(what: str, found: Tensor, expected: Tensor, rounding: float) -> None:
    """Each item is held to the size of its own entries, and to equality where they are not finite."""
    found, expected = (own.double().reshape(len(own), -1) for own in (found, expected))
    size = expected.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
    if not ((found == expected) | ((found - expected).abs() <= rounding * size)).all():
        raise ArithmeticError(f"its {what} differs from that of the PyTorch form")


def _matrix(problem: Problem, candidate: Candidate) -> Tensor:
    rows, cols, mass = candidate.plan
    blank = problem.eta.new_zeros(len(problem), problem.n * problem.m)
    return blank.scatter_add_(1, rows * problem.m + cols, mass.double())


def _check_proof(fused: ResidentGemRuot, which: int) -> Tensor:
    """Returns the value."""
    problem, (candidate, found) = fused.problem, fused.listed(which)
    rounding = PROOF_ROUNDING[candidate.uv.dtype]
    for name, *fields in zip(found._fields, found, certify(problem, candidate), strict=True):
        _require_close(name, fields[0], fields[1], rounding)
    surplus = problem.cost.block(0, problem.n).double().neg() + candidate.uv[:, : problem.n, None]
    if not (surplus + candidate.uv[:, None, problem.n :] <= 0)[problem.eta == 0].all():
        raise ArithmeticError("its potentials are not feasible")
    return found.value


def _check_cycle(fused: ResidentGemRuot, plain: GemRuot) -> None:
    problem, rounding = plain.problem, STEP_ROUNDING[plain.x.dtype]
    fused.cycle(STEPS)
    for _ in range(STEPS):
        plain.step()
    expected, (found, _) = plain.propose(), fused.listed(NEW)
    plain.adapt(plain.certify(expected))
    _require_close("plan", _matrix(problem, found), _matrix(problem, expected), rounding)
    # A large τ magnifies the rounding of the best shift, which changes no sum u + v.
    sums = (own.uv[:, : problem.n, None] + own.uv[:, None, problem.n :] for own in (found, expected))
    _require_close("potential", next(sums), next(sums), rounding)
    _require_close("step", fused.vector(slots.X_BAR) * problem.live, plain.x_bar * problem.live, rounding)
    _require_close("smoothing", fused.number(slots.TWO_ETA), plain.two_eta, rounding)


def verified(like: Tensor) -> type[ResidentGemRuot]:
    """The solver, or an exception if its kernels cannot be built or disagree with the PyTorch form."""
    problem = _problem(like)
    first = _beginning(problem)
    fused, plain = ResidentGemRuot(problem, None, 2 * STEPS, math.inf, first), GemRuot(problem, None, first)
    plain.waited.fill_(WAIT)  # So that the centre moves after the first cycle, ...
    plain.stride[:1].mul_(20)  # ... and one item's is undone.
    fused.set((slots.WAITED, plain.waited), (slots.STRIDE, plain.stride))
    values = []
    for _ in range(2):
        _check_cycle(fused, plain)
        values.append(_check_proof(fused, NEW))
    _require_close(
        "best value", _check_proof(fused, BEST), torch.minimum(*values), PROOF_ROUNDING[like.dtype]
    )
    _require_close("stop", fused.number(slots.RUNNING), torch.zeros_like(problem.eta), 0)

    fused.plans.mul_(0.5)
    fused.resume(torch.ones_like(problem.eta, dtype=torch.bool))
    _require_close(
        "test of exact marginals", fused.listed(BEST)[1].met, ~problem.side_penalty.exact.any(1), 0
    )
    return ResidentGemRuot
