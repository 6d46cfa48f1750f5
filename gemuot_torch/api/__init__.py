"""The public solvers."""

import math
from collections.abc import Callable
from typing import Any, TypedDict, Unpack

from gemuot_torch.api.direct import solve_directly
from gemuot_torch.api.direct_sinkhorn import sinkhorn_directly
from gemuot_torch.api.distributed import solve_across
from gemuot_torch.autodiff.solve import differentiable_solve
from gemuot_torch.core.ragged import Sets
from gemuot_torch.core.settings import PUBLIC_METHODS, Settings, require_choice
from gemuot_torch.core.tracing import entry
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.problem.call import Call, Tau, make_call
from gemuot_torch.problem.penalties.public import Penalties, Scalars
from gemuot_torch.solution import Solution


class Limits(TypedDict, total=False):
    """The options that every solver shares with `solve`."""

    padding: bool
    max_iter: int | None
    time_limit: float | None
    check: bool
    progress: bool


def known_limits(options: Limits) -> Limits:
    for name in options:
        if name not in Limits.__annotations__:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
    return options


def _solve_anywhere(cost: Any, prepare: Callable[[], Call], init: Solution | None, group: Any) -> Solution:
    """In this process, or across a group, whose ranks must all hear of an error that `prepare` raises."""
    if group is None:
        return differentiable_solve(prepare(), init)
    return solve_across(group, cost, prepare, lambda _: init)


@entry
def solve(
    cost: Sets | PointCloud,
    a: Sets | None = None,
    b: Sets | None = None,
    *,
    tau: Tau | None = None,
    penalty: Penalties | None = None,
    mass: Scalars | None = None,
    eta: Scalars = 0.0,
    padding: bool = True,
    method: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    init: Solution | None = None,
    check: bool = True,
    progress: bool = False,
    group: Any = None,
) -> Solution:
    """Solve a batch of unbalanced optimal transport problems, and prove how well.

        minimise over X ≥ 0   <C, X> + τ_a KL(X1 ‖ a) + τ_b KL(Xᵀ1 ‖ b) + η ‖X‖²

    Args:
        cost: (..., n, m), finite or +inf for a forbidden pair; or a `PointCloud`. A batch of costs or of
            weights may be a list whose items differ in size.
        a, b: weights (..., n) and (..., m) of any total mass; uniform with mass 1 by default.
        tau: a positive number, a tensor over the batch, or a tuple (tau_a, tau_b) of either. `inf` makes
            that marginal exact. It is short for `penalty=KL(tau)`.
        penalty: what takes the place of the KL terms: `KL`, `TV`, `L2` or `Between` from
            `gemuot_torch.penalties`, or a tuple with one for each side.
        mass: the plan's total, as a number or a tensor over the batch. Alone it means partial transport,
            with `penalty=Between(0, 1)`. It also goes with `Between` on both sides, or KL on both.
        eta: the weight of the squared norm, as a number or a tensor over the batch.
        padding: whether a weight of 0 removes its point. If not, the point is real and can gain weight: its
            potential is its c-transform, and its weight gets the one-sided derivative.
        method: "auto", "simplex", "gem-ruot" or "gem-uot".
        rtol, atol: stop at a gap of max(atol, rtol · |value − base|), where base is the optimum for C = 0.
            Given one, the other is 0. The default is rtol = 1e-3 in float32 and 1e-4 in float64 (1e-8 for
            GEM-UOT with η > 0).
        max_iter, time_limit: stop after so many iterations (pivots and sweeps, for the simplex) or seconds,
            with a `ConvergenceWarning` and the best certified result so far.
        init: an earlier `Solution` of the same size to start from.
        check: whether bad values raise `ValueError`. If not, their item gets NaN and `Status.INVALID`.
        progress: show the gap and the elapsed time.
        group: a `torch.distributed` process group, whose ranks each pass their own rows of the problem.

    Example:
        >>> import torch
        >>> solution = solve(torch.tensor([[1.0]]), tau=1.0)
        >>> round(solution.value.item(), 4), bool(solution.converged)
        (0.7869, True)
    """

    def settings() -> Settings:
        require_choice("method", method, PUBLIC_METHODS)
        return Settings(
            method, "adaptive", rtol, atol, max_iter, time_limit, check, progress, padding=padding
        )

    def prepare() -> Call:
        return make_call(cost, a, b, tau, eta, settings(), penalty, mass)

    if init is group is None and (
        solution := solve_directly(cost, a, b, (tau, penalty, mass), eta, settings)
    ):
        return solution
    return _solve_anywhere(cost, prepare, init, group)


@entry
def gem_ruot(
    cost: Sets | PointCloud,
    a: Sets | None = None,
    b: Sets | None = None,
    *,
    tau: Tau | None = None,
    penalty: Penalties | None = None,
    mass: Scalars | None = None,
    eta: Scalars = 0.0,
    schedule: str = "adaptive",
    rtol: float | None = None,
    atol: float | None = None,
    init: Solution | None = None,
    group: Any = None,
    **limits: Unpack[Limits],
) -> Solution:
    """GEM-RUOT: accelerated gradient steps on the dual, each one sweep of the cost.

    `schedule="paper"` uses the paper's worst-case constants, and needs `atol` where η = 0. The other
    arguments are those of `solve`.
    """

    def prepare() -> Call:
        settings = Settings("gem-ruot", schedule, rtol, atol, **known_limits(limits))
        return make_call(cost, a, b, tau, eta, settings, penalty, mass)

    return _solve_anywhere(cost, prepare, init, group)


@entry
def gem_uot(
    cost: Sets | PointCloud,
    a: Sets | None = None,
    b: Sets | None = None,
    *,
    tau: Tau | None = None,
    penalty: Penalties | None = None,
    mass: Scalars | None = None,
    eta: Scalars = 0.0,
    schedule: str = "adaptive",
    rtol: float | None = None,
    atol: float | None = None,
    init: Solution | None = None,
    **limits: Unpack[Limits],
) -> Solution:
    """GEM-UOT: linearly convergent proximal steps, each solved by Newton's method. Accurate for η > 0.

    The arguments are those of `gem_ruot`, but the penalty must be KL and the mass free.
    """
    settings = Settings("gem-uot", schedule, rtol, atol, **known_limits(limits))
    return differentiable_solve(make_call(cost, a, b, tau, eta, settings, penalty, mass), init)


@entry
def gem_ot(
    cost: Sets | PointCloud,
    a: Sets | None = None,
    b: Sets | None = None,
    *,
    atol: float,
    schedule: str = "adaptive",
    rtol: float | None = None,
    init: Solution | None = None,
    **limits: Unpack[Limits],
) -> Solution:
    """GEM-OT: a sparse plan with exactly the marginals a and b, whose cost is within `atol` of the least.

    The masses of a and b must agree, and the cost be finite. The other arguments are those of `gem_ruot`.
    """
    if atol is None or atol == 0:
        raise ValueError(f"atol must be > 0, got {atol}: solve(..., tau=math.inf) gives the exact plan")
    settings = Settings("gem-ot", schedule, rtol, atol, **known_limits(limits))
    return differentiable_solve(make_call(cost, a, b, math.inf, 0.0, settings), init)


@entry
def sinkhorn(
    cost: Sets | PointCloud,
    a: Sets | None = None,
    b: Sets | None = None,
    *,
    tau: Tau | None = None,
    penalty: Penalties | None = None,
    mass: Scalars | None = None,
    reg: float,
    reference: str = "product",
    accelerate: bool = True,
    rtol: float | None = None,
    atol: float | None = None,
    init: Solution | None = None,
    **limits: Unpack[Limits],
) -> Solution:
    """The entropic reference: reg · KL(X ‖ R) takes the place of η‖X‖², and the plan is dense.

    `reference` is "product" for R = abᵀ, or "ones" for R all ones, whose constant reg · ΣR is left out of the
    value. `accelerate=False` gives the plain iteration. The gap is that of this smoothed problem, and the
    default rtol in float64 is 1e-8. The other arguments are those of `solve`.
    """
    options: Any = {"rtol": rtol, "atol": atol, "reg": reg, "reference": reference, "accelerate": accelerate}
    options |= known_limits(limits)
    if init is None and (solution := sinkhorn_directly(cost, a, b, (tau, penalty, mass), options)):
        return solution
    return differentiable_solve(
        make_call(cost, a, b, tau, 0.0, Settings("sinkhorn", **options), penalty, mass), init
    )
