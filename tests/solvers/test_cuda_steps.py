"""Every iterative solver's start, step and backward pass on fake CUDA tensors, and steps as CUDA graphs."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from benchmarks.graphs import capture, in_place_step
from gemuot_torch import PointCloud
from gemuot_torch.autodiff.entropic import plan_at, potential_gradients
from gemuot_torch.autodiff.sparse import plan_gradients
from gemuot_torch.autodiff.support import find_support
from gemuot_torch.autodiff.value import value_gradients
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.penalties import KL, L2, TV
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.screening import screen
from gemuot_torch.solvers.engine import run
from gemuot_torch.solvers.gem import paper
from gemuot_torch.solvers.gem.ruot import GemRuot
from gemuot_torch.solvers.gem.uot import GemUot
from gemuot_torch.solvers.outcome import Outcome
from gemuot_torch.solvers.sinkhorn import AcceleratedSinkhorn, Sinkhorn

CUDA = torch.device("cuda", 0)
aten = torch.ops.aten
pytestmark = pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build of PyTorch")


def _gem_uot(problem):
    rough = GemRuot(problem)
    rough.step()
    candidate = rough.propose()
    none = torch.zeros_like(problem.eta, dtype=torch.int64)
    return GemUot(problem, Outcome(candidate, rough.certify(candidate), none, none))


_SINKHORN = partial(AcceleratedSinkhorn, init=None, reg=0.1, reference="product")
# Each solver with its τ and η, and any penalty and mass.
SOLVERS = {
    "gem-ruot": (GemRuot, 1.0, 0.0),
    "gem-ruot, one side exact, eta": (GemRuot, (torch.inf, 1.0), 0.1),
    "gem-ruot, two kinds": (GemRuot, None, 0.1, (KL(1.0), TV(0.3))),
    "gem-ruot, partial": (GemRuot, None, 0.0, None, 0.5),
    "gem-uot": (_gem_uot, 1.0, 0.1),
    "gem-ot": (_gem_uot, torch.inf, 0.0),
    "paper gem-ruot": (paper.PaperGemRuot, 5.0, 0.1),
    "paper gem-uot": (paper.PaperGemUot, 5.0, 0.1),
    "paper gem-ot": (paper.PaperGemOt, torch.inf, 0.0),
    "plain sinkhorn": (partial(Sinkhorn, init=None, reg=0.1, reference="ones"), 1.0, 0.0),
    "sinkhorn": (_SINKHORN, 1.0, 0.0),
    "sinkhorn, two kinds": (_SINKHORN, None, 0.0, (L2(3.0), TV(0.3))),
    "sinkhorn, partial": (_SINKHORN, None, 0.0, None, 0.5),
}


def _started(name, move=lambda tensor: tensor):
    """A solver that is ready to step, on a small batch whose tensors went through `move`."""
    make, tau, eta, *form = SOLVERS[name]
    cost = torch.rand(2, 5, 7, generator=torch.Generator().manual_seed(0))
    problem = screen(make_call(cost, None, None, tau, eta, Settings(), *form)).problem
    fields = {
        key: move(value) for key in problem.__dataclass_fields__ if _tensor(value := vars(problem)[key])
    }
    cost = DenseCost(move(problem.cost.data), move(problem.cost.index))
    problem = replace(
        problem, cost=cost, side_penalty=problem.side_penalty.map(move), tolerances=(0.1, 0.0, 0.0), **fields
    )

    def start():
        solver = make(problem)
        solver.newton_steps = 2  # Off the CPU they all run, and each is like the last.
        if problem.plain:  # Any other plan is repaired on the host, which needs its values.
            solver.adapt(solver.certify(solver.propose()))
        return solver

    return start


def _tensor(value):
    return isinstance(value, Tensor)


def _fake(mode, tensor):
    with mode:
        return torch.empty(tensor.shape, dtype=tensor.dtype, device=CUDA)


class Reads(TorchDispatchMode):
    """Notes the answers to a real run's reads of the device, and gives them to a fake run."""

    def __init__(self, answers=None):
        super().__init__()
        self.recording, self.answers = answers is None, answers or []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        masked = op is aten.index.Tensor and any(_tensor(i) and i.dtype == torch.bool for i in args[1])
        if not masked and op not in (aten._local_scalar_dense.default, aten.nonzero.default):
            return op(*args, **(kwargs or {}))
        if self.recording:
            self.answers.append(op(*args))
            return self.answers[-1]
        answer = self.answers.pop(0)
        return args[0].new_empty(answer.shape, dtype=answer.dtype) if _tensor(answer) else answer


def fakes_cuda():
    """With no driver, PyTorch 2.6 fails on this."""
    try:
        with FakeTensorMode():
            return (~torch.empty(2, dtype=torch.bool, device="cuda:0")).is_cuda
    except (RuntimeError, AssertionError):
        return False


needs_fakes = pytest.mark.skipif(
    torch.__version__ < "2.13" and not fakes_cuda(), reason="PyTorch cannot fake CUDA"
)


@needs_fakes
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_starts_on_fake_cuda_tensors_and_steps_without_reading_them(name, monkeypatch):
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")
    mode = FakeTensorMode()
    real_start, fake_start = _started(name), _started(name, partial(_fake, mode))
    with Reads() as reads:
        real_start()
    with mode:
        with Reads(reads.answers):
            solver = fake_start()
        solver.step()  # Fake tensors have no values, so any read raises.
    state = [leaf for leaf in tree_leaves(vars(solver)) if _tensor(leaf)]
    assert {tensor.device for tensor in state} == {CUDA}


@needs_fakes
@pytest.mark.parametrize("metric", [None, "sqeuclidean", "euclidean", "l1", "cosine"])
@pytest.mark.parametrize("method", ["simplex", "gem-ruot", "gem-uot", "sinkhorn"])
def test_backward_passes_run_on_fake_cuda_tensors(method, metric):
    x, y = torch.rand(2, 2, 4, 4, generator=torch.Generator().manual_seed(0))
    settings = Settings(method, rtol=0.1, reg=0.1 if method == "sinkhorn" else None)
    cost = PointCloud(x, y, metric) if metric else x
    call = make_call(cost, None, None, 1.0, 0.1 * ("gem" in method), settings)
    result = run(call)
    support = None if settings.reg else find_support(call, result)
    mode = FakeTensorMode()
    tensors, result, support = tree_map_only(Tensor, partial(_fake, mode), (call.tensors(), result, support))
    call = call.over(tensors)
    with mode, torch.no_grad():
        plan = plan_at(call, result.u, result.v, result.multiplier) if settings.reg else None
        needs = [True] * len(tensors)
        of_value = value_gradients(call, result.fields(plan), result.status, result.value, needs)
        weights, penalty = result.moving_points(call)
        if settings.reg:
            of_plan = potential_gradients(plan, "product", weights, penalty, weights, weights)
        else:
            of_plan = plan_gradients(
                weights, weights[:, :1], penalty, support, 4, support.mass.double(), weights
            )
    assert of_value[0].shape == x.shape
    assert {gradient.device for gradient in (*of_value, *of_plan) if gradient is not None} == {CUDA}


class Recording(TorchDispatchMode):
    """A CUDA graph on the CPU: it replays the same operations on the same memory, with no Python between."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        self.calls.append((op, args, kwargs or {}, result))
        return result

    def replay(self):
        for op, args, kwargs, result in self.calls:
            for old, new in zip(tree_leaves(result), tree_leaves(op(*args, **kwargs)), strict=True):
                if old.data_ptr() != new.data_ptr():
                    old.copy_(new)


def _assert_same_state(solver, plain):
    for key, expected in vars(plain).items():
        if _tensor(expected):
            torch.testing.assert_close(vars(solver)[key], expected, msg=key)


@pytest.mark.parametrize("name", SOLVERS)
def test_replaying_a_recorded_step_equals_stepping(name, monkeypatch):
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")
    solver, plain = _started(name)(), _started(name)()
    step = in_place_step(solver)
    with Recording() as graph:
        step()
    for _ in range(3):
        graph.replay()
    for _ in range(5):
        plain.step()
    _assert_same_state(solver, plain)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", SOLVERS)
def test_replaying_a_cuda_graph_equals_stepping(name):
    solver, plain = (_started(name, Tensor.cuda)() for _ in range(2))
    graph = capture(solver)
    for _ in range(4):
        graph.replay()
    for _ in range(5):
        plain.step()
    _assert_same_state(solver, plain)
