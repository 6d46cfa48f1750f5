"""The conversions of docs/migrating.md, against the libraries themselves."""

import json
import math
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import torch

from gemuot_torch import PointCloud, UOTLoss, gromov_wasserstein, sinkhorn, solve
from gemuot_torch.penalties import L2, TV, Between
from tests import gromov_cases
from tests.penalty_cases import primal

TAU, EPS = 0.8, 0.15
_random = np.random.default_rng(0)
X, Y = _random.random((5, 2)), _random.random((7, 2))
A, B = _random.random(5) / 2, _random.random(7) / 2  # Masses other than 1, and unequal.
COST = ((X[:, None] - Y) ** 2).sum(2)
TIGHT = {"rtol": 1e-13}


def assert_close(ours, theirs, atol=1e-6):
    np.testing.assert_allclose(ours.detach(), theirs, rtol=0, atol=atol)


@pytest.fixture
def ot():
    return pytest.importorskip("ot")


@pytest.mark.parametrize("tau", [TAU, (0.5, 2.0)])
def test_pots_unregularised_and_squared_norm_solvers_are_solve(ot, tau):
    plan = ot.unbalanced.mm_unbalanced(A, B, ot.dist(X, Y), reg_m=tau, numItermax=10_000)
    assert_close(solve(PointCloud(X, Y), A, B, tau=tau).plan, plan, 1e-5)
    plan = ot.unbalanced.lbfgsb_unbalanced(A, B, COST, reg=2 * 0.3, reg_m=tau, reg_div="l2", c=0 * COST)
    assert_close(solve(COST, A, B, tau=tau, eta=0.3, **TIGHT).plan, plan, 1e-5)


@pytest.mark.filterwarnings("ignore:If reg_type = entropy")
@pytest.mark.parametrize(("reg_type", "reference"), [("kl", "product"), ("entropy", "ones")])
def test_pots_two_entropic_conventions_are_our_two_references(ot, reg_type, reference):
    plan = ot.sinkhorn_unbalanced(A, B, COST, reg=EPS, reg_m=TAU, reg_type=reg_type, stopThr=1e-12)
    assert_close(sinkhorn(COST, A, B, tau=TAU, reg=EPS, reference=reference, **TIGHT).plan, plan)


def test_pots_balanced_solvers_are_an_infinite_tau(ot):
    a, b = A / A.sum(), B / B.sum()
    exact = solve(COST, a, b, tau=math.inf, method="simplex")
    assert_close(exact.plan, ot.emd(a, b, COST), 1e-12)
    assert_close(exact.value, ot.emd2(a, b, COST), 1e-12)
    assert_close(sinkhorn(COST, a, b, tau=math.inf, reg=EPS).plan, ot.sinkhorn(a, b, COST, reg=EPS))


@pytest.mark.parametrize("mass", [0.2, None])
def test_pots_partial_transport_is_a_mass(ot, mass):
    a, b = A / 2, B / 2  # Without a mass, POT takes no total above 1.
    ours = solve(COST, a, b, mass=mass or min(a.sum(), b.sum()))
    assert_close(ours.plan, ot.partial.partial_wasserstein(a, b, COST, mass), 1e-12)
    assert_close(ours.value, ot.partial.partial_wasserstein2(a, b, COST, mass), 1e-12)


def test_pots_lagrangian_partial_transport_is_a_lowered_cost(ot):
    a, b = A / 2, B / 2
    plan = ot.partial.partial_wasserstein_lagrange(a, b, COST, reg_m=0.1)
    assert 0 < plan.sum() < 0.9 * min(a.sum(), b.sum())
    assert_close(solve(COST - 0.1, a, b, penalty=Between(0, 1)).plan, plan, 1e-12)


def test_pots_entropic_partial_transport_has_the_reference_of_ones(ot):
    plan = ot.partial.entropic_partial_wasserstein(A, B, COST, EPS, 0.8)
    assert_close(sinkhorn(COST, A, B, mass=0.8, reg=EPS, reference="ones", **TIGHT).plan, plan)


def test_pots_total_variation_has_our_objective(ot):
    theirs = ot.solve(COST, A, B, unbalanced=0.1, unbalanced_type="TV")
    assert primal(theirs.plan, COST, A, B, TV(0.1)) == pytest.approx(theirs.value)
    assert 0.9 * theirs.value < solve(COST, A, B, penalty=TV(0.1)).value <= theirs.value


def test_pots_squared_penalty_is_l2(ot):
    theirs, ours = (
        ot.solve(COST, A, B, unbalanced=TAU, unbalanced_type="L2"),
        solve(COST, A, B, penalty=L2(TAU)),
    )
    assert_close(ours.plan, theirs.plan, 1e-4)
    assert_close(ours.value, theirs.value)
    for eta in (0.0, 0.3):
        plan = ot.unbalanced.mm_unbalanced(A, B, COST, (0.5, 2.0), 0 * COST, 2 * eta, "l2", numItermax=10_000)
        assert_close(solve(COST, A, B, penalty=(L2(0.5), L2(2.0)), eta=eta, **TIGHT).plan, plan, 1e-5)
    theirs = ot.solve(COST, A, B, reg=EPS, unbalanced=TAU, unbalanced_type="L2")
    assert_close(sinkhorn(COST, A, B, penalty=L2(TAU), reg=EPS, **TIGHT).plan, theirs.plan, 1e-4)


def _geomloss(x, a=A, b=B, **options):
    loss = pytest.importorskip("geomloss").SamplesLoss("sinkhorn", scaling=0.995, **options)
    return loss(torch.tensor(a), x, torch.tensor(b), torch.tensor(Y))


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize(("p", "metric"), [(1, "euclidean"), (2, "sqeuclidean")])
def test_geomloss_values_and_gradients_convert(p, metric, debias):
    reach, blur, x = 0.7, 0.2, torch.tensor(X, requires_grad=True)
    theirs = p * _geomloss(x, p=p, reach=reach, blur=blur, debias=debias)
    tau, eps, alpha, beta = p * reach**p, p * blur**p, A.sum(), B.sum()
    ours = UOTLoss(tau, metric=metric, method="sinkhorn", reg=eps, debias=debias, **TIGHT)(x, Y, A, B)
    excess = 0 if debias else eps * (alpha * beta - (alpha + beta) / 2)
    assert_close(ours - excess, theirs.item(), 2e-4)
    (our_slope,), (their_slope,) = torch.autograd.grad(ours, x), torch.autograd.grad(theirs, x)
    assert_close(
        our_slope * (tau + eps / 2) / (tau + eps), their_slope, 0.01 * their_slope.abs().max().item()
    )


def test_geomloss_without_a_reach_is_an_infinite_tau():
    x, a, b = torch.tensor(X), A / A.sum(), B / B.sum()
    ours = UOTLoss(math.inf, method="sinkhorn", reg=2 * 0.2**2, debias=True)(x, Y, a, b)
    assert_close(ours / 2, _geomloss(x, a, b, blur=0.2).item(), 1e-4)


def test_geomloss_on_a_matrix_needs_no_conversion():
    theirs = pytest.importorskip("geomloss.ot").solve(COST, a=A, b=B, reg=EPS, unbalanced=TAU, max_iter=3000)
    assert_close(sinkhorn(COST, A, B, tau=TAU, reg=EPS).plan, theirs.plan, 1e-3)


OTT_PROGRAM = """
import json, sys, jax
from ott.geometry.pointcloud import PointCloud
from ott.solvers import linear

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
*arrays, eps, dampings = json.load(sys.stdin)

@jax.jit
def solve(x, y, a, b):
    outs = [linear.solve(PointCloud(x, y, epsilon=eps), a, b, *pair, threshold=1e-11) for pair in dampings]
    return [(out.matrix, out.f, out.g) for out in outs]

print(json.dumps(jax.tree.map(lambda array: array.tolist(), solve(*map(jax.numpy.array, arrays)))))
"""


@pytest.mark.skipif(find_spec("ott") is None, reason="needs ott-jax")
@pytest.mark.standalone
def test_otts_damping_converts_to_tau():
    dampings = [(0.8, 0.9), (1.0, 0.7)]
    # In a process of its own, since JAX's threads would make later forks unsafe.
    arguments = json.dumps([*(array.tolist() for array in (X, Y, A, B)), EPS, dampings])
    run = subprocess.run([sys.executable, "-c", OTT_PROGRAM], input=arguments, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for pair, expected in zip(dampings, json.loads(run.stdout), strict=True):
        tau = tuple(EPS * share / (1 - share) if share < 1 else math.inf for share in pair)
        ours = sinkhorn(PointCloud(X, Y), A, B, tau=tau, reg=EPS, reference="ones", **TIGHT)
        for found, theirs in zip((ours.plan, ours.u, ours.v), expected, strict=True):
            assert_close(found, theirs)


def test_pots_gromov_wasserstein_has_our_objective_and_ends_no_lower():
    gromov = pytest.importorskip("ot").gromov
    *given, cost = (own.numpy() for own in gromov_cases.problem(8, 9, fused=True))
    options = {"alpha": 1, "M": cost, "max_iter": 8, "max_iter_ot": 100, "log": True}
    plan, _, log = gromov.fused_unbalanced_gromov_wasserstein(*given, 0.3, **options)
    theirs = gromov_cases.objective(*map(torch.tensor, (plan, *given)), 0.3, torch.tensor(cost))
    assert log["fugw_cost"] == pytest.approx(theirs.item(), rel=1e-3)
    assert gromov_wasserstein(*given, tau=0.3, cost=cost).value <= theirs
    value, log = gromov.gromov_wasserstein2(*given, log=True)
    assert gromov_wasserstein(*given, tau=math.inf, init=log["T"]).value.item() == pytest.approx(value)
    value, log = gromov.fused_gromov_wasserstein2(cost, *given, alpha=0.2, log=True)
    ours = gromov_wasserstein(*given, tau=math.inf, cost=4 * cost, init=log["T"])
    assert 0.2 * ours.value.item() == pytest.approx(value)
