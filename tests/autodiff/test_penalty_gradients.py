"""Gradients under every penalty and a given mass, against finite differences and convexity."""

import math
import warnings
from dataclasses import astuple
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from gemuot_torch import ConvergenceWarning, PointCloud, Status, UOTLoss, sinkhorn, solve
from gemuot_torch.core.private import TRACEABLE
from gemuot_torch.penalties import KL, L2, TV, Between
from tests.penalty_cases import FORMS, both_sides, generic
from tests.simulated_device import DEVICE, simulated_device
from tests.training_cases import draw, gradients, leaves, probe, step

SOME = ("TV-KL", "L2-Between", "Between-mass", "KL-mass")
LITTLE = 1e-7
each_eta = pytest.mark.parametrize("eta", [0.0, 0.7])


def numbers_of(form):
    """The two penalties' parameters, then any mass."""
    options = FORMS[form]
    given = [own for side in both_sides(options.get("penalty")) for own in astuple(side)]
    return torch.tensor(given + [options[name] for name in options if name == "mass"], dtype=torch.float64)


def solve_form(form, cost, a, b, numbers, eta=None, solver=solve, **options):
    (left, right), numbers = both_sides(FORMS[form].get("penalty")), list(numbers.unbind(-1))
    mass, middle = numbers.pop() if "mass" in FORMS[form] else None, len(vars(left))
    penalty = type(left)(*numbers[:middle]), type(right)(*numbers[middle:])
    return solver(cost, a, b, penalty=penalty, mass=mass, **options | ({} if eta is None else {"eta": eta}))


def inputs_of(form, device, seed=0, dtype=torch.float64):
    return leaves(*(own.to(device) for own in (*generic(seed, dtype=dtype), numbers_of(form))))


def outputs(solution):
    """The potential of a point that moves nothing need not be unique."""
    u, v = solution.u.where(solution.marginal_a > 0, 0), solution.v.where(solution.marginal_b > 0, 0)
    named = "value", "transport_cost", "multiplier", "plan", "marginal_a", "marginal_b"
    return torch.cat([own.flatten() for own in (*(getattr(solution, name) for name in named), u, v)])


def total(form, *inputs, **options):
    return probe(outputs(solve_form(form, *inputs, **options)))


@each_eta
@pytest.mark.parametrize("form", FORMS)
def test_every_output_has_its_first_and_second_derivative_along_a_change_of_all_inputs(form, eta, device):
    inputs = [*inputs_of(form, device), torch.tensor(eta, dtype=torch.float64, device=device)]
    changes = [own.detach() - 0.7 for own in draw(device, *(own.shape for own in inputs))]

    def at(distance):
        distance = torch.tensor(distance, dtype=torch.float64, device=device, requires_grad=True)
        moved = (own * (1 + distance * change) for own, change in zip(inputs, changes, strict=True))
        solution = solve_form(form, *moved, rtol=0 if eta else None)
        found = torch.stack([solution.value, probe(outputs(solution))])
        return distance, found, torch.stack([gradients(own, distance, create_graph=True)[0] for own in found])

    (distance, _, slopes), (_, *ahead), (_, *behind) = at(0.0), at(1e-5), at(-1e-5)
    bends = torch.stack([gradients(own, distance)[0] for own in slopes])
    assert_close(
        [slopes, bends], [(x - y) / 2e-5 for x, y in zip(ahead, behind, strict=True)], rtol=1e-5, atol=1e-6
    )


@each_eta
@pytest.mark.parametrize("form", SOME)
def test_gradcheck_passes_in_each_parameter_and_the_mass(form, eta, device):
    *given, numbers = inputs_of(form, device, seed=1)

    def function(numbers):
        solution = solve_form(form, *(own.detach() for own in given), numbers, eta, rtol=0 if eta else None)
        return torch.stack([solution.value, probe(outputs(solution))])

    assert torch.autograd.gradcheck(function, [numbers], eps=1e-5, nondet_tol=1e-10)


@each_eta
@pytest.mark.parametrize("form", ["TV-TV", "L2-Between", "partial"])
def test_float32_and_a_rough_solve_find_the_same_pieces(form, eta, device):
    expected = step(partial(total, form, eta=eta, rtol=0 if eta else None), *inputs_of(form, device))[1]
    narrow = partial(total, form, eta=eta, method="gem-ruot", rtol=1e-3)
    found = step(narrow, *inputs_of(form, device, dtype=torch.float32))[1]
    # The value's own gradient is only as good as the tolerance. A wrong piece is off by about 1.
    assert_close(found[:3], expected[:3], rtol=0, atol=0.1, check_dtype=False)


@each_eta
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("mass", [0.5, 1.0])
def test_at_a_kink_the_value_has_a_subgradient_and_the_plan_follows_the_mass(mass, dtype, eta, device):
    """Equal weights, a mass of whole points, and costs with ties."""
    cost = (2 * generic(2, 6, 6, dtype)[0].to(device)).round()
    inputs = cost, a, b, mass = leaves(cost, *cost.new_full((2, 6), 1 / 6), cost.new_tensor(mass))
    solution = solve(cost, a, b, mass=mass, eta=eta, rtol=0 if eta else None)
    slopes = gradients(solution.value, inputs)
    changes = draw(device, (8, 6), (8, 6), (8,), dtype=dtype)
    changes = [0.05 * changes[0].detach(), 0.05 * changes[1].detach(), changes[2].detach() / 4 - 0.3]
    with torch.no_grad():
        moved = solve(cost, a + changes[0], b + changes[1], mass=mass + changes[2], eta=eta).value
    promised = changes[0] @ slopes[1] + changes[1] @ slopes[2] + changes[2] * slopes[3]
    assert (moved >= solution.value + promised - 1e-5).all()
    assert all(own.abs().max() < 50 for own in gradients(probe(outputs(solution)), inputs))
    assert_close(
        gradients(solution.plan.sum(), inputs), [0 * cost, 0 * a, 0 * b, mass / mass], rtol=0, atol=1e-5
    )
    if not eta:
        assert_close(gradients(solution.transport_cost, inputs), slopes, rtol=0, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_first_mass_goes_to_the_cheapest_pair(dtype, device):
    cost, mass = generic(0, dtype=dtype)[0].to(device), torch.zeros((), device=device, requires_grad=True)
    solution = solve(cost, mass=mass)
    for found in (solution.value, (solution.plan * cost).sum()):
        assert gradients(found, mass)[0].item() == pytest.approx(cost.min().item(), abs=1e-6)


@each_eta
@pytest.mark.parametrize("penalty", [L2(0.1), (L2(0.1), Between(0, 1)), TV(0.1)], ids=["L2", "mixed", "TV"])
def test_a_plan_that_stays_empty_has_no_gradient(penalty, eta, device):
    cost, a = draw(device, (3, 2), (3,), low=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They say that no mass moves.
        plan = solve(cost, a, penalty=penalty, eta=eta).plan
    assert not any(own.any() for own in gradients(probe(plan), [cost, a]))


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (0, 3, 4)], ids=str)
def test_an_empty_problem_has_an_empty_gradient(shape, device):
    (cost,) = draw(device, shape)
    assert gradients(outputs(solve(cost, mass=0.0)).sum(), cost)[0].shape == shape


def test_an_assignment_lists_only_its_pairs_and_its_exact_side_follows_its_weights(device):
    cost, a, b = leaves(
        generic(3, 4, 7)[0].to(device), *(torch.ones(k, device=device).double() for k in (4, 7))
    )
    solution = solve(cost, a, b, penalty=(Between(1, 1), Between(0, 1)))
    assert solution.sparse_plan.values().tolist() == [1] * 4
    assert_close(gradients(probe(solution.marginal_a), [a, b]), [*gradients(probe(a), a), 0 * b])


def with_first_weights(form, device, **options):
    """Three sources of weight 0, and then three items in each of which one of them has a little."""
    cost, a, b, numbers = (own.detach() for own in inputs_of(form, device, seed=4))
    a[:3], cost[0] = 0, cost[0] - 1.2  # That is enough to draw mass to a point with no weight.
    a = (1.3 * a + LITTLE * torch.eye(10, 9).roll(1, 0)[:4].to(a)).requires_grad_()
    return a, solve_form(form, cost, a, b, numbers, padding=False, **options)


def assert_one_sided(found, a):
    assert_close(gradients(found[0], a)[0][0, :3], (found[1:] - found[0]) / LITTLE, rtol=1e-3, atol=1e-4)


@each_eta
@pytest.mark.parametrize("form", ["TV-KL", "KL-TV", "L2-L2", "Between-TV", "partial", "KL-mass"])
def test_a_real_weight_of_0_has_the_one_sided_derivative(form, eta, device):
    a, solution = with_first_weights(form, device, eta=eta, rtol=0 if eta else None)
    assert (solution.marginal_a[0, 0] > 1e-3) == form.startswith(("TV", "L2"))
    assert_one_sided(solution.value, a)
    assert_one_sided(torch.stack([probe(plan) for plan in solution.plan]), a)


@pytest.mark.parametrize("form", ["TV-L2", "L2-TV", "partial"])
def test_sinkhorns_value_has_it_too(form, device):
    a, solution = with_first_weights(form, device, solver=sinkhorn, reg=0.3, rtol=0)
    assert_one_sided(solution.value, a)


def test_a_first_weight_meets_partners_that_had_none_at_their_kink(device):
    cost, a, b = leaves(*(torch.tensor(own, device=device) for own in ([[0.5, 0.2]], [0.0], [1.0, 1.0])))
    solution = solve(cost, a, b, penalty=(KL(1.0), TV(0.3)), padding=False)
    assert_close(gradients(solution.value, a)[0].item(), 1 - math.exp(0.1), rtol=1e-5, atol=0)
    assert_close(gradients(solution.plan[0, 1], a)[0].item(), math.exp(0.1), rtol=1e-5, atol=0)


@pytest.mark.parametrize("method", ["auto", "gem-ruot"])
def test_items_differ_and_failed_ones_add_nothing(method, device):
    cost, a, b, numbers = inputs_of("Between-mass", device)
    many = numbers.detach().repeat(5, 1)
    many[2, -1], many[3, -1], many[4, 0] = 9.0, math.nan, -1.0
    etas = many.new_tensor([0.7 * (method != "auto"), 0, 0, 0, 0])
    with pytest.warns(ConvergenceWarning, match="3 of 5"):
        solution = solve_form(
            "Between-mass", cost, a, b, many.requires_grad_(), etas, method=method, check=False
        )
    assert solution.status[2:].tolist() == [Status.INFEASIBLE, Status.INVALID, Status.INVALID]

    def read(own):
        return (own.plan.flatten(-2).cumsum(-1).sum(-1) + own.multiplier + own.transport_cost).sum()

    alone = [solve_form("Between-mass", cost, a, b, numbers, eta, method=method) for eta in etas[:2]]
    *found, on_many = gradients(read(solution), [cost, a, b, many])
    assert_close(
        [*found, on_many.sum(0)], gradients(sum(map(read, alone)), [cost, a, b, numbers]), rtol=0, atol=1e-4
    )
    assert not on_many[2:].any()
    slopes = gradients(solution.value.sum(), [cost, a, b, many])
    assert all(own.isfinite().all() for own in slopes) and not slopes[3][2:].any()


@pytest.mark.parametrize("form", ["TV-L2", "Between-mass"])
def test_vmap_and_grad_map_over_the_parameters_and_the_mass(form, device):
    cost, a, b, numbers = inputs_of(form, device)
    many = numbers * numbers.new_tensor([[1.0], [0.95]])
    found = torch.vmap(torch.func.grad(partial(total, form), (0, 3)), (None, None, None, 0))(cost, a, b, many)
    for item, own in enumerate(many):
        assert_close([part[item] for part in found], gradients(total(form, cost, a, b, own), [cost, own]))


def test_a_penalty_can_be_built_inside_or_outside_compiled_code(device):
    def function(x, y, tau, mass):
        priced, fixed = (
            solve(PointCloud(x, y), penalty=(TV(tau), outside)),
            solve(PointCloud(x, y), mass=mass / 2),
        )
        return priced.value + probe(priced.marginal_a) + fixed.value + fixed.multiplier

    torch.compiler.reset()
    *inputs, price = draw(device, (6, 2), (5, 2), (), (), ())
    outside, compiled = L2(price), torch.compile(function, fullgraph=TRACEABLE, backend="eager")
    assert_close(*(gradients(own(*inputs), [*inputs, price]) for own in (compiled, function)))


@pytest.mark.parametrize(
    ("mps", "eta"), [(False, 0.0), (True, 0.0), (False, 0.5)], ids=["cuda", "mps", "gem"]
)
def test_a_device_gets_the_hosts_gradients(mps, eta):
    def run(device):
        x, y, mass, high = draw(device, (2, 6, 2), (2, 5, 2), (2,), (), dtype=torch.float32)
        options = {"penalty": Between(0.1, 1 + high), "mass": mass, "return_solution": True}
        loss, solution = UOTLoss(eta=eta, rtol=1e-5 if eta else None, **options)(x, y)
        found = [
            own for scalar in (loss, probe(outputs(solution))) for own in gradients(scalar, [x, mass, high])
        ]
        return [own.cpu() for own in found]

    with simulated_device(mps):
        found = run(DEVICE)
    assert_close(found, run("cpu"), rtol=0, atol=1e-2 if eta else 1e-6)
