"""The linearised optimality conditions on a support, and their solution.

With A adding up each entry's two ends, and D the curvature of the marginal penalties, they are

    A q − 2η p = on_entries          Aᵀ p + D q = on_points

The matrix is symmetric, so one solve serves derivatives of every order. Within a connected part of the
support, raising q on the sources and lowering it on the targets meets only D, which can be tiny or 0. That
direction is solved in closed form, and the rest here by conjugate gradients, or on the CPU by `saddle_cpu`.

A point that is pinned at a kink has D = +inf: its q is 0, and its own equation is dropped. Where η = 0, a
part may have only one such point.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.backend import load, on_fused_cpu
from gemuot_torch.core.operators import operator
from gemuot_torch.core.tracing import entry
from gemuot_torch.solvers.linear import laplacian
from gemuot_torch.solvers.linear.krylov import conjugate_gradients

# p is a difference divided by 2η, so q is solved nearly to rounding whatever the user's dtype.
RTOL = 1e-13


class System(NamedTuple):
    """The matrix, in float64. Entries are (..., K) and points (..., n + m)."""

    curvature: Tensor  # D
    eta: Tensor  # (..., 1)
    heads: Tensor  # Each entry's source ...
    tails: Tensor  # ... and target, as a place among all points.
    tight: Tensor  # The other entries take no part.
    component: Tensor
    sign: Tensor
    weights: Tensor  # They fix the direction in which D is 0 where both sides are exact.

    def part_sums(self, values: Tensor) -> Tensor:
        """At each point, the sum over its connected part."""
        return torch.zeros_like(values).scatter_add(-1, self.component, values).gather(-1, self.component)

    def point_sums(self, on_entries: Tensor) -> Tensor:
        """Aᵀ p"""
        total = torch.zeros_like(self.curvature).scatter_add(-1, self.heads, on_entries)
        return total.scatter_add(-1, self.tails, on_entries)


def _on_graph(system: System, pivot: Tensor, on_entries: Tensor, on_points: Tensor) -> tuple[Tensor, Tensor]:
    """Eliminate p, which leaves a graph Laplacian plus 2ηD."""
    damping, edges = 2 * system.eta * system.curvature, system.tight.double()
    diagonal = system.point_sums(edges) + damping
    # Dividing by an infinite diagonal keeps every step at 0 on the pinned points.
    diagonal, damping = diagonal.where(diagonal > 0, 1), damping.nan_to_num(math.nan, 0)
    # The solution is orthogonal to `pivot`, so this term changes only the smallest eigenvalue of each part.
    stiffness = (pivot / system.part_sums(pivot.square() / diagonal)).where(pivot != 0, 0)

    def product(q: Tensor) -> Tensor:
        image = laplacian.product(system.heads, system.tails, edges, damping, q)
        return image.addcmul_(stiffness, system.part_sums(pivot * q))

    right = system.point_sums(on_entries) + 2 * system.eta * on_points
    q = conjugate_gradients(product, lambda residual: residual / diagonal, right, RTOL)
    end_sums = q.gather(1, system.heads).add_(q.gather(1, system.tails)).where(system.tight, 0)
    return (end_sums - on_entries) / (2 * system.eta), q


def _on_device(system: System, on_entries: Tensor, on_points: Tensor) -> tuple[Tensor, Tensor]:
    """For η > 0. `saddle_cpu` is its twin."""
    live = system.weights > 0
    on_entries, on_points = on_entries.where(system.tight, 0), on_points.where(live, 0)
    total = system.part_sums(system.curvature)
    share = system.curvature.where(total > 0, system.weights.where(live, 1))
    pivot = (system.sign * share / system.part_sums(share)).where(total < math.inf, 0)
    imbalance = system.part_sums(system.sign * on_points)
    p, q = _on_graph(system, pivot, on_entries, on_points - pivot * imbalance)
    return p, q + (system.sign * imbalance / total).where(total > 0, 0)


def _on_host(system: System, on_entries: Tensor, on_points: Tensor) -> tuple[Tensor, Tensor]:
    p, q = load("autodiff.saddle_cpu").solve(system, on_entries, on_points)
    return p.to(on_points.device), q.to(on_points.device)


def _solve_flat(system: System, on_entries: Tensor, on_points: Tensor) -> tuple[Tensor, Tensor]:
    """The passes over a forest exist only in compiled form, so a device leaves them to the host."""
    p, q = torch.zeros_like(on_entries), torch.zeros_like(on_points)
    forest = system.eta[:, 0] == 0
    for items, method in ((forest.nonzero()[:, 0], _on_host), ((~forest).nonzero()[:, 0], _on_device)):
        if len(items):
            part = System(*(field[items] for field in system))
            p[items], q[items] = method(part, on_entries[items], on_points[items])
    return p, q


def _shapes(*args: Tensor) -> tuple[Tensor, Tensor]:
    return args[-2].new_empty(args[-2].shape), args[-1].new_empty(args[-1].shape)


_SCHEMA = ", ".join(f"Tensor {name}" for name in (*System._fields, "on_entries", "on_points"))


@operator(f"saddle({_SCHEMA})", 2, _shapes)
def _solve(*args: Tensor) -> tuple[Tensor, Tensor]:
    if args[-1].numel() == 0:
        return args[-2].new_zeros(args[-2].shape), args[-1].new_zeros(args[-1].shape)
    if on_fused_cpu(args[-1]):
        return _on_host(System(*args[:-2]), *args[-2:])
    count = math.prod(args[-1].shape[:-1])
    *system, on_entries, on_points = (arg.detach().reshape(count, arg.shape[-1]).contiguous() for arg in args)
    p, q = _solve_flat(System(*system), on_entries, on_points)
    return p.view(args[-2].shape), q.view(args[-1].shape)


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*args: Tensor) -> tuple[Tensor, Tensor]:
        return _solve(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs[:-2], *output)

    @staticmethod
    @entry
    def backward(ctx: Any, on_p: Tensor, on_q: Tensor) -> tuple[Tensor | None, ...]:
        *system, p, q = ctx.saved_tensors
        on_entries, on_points = solve_saddle(System(*system), on_p, on_q)
        on_eta = 2 * (on_entries * p).sum(-1, keepdim=True)
        return -on_points * q, on_eta, *[None] * (len(system) - 2), on_entries, on_points


def solve_saddle(system: System, on_entries: Tensor, on_points: Tensor) -> tuple[Tensor, Tensor]:
    """p and q, differentiable in the right-hand side, the curvature and η."""
    if torch.is_grad_enabled():
        return _Solve.apply(*system, on_entries, on_points)
    return _solve(*system, on_entries, on_points)


def solve_with_mass(
    system: System, border: Tensor, on_entries: Tensor, on_points: Tensor, on_total: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """p, q and μ, (..., 1), where μ is added to each entry's A q, and p must add up to `on_total`.

    The points' equations may be off by any multiple of `border`, and in return q is orthogonal to it. That
    pins a point that `system` leaves unpinned, or takes up the mass where no point would yield to μ.
    """
    sides = (
        (on_entries, on_points),
        (system.tight.double(), torch.zeros_like(on_points)),
        (torch.zeros_like(on_entries), border),
    )
    (p, q), (p_price, q_price), (p_border, q_border) = (solve_saddle(system, *own) for own in sides)
    total, by_price, by_border = (own.sum(-1, keepdim=True) for own in (p, p_price, p_border))
    lean, bend = ((border * own).sum(-1, keepdim=True) for own in (q, q_border))
    bend, excess = bend.where(border.any(-1, keepdim=True), 1), total - on_total
    # By symmetry, `by_border` is also the product of the border with `q_price`.
    size = by_border.square() - by_price * bend
    size = size.where(size != 0, math.inf)  # No mass moves.
    price, slip = (by_border * lean - excess * bend) / size, (by_price * lean - by_border * excess) / size
    return p - price * p_price + slip * p_border, q - price * q_price + slip * q_border, price
