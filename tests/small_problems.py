"""Small problems of every kind that the solvers accept, with their optima from cvxpy."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from tests.oracles import convex_optimum

CONVEX_ERROR = 2e-6  # how far cvxpy's own values can be off


class Small(NamedTuple):
    cost: Tensor
    a: Tensor
    b: Tensor
    tau: float | tuple[float, float]

    def solved_by(self, solver, **options):
        return solver(self.cost, self.a, self.b, tau=self.tau, **options)

    def to(self, *args):
        return Small(*(tensor.to(*args) for tensor in self[:3]), self.tau)


def draw(n=5, m=5, tau=1.5, seed=0):
    """Costs in [0.1, 1], and unequal masses."""
    options = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    cost, a, b = (0.1 + 0.9 * torch.rand(shape, **options) for shape in ((n, m), n, m))
    return Small(cost, 0.5 + a, 0.8 + b, tau)


def balanced(problem, mass=1.0):
    a, b = (mass * weights / weights.sum() for weights in (problem.a, problem.b))
    return Small(problem.cost, a, b, math.inf)


def _with_zero_weights(problem):
    problem.a[1] = problem.b[0] = problem.b[3] = 0
    return problem


def _with_forbidden_pairs(problem, lonely_row=False):
    problem.cost[problem.cost < 0.35] = math.inf
    if lonely_row:
        problem.cost[2] = math.inf
    return problem


KINDS = {
    "square": draw(),
    "wide": draw(3, 7),
    "one source": draw(1, 4),
    "zero weights": _with_zero_weights(draw(6, 5)),
    "ties": draw()._replace(cost=(3 * draw().cost).round()),
    "negative costs": draw()._replace(cost=draw().cost - 0.6),
    "forbidden pairs": _with_forbidden_pairs(draw(6, 5)),
    "a point with no partner": _with_forbidden_pairs(draw(6, 5), lonely_row=True),
    "small tau": draw(tau=0.03),
    "tau per side": draw(4, 6, (0.3, 4.0)),
    "exact rows": draw(4, 6, (math.inf, 1.0)),
    "exact columns": _with_forbidden_pairs(draw(6, 4, (0.5, math.inf))),
    "both exact": balanced(draw(4, 6)),
}
# The kinds that meet the assumptions of the paper's theorems.
PAPER_KINDS = ("square", "wide", "one source", "zero weights", "ties")


@functools.cache
def optimum(kind, **smoothing):
    """cvxpy's value and plan."""
    return convex_optimum(*KINDS[kind], **smoothing)


def assert_brackets(solution, best, item=()):
    """The optimum must lie in [value − gap, value]."""
    value, gap, error = (
        solution.value[item].item(),
        solution.gap[item].item(),
        CONVEX_ERROR * max(1, abs(best)),
    )
    assert value - gap - error <= best <= value + error
