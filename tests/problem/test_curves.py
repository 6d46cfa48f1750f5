"""Each penalty's formulas against their definition, and the compiled certificate against the PyTorch one."""

import math

import pytest
import torch

from gemuot_torch import solve
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.certificate import certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.problem.screening import screen
from tests.penalty_cases import FORMS, KINDS, generic, primal


def problem_of(cost, a, b, penalty=None, mass=None):
    problem = screen(make_call(cost, a, b, None, 0.0, Settings(), penalty, mass)).problem
    problem.tolerances = 0.0, 1e-3, 1e-3
    return problem


@pytest.mark.parametrize("name", KINDS)
def test_the_dual_term_is_the_least_over_all_marginals_and_the_targets_reach_it(name):
    choice = KINDS[name]
    penalty = choice._formulas(*(torch.tensor(own, dtype=torch.float64) for own in vars(choice).values()))
    w, uv = torch.tensor(0.5, dtype=torch.float64), torch.linspace(-0.25, 2, 10, dtype=torch.float64)[:, None]
    p = torch.linspace(0, 2, 2001, dtype=torch.float64)
    p = p.clamp(*penalty.limits(w))
    value, gap = penalty.value_and_gap(p, w, uv)
    sums, dual = value + p * uv, penalty.dual(w, uv)
    torch.testing.assert_close(sums.amin(1, keepdim=True), dual, rtol=0, atol=1e-4)
    torch.testing.assert_close(gap, sums - dual)
    for target in penalty.targets(w, uv):
        assert penalty.value_and_gap(target, w, uv)[1].abs().max() < 1e-15


@pytest.mark.parametrize("name", FORMS)
def test_both_certificates_bound_the_optimum_alike_from_a_poor_candidate(name, monkeypatch):
    (cost, a, b), form = generic(0), FORMS[name]
    plan, best = solve(generic(1)[0], a, b, **form).plan, solve(cost, a, b, **form).value.item()
    rows, cols = plan.nonzero().T[:, None]
    proofs = []
    for fused in (True, False):
        monkeypatch.setattr(Problem, "fused", fused)
        problem = problem_of(cost, a, b, **form)
        proofs.append(
            certify(problem, Candidate(Pairs(rows, cols, plan[rows, cols]), problem.feasible(problem.origin)))
        )
    torch.testing.assert_close(*proofs, rtol=1e-9, atol=1e-15)
    value, gap = proofs[0].value.item(), proofs[0].gap.item()
    assert value == pytest.approx(primal(plan, cost, a, b, **form), rel=1e-12)
    assert value - gap <= best < value and not proofs[0].converged


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(
    ("name", "factor"), [("partial", 1 + 1e-9), ("KL-mass", 1 - 1e-9), ("Between-KL", 1 - 1e-9)]
)
def test_a_plan_that_misses_a_bound_or_the_mass_proves_nothing(name, factor, fused, monkeypatch):
    cost, a, b = generic(0)
    plan = solve(cost, a, b, **FORMS[name]).plan * factor
    rows, cols = plan.nonzero().T[:, None]
    monkeypatch.setattr(Problem, "fused", fused)
    problem = problem_of(cost, a, b, **FORMS[name])
    proof = certify(problem, Candidate(Pairs(rows, cols, plan[rows, cols]), problem.feasible(problem.origin)))
    assert proof.value == math.inf and not proof.met and not proof.converged
