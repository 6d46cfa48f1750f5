"""What `test_fresh_process` runs, each in a process of its own. The call under test comes first."""

import math
import sys
from pathlib import Path

import torch
from torch import nn
from torch.testing import assert_close

from gemuot_torch import DomainAdaptationLoss, PointCloud, UOTLoss, sinkhorn, solve
from gemuot_torch.core import private
from gemuot_torch.costs.clouds import streamed
from tests.training_cases import assert_same_bits, draw, squared_distances, step

STRICTNESS = (False, True) if private.TRACEABLE else (False,)


class Matching(nn.Module):
    """A step that reads the plan."""

    def __init__(self, **options):
        super().__init__()
        self.loss = UOTLoss(0.8, return_solution=True, **options)

    def forward(self, x, y):
        loss, solution = self.loss(x, y)
        return loss + solution.plan.square().sum() + solution.apply(y).sin().sum()


def points(device, batch=3, n=6):
    return draw(device, (batch, n, 2), (batch, 5, 2), seed=batch, dtype=torch.float32)


def default_compile(device, folder):
    from torch._dynamo.testing import CompileCounterWithBackend
    from torch._inductor import config

    # Probing the processor and precompiling headers would take several times as long as the compilation.
    config.cpp.vec_isa_ok = False
    if hasattr(config, "cpp_cache_precompile_headers"):
        config.cpp_cache_precompile_headers = False
    counter = CompileCounterWithBackend("inductor")
    compiled = torch.compile(Matching(), backend=counter)
    for batch in (3, 4, 7):
        inputs = points(device, batch)
        for own in inputs:
            torch._dynamo.mark_dynamic(own, 0)
        assert_close(step(compiled, *inputs), step(Matching(), *inputs))
    assert counter.frame_count == 1 or not private.TRACEABLE


def compile_in_pieces(device, folder):
    """Without a private interface the graph breaks at the solve, and a metric can break it before."""
    private._allocate_size = None

    def breaking_metric(x, y):
        torch._dynamo.graph_break()
        return squared_distances(x, y)

    def training_step(x, y):
        Matching(metric=breaking_metric)(x, y).backward()

    inputs = points(device)
    assert_close(step(torch.compile(Matching(), backend="eager"), *inputs), step(Matching(), *inputs))
    torch.compile(training_step, backend="eager")(*inputs)
    assert_close([-2 * own.grad for own in inputs], step(Matching(), *inputs)[1])


def exported_modules():
    return {"exact": Matching(warm_start=True), "sinkhorn": Matching(method="sinkhorn", reg=0.5)}


def export(device, folder):
    """The examples need no gradient, so only a program that always keeps one passes."""
    examples = tuple(own.detach() for own in points(device))
    for strict in STRICTNESS:
        for name, module in exported_modules().items():
            with torch.no_grad():
                program = torch.export.export(module, examples, strict=strict)
            torch.export.save(program, folder / f"{name}-{strict}.pt2")


def load(device, folder):
    inputs = draw(device, (3, 6, 2), (3, 5, 2), seed=9, dtype=torch.float32)
    for strict in STRICTNESS:
        for name, module in exported_modules().items():
            program = torch.export.load(folder / f"{name}-{strict}.pt2").module()
            found, expected = step(program, *inputs), step(module, *inputs)
            assert_close(found, expected)
            with torch.no_grad():
                assert_close(program(*inputs), expected[0])


def default_device(device, folder):
    x, y = points("cpu", n=40)
    labels, streamed.STREAM_ABOVE = torch.arange(40) % 2, 0

    def total(x, y):
        cloud = PointCloud(x, y)
        solutions = (
            solve(cloud, tau=math.inf),
            solve(cloud, tau=1.0, eta=0.1),
            sinkhorn(cloud, tau=1.0, reg=0.5),
        )
        adaptation = DomainAdaptationLoss(1.0)(x[0], labels, y[0], y[1])
        return adaptation + sum((own.value + own.plan.square().sum()).sum() for own in solutions)

    torch.set_default_device("meta")
    found = step(total, x, y)
    assert torch.get_default_device().type == "meta"
    torch.set_default_device(None)
    assert_same_bits(found, step(total, x, y))
    assert "torch._dynamo" not in sys.modules  # It takes seconds to import.


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2], Path(sys.argv[3]))
