"""Bad arguments of `gromov_wasserstein` get an error that names them."""

import math

import pytest
import torch

from gemuot_torch import ConvergenceWarning, Status, gromov_wasserstein
from tests.gromov_cases import draw


def spoilt(value, *shape):
    tensor = draw(*shape)
    tensor.view(-1)[-2] = value
    return tensor


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"structure_a": draw(3, 2)}, r"structure_a must be square.*\(3, 2\)"),
        ({"structure_b": draw(4)}, "structure_b must be square"),
        ({"structure_b": [draw(4, 4), draw(4, 3)]}, r"structure_b\[1\] must be square"),
        (
            {"structure_a": spoilt(math.nan, 3, 3)},
            r"structure_a must be finite, but structure_a\[2, 1\] is nan",
        ),
        ({"structure_b": spoilt(-math.inf, 2, 4, 4)}, r"structure_b\[3, 2\] is -inf at batch index 1"),
        ({"structure_b": spoilt(1e200, 4, 4)}, "structure_b must be small enough"),
        ({"structure_a": "graph"}, "structure_a must be a tensor"),
        ({"structure_a": draw(2, 3, 3), "structure_b": draw(3, 4, 4)}, "batch shape of structure_b"),
        ({"a": draw(4)}, r"a must have shape \(\.\.\., 3\)"),
        ({"b": spoilt(-1, 4)}, r"b\[2\] is -1"),
        ({"b": draw(4), "tau": math.inf}, "equal masses"),
        ({"a": 1e200 * draw(3)}, "the value overflows torch.float64: scale down a and b"),
        ({"tau": 0}, "tau must be"),
        ({"tau": None}, "tau must be given"),
        ({"cost": draw(4, 3)}, r"cost must have shape \(\.\.\., 3, 4\)"),
        (
            {"cost": [draw(3, 4), draw(2, 4)]},
            r"cost\[1\] has 2 points on the side of structure_a, which has 3",
        ),
        ({"cost": spoilt(math.nan, 3, 4)}, r"cost\[2, 2\] is nan"),
        ({"cost": 1 / torch.eye(3, 4).double(), "tau": math.inf}, "infeasible"),
        ({"init": draw(4, 3)}, "init must be a plan of shape"),
        ({"init": draw(2, 3, 4)}, "init has the batch shape"),
        ({"init": spoilt(-1, 3, 4)}, "init must be a plan, whose entries"),
        ({"starts": 0}, "starts must be an integer >= 1"),
        ({"rtol": -1}, "rtol must be"),
    ],
)
def test_the_error_names_the_argument(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gromov_wasserstein(**{"structure_a": draw(3, 3), "structure_b": draw(4, 4), "tau": 1.0, **change})


def test_without_checks_only_the_bad_item_fails():
    left, right = spoilt(math.nan, 2, 3, 3).requires_grad_(), draw(4, 4)
    with pytest.warns(ConvergenceWarning, match="INVALID at batch index 1"):
        found = gromov_wasserstein(left, right, tau=1.0, check=False)
    assert found.status.tolist() == [Status.CONVERGED, Status.INVALID] and found.value[1].isnan()
    assert found.value[0] == gromov_wasserstein(left[0], right, tau=1.0).value
    found.value[0].backward()
    assert left.grad[0].all() and not left.grad[1].any() and not found.plan[1].any()
