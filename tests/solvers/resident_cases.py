"""Whole solves of GEM-RUOT in Triton. costs/test_triton.py runs this file in a process of its own.

Without a GPU they run in Triton's interpreter, on the simulated device, which counts launches and waits.
"""

import math
import warnings
from contextlib import contextmanager, nullcontext
from itertools import pairwise

import pytest
import torch

from gemuot_torch import ConvergenceWarning, PointCloud, Status, gem_ruot
from gemuot_torch.costs.dense import cuda, reference, triton_kernels
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.solvers.gem import resident
from gemuot_torch.solvers.gem.resident import records, slots, solver, trial
from gemuot_torch.solvers.recovery import repaired
from tests import oracles
from tests.interpreted_device import interpreted_device, quick_interpreter, races
from tests.simulated_device import DEVICE

pytestmark = pytest.mark.filterwarnings("error:the Triton")

INF, SINGLE, DOUBLE = math.inf, torch.float32, torch.float64
# What docs/kernels.md promises of a cycle. Views count too, although they launch nothing.
LAUNCHES, WAITS = 13, 1


@pytest.fixture(autouse=True)
def _quick():
    with quick_interpreter():
        yield


@pytest.fixture
def gpu(device, monkeypatch):
    """A context that gives a device with the kernels, and its record if it is the simulated one."""
    if device.type == "cuda":
        return lambda: nullcontext((device, None))
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")  # The CPU's solves are tiny, and need no compiling then.
    kernels = {name: getattr(triton_kernels, name) for name in cuda.KERNELS} | {
        "GEM-RUOT": solver.ResidentGemRuot
    }
    chosen = {(name, DEVICE, dtype): own for name, own in kernels.items() for dtype in (SINGLE, DOUBLE)}
    monkeypatch.setattr(cuda, "_chosen", chosen)  # The checks have tests of their own.
    monkeypatch.setattr(cuda, "_failed", set())

    @contextmanager
    def simulated():
        with interpreted_device() as record:
            yield DEVICE, record

    return simulated


def _problem(n, m, dtype, mask=None, items=1):
    """Costs between points, and uneven weights. A mask comes with points that are padding."""
    draw = {"generator": torch.Generator().manual_seed(n * m), "dtype": DOUBLE}
    cost = torch.cdist(torch.rand(items, n, 2, **draw), torch.rand(items, m, 2, **draw)).square()
    a, b = (0.1 + torch.rand(items, size, **draw) for size in (n, m))
    if mask:
        cost[torch.rand(items, n, m, **draw) < 0.3] = mask
        a[:, 1], b[:, -2:] = 0, 0
    return [own.to(dtype) for own in (cost, a / a.sum(1, keepdim=True), b / b.sum(1, keepdim=True))]


def _solved(gpu, problem, **options):
    """The solution on the host, and the launches and waits from each cycle's first launch to the next's."""
    with gpu() as (device, record):
        solution = gem_ruot(*(own.to(device) for own in problem), **options)
        state = {
            key: own.cpu() if torch.is_tensor(own) else own for key, own in solution.state_dict().items()
        }
    if record is None:
        return type(solution).from_state_dict(state), []
    firsts = [own for own in record.launches if own.name == "steps_kernel"]
    assert firsts, "the solve did not use the kernels"
    cycles = [(two.operations - one.operations, two.waits - one.waits) for one, two in pairwise(firsts)]
    return type(solution).from_state_dict(state), cycles


def _assert_proved(solution, problem, tau, eta=0.0):
    """The plan and the potentials, scored from the definitions, give the published interval."""
    eps = torch.finfo(solution.value.dtype).eps
    for item, (cost, a, b) in enumerate(zip(*problem, strict=True)):
        plan, u, v = solution.plan[item], solution.u[item], solution.v[item]
        value, gap = solution.value[item].item(), solution.gap[item].item()
        slack = 16 * eps * (1 + abs(value) + 16 * gap)
        assert value == pytest.approx(float(oracles.primal_value(plan, cost, a, b, tau, eta)), abs=slack)
        assert value - gap == pytest.approx(float(oracles.dual_value(u, v, cost, a, b, tau, eta)), abs=slack)
        assert (plan >= 0).all() and not plan[a == 0].any() and not plan[:, b == 0].any()
        for side, marginal, weights in zip(
            oracles.sides(tau), (plan.sum(1), plan.sum(0)), (a, b), strict=True
        ):
            assert side < INF or torch.allclose(marginal, weights, rtol=200 * eps, atol=0)


def _assert_agree(found, expected):
    assert found.converged.all() and (found.gap <= found.tolerance).all()
    assert ((found.value - expected.value).abs() <= found.gap.maximum(expected.gap)).all()


SOLVES = {
    "plain": ((9, 13, SINGLE), 0.3, 0.0),
    "one source": ((1, 5, DOUBLE), 1.0, 0.0),
    "several tiles, eta, forbidden pairs": ((33, 65, SINGLE, INF), 0.3, 0.5),
    "exact rows, masks": ((7, 9, DOUBLE, 1e9), (INF, 0.3), 0.0),
    "exact columns, eta, forbidden pairs": ((11, 7, SINGLE, INF), (0.5, INF), 0.1),
    "both exact": ((3, 5, DOUBLE), INF, 0.0),
    "both exact, eta, forbidden pairs": ((9, 11, DOUBLE, INF), INF, 0.3),
    "both exact, masks": ((7, 9, SINGLE, 1e9), INF, 0.0),
    "large tau, eta": ((7, 5, SINGLE), 1e5, 0.2),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_agrees_with_the_cpus_and_every_cycle_takes_few_launches(name, gpu, device):
    shape, tau, eta = SOLVES[name]
    problem, options = _problem(*shape), {"tau": tau, "eta": eta, "rtol": 1e-3}
    expected, (found, cycles) = gem_ruot(*problem, **options), _solved(gpu, problem, **options)
    _assert_agree(found, expected)
    _assert_proved(found, problem, tau, eta)
    assert found.iterations <= expected.iterations + 40
    assert cycles or device.type == "cuda"
    assert all(launches <= LAUNCHES and waits <= WAITS for launches, waits in cycles), cycles


def test_a_gap_covers_the_rounding_of_the_value(gpu):
    """One pair with exact sides has the optimum C + η, which no float holds."""
    cost, weight = torch.full((1, 1, 1), 0.7, dtype=DOUBLE), torch.ones(1, 1, dtype=DOUBLE)
    found, _ = _solved(gpu, (cost, weight, weight), tau=INF, eta=0.1, rtol=0.0)
    assert 2 * math.ulp(0.8) < found.gap < 1e-14 and abs(found.value - 0.8) <= found.gap


def test_items_stop_one_by_one_after_a_warm_start_with_no_race(gpu, device, capsys):
    problem = cost, a, b = _problem(7, 9, DOUBLE, INF, items=2)
    options = {"tau": (0.5, INF), "rtol": 1e-3}
    options["init"] = gem_ruot(*problem, tau=options["tau"], rtol=1e-6)
    cost[1] *= 1 + 0.3 * torch.arange(63).view(7, 9).sin()
    with races() as raced:
        found, cycles = _solved(gpu, problem, progress=True, **options)
    _assert_agree(found, gem_ruot(cost, a, b, **options))
    _assert_proved(found, problem, options["tau"])
    assert found.iterations[0] == 0 < found.iterations[1] and not raced
    assert all(launches <= LAUNCHES + 10 and waits <= WAITS for launches, waits in cycles), cycles
    assert "0 running" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("limit", "status", "steps"),
    [({"max_iter": 3}, Status.ITERATION_LIMIT, 3), ({"time_limit": 0.0}, Status.TIME_LIMIT, 20)],
)
def test_a_solve_that_is_cut_short_publishes_a_repaired_plan_and_no_estimate(limit, status, steps, gpu):
    problem = _problem(9, 11, DOUBLE, INF)
    with pytest.warns(ConvergenceWarning):
        found, _ = _solved(gpu, problem, tau=INF, **limit)
    assert found.status == status and found.iterations == steps and found.gap < INF
    _assert_proved(found, problem, INF)


def test_an_item_whose_repair_costs_more_than_its_estimate_goes_on(gpu, monkeypatch):
    values = []

    def dear_at_first(*arguments):
        candidate, proof = repaired(*arguments)
        values.append(proof.value.item())
        return candidate, proof._replace(converged=proof.converged & (len(values) > 1))

    monkeypatch.setattr(solver, "repaired", dear_at_first)
    problem = _problem(5, 7, DOUBLE)
    found, _ = _solved(gpu, problem, tau=INF, rtol=0.1)
    assert len(values) == 2 and values[0] > values[1] == found.value and found.converged.all()
    _assert_proved(found, problem, INF)


@pytest.mark.parametrize(("most", "free"), [(8, INF), (7, INF), (8, 100)])
def test_a_point_cloud_is_resident_unless_it_is_large_or_memory_is_short(most, free, gpu, monkeypatch):
    x, y = torch.rand(2, 4, 2, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(resident, "MOST_POINTS", most)
    monkeypatch.setattr(resident, "room", lambda device, wanted: free)
    with gpu() as (device, record), pytest.warns(ConvergenceWarning):
        gem_ruot(PointCloud(x.to(device), y.to(device)), tau=1.0, max_iter=0)
    if record is not None:
        names = {own.name for own in record.launches}
        assert "sweep_kernel" in names and ("steps_kernel" in names) == ((most, free) == (8, INF))


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=["float32", "float64"])
def test_the_kernels_pass_their_check_on_first_use_with_no_race(dtype, gpu, device, monkeypatch):
    assert records.POINTS.value == resident.MOST_POINTS
    margins, sweep = [], DenseCost.sweep

    def watched(cost, uv):
        margins.append(reference._surplus(cost.data, cost.index, uv).abs().min())
        return sweep(cost, uv)

    monkeypatch.setattr(DenseCost, "sweep", watched)
    with races() if dtype == SINGLE else nullcontext([]) as raced:
        assert trial.verified(torch.ones(1, dtype=dtype, device=device)) is solver.ResidentGemRuot
    assert not raced
    assert (
        min(margins) > 1e-5
    )  # Or a GPU's rounding could change a count of partners, and fail a sound kernel.


def test_a_missing_barrier_would_be_seen(gpu, device, monkeypatch):
    if device.type == "cuda":
        pytest.skip("only the interpreter tells which addresses a program touches")
    with races() as raced, monkeypatch.context() as change, pytest.warns(ConvergenceWarning):
        change.setattr("tests.interpreted_device.BUILDER.create_barrier", lambda: None)
        _solved(gpu, _problem(3, 2, SINGLE), tau=1.0, max_iter=0)
    assert raced


def test_a_certificate_that_is_slightly_wrong_gives_one_warning_and_the_pytorch_form(gpu, monkeypatch):
    monkeypatch.setattr(trial, "SIZE", (15, 17))
    monkeypatch.setattr(records.certificate, "GAP_MARGIN", type(slots.GAP)(1 - 1e-9))
    monkeypatch.setattr(
        cuda, "_chosen", {key: own for key, own in cuda._chosen.items() if key[0] != "GEM-RUOT"}
    )
    with gpu() as (device, record), warnings.catch_warnings(record=True) as caught:
        if record is None:
            pytest.skip("a compiled kernel does not see a changed constant")
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)  # An older interpreter gives many.
        value = gem_ruot(torch.ones(1, 1, dtype=DOUBLE, device=device), tau=1.0).value.item()
    assert ["its gap differs" in str(own.message) for own in caught] == [True]
    assert value == pytest.approx(2 - 2 * math.exp(-0.5), rel=1e-3)
