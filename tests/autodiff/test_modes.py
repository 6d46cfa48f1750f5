"""Settings of the thread or the process that must not reach a result: autocast, TF32, the default device."""

import math
import pickle
from contextlib import contextmanager

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from gemuot_torch import (
    DomainAdaptationLoss,
    PointCloud,
    Solution,
    UOTLoss,
    gem_ot,
    sinkhorn,
    solve,
    uot_loss,
)
from gemuot_torch.autodiff import entropic
from gemuot_torch.costs.clouds import streamed
from gemuot_torch.costs.sources import called
from tests.training_cases import OPTIONS, assert_same_bits, draw, each_kind, everything, step

PRODUCTS = {"matmul", "mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot", "_cdist_forward"}


class Bilinear(nn.Module):
    """A metric with matrix products in its backward pass, and a parameter."""

    def __init__(self, device):
        super().__init__()
        self.matrix = nn.Parameter(draw(device, (4, 4), seed=5, dtype=torch.float32)[0])

    def forward(self, x, y):
        return (x @ self.matrix @ y.mT).sin().square()


def penalised(function):
    """The function plus a penalty on its gradient, so that a step takes second derivatives."""

    def total(x, *others):
        value = function(x, *others)
        return value + torch.autograd.grad(value, x, create_graph=True)[0].square().sum()

    return total


WAYS = {
    "eager": lambda function: function,
    "second order": penalised,
    "compiled": lambda function: torch.compile(function, backend="aot_eager"),
    "vmap": lambda function: lambda x, *others: torch.vmap(lambda own: function(own, *others))(x).sum(),
    "grad": lambda function: lambda *inputs: torch.func.grad(function)(*inputs).square().sum(),
}


@pytest.mark.parametrize("way", [*WAYS, "streamed"])
def test_autocast_stays_out_of_the_backward_pass_of_a_callable_metric(way, device, monkeypatch):
    if way == "streamed":
        monkeypatch.setattr(called, "STORED_PAIRS", 0)
    loss = UOTLoss(1.0, metric=Bilinear(device))
    inputs = *draw(device, (2, 9, 4), (8, 4), dtype=torch.float32), loss.metric.matrix

    def function(x, y, _):
        return loss(x, y)

    changed = WAYS.get(way, penalised)(function)
    with torch.autocast(device.type, torch.bfloat16):
        found = step(changed, *inputs)
        assert torch.is_autocast_enabled(device.type)
    assert_close(found, step(function if way == "compiled" else changed, *inputs))


def test_the_users_own_backward_pass_stays_inside_autocast(device):
    x, y = draw(device, (9, 4), (8, 4), dtype=torch.float32)
    hidden, seen = 2 * x, []
    hidden.grad_fn.register_hook(lambda *_: seen.append(torch.is_autocast_enabled(device.type)))
    with torch.autocast(device.type, torch.bfloat16):
        uot_loss(hidden, y, tau=1.0, metric=Bilinear(device)).backward()
    assert seen == [True]


def adaptation_step(device):
    labels = torch.arange(9, device=device) % 3
    loss = penalised(lambda f, g, logits: DomainAdaptationLoss(1.0)(f, labels, g, logits))
    return step(loss, *draw(device, (9, 40), (8, 40), (8, 3), dtype=torch.float32))


def test_autocast_stays_out_of_the_adaptation_loss(device):
    with torch.autocast(device.type, torch.bfloat16):
        found = adaptation_step(device)
    assert_close(found, adaptation_step(device))


@contextmanager
def matmul_precision(level):
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(level)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


class Products(TorchDispatchMode):
    """Notes the dtype of each matrix product and factorisation, in the package's own operators too."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.overloadpacket.__name__
        if name in PRODUCTS or ("linalg" in name and "norm" not in name):
            self.dtypes.add(args[0].dtype)
        if op.namespace != "gemuot":
            return op(*args, **(kwargs or {}))
        with self:
            return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **(kwargs or {}))


@pytest.mark.parametrize("level", ["high", "medium"])
def test_tf32_finds_no_float32_product_in_the_adaptation_loss(level, device):
    with matmul_precision(level), Products() as products:
        found = adaptation_step(device)
        assert torch.get_float32_matmul_precision() == level
    assert products.dtypes == {torch.float64}
    assert_close(found, adaptation_step(device))


@pytest.mark.parametrize("kind", ["quadratic", "sinkhorn"])
@pytest.mark.parametrize("stored", [0, 2**22])
def test_the_solvers_and_their_gradients_multiply_only_in_float64(kind, stored, device, monkeypatch):
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")  # As on a GPU, where no Numba kernel does the work.
    monkeypatch.setattr(entropic, "STORED_ENTRIES", stored)
    inputs = draw(device, (2, 6, 2), (5, 2), (2, 6), (), dtype=torch.float32)
    tight = {"method": "gem-uot", "rtol": 1e-6} if kind == "quadratic" else {}  # GEM-RUOT has no product.
    with Products() as products:
        step(everything({**OPTIONS[kind], "rtol": 1e-4, **tight}), *inputs)
    assert products.dtypes == {torch.float64}


@pytest.fixture(params=["stored", "streamed"])
def storage(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(streamed, "STREAM_ABOVE", 0)
        monkeypatch.setattr(called, "STORED_PAIRS", 0)


@pytest.mark.usefixtures("storage")
@each_kind
@pytest.mark.parametrize("metric", ["cosine", torch.cdist], ids=["named", "callable"])
def test_another_default_device_changes_no_output_and_no_gradient(options, metric):
    function, inputs = everything({**options, "metric": metric}), draw("cpu", (2, 6, 2), (5, 2), (2, 6), ())
    with torch.device("meta"):
        found = step(function, *inputs)
        assert torch.empty(0).is_meta
    assert_same_bits(found, step(function, *inputs))


@pytest.mark.usefixtures("storage")
def test_another_default_device_leaves_the_other_paths_alone():
    x, y = (points.detach() for points in draw("cpu", (2, 6, 2), (5, 2)))

    def outputs():
        cloud = PointCloud(x, y)
        first = [gem_ot(cloud, atol=0.01), solve(cloud, tau=math.inf), sinkhorn(cloud, tau=1.0, reg=0.5)]
        stored = [pickle.loads(pickle.dumps(Solution.from_state_dict(own.state_dict()))) for own in first]
        warm = solve(
            cloud, [0, 1, 1, 1, 1, 1], tau=[1.0, 2.0], method="gem-ruot", padding=False, init=stored[0]
        )
        ragged = torch.func.grad(lambda y: uot_loss([x[0], x[1, :3]], y, tau=1.0))(y)
        products = [own.barycentric_map(y.to_sparse(), [1, 2]) for own in stored]
        return products, warm.sparse_plan, ragged, adaptation_step("cpu")

    expected = outputs()
    with torch.device("meta"):
        found = outputs()
    assert_same_bits(found, expected)


def test_errors_keep_their_words_under_another_default_device():
    cost = torch.ones(2, 3, 3)
    cost[1, 2, 0] = math.nan
    with torch.device("meta"), pytest.raises(ValueError, match=r"cost\[2, 0\] is nan at batch index 1"):
        solve(cost, tau=1.0)
