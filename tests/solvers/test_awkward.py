"""2,000 awkward problems through every solver: none may claim an accuracy that it lacks, or return NaN."""

from functools import cache, partial

import numpy as np
import pytest
import torch

from gemuot_torch import Status, gem_ot, gem_ruot, gem_uot, sinkhorn, solve
from tests.oracles import dual_value, entropic_values, primal_value

pytestmark = pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")

SHAPES = [(1, 1), (1, 7), (6, 1), (2, 2), (5, 5), (3, 11), (12, 4), (9, 10)]
DTYPES = [torch.float32, torch.float64]
ITEMS = 125  # For each shape and dtype.
FIELDS = ("value", "transport_cost", "gap", "tolerance", "plan", "marginal_a", "marginal_b", "u", "v")


def _cost(rng, n, m):
    x, y = rng.normal(size=(n, 1, 2)), rng.normal(size=(m, 2))
    kinds = [
        rng.random((n, m)),
        rng.integers(0, 3, (n, m)),  # ties
        np.full((n, m), rng.integers(0, 2)),  # constant, or all zero
        np.square(x - y).sum(2),
        np.square(x.round() - y.round()).sum(2),  # duplicate points
        10 ** rng.uniform(-4, 4, (n, m)),
        100 + rng.random((n, m)),
    ]
    return kinds[rng.integers(len(kinds))].astype(float)


def _weights(rng, size):
    weights = 10 ** (rng.choice([0, 1, 6]) * rng.uniform(-1, 1, size) + rng.choice([0, 0, 0, -4, 4]))
    return weights * (rng.random(size) > rng.choice([0, 0, 0.3]))


def _problem(rng, n, m):
    scale = 10.0 ** rng.choice([0, 0, -6, 6])
    cost, a, b = scale * _cost(rng, n, m), _weights(rng, n), _weights(rng, m)
    tau = scale * 10 ** rng.uniform(*[(-1, 2), (-5, 8)][rng.integers(2)], 2)
    if rng.random() < 0.5:
        tau[1] = tau[0]
    if rng.random() < 0.2:  # Negative, but the mass that this creates stays in range.
        cost -= rng.uniform(0, 5) * min(scale, tau.min())
    if rng.random() < 0.2:
        tau[rng.integers(2)] = np.inf
    forbidden = rng.random((n, m)) < rng.choice([0, 0, 0.2, 0.7])
    eta = scale * 10 ** rng.uniform(-4, 2) / max(a.sum(), b.sum(), 1e-4)
    return cost, forbidden, a, b, *tau, eta, scale


@cache
def _batch(shape, dtype):
    rng = np.random.default_rng([*shape, DTYPES.index(dtype)])
    fields = zip(*(_problem(rng, *shape) for _ in range(ITEMS)), strict=True)
    return [torch.from_numpy(np.stack(field)) for field in fields]


def _unbalanced(shape, dtype, device):
    cost, forbidden, a, b, tau_a, tau_b, eta, _ = (field.to(device) for field in _batch(shape, dtype))
    return cost.masked_fill(forbidden, np.inf).to(dtype), a.to(dtype), b.to(dtype), (tau_a, tau_b), eta


def _normalised(shape, dtype, device):
    """The same problems at scale 1, with no forbidden pair and equal masses."""
    cost, _, a, b, *_, scale = (field.to(device) for field in _batch(shape, dtype))
    a, b = (weights + (weights.sum(1, keepdim=True) == 0) for weights in (a, b))
    fields = cost / scale[:, None, None], a / a.sum(1, keepdim=True), b / b.sum(1, keepdim=True)
    return [field.to(dtype) for field in fields]


def _check(solution, cost, a, b, tau, eta, least_converged, reg=None):
    found = {name: getattr(solution, name).cpu() for name in (*FIELDS, "converged", "status")}
    assert [name for name in FIELDS if found[name].isnan().any()] == []
    assert (found["plan"] >= 0).all()
    eps = torch.finfo(cost.dtype).eps
    rounding = eps**0.5 if reg else 128 * eps  # Of an exact marginal. Sinkhorn's plan is an exponential.
    feasible = found["status"] != Status.INFEASIBLE
    assert found["gap"][found["converged"]].isfinite().all()
    for k in (feasible & found["gap"].isfinite()).nonzero()[:, 0].tolist():
        sides = tuple(float(side[k]) for side in tau)
        problem = cost[k], a[k], b[k], sides, float(eta[k])
        plan, u, v = (found[name][k] for name in ("plan", "u", "v"))
        if reg:
            primal, dual = entropic_values(plan, u, v, *problem[:4], reg)
        else:
            primal, dual = primal_value(plan, *problem), dual_value(u, v, *problem)
        # The recomputation subtracts two large numbers, and has that much noise of its own.
        noise = 1e-15 * (abs(primal) + abs(dual)) if np.isfinite(dual) else 0
        gap, tolerance = float(found["gap"][k]), float(found["tolerance"][k])
        # With an exact side, the gap is that of the plan before it was rounded to its dtype.
        rounded = eps * abs(primal) if max(sides) == np.inf and not reg else 0
        assert primal - dual <= max(gap * (1 + 1e-6) + rounded, tolerance) + noise, f"item {k}"
        if found["converged"][k]:
            assert primal - dual <= tolerance + noise, f"item {k}"
            assert abs(float(found["value"][k]) - primal) <= tolerance + noise, f"item {k}"
            for side, weights, dim in zip(sides, (a[k], b[k]), (1, 0), strict=True):
                miss = (plan.double().sum(dim) - weights.cpu()).abs().sum()
                assert side < np.inf or miss <= rounding * weights.sum(), f"item {k}"
    # A solver that gave up on everything would pass the rest.
    assert found["converged"][feasible].double().mean() >= least_converged


def grid(test):
    test = pytest.mark.parametrize("shape", SHAPES, ids=str)(test)
    return pytest.mark.parametrize("dtype", DTYPES, ids=str)(test)


@grid
@pytest.mark.parametrize(
    ("solver", "regularised", "least_converged"),
    [
        pytest.param(partial(solve, method="simplex"), False, 0.9, id="simplex"),
        pytest.param(partial(gem_ruot, max_iter=300), False, 0.5, id="gem-ruot"),
        pytest.param(partial(gem_ruot, max_iter=300), True, 0.4, id="gem-ruot with eta"),
        pytest.param(partial(gem_uot, max_iter=100), False, 0.5, id="gem-uot"),
        pytest.param(partial(gem_uot, max_iter=100), True, 0.4, id="gem-uot with eta"),
    ],
)
def test_unbalanced_solvers_are_honest(solver, regularised, least_converged, shape, dtype, device):
    cost, a, b, tau, eta = _unbalanced(shape, dtype, device)
    eta = eta * regularised
    _check(solver(cost, a, b, tau=tau, eta=eta), cost, a, b, tau, eta, least_converged)


@grid
def test_sinkhorn_is_honest(shape, dtype, device):
    cost, a, b, tau, eta = _unbalanced(shape, dtype, device)
    scale = _batch(shape, dtype)[-1].to(device)
    cost, tau = (cost / scale[:, None, None]).to(dtype), tuple(side / scale for side in tau)
    solution = sinkhorn(cost, a, b, tau=tau, reg=0.05, rtol=1e-3, max_iter=100)
    _check(solution, cost, a, b, tau, 0 * eta, 0.4, reg=0.05)


@grid
@pytest.mark.parametrize(
    "solver",
    [partial(solve, tau=np.inf, method="simplex"), partial(gem_ot, atol=0.05, max_iter=100)],
    ids=["simplex", "gem-ot"],
)
def test_balanced_solvers_are_honest(solver, shape, dtype, device):
    cost, a, b = _normalised(shape, dtype, device)
    exact = torch.full((ITEMS,), np.inf)
    solution = solver(cost, a, b)
    b = (b * (a.double().sum(1) / b.double().sum(1))[:, None]).to(dtype)
    _check(solution, cost, a, b, (exact, exact), torch.zeros(ITEMS), 0.5)
