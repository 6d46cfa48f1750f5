"""The loss under PyTorch's transforms and modes, each against the plain eager result."""

from functools import partial

import numpy as np
import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from gemuot_torch import ConvergenceWarning, PointCloud, UOTLoss, solve, uot_loss
from gemuot_torch.core import settings
from gemuot_torch.core.private import TRACEABLE
from tests.training_cases import (
    OPTIONS,
    SOLVERS,
    draw,
    each_kind,
    everything,
    gradients,
    leaves,
    needs_whole_graphs,
    probe,
    squared_distances,
    step,
)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def check_one_graph_for_all_batch_sizes(function, backend, device):
    counter = CompileCounterWithBackend(backend)
    compiled = torch.compile(function, fullgraph=True, backend=counter)
    for batch in (3, 4, 7):
        inputs = draw(device, (batch, 6, 2), (batch, 5, 2), seed=batch, dtype=torch.float32)
        for points in inputs:
            torch._dynamo.mark_dynamic(points, 0)
        assert_close(step(compiled, *inputs), step(function, *inputs))
    assert counter.frame_count == 1


@pytest.mark.parametrize(
    "options",
    [{"metric": squared_distances}, {"metric": "cosine", "debias": True, "method": "sinkhorn", "reg": 0.5}],
    ids=["callable", "debiased"],
)
@needs_whole_graphs
def test_the_module_traces_as_one_graph_with_its_options(options, device):
    check_one_graph_for_all_batch_sizes(UOTLoss(1.0, **options), "eager", device)


@pytest.mark.parametrize("kind", ["quadratic", "sinkhorn"])
@needs_whole_graphs
def test_every_output_traces_as_one_graph_with_its_gradients(kind, device):
    function, inputs = everything(OPTIONS[kind]), draw(device, (3, 6, 2), (5, 2), (3, 6), ())
    compiled = torch.compile(function, fullgraph=True, backend="eager")
    assert_close(step(compiled, *inputs), step(function, *inputs))


def test_a_compiled_module_starts_warm(device):
    module = UOTLoss(1.0, method="gem-ruot", warm_start=True, return_solution=True)
    compiled = torch.compile(module, fullgraph=TRACEABLE, backend="eager")
    inputs = draw(device, (2, 6, 3), (2, 5, 3))
    (cold, first), (warm, second) = compiled(*inputs), compiled(*inputs)
    assert first.iterations.all() and not second.iterations.any()
    assert_close(warm, cold, rtol=1e-4, atol=0)


def test_a_solution_can_leave_compiled_code(device):
    (cost,) = draw(device, (2, 4, 5))
    found = torch.compile(lambda c: solve(c, tau=1.0), fullgraph=TRACEABLE, backend="eager")(cost)
    expected = solve(cost, tau=1.0)
    assert found.method == expected.method
    assert_close(*(gradients(probe(s.plan) + probe(s.value), cost) for s in (found, expected)))


@pytest.mark.parametrize("method", ["simplex", "gem-ruot", "gem-uot"])
def test_plain_compile_serves_every_method_as_sizes_change(method, device):
    def function(cost):
        solution = solve(cost, tau=1.0, method=method)
        return solution.value + probe(solution.marginal_a) * len(solution.method)

    compiled = torch.compile(function, backend="eager", dynamic=method == "simplex" or None)
    for shape in ((4, 5), (6, 3)):
        inputs = draw(device, shape)
        assert_close(step(compiled, *inputs), step(function, *inputs))


@pytest.mark.parametrize("kind", ["exact", "sinkhorn"])
def test_a_solution_can_enter_compiled_code(kind, device):
    def read(solution, f):
        return probe(solution.apply(f)) + solution.transport_cost

    def function(read):
        return lambda cost, f: read(SOLVERS[kind](cost, None, None, 1.0), f)

    inputs = draw(device, (4, 5), (5, 2))
    assert_close(step(function(torch.compile(read, backend="eager")), *inputs), step(function(read), *inputs))


@needs_whole_graphs
def test_numpy_scalars_trace_as_one_graph(device):
    tau, eta, inputs = np.float64(0.8), np.float32(0.25), draw(device, (4, 2), (5, 2))
    compiled = torch.compile(lambda x, y: uot_loss(x, y, tau=tau, eta=eta), fullgraph=True, backend="eager")
    assert_close(step(compiled, *inputs), step(UOTLoss(0.8, eta=0.25), *inputs))


@needs_whole_graphs
def test_per_sample_gradients_compile(device):
    def function(x, y):
        loss, solution = uot_loss(x, y, tau=1.0, return_solution=True)
        return loss + solution.apply(y).square().sum()

    x, y = draw(device, (3, 4, 2), (5, 2))
    compiled = torch.compile(
        torch.vmap(torch.func.grad(function), (0, None)), backend="eager", fullgraph=True
    )
    assert_close(compiled(x.detach(), y.detach()), gradients(sum(function(own, y) for own in x), x)[0])


@each_kind
def test_per_sample_gradients_of_no_samples_are_empty(options, device):
    x, y = draw(device, (0, 4, 2), (5, 2))
    found = torch.vmap(torch.func.grad(partial(uot_loss, tau=1.0, **options), (0, 1)), (0, None))(x, y)
    assert [gradient.shape for gradient in found] == [(0, 4, 2), (0, 5, 2)]


def test_compiled_code_still_checks_its_input(device):
    compiled = torch.compile(lambda c: solve(c, tau=1.0).value, fullgraph=TRACEABLE, backend="aot_eager")
    with pytest.raises(ValueError, match="cost must be finite"):
        compiled(torch.full((2, 2), torch.nan, device=device))


def test_the_solve_operator_is_registered_correctly(device):
    x, y, a, b, tau = (tensor.detach() for tensor in draw(device, (2, 4, 3), (2, 5, 3), (2, 4), (2, 5), (2,)))
    defaults = [getattr(settings.Settings(), name) for name in settings.OPTIONS]
    options = "sqeuclidean", "KL", "KL", 1e-16, *defaults
    arguments = ([], [x, y, a, b, 0 * tau, tau, tau], *options)
    checks = torch.library.opcheck(
        torch.ops.gemuot.solve, arguments, test_utils=("test_schema", "test_faketensor")
    )
    assert set(checks.values()) == {"SUCCESS"}


@each_kind
def test_func_grad_and_vmap_agree_with_a_loop(options, device):
    function = everything(options)
    x, y, a, tau = draw(device, (3, 2, 4, 2), (5, 2), (4, 3), ())
    per_item = torch.func.grad(function, argnums=(0, 1, 2, 3))
    found = torch.vmap(per_item, in_dims=(0, None, 1, None))(x, y, a, tau)
    for item in range(3):
        inputs = leaves(x[item], y, a[:, item], tau)
        expected = gradients(function(*inputs), inputs)
        assert_close([gradient[item] for gradient in found], expected, atol=1e-5, rtol=1e-5)
        assert_close(per_item(*inputs), expected)


@pytest.mark.parametrize("metric", ["precomputed", squared_distances])
def test_backward_runs_through_nested_vmap(metric, device):
    def function(x):
        return uot_loss(
            x,
            None if metric == "precomputed" else x[..., :2, :] + 1,
            tau=1.0,
            metric=metric,
            reduction="none",
        )

    (x,) = draw(device, (2, 3, 4, 5))
    assert_close(*(step(lambda x, f=f: probe(f(x)), x) for f in (torch.vmap(torch.vmap(function)), function)))


@each_kind
def test_hessians_agree_however_they_are_taken(options, device):
    def function(x):
        return uot_loss(x, y.detach(), tau=1.0, **options)

    x, y = draw(device, (3, 2), (4, 2))
    expected = torch.autograd.functional.hessian(function, x)
    assert_close(torch.func.jacrev(torch.func.jacrev(function))(x), expected)
    assert_close(torch.autograd.functional.hessian(function, x, vectorize=True), expected)
    assert_close(
        torch.autograd.functional.jacobian(function, x, vectorize=True), gradients(function(x), x)[0]
    )


@each_kind
def test_autocast_changes_nothing(options, device):
    inputs = draw(device, (2, 30, 4), (28, 4), (2, 30), (), dtype=torch.float32)
    function = everything({**options, "rtol": None})
    with torch.autocast(device.type, torch.bfloat16):
        found = step(function, *inputs)
    assert_close(found, step(function, *inputs))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_are_solved_in_float32(dtype, device):
    x, y = draw(device, (2, 6, 3), (2, 5, 3), dtype=dtype)
    loss, slopes = step(UOTLoss(1.0), x, y)
    expected, wide = step(UOTLoss(1.0), *leaves(x.float(), y.float()))
    assert_close(loss, expected)
    assert_close(slopes, [slope.to(dtype) for slope in wide])


@each_kind
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_grad_mode_is_respected_and_left_alone(options, context, device):
    x, y = draw(device, (6, 2), (5, 2))
    loss = UOTLoss(1.0, warm_start=True, **options)
    with context():
        value, solution = loss(x, y, return_solution=True)
        assert not torch.is_grad_enabled()
        target = y * 1
    assert not value.requires_grad and not solution.plan.requires_grad
    # The warm start and the target were made in that mode, and serve a training step.
    assert_close(step(loss, x, target), step(UOTLoss(1.0, **options), x, y.detach()), atol=1e-4, rtol=0)


@each_kind
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_gives_the_same_gradients(options, reentrant, device):
    inputs, function = draw(device, (2, 6, 2), (5, 2), (2, 6), ()), everything(options)
    checkpoint(function, *inputs, use_reentrant=reentrant).backward()
    assert_close([tensor.grad for tensor in inputs], gradients(function(*inputs), inputs))


def test_a_warm_starting_module_can_be_checkpointed(device):
    loss = UOTLoss(1.0, eta=0.01, warm_start=True)
    x, y = draw(device, (2, 20, 2), (2, 20, 2))

    def twice(call):
        return step(lambda x, y: call(x, y) + call(y + 0.5, x), x, y)

    assert_close(twice(partial(checkpoint, loss, use_reentrant=False)), twice(UOTLoss(1.0, eta=0.01)))


def test_the_warning_points_at_the_callers_line(device):
    x, y = draw(device, (30, 2), (30, 2))
    options = {"tau": 1.0, "method": "gem-ruot", "max_iter": 1}
    with pytest.warns(ConvergenceWarning) as caught:
        UOTLoss(**options)(x, y)
        solve(PointCloud(x, y), **options)
        torch.func.grad(lambda x: uot_loss(x, y, **options))(x)
    assert [warning.filename for warning in caught] == [__file__] * 3
