"""Sparse costs, against the dense cost that has +inf at every pair that is not stored."""

import math
import pickle
import warnings
from functools import partial

import numpy as np
import ot
import pytest
import scipy.sparse as sp
import torch
from torch.testing import assert_close

from benchmarks.large import gaussians
from benchmarks.sparse import KINDS, neighbours
from gemuot_torch import (
    ConvergenceWarning,
    Solution,
    Status,
    UOTLoss,
    gem_ot,
    gem_ruot,
    gem_uot,
    sinkhorn,
    solve,
)
from gemuot_torch.costs.dense import reference as dense_kernels
from gemuot_torch.costs.sources import as_source
from gemuot_torch.costs.sparse import cpu, reference
from tests.training_cases import (
    OUTPUTS,
    SOLVERS,
    check_derivatives,
    draw,
    each_solver,
    gradients,
    largest_tensor,
    probe,
)

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
N, M = 7, 6


def coo(values, mask):
    """The entries of `values` where the mask holds, with their gradient."""
    return torch.sparse_coo_tensor(mask.nonzero().T, values[mask], mask.shape, check_invariants=True)


def dense(values, mask):
    return values.where(mask, math.inf)


@pytest.fixture
def problem(device):
    """Two items with different numbers of entries. The first source has no partner."""
    places = torch.arange(N * M, device=device).view(N, M)
    mask = torch.stack([(places % 5 < 3) & (places >= M), (places % 4 != 1) & (places >= M)])
    values, a = draw(device, (2, N, M), (N,))
    return values, mask, a


def band(n, width, seed=0):
    """A cost that allows a balanced plan for uniform weights."""
    rows = np.arange(n).repeat(width)
    cols = (rows + np.tile(np.arange(width), n)) % n
    return sp.csr_array((np.random.default_rng(seed).random(n * width), (rows, cols)), (n, n))


def filled(matrix):
    matrix, whole = matrix.tocoo(), np.full(matrix.shape, np.inf)
    whole[matrix.row, matrix.col] = matrix.data
    return whole


@pytest.mark.parametrize("kernels", [reference, cpu], ids=["torch", "numba"])
def test_the_kernels_give_what_the_dense_ones_do(kernels):
    values, uv = (own.detach() for own in draw("cpu", (2, N, M), (3, N + M), low=-0.2))
    mask, which = draw("cpu", (2, N, M), seed=1)[0] > 0.7, torch.tensor([1, 0, 1])
    uv[0, 2] = uv[1, N] = -math.inf
    cost = as_source(coo(values, mask)).build((2,)).select(which)
    lists, whole, reg = cost.lists(), (dense(values, mask), which), torch.tensor([1e-9, 0.1, 3.0]).double()
    assert_close(kernels.survey(lists, uv.exp()), dense_kernels.survey(*whole, uv.exp()))
    pairs = torch.cartesian_prod(torch.arange(N), torch.arange(M)).T[:, None].expand(2, 3, -1)
    assert torch.equal(kernels.at(lists, *pairs), dense_kernels.at(*whole, *pairs))
    for side in range(2):
        assert torch.equal(kernels.c_transform(lists, uv, side), dense_kernels.c_transform(*whole, uv, side))
        assert_close(kernels.softmin(lists, uv, reg, side), dense_kernels.softmin(*whole, uv, reg, side))
    for k in (1, 4):
        found = kernels.nearest(lists, uv, k), dense_kernels.nearest(*whole, uv, k)
        assert torch.equal(*(own.surplus(uv, N).view(3, -1, k).sort().values for own in found))
    assert_close(cost.above(uv), dense_kernels.above(*whole, uv))
    assert_close(cost.sweep(uv), dense_kernels.sweep(*whole, uv))
    rows, cols = torch.tensor([[5, 1, 2]] * 3), torch.tensor([[3, 0]] * 3)
    assert torch.equal(cost.subset(rows, cols).block(1, 3), whole[0][which][:, [1, 2]][:, :, [3, 0]])


@each_solver
@pytest.mark.parametrize("shared", [False, True], ids=["batch", "shared"])
def test_every_solver_gives_the_outputs_and_gradients_of_the_matrix(solver, shared, problem):
    values, mask, a = problem
    (y,) = draw(a.device, (M, 2))
    cost, mask, weights = (values[0], mask[0], torch.stack([a, a.flip(0)])) if shared else (values, mask, a)

    def outputs(form):
        solution = solver(form(cost, mask), weights, None, 1.0)
        fields = [getattr(solution, name) for name in OUTPUTS]
        fields += [solution.apply(y), solution.apply_transpose(a), solution.barycentric_map(y)]
        slopes = [gradients(probe(field.nan_to_num(posinf=0)), (values, a)) for field in fields]
        return fields, slopes, pickle.loads(pickle.dumps(solution)).plan

    assert_close(outputs(coo), outputs(dense))


@pytest.mark.parametrize("tau", [1.0, math.inf])
def test_sinkhorn_has_second_derivatives(tau, problem):
    values, mask, a = problem
    source = as_source(coo(values[0, 1:].detach(), mask[0, 1:]))

    def outputs(entries, weights):
        # PyTorch has no second derivative through the making of a sparse tensor.
        cost = source.over([entries, *source.tensors[1:]])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("gemuot_torch.problem.call.as_source", lambda own: own)
            solution = SOLVERS["sinkhorn"](cost, weights / weights.sum(), None, tau)
        return solution.value, solution.plan

    check_derivatives(outputs, [source.tensors[0].requires_grad_(), (a[1:] + 3).detach().requires_grad_()])


FORMS = {
    **{
        name: getattr(sp, name)
        for name in ("coo_matrix", "csr_matrix", "csr_array", "csc_array", "dok_array")
    },
    "coo": lambda own: torch.sparse_coo_tensor(
        np.stack(own.coords), own.data, own.shape, check_invariants=True
    ),
    "csr": lambda own: FORMS["coo"](own).to_sparse_csr(),
    "csc": lambda own: FORMS["coo"](own).to_sparse_csc(),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_stored_zero_is_an_allowed_pair_in_every_format(form):
    matrix = sp.coo_array(([0.0, 2.0, 1.0], ([0, 1, 1], [1, 0, 1])), (3, 2))
    solution = solve(form(matrix), [1.0, 1.0, 1.0], [1.0, 1.0], tau=1.0)
    assert_close(solution.plan, solve(filled(matrix), [1.0, 1.0, 1.0], [1.0, 1.0], tau=1.0).plan)
    assert solution.plan[0, 1] > 0
    assert (solution.marginal_a[2], solution.u[2]) == (0, math.inf)


def test_a_diagonal_of_zeros_is_stored():
    cost = sp.diags_array([1.0, 0.0, 1.0], offsets=[-1, 0, 1], shape=(4, 4))
    assert_close(solve(cost, tau=math.inf).plan, torch.eye(4).double() / 4)


def test_duplicates_add_up_and_the_input_stays_as_it_was():
    ends, cols, values = np.array([0, 3, 4]), np.array([1, 0, 1, 1]), np.array([100, 3, 100, 2], np.int8)
    expected = solve([[3.0, 200.0], [math.inf, 2.0]], tau=100.0).value
    csr = sp.csr_array((values.copy(), cols.copy(), ends), (2, 2))
    listed = torch.sparse_coo_tensor([[0, 0, 0, 1], cols.tolist()], values, (2, 2), check_invariants=True)
    compressed = torch.sparse_csr_tensor(ends, cols, values, (2, 2), check_invariants=False)
    for cost in (csr, csr.tocoo(), listed, compressed):
        assert_close(solve(cost, tau=100.0).value, expected)
    assert (csr.indices.tolist(), csr.data.tolist()) == (cols.tolist(), values.tolist())
    assert not listed.is_coalesced()


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("batch", [0, slice(None)], ids=["one", "batch"])
def test_a_sparse_leaf_gets_a_sparse_gradient(layout, batch, problem):
    values, mask = problem[0].detach()[batch], problem[1][0].expand(2, N, M)[batch]
    cost = values.where(mask, 0).to_sparse(layout=layout).requires_grad_()
    loss, solution = UOTLoss(1.0, metric="precomputed", reduction="sum")(cost, return_solution=True)
    loss.backward()
    assert cost.grad.layout == layout
    assert_close(cost.grad.to_dense(), solution.plan)


def test_half_precision_is_solved_in_float32(problem):
    values, mask, _ = problem
    cost = coo(values.detach().bfloat16(), mask).requires_grad_()
    solution = sinkhorn(cost, tau=1.0, reg=0.5)
    assert_close(solution.value, sinkhorn(dense(values.bfloat16(), mask), tau=1.0, reg=0.5).value)
    assert gradients(solution.value.sum(), cost)[0].dtype == torch.bfloat16


def test_a_list_of_matrices_is_a_batch_of_their_sizes():
    costs = [band(5, 2), band(8, 3)[:, :6]]
    assert_close(solve(costs, tau=1.0).plan, solve([filled(own) for own in costs], tau=1.0).plan)
    with pytest.raises(TypeError, match=r"cost\[1\] must be sparse"):
        solve([costs[0], np.ones((2, 2))], tau=1.0)


@each_solver
@pytest.mark.parametrize("shape", [(3, 2), (0, 2), (2, 3, 2), (0, 3, 2)], ids=str)
def test_an_empty_pattern_moves_nothing(solver, shape):
    values, mask = draw("cpu", shape)[0], torch.zeros(shape, dtype=torch.bool)
    found, expected = (solver(form(values, mask), None, None, 2.0) for form in (coo, dense))
    assert_close((found.value, found.plan), (expected.value, expected.plan))
    assert not gradients(found.value.sum() + found.plan.sum(), values)[0].any()


@each_solver
@pytest.mark.parametrize("padding", [True, False])
def test_weights_of_zero_mean_what_they_do_for_a_matrix(solver, padding, problem):
    values, mask, a = problem
    weights = a * (torch.arange(N, device=a.device) != 3)
    values = values.masked_fill(padding & (weights == 0)[:, None], math.nan)

    def outputs(form):
        solution = solver(form(values, mask), weights, None, 1.0, padding=padding)
        return solution.u, solution.plan, gradients(solution.value.sum(), (values, weights))

    assert_close(outputs(coo), outputs(dense))


def test_bad_input_gets_the_errors_of_a_matrix(problem):
    values, mask, _ = problem
    values = values.detach().clone()
    values[1, 2, 3] = math.nan
    with pytest.raises(ValueError, match=r"finite or \+inf, but cost\[2, 3\] is nan at batch index 1"):
        solve(coo(values, mask), tau=1.0)
    with pytest.warns(ConvergenceWarning):
        assert solve(coo(values, mask), tau=1.0, check=False).status.tolist() == [0, Status.INVALID]
    with pytest.raises(ValueError, match=r"a must have shape \(\.\.\., 7\)"):
        solve(coo(values, mask), [1.0], tau=1.0)
    with pytest.raises(ValueError, match=r"cost must have shape \(\.\.\., n, m\), got \(3,\)"):
        solve(torch.ones(3).to_sparse(), tau=1.0)
    with pytest.raises(TypeError, match="cost must be real"):
        solve(band(3, 2) * 1j, tau=1.0)
    with pytest.raises(ValueError, match="cost stores an entry outside its shape"):
        solve(torch.sparse_coo_tensor([[0], [2]], [1.0], (2, 2), check_invariants=False), tau=1.0)
    for place in (-1, 3):
        damaged = band(3, 1)
        damaged.indices[1] = place
        with pytest.raises(ValueError, match="cost stores an entry outside its shape"):
            solve(damaged, tau=1.0)
    with pytest.raises(ValueError, match="schedule='paper' needs a cost for every pair"):
        gem_ruot(band(3, 2), tau=1.0, eta=1.0, schedule="paper")


EXACT_SIDES = {
    "simplex": partial(solve, tau=math.inf),
    "gem-ruot": partial(gem_ruot, tau=math.inf),
    "gem-uot": partial(gem_uot, tau=math.inf),
    "gem-ot": partial(gem_ot, atol=1e-3),
    "sinkhorn": partial(sinkhorn, tau=math.inf, reg=0.1),
}


@pytest.mark.parametrize("name", EXACT_SIDES)
def test_exact_marginals_are_met_or_found_infeasible(name):
    cost, weights = band(30, 4), np.full(30, 1 / 30)
    solution, optimum = EXACT_SIDES[name](cost), ot.emd2(weights, weights, filled(cost).clip(max=1e3))
    if name == "sinkhorn":
        optimum = EXACT_SIDES[name](filled(cost)).value.item()
    assert solution.converged
    assert solution.value - solution.gap - 1e-8 <= optimum <= solution.value + 1e-8
    heavy = weights * np.repeat([1.5, 0.5], 15)
    with pytest.raises(ValueError, match="the problem is infeasible"):
        EXACT_SIDES[name](cost, heavy, weights)
    with pytest.warns(ConvergenceWarning):
        assert EXACT_SIDES[name](cost, heavy, weights, check=False).status == Status.INFEASIBLE


@pytest.mark.parametrize("tau", [0.1, (1.0, math.inf), math.inf], ids=str)
def test_limits_and_warm_starts_keep_the_interval_true(tau):
    cost = band(300, 5)
    exact = solve(cost, tau=tau)
    assert_close(exact.value, solve(filled(cost), tau=tau).value, rtol=1e-12, atol=0)
    for limits in ({"max_iter": 0}, {"max_iter": 20}, {"time_limit": 0.0}):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            rough = solve(cost, tau=tau, **limits)
        assert rough.value - rough.gap - 1e-12 <= exact.value <= rough.value + 1e-12 < math.inf
        assert_close(solve(cost, tau=tau, init=rough).value, exact.value, rtol=1e-12, atol=0)
    assert solve(cost, tau=tau, init=exact).iterations < exact.iterations / 2
    other = band(300, 3, seed=1)  # It lacks some of the earlier plan's pairs.
    assert_close(solve(other, tau=tau, init=exact).value, solve(other, tau=tau).value, rtol=1e-12, atol=0)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_balanced_problems_with_a_warm_up_have_pots_value(kind):
    cost, a, b = kind(900, np.random.default_rng(1))
    solution = solve(cost, a, b, tau=math.inf)
    assert solution.converged
    assert solution.value.item() == pytest.approx(ot.emd(a, b, cost, log=True)[1]["cost"], rel=1e-12)


@pytest.fixture(scope="module")
def near():
    """Shifted clouds, whose potentials spread over far more than the costs. Some targets have no partner."""
    return neighbours(*gaussians(2, 1500, np.random.default_rng(0)))


def test_near_neighbours_take_few_pivots_and_a_warm_start_fewer(near):
    cold = solve(near, tau=1.0)
    assert_close(cold.value, solve(filled(near), tau=1.0).value, rtol=1e-12, atol=0)
    assert cold.iterations < 2 * sum(near.shape)
    assert solve(near, tau=1.0, init=cold).iterations < 10
    weights = np.linspace(1, 2, 1500) / 1500
    other = [solve(near, weights, tau=0.3, init=start).value for start in (None, cold)]
    assert_close(*other, rtol=1e-12, atol=0)


def test_a_solve_cut_short_keeps_what_its_warm_up_found(near):
    exact = solve(near, tau=1.0).value
    with pytest.warns(ConvergenceWarning):
        rough = solve(near, tau=1.0, max_iter=100)
    assert rough.iterations == 100 and rough.sparse_plan.values().numel() < sum(near.shape)
    assert rough.value - rough.gap <= exact <= rough.value and rough.gap < 0.02 * exact


def test_a_pattern_that_starves_some_points_is_found_out_before_any_pivot():
    cost, a, b = KINDS["5 × 5 windows on a grid"](900, np.random.default_rng(0))
    tilted = a * np.linspace(0.1, 2, len(a))
    with pytest.warns(ConvergenceWarning):
        both = solve(cost, np.stack([a, tilted / tilted.sum()]), b, tau=math.inf, check=False)
    assert both.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE] and both.iterations[1] == 0
    with pytest.raises(ValueError, match="the problem is infeasible"):
        solve(filled(cost), tilted / tilted.sum(), b, tau=math.inf)


def test_masks_do_not_inflate_the_tolerance_of_a_solve_cut_short():
    cost, _, _ = KINDS["a band"](1000, np.random.default_rng(0))
    cost.data[(cost.col - cost.row) % 1000 >= 4] = 1e30
    with pytest.warns(ConvergenceWarning):
        assert solve(cost.astype(np.float32), tau=math.inf, max_iter=5).tolerance < 1e-2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_routes_on_arrays_give_the_bits_of_the_general_one(dtype):
    cost, a, b = KINDS["random pairs"](400, np.random.default_rng(0))
    cost = cost.astype(dtype)
    general = solve(cost, a, b, tau=math.inf, max_iter=10**9).state_dict()
    for own in (cost, cost.tocsr(), FORMS["coo"](cost)):
        found = solve(own, a, b, tau=math.inf).state_dict()
        assert found.pop("method") == general["method"]
        assert_close(found, {name: general[name] for name in found}, rtol=0, atol=0)


@pytest.mark.parametrize(
    "solver",
    [solve, partial(gem_ruot, eta=1e3), partial(sinkhorn, reg=0.5)],
    ids=["exact", "quadratic", "entropic"],
)
def test_nothing_has_the_size_of_the_matrix(solver, tmp_path):
    n = 3000
    cost = FORMS["coo"](band(n, 3).tocoo()).requires_grad_()

    def use():
        solution = solver(cost, tau=1.0)
        (solution.value + solution.apply(torch.arange(n) % 3).square().sum()).backward()
        torch.save(solution.state_dict(), tmp_path / "state.pt")
        loaded = Solution.from_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
        assert_close(loaded.sparse_plan, solution.sparse_plan)

    assert largest_tensor(use) < 200 * n


def test_a_literal_state_of_format_2_opens_and_a_damaged_one_is_refused():
    state = sinkhorn(np.zeros((2, 2)), tau=1.0, reg=0.5).state_dict()
    del state["cost"]
    state |= {"format": 2, "cost_rows": torch.tensor([0, 1]), "cost_cols": torch.tensor([1, 1])}
    state |= {"cost_values": torch.tensor([0.0, 0.5]).double()}
    state |= dict.fromkeys(("row_exponent", "column_exponent"), torch.zeros(2).double())
    assert_close(Solution.from_state_dict(state).plan, torch.tensor([[0, 1], [0, 1 / math.e]]).double())
    for damaged, fault in ((torch.tensor([1, 2]), "is out of range"), (torch.tensor([1]), "has the wrong")):
        with pytest.raises(ValueError, match=f"'cost_cols' {fault}"):
            Solution.from_state_dict(state | {"cost_cols": damaged})
    assert solve(band(3, 2), tau=1.0).state_dict()["format"] == 1


@each_solver
def test_compiled_code_gives_the_same(solver, problem):
    values, mask, a = problem
    cost = coo(values.detach(), mask).requires_grad_()

    def function(cost, a):
        solution = solver(cost, 2 * a, None, 1.0)
        return solution.value.sum() + solution.plan.square().sum()

    torch.compiler.reset()
    found, expected = (own(cost, a) for own in (torch.compile(function, backend="eager"), function))
    assert_close((found, gradients(found, (cost, a))), (expected, gradients(expected, (cost, a))))


@each_solver
def test_vmap_maps_over_the_weights(solver, problem):
    values, mask, a = problem
    cost, weights = coo(values[0].detach(), mask[0]), torch.stack([a, a.flip(0)])
    slopes = torch.vmap(torch.func.grad(lambda own: probe(solver(cost, own, None, 1.0).plan)))(weights)
    assert_close(slopes, gradients(sum(map(probe, solver(cost, weights, None, 1.0).plan)), weights)[0])


def test_vmap_over_a_sparse_tensor_says_what_to_do(problem):
    with pytest.raises(ValueError, match="vmap cannot map over cost, which is sparse"):
        torch.vmap(lambda own: solve(own, tau=1.0).value)(coo(problem[0].detach(), problem[1]))
