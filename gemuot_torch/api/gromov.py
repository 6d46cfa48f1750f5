"""Gromov-Wasserstein: transport between sets that share no space."""

from numbers import Integral
from typing import Any

from torch import Tensor

from gemuot_torch.autodiff.gromov import differentiable_alignment
from gemuot_torch.core.ragged import Sets
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.tracing import refuse_jit_trace, untraced
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.problem.call import Tau
from gemuot_torch.problem.gromov import make_gromov_call
from gemuot_torch.solution import Solution
from gemuot_torch.solution.alignment import Alignment

STARTS = 32


def _start_count(starts: Any, given: bool) -> int:
    if starts is None:
        return 0 if given else STARTS
    least = 0 if given else 1
    if isinstance(starts, bool) or not isinstance(starts, int | Integral) or starts < least:
        raise ValueError(f"starts must be an integer >= 1, or 0 beside an init, got {starts!r}")
    return int(starts)


@untraced
def gromov_wasserstein(
    structure_a: Sets,
    structure_b: Sets,
    a: Sets | None = None,
    b: Sets | None = None,
    *,
    tau: Tau,
    cost: Sets | PointCloud | None = None,
    init: Alignment | Solution | Tensor | None = None,
    starts: int | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    check: bool = True,
    progress: bool = False,
) -> Alignment:
    """Align two sets from the relations within each, such as distances or a graph's edges.

        minimise over X ≥ 0   Σ (A_ik − B_jl)² X_ij X_kl + <cost, X>
                              + τ_a KL(X1 ⊗ X1 ‖ a ⊗ a) + τ_b KL(Xᵀ1 ⊗ Xᵀ1 ‖ b ⊗ b)

    This is not convex. The result is the lowest local minimum that several starts found, and has no gap.

    Args:
        structure_a, structure_b: A (..., n, n) and B (..., m, m), finite and not necessarily symmetric. A
            batch may be a list whose items differ in size. A sparse matrix is 0 where it stores nothing.
        a, b: weights (..., n) and (..., m), as in `solve`. A weight of 0 removes its point.
        tau: as in `solve`, in the units of the structures' squares. `inf` makes a marginal exact.
        cost: (..., n, m) or a `PointCloud`, as in `solve`, for the fused problem.
        init: an earlier result, or a plan (..., n, m), to start from.
        starts: how many starts to try besides `init`: by default 32, or none if there is an `init`.
        rtol: stop when a round can gain no more than this share of the objective. By default that is 1e-4,
            and rounds then go on for as long as they are cheap.
        max_iter, time_limit: stop after so many exact rounds of each start, or seconds, with a
            `ConvergenceWarning` and the best plan so far.
        check: whether bad values raise `ValueError`. If not, their item gets NaN and `Status.INVALID`.
        progress: show the rounds and the elapsed time.

    Example:
        >>> import torch
        >>> x = torch.tensor([[0.0], [1.0], [3.0], [7.0]])
        >>> y = -x[[2, 0, 3, 1]]
        >>> gromov_wasserstein(torch.cdist(x, x), torch.cdist(y, y), tau=10.0).matches().tolist()
        [1, 3, 0, 2]
    """
    refuse_jit_trace()
    settings = Settings(rtol=rtol, max_iter=max_iter, time_limit=time_limit, check=check, progress=progress)
    count = _start_count(starts, init is not None)
    plan = init.detach().plan if isinstance(init, Alignment | Solution) else init
    structures = structure_a, structure_b
    return differentiable_alignment(make_gromov_call(structures, a, b, tau, cost, settings, count, plan))
