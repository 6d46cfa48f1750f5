"""Small problems and comparisons that the tests of gradients and of the loss share."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from gemuot_torch import gem_uot, sinkhorn, solve, uot_loss
from gemuot_torch.core.private import TRACEABLE

OUTPUTS = ("value", "transport_cost", "plan", "marginal_a", "marginal_b", "u", "v")

# Each is tight enough for finite differences. Only the second uses its eta.
SOLVERS = {
    "exact": lambda cost, a, b, tau, eta=None, **more: solve(cost, a, b, tau=tau, method="simplex", **more),
    "quadratic": lambda cost, a, b, tau, eta=0.3, **more: gem_uot(
        cost, a, b, tau=tau, eta=eta, rtol=0, **more
    ),
    "sinkhorn": lambda cost, a, b, tau, eta=None, **more: sinkhorn(
        cost, a, b, tau=tau, reg=0.5, rtol=0, **more
    ),
}
each_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)

# The same three problems, as options of the loss.
OPTIONS = {
    "exact": {},
    "quadratic": {"eta": 0.3, "rtol": 1e-10},
    "sinkhorn": {"method": "sinkhorn", "reg": 0.5, "rtol": 1e-12},
}
each_kind = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
needs_whole_graphs = pytest.mark.skipif(
    not TRACEABLE, reason="this PyTorch's compiler cannot trace the package"
)


def draw(device, *shapes, seed=0, low=0.2, dtype=torch.float64):
    """Leaves that require gradients, uniform in [low, low + 1]."""
    generator = torch.Generator().manual_seed(seed)
    drawn = [
        low + torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu") for shape in shapes
    ]
    return [tensor.to(device, dtype).requires_grad_() for tensor in drawn]


def leaves(*tensors):
    return [tensor.detach().clone().requires_grad_() for tensor in tensors]


def probe(tensor):
    """A fixed linear function of a tensor, in which an entry's weight does not depend on the shape."""
    phase = tensor.new_zeros(())
    for dim, size in enumerate(reversed(tensor.shape)):
        phase = phase + (1.7 + dim) * torch.arange(size).to(tensor).view(size, *[1] * dim)
    return (tensor * phase.cos()).sum()


def gradients(scalar, inputs, **options):
    return torch.autograd.grad(scalar, inputs, retain_graph=True, **options)


def squared_distances(x, y):
    return (x.unsqueeze(-2) - y.unsqueeze(-3)).square().sum(-1)


def step(function, *inputs):
    """A scalar and its gradients, with an incoming gradient that is not 1."""
    scalar = function(*inputs)
    return scalar, torch.autograd.grad(-2 * scalar, [tensor for tensor in inputs if tensor.requires_grad])


def everything(options):
    """A scalar that uses every differentiable output."""

    def function(x, y, a, tau):
        loss, solution = uot_loss(x, y, a, tau=tau, return_solution=True, reduction="sum", **options)
        fields = [getattr(solution, name) for name in OUTPUTS] + [solution.barycentric_map(y)]
        return loss + sum(field.sin().sum() for field in fields)

    return function


def assert_same_bits(found, expected):
    assert_close(found, expected, rtol=0, atol=0)


def check_derivatives(function, inputs):
    """Along a random direction in each input, for a random mix of all the entries of all the outputs."""

    def joined(*arguments):
        return torch.cat([output.flatten() for output in tree_leaves(function(*arguments))])

    options = {"eps": 1e-4, "atol": 1e-6, "rtol": 1e-4, "fast_mode": True, "check_undefined_grad": False}
    options["nondet_tol"] = 0.0 if inputs[0].is_cpu else 1e-10
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(joined, inputs, **options)
        assert torch.autograd.gradgradcheck(joined, inputs, **options)


def largest_tensor(function):
    """The most entries in any tensor that PyTorch makes during a call."""
    sizes = [0]

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            made = operation(*args, **(kwargs or {}))
            tensors = [leaf for leaf in tree_leaves(made) if isinstance(leaf, torch.Tensor)]
            sizes.extend(own._nnz() if own.is_sparse else own.numel() for own in tensors)
            return made

    with Watch():
        function()
    return max(sizes)
