"""With every private or recent interface of PyTorch taken away, the fallbacks give the same behaviour."""

import re

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from gemuot_torch import UOTLoss, solve
from gemuot_torch.core import private, tracing
from tests.autodiff.test_modes import Bilinear, matmul_precision
from tests.project.test_docs import ROOT
from tests.training_cases import draw, everything, gradients, probe, step

SOURCE = ROOT / "gemuot_torch/core/private.py"


@pytest.fixture(autouse=True)
def without_private_interfaces(monkeypatch):
    for name in re.findall(r"^(\w+) = _find\(", SOURCE.read_text("utf-8"), re.MULTILINE):
        monkeypatch.setattr(private, name, None)


def test_no_other_file_names_a_private_part_of_pytorch():
    uses = re.compile(r"\btorch(\.\w+)*\._[a-zA-Z]\w*(?![\w\"]|\.__file__)")
    files = [path for path in (ROOT / "gemuot_torch").rglob("*.py") if path != SOURCE]
    assert [path.name for path in files if uses.search(path.read_text("utf-8"))] == []


def test_operators_are_defined_with_what_is_left():
    assert private._find("_C.no_such.thing") is None
    assert private.host_reading_tags() == ()
    assert private.composite_keys() == ["CompositeImplicitAutograd"]


def test_transforms_are_still_seen(device):
    function, (x, *others) = everything({}), draw(device, (2, 4, 2), (5, 2), (4,), ())
    found = torch.vmap(torch.func.grad(function), (0, None, None, None))(x, *others)
    assert_close(found, gradients(function(x, *others), x)[0])
    assert not private.under_torch_func()


def test_compiled_code_still_gives_the_gradients(device):
    torch.compiler.reset()
    inputs = draw(device, (4, 2), (5, 2))
    assert_close(step(torch.compile(UOTLoss(1.0), backend="eager"), *inputs), step(UOTLoss(1.0), *inputs))


def test_a_compiler_that_cannot_trace_the_package_runs_it_eagerly(device, monkeypatch):
    monkeypatch.setattr(tracing, "TRACEABLE", False)
    loss, inputs, seen = UOTLoss(1.0), draw(device, (4, 2), (5, 2)), []

    @tracing.entry
    def watched(x, y):
        seen.append(torch.compiler.is_compiling())
        return loss(x, y)

    compiled = torch.compile(lambda x, y: watched(x + 0, y), backend="eager")
    assert_close(step(compiled, *inputs), step(loss, *inputs))
    assert seen == [False]


def test_export_still_keeps_the_gradient(device):
    inputs = draw(device, (4, 2), (5, 2))
    program = torch.export.export(UOTLoss(1.0), tuple(own.detach() for own in inputs), strict=False)
    assert_close(step(program.module(), *inputs), step(UOTLoss(1.0), *inputs))


def test_checkpointing_is_still_seen(device):
    loss, (x, y) = UOTLoss(1.0, eta=0.01, warm_start=True, return_solution=True), draw(device, (9, 2), (8, 2))
    first, second = (checkpoint(loss, x, y, use_reentrant=False)[1] for _ in range(2))
    assert second.iterations == first.iterations > 0
    assert [loss(x, y)[1].iterations.item() for _ in range(2)] == [first.iterations, 0]


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_forward_mode_still_raises(device):
    cost = draw(device, (3, 4))[0].detach()
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="jvp"):
        solve(forward_ad.make_dual(cost, cost), tau=1.0)


def test_an_input_that_changes_after_the_solve_gives_no_false_gradient(device):
    x, y = draw(device, (4, 2), (5, 2))
    loss = UOTLoss(1.0, return_solution=True)
    expected, solution = gradients(probe(loss(x, y)[1].plan), x), loss(x, y)[1]
    x.detach().mul_(3)
    assert_close(gradients(probe(solution.plan), x), expected)


def test_autocast_still_stays_out_of_a_metric(device):
    loss, inputs = UOTLoss(1.0, metric=Bilinear(device)), draw(device, (9, 4), (8, 4), dtype=torch.float32)
    with torch.autocast(device.type, torch.bfloat16):
        found = step(loss, *inputs)
    assert_close(found, step(loss, *inputs))


def test_tf32_is_still_seen(device):
    like = torch.ones(1, device=device)
    with matmul_precision("high"):
        assert private.shortens_products(like)
    assert not private.shortens_products(like)
