"""The peers' solvers behind one interface, and the objective that scores their plans.

Copies, casts and compilation happen in a peer's `prepare`, which is not timed.
"""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import kl_div

from benchmarks.problems import Case

# Peers run in float32, which is faster, while `reg` (the entropic weight) is at least this share of τ.
# There its rounding stays well under the errors that we measure.
FLOAT32_REG = 1e-4
# POT stops once its scalings change this little. By then its error has long stopped changing.
POT_SETTLED = 1e-9

Run = Callable[[int], Any]  # From an iteration count to the plans, (B, n, m), in any library's array type.


class Peer(NamedTuple):
    name: str
    prepare: Callable[[Case, float], Run]  # Takes the problems and `reg`.
    smoothed: bool = True  # Whether the solver is entropic, and so uses `reg`.
    batched: bool = False  # Whether a batch is solved in one call.
    setup_seconds: float = 0.0  # Set-up time per entry of the cost, given where it can exceed the budget.


def objective(case: Case, plans: Any) -> np.ndarray:
    """The unregularised objective of each item's plan, in float64; +inf for a plan with NaN."""
    values = []
    for cost, a, b, plan in zip(*map(_array, (case.cost, case.a, case.b)), plans, strict=True):
        plan = _array(plan).astype(np.float64, copy=False)
        with np.errstate(all="ignore"):
            marginals = kl_div(plan.sum(1), a).sum() + kl_div(plan.sum(0), b).sum()
            values.append(np.vdot(cost, plan) + case.tau * marginals)
    return np.nan_to_num(values, nan=np.inf, posinf=np.inf)


def without_empty_points(case: Case, item: int) -> Case:
    """One item, less its points of weight 0: they would slow every peer, and give NaN in some."""
    rows, cols = case.a[item] > 0, case.b[item] > 0
    cost = case.cost[item][rows][:, cols]
    return Case(case.name, cost[None], case.a[item, rows][None], case.b[item, cols][None], case.tau)


def _array(values: Any) -> np.ndarray:
    return values.cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def _pot(solver: str, case: Case, reg: float, **options: float) -> Run:
    import ot

    items = list(zip(case.a, case.b, case.cost, strict=True))
    if case.cost.is_cpu:  # POT is faster on arrays than on tensors.
        items = [tuple(map(_array, item)) for item in items]
    solve = partial(getattr(ot.unbalanced, solver), reg=reg, reg_m=case.tau, **options)
    return lambda iterations: [solve(*item, numItermax=iterations) for item in items]


def _pot_sinkhorn(name: str, solver: str) -> Peer:
    return Peer(name, partial(_pot, solver, stopThr=POT_SETTLED))


def _log_domain_dtype(case: Case, reg: float) -> torch.dtype:
    return torch.float32 if reg >= FLOAT32_REG * case.tau else torch.float64


def _geomloss(case: Case, reg: float) -> Run:
    """GeomLoss lowers its entropic weight to `reg` over the iterations that it is given."""
    from geomloss.ot import solve_batch

    case = case.to(_log_domain_dtype(case, reg))
    solve = partial(solve_batch, case.cost, reg=reg, a=case.a, b=case.b, unbalanced=case.tau)
    return lambda iterations: solve(max_iter=iterations).plan


@cache
def _ott_program() -> Any:
    """OTT's log-domain step and its recentring, jitted in a loop that leaves out the convergence checks.

    Its own driver would compile again for each `reg` and iteration count. Its kernel mode is slower.
    """
    import jax
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    solver = Sinkhorn()

    def plan(cost: Any, a: Any, b: Any, reg: Any, damping: Any, tau: Any, iterations: Any) -> Any:
        problem = LinearProblem(Geometry(cost, epsilon=reg), a, b, tau_a=damping, tau_b=damping)
        # Recentring depends only on τ, but OTT wants its damping τ/(τ + reg) as a compile-time constant.
        # So it gets a second problem with reg = τ, whose damping is always ½.
        same_tau = LinearProblem(Geometry(cost, epsilon=tau), a, b, tau_a=0.5, tau_b=0.5)

        def step(count: Any, state: Any) -> Any:
            state = solver.lse_step(problem, state, count)
            return state.set(potentials=state.recenter(*state.potentials, same_tau))

        start = solver.init_state(problem, solver.initializer(problem, lse_mode=True))
        return problem.geom.transport_from_potentials(
            *jax.lax.fori_loop(0, iterations, step, start).potentials
        )

    return jax.jit(jax.vmap(plan, (0, 0, 0, None, None, None, None)))


def _ott(case: Case, reg: float) -> Run:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Leave a GPU's memory for the others.
    import jax

    case = case.to(_log_domain_dtype(case, reg))
    precision = partial(jax.enable_x64, case.cost.dtype == torch.float64)
    with precision():
        arrays = [jax.numpy.asarray(_array(tensor)) for tensor in (case.cost, case.a, case.b)]

    def run(iterations: int) -> Any:
        with precision():
            plans = _ott_program()(*arrays, reg, case.tau / (case.tau + reg), case.tau, iterations)
            return plans.block_until_ready()

    run(0)  # Compiles, the first time that it meets this shape and dtype.
    return run


POT = (
    Peer("POT MM", partial(_pot, "mm_unbalanced"), smoothed=False),
    # SciPy goes through the bounds, one for each entry of the plan, in Python.
    Peer("POT L-BFGS-B", partial(_pot, "lbfgsb_unbalanced"), smoothed=False, setup_seconds=4e-6),
    _pot_sinkhorn("POT Sinkhorn", "sinkhorn_knopp_unbalanced"),
    _pot_sinkhorn("POT stabilised", "sinkhorn_stabilized_unbalanced"),
    _pot_sinkhorn("POT invariant", "sinkhorn_unbalanced_translation_invariant"),
)
ALL = (*POT, Peer("GeomLoss", _geomloss, batched=True), Peer("OTT-JAX", _ott, batched=True))
