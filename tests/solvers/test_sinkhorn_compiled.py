"""The compiled iteration on a stored cost, against its definition in PyTorch and against NumPy."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from gemuot_torch import Status, sinkhorn
from gemuot_torch.core.compiled.elementary import exponential, logarithm
from gemuot_torch.core.compiled.jit import kernel
from gemuot_torch.penalties import TV, Between
from gemuot_torch.solvers import engine
from gemuot_torch.solvers import sinkhorn as package
from gemuot_torch.solvers.sinkhorn import batch
from tests.oracles import entropic_values

INF = math.inf
FIELDS = "value", "gap", "tolerance", "transport_cost", "u", "v", "marginal_a", "marginal_b", "iterations"
pytestmark = pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])


def draw(kind, n=37, m=45, items=2, dtype=torch.float64):
    """Points in the plane, with weights of mass 1."""
    rng = np.random.default_rng(0)
    x, y, a, b = (
        rng.random((items, n, 1, 2)),
        rng.random((items, 1, m, 2)),
        *(0.1 + rng.random((items, size)) for size in (n, m)),
    )
    if kind == "outliers":
        x[:, :3] += 4
        y[:, :, -5:] -= 5
    cost = np.square(x - y).sum(3)
    if kind == "light":
        a, b = (own * 10 ** (-34 * rng.random(own.shape)) for own in (a, b))
    elif kind == "padded":
        a[:, ::3] = b[:, 1::4] = 0
        cost[:, ::3] = math.nan
    elif kind in ("forbidden", "masked"):
        cost[rng.random(cost.shape) < 0.5] = INF if kind == "forbidden" else 1e9
    return [torch.tensor(own, dtype=dtype) for own in (cost, a / a.sum(1)[:, None], b / b.sum(1)[:, None])]


@pytest.fixture
def in_pytorch(monkeypatch):
    def solve(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setenv("GEMUOT_KERNELS", "torch")
            return sinkhorn(*arguments, **options)

    return solve


def assert_same_bits(left, right):
    assert [name for name in FIELDS if not torch.equal(getattr(left, name), getattr(right, name))] == []


@both_dtypes
@pytest.mark.parametrize("kind", ["plain", "outliers", "light", "padded", "forbidden", "masked"])
@pytest.mark.parametrize(
    "options",
    [
        {"tau": 1.0, "reg": 0.002},
        {"tau": (0.02, 0.01), "reg": 0.01, "reference": "ones", "accelerate": False},
        {"tau": (INF, 0.5), "reg": 0.05, "reference": "ones"},
        {"tau": INF, "reg": 0.02},
    ],
    ids=["small reg", "small tau", "exact rows", "balanced"],
)
def test_every_potential_is_the_definitions_even_where_no_mass_moves(options, kind, dtype, in_pytorch):
    problem, steps = (
        draw(kind, dtype=dtype),
        4 if "accelerate" in options else 9 if options["reg"] > 0.01 else 20,
    )
    ours, theirs = (solve(*problem, max_iter=steps, rtol=0, **options) for solve in (sinkhorn, in_pytorch))
    close = 1e-4 if dtype == torch.float32 else 1e-11
    for name in ("u", "v"):
        torch.testing.assert_close(getattr(ours, name), getattr(theirs, name), rtol=close, atol=close)


@pytest.mark.parametrize("tau", [1.0, (INF, 0.5), (2.0, INF), INF], ids=["soft", "rows", "columns", "both"])
@pytest.mark.parametrize("kind", ["plain", "light", "padded", "forbidden"])
@pytest.mark.parametrize("limit", [None, 2])
def test_the_certificate_is_the_definitions(limit, kind, tau, in_pytorch):
    problem, options = draw(kind), {"tau": tau, "reg": 0.1, "rtol": 1e-5}
    start = sinkhorn(*problem, max_iter=limit, **options)
    ours, theirs = (solve(*problem, init=start, max_iter=0, **options) for solve in (sinkhorn, in_pytorch))
    assert torch.equal(ours.status, theirs.status) and (limit or ours.converged.all())
    for name in FIELDS:
        torch.testing.assert_close(getattr(ours, name), getattr(theirs, name), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("options", [{"max_iter": 12}, {}], ids=["cut short", "converged"])
def test_a_float32_certificate_is_that_of_the_plan_and_not_of_the_kernel(options):
    cost, a, b = (own[0] for own in draw("plain", dtype=torch.float32))
    cost += 30  # The kernel's entries are then off by parts in a thousand.
    solution = sinkhorn(cost, a, b, tau=200.0, reg=1e-3, rtol=1e-5, **options)
    primal, dual = entropic_values(solution.plan, solution.u, solution.v, cost, a, b, 200.0, 1e-3)
    assert solution.value.item() == pytest.approx(primal, rel=2e-7)
    assert solution.gap.item() == pytest.approx(solution.value.item() - dual, rel=1e-6, abs=1e-8)
    torch.testing.assert_close(solution.marginal_b, solution.plan.double().sum(0).float(), rtol=2e-7, atol=0)


@both_dtypes
@pytest.mark.parametrize("tau", [0.7, (INF, 1.0), INF], ids=["soft", "rows", "both"])
@pytest.mark.parametrize(("kind", "limit"), [("plain", None), ("plain", 3), ("forbidden", None)])
def test_the_ways_that_spare_tensor_operations_give_the_same_bits(kind, limit, tau, dtype, monkeypatch):
    cost, a, b = draw(kind, dtype=dtype)
    solve = partial(sinkhorn, cost, a, b[0], tau=tau, reg=0.1, max_iter=limit)
    direct = solve()
    cost.requires_grad_()
    on_arrays = solve()
    monkeypatch.setattr(engine, "FEW_PAIRS", 0)
    general = solve()
    assert_same_bits(direct, general)
    assert_same_bits(on_arrays, general)
    cost.detach().zero_()  # A solution keeps its own copy.
    torch.testing.assert_close(direct.plan, general.detach().plan, rtol=1e-14, atol=0)


@pytest.mark.parametrize("tau", [0.02, INF], ids=["weak columns", "balanced"])
def test_threads_share_a_large_item_without_changing_a_bit(tau, in_pytorch):
    problem = draw("outliers" if tau < INF else "plain", 515, 530, 1, torch.float32)
    before, answers = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            answers.append(sinkhorn(*problem, tau=tau, reg=0.1))
    finally:
        torch.set_num_threads(before)
    assert_same_bits(*answers)
    expected = in_pytorch(*problem, tau=tau, reg=0.1, max_iter=int(answers[0].iterations), rtol=0)
    torch.testing.assert_close(answers[0].v, expected.v, rtol=1e-4, atol=1e-4)


def test_short_rounds_and_one_kernel_for_the_whole_batch_change_nothing(monkeypatch):
    problem, options = draw("plain", items=5), {"tau": 10.0, "reg": 0.005}
    whole = sinkhorn(*problem, **options)
    for name, value in (("ROUND_PAIRS", 0), ("ROUND_STEPS", 7), ("KERNEL_BYTES", 0)):
        monkeypatch.setattr(batch, name, value)
    pieces = sinkhorn(*problem, **options)
    assert whole.converged.all() and torch.equal(pieces.iterations, whole.iterations)
    torch.testing.assert_close(pieces.plan, whole.plan, rtol=1e-9, atol=0)


def test_when_time_runs_out_every_item_has_had_its_turns(monkeypatch):
    answers = iter([False, False, True])
    monkeypatch.setattr(batch.Monitor, "expired", lambda _: next(answers))
    monkeypatch.setattr(batch, "ROUND_PAIRS", 0)
    solution = sinkhorn(*draw("plain", items=3), tau=100.0, reg=1e-3, time_limit=1.0)
    assert solution.iterations.tolist() == [2 * batch.ROUND_STEPS] * 3
    assert (solution.status == Status.TIME_LIMIT).all() and solution.gap.isfinite().all()


def test_without_room_for_a_kernel_the_definition_runs(monkeypatch):
    monkeypatch.setattr(package, "room", lambda device, wanted: 0)
    monkeypatch.setattr(engine, "FEW_PAIRS", 0)
    monkeypatch.delattr(batch, "run")
    cost, a, b = draw("plain")
    assert sinkhorn(cost.requires_grad_(), a, b, tau=1.0, reg=0.1).converged.all()


def test_a_shared_cost_gives_each_item_its_own_plan():
    cost, a, b = draw("plain", items=3)
    solution = sinkhorn(cost[:2, None], a, b[0], tau=1.0, reg=0.1)
    logs = (solution.u[..., None] + solution.v[..., None, :] - cost[:2, None]) / 0.1
    torch.testing.assert_close(solution.plan, a[..., None] * b[0] * logs.exp(), rtol=1e-12, atol=0)


@kernel()
def _there_and_back(x, powers, logs):
    for k in range(len(x)):
        powers[k] = exponential(x[k])
        logs[k] = logarithm(powers[k])


def test_the_exponential_and_the_logarithm_are_numpys_over_their_whole_range():
    x = np.r_[np.linspace(-750, 712, 20_001), np.linspace(-1e-3, 1e-3, 101), -INF, INF]
    powers, logs = np.empty((2, len(x)))
    _there_and_back(x, powers, logs)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(powers, np.exp(x), rtol=5e-16, atol=5e-324)
    normal = np.abs(x) < 708
    np.testing.assert_allclose(logs[normal], np.log(powers[normal]), rtol=7e-16, atol=0)


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_negative_cost_does_not_overflow_a_plan_that_took_no_step(accelerate, in_pytorch):
    cost, penalty = torch.tensor([[-15.0], [17.0]], dtype=torch.float64), (TV(16.0), Between(1, INF))
    for solve in sinkhorn, in_pytorch:
        found = solve(cost, penalty=penalty, reg=0.01, max_iter=0, accelerate=accelerate)
        assert found.plan.sum().item() == pytest.approx(1) and found.gap.isfinite()
        # At the optimum the first source covers the target, and each source misses its weight by a half.
        assert found.value - found.gap <= -15 + 16 + 0.01 * math.log(2) <= found.value + 1e-9
