"""One solve, without gradients: check the values, choose a solver, run it, restore the batch shape."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.core.backend import load
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import SOLVERS, Settings
from gemuot_torch.core.status import Status, Unsupported, has_failed, locate, warn_unconverged
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.problem.call import Inputs
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.problem.screening import screen
from gemuot_torch.solvers.large.coarse import solve_large
from gemuot_torch.solvers.large.merging import solve_merged
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, concatenate, idle

# Below this relative tolerance, GEM-UOT's Newton steps finish sooner than more GEM-RUOT steps.
TIGHT_RTOL = 1e-5


class WarmStart(NamedTuple):
    """An earlier result. Its batch shape broadcasts to the new one; n and m are the same."""

    u: Tensor
    v: Tensor
    rows: Tensor
    cols: Tensor
    mass: Tensor


class Result(NamedTuple):
    """A solve's tensors, with the call's batch shape. The plan is `mass` at (`rows`, `cols`), each (..., K).

    Padding in the plan has mass 0 and valid indices. Sinkhorn has K = 0: its plan follows from u and v.
    """

    value: Tensor
    transport_cost: Tensor
    mass: Tensor
    marginal_a: Tensor
    marginal_b: Tensor
    u: Tensor
    v: Tensor
    rows: Tensor
    cols: Tensor
    gap: Tensor
    tolerance: Tensor
    status: Tensor
    iterations: Tensor


def choose_method(problem: Problem, settings: Settings) -> str:
    """The fastest solver for the device, η and tolerance: see docs/solvers.md."""
    if settings.method == "simplex" and problem.regularised:
        raise ValueError("eta must be 0 with method='simplex': use method='auto' for eta > 0")
    if settings.method != "auto":
        return settings.method
    if not problem.regularised:
        return "simplex" if problem.weights.is_cpu else "gem-ruot"
    return "gem-uot" if settings.rtol is not None and settings.rtol < TIGHT_RTOL else "gem-ruot"


def _warm_candidate(problem: Problem, init: WarmStart, batch: tuple[int, ...]) -> Candidate:
    """The earlier result, less whatever the new problem removes or forbids."""
    u, v, rows, cols, mass = (
        field.expand(*batch, -1).reshape(len(problem), field.shape[-1]) for field in init
    )
    like = problem.weights
    uv = torch.cat([u, v], 1).to(like)
    known = uv.isfinite()
    uv = uv.where(known, 0) + problem.origin
    if problem.ranks.any(bool((~known & problem.live).any()), uv):
        for side in (ROWS, COLS):
            uv = uv.where(known, problem.tightened(uv, side))
    plan = Pairs(rows.to(like.device).contiguous(), cols.to(like.device).contiguous(), mass.to(like))
    live_row, live_col = plan.ends(problem.live, problem.n)
    usable = live_row & live_col & (plan.values * problem.cost.at(plan.rows, plan.cols)).isfinite()
    return Candidate(plan.with_values(plan.values.where(usable, 0)), uv)


def _solve(
    problem: Problem, method: str, settings: Settings, init: Candidate | None, monitor: Monitor
) -> Outcome:
    def run_method(problem: Problem, settings: Settings, init: Candidate | None) -> Outcome:
        return load(SOLVERS[method]).solve(problem, settings, init, monitor)

    if problem.cost.stored or settings.entropic:  # Only a sparse plan can be shared out among points.
        return run_method(problem, settings, init)
    return solve_merged(partial(solve_large, run_method, settings), problem, init)


def _solve_some(
    problem: Problem, method: str, settings: Settings, init: Candidate | None, monitor: Monitor
) -> Outcome:
    """Solve the items that have live points; the others have nothing to move."""
    active = problem.total(problem.weights)[:, 0] > 0
    busy, rest = active.nonzero()[:, 0], (~active).nonzero()[:, 0]
    reg = (settings.reg or 0.0) * (settings.reference == "product")
    if len(busy) == 0:
        return idle(problem, reg)
    if len(rest) == 0:
        return _solve(problem, method, settings, init, monitor)
    solved = _solve(problem.select(busy), method, settings, init and init.select(busy), monitor)
    return concatenate([(busy, solved), (rest, idle(problem.select(rest), reg))])


def _mark_failures(outcome: Outcome, known: Tensor) -> Outcome:
    """Give invalid items NaN and infeasible ones an infinite value, each with an empty plan."""
    status = outcome.status.where(known == 0, known)
    failed = has_failed(status)
    (plan, uv), proof = outcome.candidate, outcome.certificate
    fill = torch.full_like(proof.value, math.inf).masked_fill_(status == Status.INVALID, math.nan)
    vector_fill = fill.nan_to_num(math.nan, 0)[:, None]
    proof = proof._replace(
        value=fill.where(failed, proof.value),
        transport_cost=fill.where(failed, proof.transport_cost),
        gap=fill.where(failed, proof.gap),
        marginals=vector_fill.where(failed[:, None], proof.marginals),
    )
    plan = plan.with_values(plan.values.masked_fill(failed[:, None], 0))
    return Outcome(Candidate(plan, vector_fill.where(failed[:, None], uv)), proof, status, outcome.iterations)


def _refuse_infeasible(status: Tensor, problem: Problem, batch: tuple[int, ...]) -> None:
    items = ((status == Status.INFEASIBLE) & problem.balanced[:, 0]).nonzero()
    if len(items):
        raise ValueError(
            f"cost forbids so many pairs that no plan has both marginals{locate(int(items[0]), batch)}: "
            "the problem is infeasible; use a finite tau"
        )


def _sides(values: Tensor, n: int) -> list[Tensor]:
    """The sources' part and the targets', each in memory of its own."""
    return torch.split_with_sizes_copy(values, [n, values.shape[1] - n], 1)  # type: ignore[func-returns-value, return-value]


def _publish(outcome: Outcome, n: int, stranded: Tensor | None, batch: tuple[int, ...]) -> Result:
    (plan, uv), proof = outcome.candidate, outcome.certificate
    uv = uv.nan_to_num(math.nan, math.inf, 0.0)  # A removed point's potential is 0 by convention.
    if stranded is not None:
        uv = uv.masked_fill(stranded, math.inf)
    fields = (
        proof.value, proof.transport_cost, plan.values, *_sides(proof.marginals, n), *_sides(uv, n),
        plan.rows, plan.cols, proof.gap, proof.tolerance, outcome.status, outcome.iterations,
    )  # fmt: skip
    if not batch:  # Half the time of `view`, which tells on a small problem.
        return Result(*[field.squeeze(0) for field in fields])
    return Result(*(fields if len(batch) == 1 else (field.view(batch + field.shape[1:]) for field in fields)))


def _run_without_sources(inputs: Inputs, settings: Settings, init: WarmStart | None) -> tuple[Result, str]:
    """A rank with an empty share still takes part in every reduction, so it holds one removed point."""
    cost = inputs.cost
    cost = pad(cost, (0, 0, 0, 1)) if isinstance(cost, Tensor) else replace(cost, x=pad(cost.x, (0, 0, 0, 1)))
    init = init and init._replace(u=pad(init.u, (0, 1)))
    result, method = run(inputs._replace(cost=cost, a=pad(inputs.a, (0, 1))), settings, init)
    names = ("mass", "rows", "cols", "marginal_a", "u")
    return result._replace(**{name: getattr(result, name)[..., :0] for name in names}), method


def run(inputs: Inputs, settings: Settings, init: WarmStart | None = None) -> tuple[Result, str]:
    """Solve, and name the method that ran. The tensors are detached, and autocast is off."""
    if settings.group is not None and inputs.a.shape[-1] == 0:
        return _run_without_sources(inputs, settings, init)
    batch = inputs.batch_shape()
    monitor = Monitor(settings)
    try:
        problem, known, stranded = screen(inputs, batch, settings)
        method = choose_method(problem, settings)
        problem.tolerances = settings.tolerances(problem.weights.dtype, method)
        start = None if init is None or not problem.weights.numel() else _warm_candidate(problem, init, batch)
        if known is None:
            outcome = _solve(problem, method, settings, start, monitor)
        else:
            outcome = _mark_failures(_solve_some(problem, method, settings, start, monitor), known)
            if settings.check:
                _refuse_infeasible(outcome.status, problem, batch)
        if monitor.visible and len(problem):
            monitor.report(int(outcome.iterations.max()), float(outcome.certificate.gap.max()), 0)
    except Unsupported as error:
        item = int(problem.live.any(1).nonzero()[error.item])  # Solvers see only the items with live points.
        raise ValueError(f"{error.fault}{locate(item, batch)}: {error.advice}") from None
    finally:
        monitor.close()
    warn_unconverged(outcome.status, outcome.certificate.gap, outcome.certificate.tolerance, batch)
    return _publish(outcome, problem.n, stranded, batch), method
