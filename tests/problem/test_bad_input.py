"""Bad input gets an error that names the argument, the cause and the batch index."""

import math
from functools import partial

import pytest
import torch

from gemuot_torch import ConvergenceWarning, PointCloud, Status, gem_ot, gem_ruot, gem_uot, sinkhorn, solve

SOLVERS = {"solve": solve, "gem_ruot": gem_ruot, "gem_uot": gem_uot, "sinkhorn": partial(sinkhorn, reg=0.1)}


def _good(device):
    draw = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    shapes = {"cost": (2, 3, 4, 5), "a": (2, 3, 4), "b": (2, 3, 5), "tau": (2, 3)}
    return {name: (0.1 + torch.rand(shape, **draw)).to(device) for name, shape in shapes.items()}


BAD_VALUES = [
    ("cost", (1, 2, 3, 0), math.nan, r"cost must be finite or \+inf, but cost\[3, 0\] is nan"),
    ("cost", (1, 2, 0, 4), -math.inf, r"cost\[0, 4\] is -inf"),
    ("cost", (1, 2, 0, 0), -1e5, "cost is too negative for this tau.*"),
    ("a", (1, 2, 1), -0.5, r"a must be finite and >= 0, but a\[1\] is -0.5"),
    ("a", (1, 2, 0), math.inf, r"a\[0\] is inf"),
    ("b", (1, 2, 4), math.nan, r"b\[4\] is nan"),
    ("tau", (1, 2), 0.0, "tau must be > 0, but tau is 0"),
    ("tau", (1, 2), -1.0, "tau is -1"),
    ("tau", (1, 2), math.nan, "tau is nan"),
]


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("argument", "place", "bad", "message"), BAD_VALUES)
def test_a_bad_value_is_named_with_its_batch_index(name, argument, place, bad, message, device):
    problem = _good(device)
    problem[argument][place] = bad
    with pytest.raises(ValueError, match=message + r" at batch index \(1, 2\)"):
        SOLVERS[name](**problem)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("argument", "place", "bad"), [BAD_VALUES[k][:3] for k in (0, 2, 3, 6)])
def test_unchecked_a_bad_value_spoils_its_own_item_only(name, argument, place, bad, device):
    problem = _good(device)
    clean = SOLVERS[name](**problem, rtol=1e-2)
    problem[argument][place] = bad
    with pytest.warns(ConvergenceWarning, match="1 ended as INVALID"):
        solution = SOLVERS[name](**problem, rtol=1e-2, check=False)
    assert solution.status.flatten().tolist() == [Status.CONVERGED] * 5 + [Status.INVALID]
    assert solution.value[1, 2].isnan()
    torch.testing.assert_close(solution.value.flatten()[:5], clean.value.flatten()[:5])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"eta": -1.0}, ValueError, "eta must be finite and >= 0"),
        ({"eta": math.inf}, ValueError, "eta must be finite"),
        ({"eta": 0.1, "method": "simplex"}, ValueError, "eta must be 0 with method='simplex'"),
        ({"tau": (1.0, 0.0)}, ValueError, "tau must be > 0"),
        ({"tau": (1.0, 1.0, 1.0)}, ValueError, "tau as a tuple"),
        ({"tau": "large"}, TypeError, "tau must be"),
        ({"tau": None}, TypeError, "tau must be"),
        ({"tau": [1.0] * 5}, ValueError, r"batch shape of tau, \(5,\)"),
        ({"a": [1.0] * 5}, ValueError, r"a must have shape \(\.\.\., 4\)"),
        ({"b": [[1.0] * 5] * 7}, ValueError, "batch shape of b"),
        ({"b": torch.ones(5, device="meta")}, ValueError, "b is on meta"),
        ({"cost": torch.ones(4)}, ValueError, "cost must have shape"),
        ({"cost": torch.ones(4, 5, dtype=torch.cfloat)}, TypeError, "cost must be real"),
        ({"cost": [[1.0], [1.0, 2.0]]}, TypeError, "cost must be a tensor"),
        ({"cost": PointCloud(torch.ones(4, 2), torch.ones(5, 3))}, ValueError, "x and y must have shapes"),
        ({"method": "newton"}, ValueError, "method must be one of .* got 'newton'"),
        ({"rtol": -1.0}, ValueError, "rtol must be"),
        ({"atol": math.nan}, ValueError, "atol must be"),
        ({"max_iter": 1.5}, ValueError, "max_iter must be an integer"),
        ({"time_limit": "1 s"}, TypeError, "time_limit must be a number"),
        ({"init": torch.ones(4)}, TypeError, "init must be"),
    ],
)
def test_a_bad_argument_is_named(change, error, message, device):
    with pytest.raises(error, match=message):
        solve(**_good(device) | change)


def test_options_of_the_named_solvers_are_checked():
    cost = torch.ones(2, 2)
    with pytest.raises(ValueError, match="schedule must be one of"):
        gem_uot(cost, tau=1.0, schedule="fast")
    with pytest.raises(TypeError, match="unexpected keyword argument 'max_iters'"):
        gem_ruot(cost, tau=1.0, max_iters=3)
    with pytest.raises(ValueError, match="reg must be finite and > 0"):
        sinkhorn(cost, tau=1.0, reg=0.0)
    with pytest.raises(ValueError, match="atol must be > 0"):
        gem_ot(cost, atol=0.0)


@pytest.mark.parametrize("solver", [partial(gem_ot, atol=0.1), partial(solve, tau=math.inf)])
def test_balanced_transport_refuses_unequal_masses(solver):
    with pytest.raises(ValueError, match=r"equal masses.* a sums to 3 and b to 2 at batch index 1"):
        solver(torch.ones(2, 2), torch.tensor([[1.0, 1.0], [1.0, 2.0]]), torch.ones(2))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_point_with_no_partner_pays_tau_or_is_infeasible_on_an_exact_side(name, device):
    cost = torch.tensor([[0.0], [math.inf]], dtype=torch.float64, device=device)
    a, b = cost.new_tensor([1.0, 3.0]), cost.new_ones(1)
    alone, both = (SOLVERS[name](cost[:rows], a[:rows], b, tau=2.0, rtol=1e-6) for rows in (1, 2))
    entropy = 0.1 * 3 * (name == "sinkhorn")
    assert both.value.item() == pytest.approx(alone.value.item() + 2.0 * 3 + entropy, abs=1e-5)
    assert both.u[1] == math.inf
    nothing_allowed = SOLVERS[name](cost[1:], a[1:], b, tau=2.0)
    assert nothing_allowed.value.item() == pytest.approx(2.0 * (3 + 1) + entropy)
    with pytest.warns(ConvergenceWarning, match="use a finite tau"):
        exact = SOLVERS[name](cost, a, b, tau=(math.inf, 2.0))
    assert (exact.status, exact.value) == (Status.INFEASIBLE, math.inf)
