"""`matches` against SciPy and the dense plan, and the frequencies of `sample` against the dense plan."""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.stats import chisquare

from gemuot_torch import PointCloud, Solution, gem_ot, gem_ruot, gem_uot, sinkhorn, solve
from gemuot_torch.autodiff.lazy import LazyOutputs
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.sources import points
from gemuot_torch.solution import entropic_plan, pairing
from gemuot_torch.solution.sparse_plan import SparsePlan
from tests.simulated_device import DEVICE, simulated_device
from tests.training_cases import draw, largest_tensor, needs_whole_graphs, squared_distances

EXACT, ENTROPIC = partial(solve, tau=1.0), partial(sinkhorn, tau=1.0, reg=0.1)
SOLVERS = {
    "simplex": EXACT,
    "partial": partial(solve, mass=0.6),
    "gem-ruot": partial(gem_ruot, tau=1.0, rtol=1e-3),
    "gem-uot": partial(gem_uot, tau=1.0, eta=0.5, rtol=1e-4),
    "gem-ot": partial(gem_ot, atol=0.02),
    "sinkhorn": ENTROPIC,
}
each_plan = pytest.mark.parametrize("solver", [EXACT, ENTROPIC], ids=["sparse", "entropic"])
DRAWS = 20_000


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def problem(device="cpu", dtype=torch.float64):
    """Two items with uneven weights, in which the first and the last source, and one target, are padding."""
    x, y, a, b = (own.detach() for own in draw("cpu", (2, 7, 2), (2, 6, 2), (2, 7), (6,), dtype=dtype))
    a[:, [0, -1]], b[0], x[:, 0] = 0, 0, math.nan
    return [own.to(device) for own in (x, y, a / a.sum(1, keepdim=True), b / b.sum())]


def fits(rows, cols, plan):
    """Whether one item's draws pass Pearson's test. Pairs that are expected under ten times are pooled."""
    plan = plan.double().numpy()
    seen = np.zeros(plan.shape)
    np.add.at(seen, (rows.numpy(), cols.numpy()), 1)
    assert not seen[plan == 0].any()
    expected = plan / plan.sum() * len(rows)
    cells = np.where(expected >= 10, np.arange(plan.size).reshape(plan.shape), expected.argmax()).ravel()
    seen, expected = (np.bincount(cells, own.ravel())[np.unique(cells)] for own in (seen, expected))
    return chisquare(seen, expected).pvalue > 1e-4


def check(solution):
    plan, found = solution.plan.cpu(), solution.matches()
    rows, cols = solution.sample(DRAWS, generator=seeded())
    assert {(own.dtype, own.device) for own in (found, rows, cols)} == {(torch.int64, solution.value.device)}
    assert rows.shape == cols.shape == (*solution.value.shape, DRAWS)
    assert found.tolist() == plan.argmax(-1).where(plan.sum(-1) > 0, -1).tolist()
    for item in np.ndindex(solution.value.shape):
        assert fits(rows.cpu()[item], cols.cpu()[item], plan[item])


def test_the_test_of_frequencies_tells_a_plan_from_a_near_one():
    solution = ENTROPIC(*draw("cpu", (4, 3)))
    plan, pairs = solution.plan.detach(), solution.sample(DRAWS, generator=seeded())
    assert fits(*pairs, plan) and not fits(*pairs, plan**1.1)


@pytest.mark.parametrize("shape", [(9, 25), (25, 9), (12, 12), (1, 4), (100, 7)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_matches_are_scipys_assignment(shape, dtype, device):
    (n, m), cost = shape, torch.randn(6, *shape, generator=seeded(), dtype=dtype)
    cost[1, 0, 0], cost[3:5], cost[5] = math.inf, cost[3:5].round(), 1  # The last three have ties.
    weights = torch.ones(n, device=device), torch.ones(m, device=device)
    found = solve(cost.to(device), *weights, mass=min(n, m)).matches().cpu().numpy()
    for item, (own, matrix) in enumerate(zip(found, cost.numpy(), strict=True)):
        rows, (their_rows, their_cols) = np.flatnonzero(own >= 0), linear_sum_assignment(matrix)
        assert len(set(own[rows])) == len(rows) == min(n, m)
        assert matrix[rows, own[rows]].sum() == matrix[their_rows, their_cols].sum()
        assert item >= 3 or (rows.tolist(), own[rows].tolist()) == (their_rows.tolist(), their_cols.tolist())


@pytest.mark.parametrize("name", SOLVERS)
def test_pairs_follow_the_plan_of_every_solver_and_of_its_stored_form(name, device):
    x, y, a, b = problem(device)
    solution = SOLVERS[name](PointCloud(x, y), a, b)
    check(solution)
    check(Solution.from_state_dict(solution.state_dict()))


@each_plan
@pytest.mark.parametrize("form", ["masked", "sparse", "streamed", "callable", "line", "ragged", "shared"])
def test_pairs_follow_the_plan_on_every_form_of_cost(solver, form, device, monkeypatch):
    monkeypatch.setattr(entropic_plan, "BLOCK_ENTRIES", 12)  # A block for each row, and some with no mass.
    monkeypatch.setattr(streamed, "STREAM_ABOVE", 0 if form == "streamed" else streamed.STREAM_ABOVE)
    monkeypatch.setattr(points, "SORTED_FROM", 0)
    x, y, a, b = problem(device)
    cost = squared_distances(x, y)
    cost[0, 2], cost[1, 3, 1:4] = math.inf, math.inf
    arguments = {
        "masked": (cost, a, b),
        "sparse": (cost.where(cost < math.inf, 0).to_sparse(), a, b),
        "streamed": (PointCloud(x, y), a, b),
        "callable": (PointCloud(x, y, squared_distances), a, b),
        "line": (PointCloud(x[..., :1], y[..., :1]), a, b),
        "ragged": (PointCloud([x[0, 1:], x[1, 4:]], [y[0, :2], y[1]]),),
        "shared": (cost[1], a, torch.stack([b, b.flip(0)]).unsqueeze(1)),
    }
    check(solver(*arguments[form]))


@pytest.mark.parametrize(
    ("name", "mps"), [("simplex", True), ("simplex", False), ("gem-ruot", False), ("sinkhorn", False)]
)
def test_a_device_gives_the_pairs_of_the_cpu_for_one_seed(name, mps):
    x, y, a, b = problem(dtype=torch.float32)
    with simulated_device(mps) as waits:
        x, y, a, b = (own.to(DEVICE) for own in (x, y, a, b))
        solution = SOLVERS[name](PointCloud(x, y), a, b)
        check(solution)
        waits.clear()
        solution.matches()
        assert len(waits) == (2 if mps else 0)
        assert solution.sample(3)[0].device == DEVICE
        found = [own.tolist() for own in solution.sample(50, generator=seeded())]
        state = {
            key: own.cpu() if torch.is_tensor(own) else own for key, own in solution.state_dict().items()
        }
    assert found == [own.tolist() for own in Solution.from_state_dict(state).sample(50, generator=seeded())]


def test_a_generator_without_float64_still_draws_finely(monkeypatch):
    randint = partial(torch.randint, generator=seeded())
    monkeypatch.setattr(torch, "randint", lambda *args, **_: randint(*args))
    levels = pairing.uniforms((DRAWS,), torch.ones(1), SimpleNamespace(device=torch.device("mps")))
    for digits in (levels, (levels * 2**40).frac()):
        assert chisquare(digits.histc(16, 0, 1)).pvalue > 1e-4


def test_a_pair_listed_twice_has_the_sum_and_ties_go_to_the_lowest_index():
    entries = [(0, 2, 2.0), (0, 1, 3.0), (1, 3, 1.0), (0, 2, 2.0), (2, 0, 0.0), (1, 1, 1.0), (1, 2, 1.0)]
    rows, cols, mass = map(torch.tensor, zip(*entries, strict=True))
    plan = SparsePlan(rows, cols, mass, mass >= 0, 4, 4)
    assert plan.matches().tolist() == [2, 1, -1, -1]
    assert fits(*plan.sample(DRAWS, seeded()), plan.dense())
    for cost in (torch.ones(2, 3), torch.ones(2, 3).to_sparse()):
        assert ENTROPIC(cost, None, [0, 1, 1]).matches().tolist() == [1, 1]


@pytest.mark.parametrize(
    "mass", [torch.tensor([1.0, 0, 3, 0]) * 2.0**-149, torch.tensor([1, 0, 3, 0]).double() * 5e-324]
)
def test_the_least_masses_that_a_float_holds_are_drawn_in_proportion(mass):
    plan = SparsePlan(torch.arange(4), torch.zeros(4).long(), mass, mass > 0, 4, 1)
    assert fits(*plan.sample(DRAWS, seeded()), torch.tensor([[1], [0], [3], [0]]))


def test_entries_that_a_float32_sum_would_lose_are_drawn():
    """Each light entry is under 2⁻²⁴ of the sum before it, as the later ones of a very long list are."""
    mass = torch.full((2**18,), 2.0**-25).index_fill_(0, torch.tensor(0), 1)
    index = torch.arange(len(mass))
    rows, _ = SparsePlan(index, index, mass, mass > 0, len(mass), len(mass)).sample(10 * DRAWS, seeded())
    assert fits(rows.sign() + rows % 4, 0 * rows, torch.tensor([[512], [1], [1], [1], [1]]))


@pytest.mark.parametrize("form", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_sinkhorns_pairs_survive_a_plan_that_underflows(form):
    cost = draw("cpu", (4, 3))[0].detach()
    near = ENTROPIC(form(cost))
    state = near.state_dict()
    far = Solution.from_state_dict({**state, "row_exponent": state["row_exponent"] - 2000})
    assert not far.plan.any() and far.matches().equal(near.matches())
    assert fits(*far.sample(DRAWS, generator=seeded()), near.plan)


def test_sinkhorn_holds_one_block_at_a_time(monkeypatch):
    solution = ENTROPIC(PointCloud(*draw("cpu", (100, 2), (90, 2))))
    monkeypatch.setattr(entropic_plan, "BLOCK_ENTRIES", 900)
    assert largest_tensor(lambda: (solution.matches(), solution.sample(100))) <= 900


@each_plan
def test_only_the_given_generator_is_used_and_no_gradient_is_prepared(solver, monkeypatch):
    solution = solver(*draw("cpu", (5, 4)))
    monkeypatch.delattr(LazyOutputs, "fields")
    before, generator = torch.get_rng_state(), seeded()
    first, second, again = (solution.sample(50, generator=own)[0] for own in (generator, generator, seeded()))
    solution.matches()
    assert first.equal(again) and not first.equal(second) and torch.get_rng_state().equal(before)
    with torch.random.fork_rng(devices=[]), torch.inference_mode():
        torch.manual_seed(0)
        assert solution.sample(np.int8(50))[0].equal(first)


@each_plan
@pytest.mark.parametrize(
    ("bad", "tau", "cause"),
    [(math.inf, 1.0, "moves no mass"), (math.nan, 1.0, "INVALID"), (math.inf, (math.inf, 1.0), "INFEASIBLE")],
)
@pytest.mark.filterwarnings("ignore::gemuot_torch.ConvergenceWarning")
def test_an_item_with_nothing_to_draw_is_named(solver, bad, tau, cause, device):
    cost = draw(device, (2, 3, 4, 5))[0].detach()
    cost[1, 2, : 4 if cause == "moves no mass" else 1] = bad
    solution = solver(cost, tau=tau, check=False)
    with pytest.raises(ValueError, match=rf"at batch index \(1, 2\), .*{cause}"):
        solution.sample(1)
    assert (solution.matches() == -1).sum(-1).tolist() == [[0, 0, 0], [0, 0, 4]]
    assert solution.sample(0)[0].shape == (2, 3, 0)


@each_plan
@pytest.mark.parametrize("shape", [(0, 3, 4), (2, 0, 4), (2, 3, 0)])
def test_empty_batches_and_sides(solver, shape):
    for cost in (torch.ones(shape), torch.ones(shape).to_sparse()):
        solution = solver(cost)
        assert solution.matches().equal(torch.full(shape[:2], -1))
        if shape[0] == 0:
            assert solution.sample(5)[1].shape == (0, 5)
        else:
            with pytest.raises(ValueError, match="at batch index 0, which moves no mass"):
                solution.sample(5)


@each_plan
def test_bad_arguments_are_named(solver):
    solution = solver(torch.ones(2, 2))
    for count in (2.0, None, True, "3"):
        with pytest.raises(TypeError, match="count must be an integer"):
            solution.sample(count)
    with pytest.raises(ValueError, match="count must be >= 0, got -1"):
        solution.sample(-1)
    with pytest.raises(TypeError, match=r"generator must be a torch\.Generator or None, got int"):
        solution.sample(1, generator=0)


def _pairs(solver, cost):
    solution = solver(cost)
    return solution.matches(), *solution.sample(DRAWS)


@each_plan
@pytest.mark.parametrize("tool", ["vmap", pytest.param("compile", marks=needs_whole_graphs)])
def test_pairs_under_vmap_and_in_one_graph(solver, tool):
    cost, function = draw("cpu", (2, 4, 3))[0].detach(), partial(_pairs, solver)
    if tool == "vmap":
        function = torch.vmap(function, randomness="different")
    else:
        function = torch.compile(function, fullgraph=True, backend="eager")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        found, rows, cols = function(cost)
        with pytest.raises(ValueError, match="at batch index 1, which moves no mass"):
            function(cost.index_fill(0, torch.tensor(1), math.inf))
    plan = solver(cost).plan
    assert found.equal(plan.argmax(-1)) and all(map(fits, rows, cols, plan))
