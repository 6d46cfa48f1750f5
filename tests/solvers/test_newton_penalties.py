"""Newton's method on general problems: against cvxpy, on awkward input, and at the kinks."""

import numpy as np
import pytest

from gemuot_torch import solve
from tests.awkward_penalties import awkward_call
from tests.oracles import to_numpy
from tests.penalty_cases import FORMS, generic, optimum


@pytest.mark.parametrize("name", FORMS)
def test_it_finds_cvxpys_optimum(name):
    cost, a, b = generic(3)
    expected = optimum(cost, a, b, eta=0.3, **FORMS[name])
    for form in (cost, cost.to_sparse()):
        solution = solve(form, a, b, eta=0.3, rtol=1e-9, **FORMS[name])
        assert solution.gap < 1e-13 * solution.value
        assert solution.value.item() == pytest.approx(expected.value, rel=1e-5)
        np.testing.assert_allclose(to_numpy(solution.plan), expected.plan, atol=1e-3)


def test_the_default_solver_converges_on_awkward_problems():
    for seed in range(100):
        cost, a, b, options = awkward_call(seed, 30)
        solution = solve(cost, a, b, rtol=1e-9, **options)
        assert solution.converged and solution.iterations < 40, seed
