"""Products of a plan with features: their memory, their derivatives at any size, and sparse features."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from gemuot_torch import PointCloud, sinkhorn, solve
from gemuot_torch.solution import contraction, entropic_plan, factors, product
from tests.allocations import Allocations
from tests.training_cases import SOLVERS, check_derivatives, draw, each_solver, gradients, probe

METHODS = ("apply", "apply_transpose", "barycentric_map")
each_method = pytest.mark.parametrize("method", METHODS)
pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")


@pytest.fixture
def as_if_large(monkeypatch):
    """Small inputs take the way of large ones, in several chunks and blocks."""
    monkeypatch.setattr(product, "HELD_TERMS", -1)
    monkeypatch.setattr(factors, "COPIED_FEATURES", -1)
    monkeypatch.setattr(contraction, "CHUNK", 32)
    monkeypatch.setattr(entropic_plan, "BLOCK_ENTRIES", 30)


def by_dense_plan(solution, method, features):
    plan = solution.plan
    matrices = {"apply": plan, "apply_transpose": plan.mT}
    return (matrices[method] if method in matrices else plan / plan.sum(-1, keepdim=True)) @ features


class InnerAllocations(Allocations):
    """Looks inside the product's operator too. A sparse tensor counts when its parts are read."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "gemuot" and "contraction" in op.name():
            with self:
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args)
        if "sparse" in op.name() or any(getattr(arg, "is_sparse", False) for arg in args):
            return op(*args, **(kwargs or {}))
        return super().__torch_dispatch__(op, types, args, kwargs)


def peak_bytes(function):
    with InnerAllocations() as allocations:
        function()
    return allocations.peak


@pytest.mark.usefixtures("as_if_large")
@each_solver
@pytest.mark.parametrize("shape", [(5,), (5, 0), (5, 3), (2, 5, 3), (4, 1, 5, 3), (0, 1, 5, 3)])
def test_large_products_and_their_gradients_equal_those_of_the_dense_plan(solver, shape, device):
    cost, f = draw(device, (2, 5, 5), shape)
    solution = solver(cost, None, None, 1.0)
    for method in METHODS:
        found, expected = getattr(solution, method)(f), by_dense_plan(solution, method, f)
        assert_close(found, expected)
        assert_close(gradients(probe(found), (cost, f)), gradients(probe(expected), (cost, f)))


@pytest.mark.usefixtures("as_if_large")
@each_solver
@pytest.mark.parametrize("form", [lambda f: f, torch.Tensor.to_sparse], ids=["dense", "sparse"])
def test_two_derivatives_agree_with_finite_differences(solver, form, device):
    def products(cost, f):
        solution = solver(cost, None, None, 1.0)
        return solution.apply(form(f)), solution.apply_transpose(form(f))

    check_derivatives(products, draw(device, (2, 3, 3), (3, 2)))


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_large_product_works_under_every_transform(device):
    costs, f = (tensor.detach() for tensor in draw(device, (3, 5, 4), (4, 2)))
    solution = SOLVERS["quadratic"](costs[0], None, None, 1.0)
    jacobian = torch.func.jacrev(lambda f: solution.plan @ f)(f)
    assert_close(torch.func.jacrev(solution.apply)(f), jacobian)
    assert_close(torch.func.jacfwd(solution.apply)(f), jacobian)
    assert_close(torch.autograd.functional.jacobian(solution.apply, f, vectorize=True), jacobian)
    mapped = torch.vmap(lambda cost: solve(cost, tau=1.0).apply(f))(costs)
    assert_close(mapped, solve(costs, tau=1.0).plan @ f)


@pytest.mark.usefixtures("as_if_large")
@each_solver
@pytest.mark.parametrize("form", [lambda f: f, torch.Tensor.to_sparse], ids=["dense", "sparse"])
@pytest.mark.parametrize("bad", [math.nan, -math.inf])
def test_a_shared_feature_that_is_not_finite_reaches_only_items_that_use_it(solver, form, bad, device):
    cost, f = draw(device, (2, 4, 3), (3, 2))
    solution = solver(cost, None, cost.new_tensor([[1, 1, 0], [1, 1, 1]]), 1.0)
    spoilt = f.detach().clone()
    spoilt[2, 0] = bad
    found, expected = solution.apply(form(spoilt)), solution.plan @ f
    assert_close((found[0], found[1, :, 1]), (expected[0], expected[1, :, 1]))
    assert_close(found[1, :, 0].sum().item(), bad, equal_nan=True)


@each_method
@pytest.mark.parametrize("sparse", [False, True])
def test_memory_follows_the_result_and_the_plan_and_not_their_product(method, sparse):
    x, y, f = draw("cpu", (2, 100, 2), (100, 2), (100, 600), dtype=torch.float32)
    solution = solve(PointCloud(x, y), tau=1.0, eta=1e3)
    terms = solution.sparse_plan.values().numel() * 600

    def step():
        features = (f * (f > 1.1)).to_sparse() if sparse else f
        torch.autograd.grad(getattr(solution, method)(features).square().sum(), (x, f))

    assert terms > 5e6
    assert peak_bytes(step) < 4 * terms / 3


@pytest.mark.parametrize("kind", ["exact", "sinkhorn"])
@pytest.mark.parametrize("mapped", [False, True])
def test_features_that_a_batch_shares_are_not_copied_for_each_item(kind, mapped):
    cost, f = draw("cpu", (50, 2, 200), (200, 500))

    def applied(cost):
        return SOLVERS[kind](cost, None, None, 1.0).apply(f)

    def step():  # The backward pass of a mapped product gives each item's gradient before it sums them.
        return torch.vmap(applied)(cost) if mapped else gradients(applied(cost).sum(), (cost, f))

    assert peak_bytes(step) < 50 * f.nbytes / 3


LAYOUTS = {
    "coo": torch.Tensor.to_sparse,
    "hybrid": lambda f: f.to_sparse(1),
    "csr": torch.Tensor.to_sparse_csr,
    "csc": torch.Tensor.to_sparse_csc,
    "bsr": lambda f: f.to_sparse_bsr((5, 1)),
    "scipy csr": lambda f: scipy.sparse.csr_matrix(f.cpu().numpy()),
    "scipy lil": lambda f: scipy.sparse.lil_array(f.cpu().numpy()),
}


@each_solver
@pytest.mark.parametrize("form", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.int64])
def test_sparse_features_give_what_dense_ones_do(solver, form, dtype, device):
    cost, f = draw(device, (2, 5, 5), (5, 3))
    solution, f = solver(cost, None, None, 1.0), (9 * f * (f > 0.8)).detach().to(dtype)
    for method in METHODS:
        assert_close(getattr(solution, method)(form(f)), by_dense_plan(solution, method, f.double()))


@pytest.mark.usefixtures("as_if_large")
@each_solver
@pytest.mark.parametrize("shape", [(5,), (5, 0), (2, 5, 3), (4, 1, 5, 3)])
@pytest.mark.parametrize("least", [0.8, 2.0], ids=["some", "none"])
def test_sparse_features_may_be_batched_and_get_gradients(solver, shape, least, device):
    cost, f = draw(device, (2, 5, 5), shape)
    solution, kept = solver(cost, None, None, 1.0), f * (f > least)
    for method in METHODS:
        found, expected = getattr(solution, method)(kept.to_sparse()), by_dense_plan(solution, method, kept)
        assert_close(found, expected)
        assert_close(gradients(probe(found), (cost, f)), gradients(probe(expected), (cost, f)))


def test_repeated_entries_add_up_and_the_features_are_left_as_they_were():
    solution = solve(draw("cpu", (3, 2))[0], tau=1.0)
    features = scipy.sparse.coo_matrix(([1.0, 2.0, 4.0], ([1, 0, 1], [0, 1, 0])), shape=(2, 2))
    assert_close(solution.apply(features), solution.plan @ torch.tensor([[0.0, 2.0], [5.0, 0.0]]).double())
    assert features.data.tolist() == [1.0, 2.0, 4.0]


@pytest.mark.parametrize("entropic", [False, True])
def test_sparse_features_far_too_large_to_be_dense(entropic):
    m, width = 3000, 10**6
    cost = draw("cpu", (2, m))[0].detach()
    solution = sinkhorn(cost, tau=1.0, reg=0.5) if entropic else solve(cost, tau=1.0)
    features = scipy.sparse.csr_array(
        (np.arange(m) + 1.0, (np.arange(m), np.arange(m) ** 2 % width)), (m, width)
    )
    assert_close(solution.apply(features).numpy(), solution.plan.numpy() @ features)
    assert peak_bytes(lambda: solution.barycentric_map(features)) < 5 * 2 * width * 8


def test_bad_sparse_features_are_named():
    solution = solve(torch.ones(3, 4), tau=1.0)
    with pytest.raises(ValueError, match=r"f must have shape \(\.\.\., 4, k\) or \(4,\), got \(3, 3\)"):
        solution.apply(scipy.sparse.identity(3))
    for features in (scipy.sparse.identity(4) * 1j, torch.eye(4, dtype=torch.complex64).to_sparse()):
        with pytest.raises(TypeError, match="y must be real"):
            solution.barycentric_map(features)


@pytest.mark.parametrize("form", ["coo", "scipy csr"])
def test_plain_compile_takes_sparse_features(form):
    cost, f = draw("cpu", (4, 5), (5, 3))
    features = LAYOUTS[form](f.detach())
    torch.compiler.reset()
    found = torch.compile(lambda cost: solve(cost, tau=1.0).apply(features), backend="eager")(cost)
    expected = solve(cost, tau=1.0).plan @ f
    assert_close((found, gradients(probe(found), cost)), (expected, gradients(probe(expected), cost)))
