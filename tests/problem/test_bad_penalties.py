"""Bad parameters, and bounds or a mass that no plan can meet. A miss by rounding is none."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from gemuot_torch import ConvergenceWarning, Status, gem_ruot, sinkhorn, solve
from gemuot_torch.penalties import KL, L2, TV, Between
from tests.penalty_cases import generic, optimum

INF, NAN = math.inf, math.nan
SOLVERS = {"solve": solve, "gem_ruot": gem_ruot, "sinkhorn": partial(sinkhorn, reg=0.1)}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
FULL, AT_MOST = Between(1, 1), Between(0, 1)


def second(good, bad):
    return torch.tensor([good, bad], dtype=torch.float64)


# The weights of `generic` sum to 1 and 1.1.
INVALID = [
    ({"penalty": TV(second(1, -1))}, "penalty TV of the sources: tau must be > 0, but tau is -1"),
    ({"penalty": (KL(1), L2(second(1, NAN)))}, "penalty L2 of the targets: tau must be > 0, but tau is nan"),
    ({"penalty": (TV(1), Between(second(0, -1), 1))}, "Between of the targets: low must be .* low is -1"),
    ({"penalty": Between(second(0.5, 2), 1)}, "high must be >= low, but high is 1 and low 2"),
    ({"penalty": Between(0.5, second(1, NAN))}, "high is nan and low 0.5"),
    ({"mass": second(0.5, -1)}, "mass must be finite and >= 0, but mass is -1"),
    ({"mass": second(0.5, NAN)}, "mass is nan"),
    ({"mass": second(0.5, INF), "penalty": Between(0, INF)}, "mass is inf"),
    ({"mass": second(0.5, 0), "tau": 1}, "mass must be finite and > 0, but mass is 0"),
]
INFEASIBLE = [
    ({"mass": second(0.5, 1.0001)}, r"mass must .* it is 1.0001 and the feasible range is \[0, 1\]"),
    ({"mass": second(0.7, 0.1), "penalty": Between(0.5, 2)}, r"the feasible range is \[0.55, 2\]"),
    ({"mass": second(1, 0.9), "tau": (INF, 1)}, r"the feasible range is \[1, 1\]"),
    ({"penalty": (FULL, Between(0, second(1, 0.5)))}, r"range is \[1, 1\] for a and \[0, 0.55\] for b"),
    ({"penalty": (AT_MOST, KL(second(1, INF)))}, r"range is \[0, 1\] for a and \[1.1, 1.1\] for b"),
    ({"penalty": TV(second(1, INF))}, r"range is \[1, 1\] for a and \[1.1, 1.1\] for b"),
]


@pytest.mark.parametrize(("form", "message"), INVALID + INFEASIBLE, ids=range(len(INVALID + INFEASIBLE)))
def test_the_error_names_the_argument_and_the_item_and_unchecked_only_that_item_fails(form, message):
    with pytest.raises(ValueError, match=message + " at batch index 1"):
        solve(*generic(0), **form)
    status = Status.INFEASIBLE if "range" in message else Status.INVALID
    with pytest.warns(ConvergenceWarning, match=status.name):
        solution = solve(*generic(0), **form, check=False)
    assert solution.status.tolist() == [Status.CONVERGED, status] and not solution.plan[1].any()
    assert solution.value[1] == INF if "range" in message else solution.value[1].isnan()


@every_solver
@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"mass": 0.9}, r"the feasible range lies within \[0, 0.75\]"),
        ({"penalty": (Between(0.1, 1), TV(1))}, "source 3 has no allowed partner"),
        ({"mass": 0.7}, r"no plan has mass 0.7: .* the feasible range is \[0, 0.583333333\]"),
        ({"penalty": (AT_MOST, Between(0.6, 1))}, "no plan has marginals within the penalty's bounds"),
    ],
    ids=range(4),
)
def test_forbidden_pairs_narrow_the_feasible_range(solver, form, message):
    cost = np.array([[1, 2, 3], [1, INF, INF], [2, INF, INF], [INF, INF, INF]])
    with pytest.raises(ValueError, match=message):
        solver(cost, **form)
    with pytest.warns(ConvergenceWarning):
        assert solver(cost, **form, check=False).status == Status.INFEASIBLE


@every_solver
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (3, 2)], ids=str)
def test_with_an_empty_side_only_a_plan_that_may_be_empty_is_feasible(solver, shape):
    cost, a, b = torch.ones(shape), torch.full(shape[:1], 2.0), torch.full(shape[1:], 2.0 * (0 in shape))
    points = len(a) + b.count_nonzero()
    for form, value in (({"mass": 0}, 0), ({"penalty": TV(3)}, 6 * points), ({"penalty": L2(1)}, 2 * points)):
        solution = solver(cost, a, b, **form)
        assert solution.converged and solution.value == value
    for form in ({"mass": 0.5}, {"mass": 0.5, "tau": 1}):
        with pytest.raises(ValueError, match=r"the feasible range (is|lies within) \[0, 0\]"):
            solver(cost, a, b, **form)


@every_solver
@pytest.mark.filterwarnings("ignore:.*no mass moves")
@pytest.mark.parametrize("other", [KL(2), TV(2)], ids=str)
def test_a_side_that_may_move_nothing_leaves_the_other_its_whole_penalty(solver, other):
    solution = solver(*generic(0), penalty=(Between(0, 0), other))
    smoothing = 0.1 * 1.1 * isinstance(solver, partial)
    assert solution.converged and solution.value == pytest.approx(2.2 + smoothing) and not solution.plan.any()


@every_solver
@pytest.mark.parametrize("sizes", [(25, 7), (3, 10)], ids=str)
def test_a_miss_by_the_rounding_of_the_weights_is_accepted(solver, sizes):
    cost, a, b = generic(0, *sizes, torch.float32)
    for weights in ((None, None), (a, b / b.sum())):
        total = 1.0 if weights[0] is None else a.sum()
        forms = (
            {"mass": total},
            {"mass": 1 + 2e-7},
            {"penalty": (FULL, AT_MOST)},
            {"penalty": (AT_MOST, FULL)},
        )
        for form in forms:
            solution = solver(cost, *weights, **form, rtol=1e-2)
            assert solution.converged and solution.plan.sum() == pytest.approx(1, rel=1e-4)


@every_solver
@pytest.mark.parametrize("form", [{"mass": 1.0}, {"penalty": (FULL, AT_MOST)}], ids=str)
def test_classes_whose_masses_differ_only_by_rounding_are_feasible(solver, form):
    rng, left, right = np.random.default_rng(0), np.arange(8) % 3, np.arange(9) % 3
    cost = np.where(left[:, None] == right, rng.random((8, 9)), INF)
    a, b = ((own := rng.random(len(side))) / np.bincount(side, 3 * own)[side] for side in (left, right))
    solution = solver(*map(np.float32, (cost, a, b)), **form, rtol=1e-2)
    assert solution.converged and np.allclose(solution.marginal_a, a, rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    ("penalty", "bound"), [(TV(1), -2), ((TV(0.5), Between(0, INF)), -0.5), (Between(1, INF), 0)], ids=str
)
def test_a_cost_below_the_price_of_creating_mass_is_unbounded(penalty, bound, dtype):
    cost, a, b = generic(0, 4, 3, dtype)
    cost[1, 2] = bound
    solution = solve(cost, a, b, penalty=penalty)
    assert solution.value.item() == pytest.approx(optimum(cost, a, b, penalty).value, rel=1e-5)
    cost[1, 2] -= 1e-6
    with pytest.raises(ValueError, match=r"the problem is unbounded.* the least cost is"):
        solve(cost, a, b, penalty=penalty)
    with pytest.warns(ConvergenceWarning):
        assert solve(cost, a, b, penalty=penalty, check=False).status == Status.INVALID
    assert gem_ruot(cost, a, b, penalty=penalty, eta=1.0, rtol=1e-2).converged


@pytest.mark.parametrize("other", [TV(1), Between(0, INF)], ids=str)
def test_a_mass_that_would_overflow_is_refused(other):
    cost = torch.tensor([[-100.0, 1.0]])
    with pytest.raises(ValueError, match="cost is too negative for this penalty"):
        solve(cost, penalty=(KL(1), other))
    with pytest.raises(ValueError, match="cost is too negative for this penalty"):
        sinkhorn(cost, penalty=other, reg=0.1)


WEIGHTLESS = [
    {"penalty": (TV(0.05), Between(0.9, 1.2))},
    {"penalty": (L2(0.5), KL(2.0))},
    {"penalty": (KL(0.4), TV(0.05))},
    {"penalty": (Between(0.3, 1.2), L2(0.5))},
    {"mass": 0.4},
    {"mass": 0.4, "tau": 0.3},
]


@pytest.mark.parametrize("form", WEIGHTLESS, ids=str)
@pytest.mark.parametrize("stranded", [False, True])
def test_without_padding_a_weight_of_0_is_the_limit_of_small_ones(form, stranded):
    cost, a, b = generic(3, 5, 4)
    cost[0] -= cost[0].min()
    if stranded:  # The first source alone reaches the last target.
        cost[1:, -1] = INF
    solutions = []
    for first in (0, 1e-12):
        a[0] = first
        solutions.append(solve(cost, a, b, **form, padding=False))
    at_zero, near_zero = solutions
    torch.testing.assert_close(at_zero.plan, near_zero.plan, atol=1e-5, rtol=0)
    unending = stranded and "tau" in form  # Under KL, that target would take its first mass at any price.
    assert at_zero.u[0].item() == pytest.approx(-INF if unending else near_zero.u[0].item(), abs=1e-5)
