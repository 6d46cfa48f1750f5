"""One solve, without gradients: check the values, choose a solver, run it, restore the batch shape."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.nn.functional import pad

from gemuot_torch.core.backend import host, load, on_fused_cpu
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import SOLVERS, Settings
from gemuot_torch.core.status import Status, Unsupported, has_failed, locate
from gemuot_torch.costs.base import COLS, ROWS, Cost
from gemuot_torch.problem.call import Call
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.problem.penalties.curves import as_curves
from gemuot_torch.problem.placement import goes_to_host, on_host, with_eta_known
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.problem.screening import Screened, screen
from gemuot_torch.problem.weightless import weightless_potentials
from gemuot_torch.solution.result import Result, Start
from gemuot_torch.solvers.advice import advise
from gemuot_torch.solvers.feasibility import refuse_infeasible, unless_infeasible
from gemuot_torch.solvers.large.coarse import Method
from gemuot_torch.solvers.large.density import Solve, blaming_eta, require_sparse_enough
from gemuot_torch.solvers.large.merging import solve_merged
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, concatenate, idle
from gemuot_torch.solvers.publish import less_multiplier, publish

# Below this relative tolerance, GEM-UOT's Newton steps finish sooner than more GEM-RUOT steps.
TIGHT_RTOL = 1e-5
# From this many pairs, an unbalanced problem on a line is solved sooner from its sorted points, at any τ.
SEARCHED_FROM = 1 << 18
# Sinkhorn runs on arrays up to this many pairs in a batch. Past that, the tensor operations hardly count.
FEW_PAIRS = 1 << 20


def choose_method(problem: Problem, settings: Settings) -> str:
    """The fastest solver for the device, η and tolerance: see docs/solvers.md."""
    if settings.method == "simplex" and problem.regularised:
        raise ValueError("eta must be 0 with method='simplex': use method='auto' for eta > 0")
    only_kl = settings.schedule == "paper" or (settings.method == "gem-uot" and not settings.inner)
    if only_kl and not problem.plain:
        name = "schedule='paper'" if settings.schedule == "paper" else "GEM-UOT"
        raise ValueError(
            f"{name} needs penalty=KL on both sides and no mass: "
            "use solve with method='auto', or gem_ruot with schedule='adaptive'"
        )
    if settings.method != "auto":
        return settings.method
    if not problem.regularised:
        return "gem-ruot" if settings.has_tolerance and not problem.weights.is_cpu else "simplex"
    tight = settings.rtol is not None and settings.rtol < TIGHT_RTOL
    return "gem-uot" if tight and problem.plain else "gem-ruot"


def _by_sorting(cost: Cost, *penalties: Penalty) -> bool:
    """Whether the exact solver should work from the order of points on a line, and not from their costs."""
    if not cost.on_line:
        return False
    if not cost.stored or (cost.n * cost.m >= SEARCHED_FROM and min(cost.n, cost.m) > 1):
        return True
    return all(host(penalty.scale).min() == math.inf for penalty in penalties)


def _warm_candidate(problem: Problem, start: Start, batch: tuple[int, ...]) -> Candidate:
    """The earlier result, less whatever the new problem removes or forbids."""
    u, v, rows, cols, mass = (own.expand(*batch, -1).reshape(len(problem), own.shape[-1]) for own in start)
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


def _run_method(method: str, monitor: Monitor, *arguments: Any) -> Outcome:
    module, function = SOLVERS[method]
    return getattr(load(module), function)(*arguments, monitor)


def _solve_any_size(
    run_method: Method, settings: Settings, problem: Problem, init: Candidate | None
) -> Outcome:
    if problem.cost.stored:
        return run_method(problem, settings, init)
    if settings.entropic:  # Only a sparse plan can be shared out among points.
        return run_method(replace(problem, cost=problem.cost.stored_if_small()), settings, init)
    return solve_merged(run_method, settings, problem, init)


def _solve(
    method: str, monitor: Monitor, settings: Settings, problem: Problem, init: Candidate | None
) -> Outcome:
    run_method = partial(_run_method, method, monitor)
    if not problem.plain:  # Kinks let potentials grow as large as masks, and the tolerance must not follow.
        problem = problem.without_masks()
    if method == "simplex" and problem.plain and _by_sorting(problem.cost, problem.side_penalty):
        general = partial(_solve_any_size, run_method, settings)
        return load("solvers.line").solve(general, problem, settings, monitor)
    if not problem.regularised:
        return _solve_any_size(run_method, settings, problem, init)
    with blaming_eta():
        require_sparse_enough(partial(_solve_any_size, partial(_run_method, "gem-ruot", monitor)), problem)
        return _solve_any_size(run_method, settings, problem, init)


def _solve_some(solve: Solve, settings: Settings, problem: Problem, init: Candidate | None) -> Outcome:
    """Solve the items that have live points; the others have nothing to move."""
    active = problem.total(problem.weights)[:, 0] > 0
    busy, rest = active.nonzero()[:, 0], (~active).nonzero()[:, 0]
    reg = (settings.reg or 0.0) * (settings.reference == "product")
    if len(busy) == 0:
        return idle(problem, reg)
    if len(rest) == 0:
        return solve(settings, problem, init)
    solved = solve(settings, problem.select(busy), init and init.select(busy))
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
    candidate = Candidate(plan, vector_fill.where(failed[:, None], uv))
    return outcome._replace(candidate=candidate, certificate=proof, status=status)


def _potentials(
    problem: Problem, outcome: Outcome, stranded: Tensor | None, call: Call
) -> tuple[Tensor, Tensor | None]:
    """All points' potentials as the penalties see them, solved for or not; and a given mass's λ."""
    uv, multiplier, offsets = less_multiplier(problem, outcome, call.settings.entropic)
    if stranded is not None:
        uv = uv.masked_fill(stranded, math.inf)
    if call.real:
        unseen = ~problem.live if stranded is None else ~(problem.live | stranded)
        weightless = call.flat(*call.weightless()) & unseen & ~has_failed(outcome.status)[:, None]
        if problem.ranks.any(bool(weightless.any()), uv):
            uv = weightless_potentials(problem, outcome.candidate.uv, offsets, stranded, call).where(
                weightless, uv
            )
    return uv, multiplier


def _run_without_sources(call: Call, start: Start) -> Result:
    """A rank with an empty share still takes part in every reduction, so it holds one removed point."""
    rows, *others = call.cost.tensors
    call = call._replace(cost=call.cost.over([pad(rows, (0, 0, 0, 1)), *others]), a=pad(call.a, (0, 1)))
    call = call._replace(real=call.real and (pad(call.real[0], (0, 1)), call.real[1]))
    result = run(call, start and [pad(start[0], (0, 1)), *start[1:]])
    names = ("mass", "rows", "cols", "marginal_a", "u")
    return result._replace(**{name: getattr(result, name)[..., :0] for name in names})


def _has_plain_options(settings: Settings) -> bool:
    return settings.padding and not settings.progress and settings.group is None


def suits_host(settings: Settings) -> bool:
    """Whether these options leave a stored cost with η = 0 to the simplex alone: see `simplex.ordinary`."""
    return _has_plain_options(settings) and settings.method in ("auto", "simplex")


def _suits_arrays(call: Call, data: Tensor, which: Tensor) -> bool:
    return suits_host(call.settings) and _has_arrays(call, data, which)


def _in_memory(call: Call, data: Tensor, which: Tensor) -> bool:
    return bool(on_fused_cpu(data) and type(call.a) is Tensor and data.numel() and which.numel())


def _has_arrays(call: Call, data: Tensor, which: Tensor) -> bool:
    return _in_memory(call, data, which) and not np.count_nonzero(host(call.eta))


def _sides(call: Call) -> list[Any]:
    """The weights and the packed penalties, as arrays that broadcast to the batch."""
    penalties = call.penalty_a, call.penalty_b
    if call.plain:
        return [host(own) for own in (call.a, call.b, *(side.packed() for side in penalties))]
    mass = None if call.mass is None else host(call.mass)
    with np.errstate(all="ignore"):  # Bad parameters are refused later.
        curves = [as_curves(call.batch, side.map(host).curve(), mass) for side in penalties]  # type: ignore[arg-type]
    return [host(call.a), host(call.b), *curves]


def _sparse_on_host(call: Call, cost: Cost, monitor: Monitor) -> Result | None:
    """The result, if the cost is sparse and all is ordinary."""
    if (lists := cost.lists()) is None or not _suits_arrays(call, lists.values, lists.which):
        return None
    arrays, shape = tuple(map(host, lists[:4])), (*call.batch, cost.n, cost.m)
    solve = load("solvers.simplex.sparse").solve_ordinary
    return solve(arrays, shape, _sides(call), call.weight_eps, call.settings, monitor)


def _entropic_on_host(call: Call, cost: Cost, monitor: Monitor) -> Result | None:
    """The result, if Sinkhorn has a small stored cost and all is ordinary."""
    matrices = cost.matrices() if call.settings.entropic else None
    if matrices is None or len(matrices.which) * cost.pair_count() > FEW_PAIRS:
        return None
    if not (_has_plain_options(call.settings) and _has_arrays(call, *matrices)):
        return None
    solve = load("solvers.sinkhorn.ordinary").solve
    answer = solve(*map(host, matrices), _sides(call), call.weight_eps, call.batch, call.settings, monitor)
    return answer and answer[0]


def _as_arrays(call: Call, cost: Cost) -> Any:
    """The call as a `HostProblem`, if it has that form."""
    left, right = call.penalty_a, call.penalty_b
    matrices = None if call.plain and _by_sorting(cost, left, right) else cost.matrices()
    if matrices is None or not _suits_arrays(call, *matrices):
        return None
    return load("problem.screening_cpu").screen(
        *map(host, matrices), *_sides(call), call.batch, call.weight_eps
    )


def _screened(call: Call, cost: Cost, held: Any) -> Screened:
    """`screen`. Two exact sides take it many tensor operations, which arrays spare an ordinary η > 0."""
    matrices, settings = cost.matrices(), call.settings
    if (
        held is None
        and call.plain
        and matrices
        and _has_plain_options(settings)
        and _in_memory(call, *matrices)
    ):
        eta = np.broadcast_to(host(call.eta), call.batch).flatten()
        if eta.min() > 0 and eta.max() < math.inf:
            arrays = *map(host, matrices), *_sides(call)
            held = load("problem.screening_cpu").screen(*arrays, call.batch, call.weight_eps)
            if held.ordinary:
                traits: Any = {"regularised": True, "unregularised": False}
                return Screened(replace(held.as_problem(), cost=cost, eta=from_numpy(eta), **traits))
    return screen(call, cost, held and held.survey())


def run(call: Call, start: Start = ()) -> Result:
    """Solve. The tensors are detached, and autocast is off."""
    call, settings, batch = with_eta_known(call), call.settings, call.batch
    if goes_to_host(call):
        return run(*on_host(call, start)).to(call.a.device)
    if settings.group is not None and call.a.shape[-1] == 0:
        return _run_without_sources(call, start)
    monitor = Monitor(settings)
    try:
        cost = call.cost.build(batch)
        if not start and (result := _sparse_on_host(call, cost, monitor)):
            return result
        if not start and (result := _entropic_on_host(call, cost, monitor)):
            return result
        held = None if start else _as_arrays(call, cost)
        if held and held.ordinary:
            return load("solvers.simplex.ordinary").solve(held, settings, batch, monitor)
        problem, known, stranded = _screened(call, cost, held)
        method = choose_method(problem, settings)
        problem.tolerances = settings.tolerances(problem.weights.dtype, method)
        init = _warm_candidate(problem, start, batch) if start and problem.weights.numel() else None
        solve = partial(_solve, method, monitor)
        if known is None:
            outcome = solve(settings, problem, init)
        else:
            attempt = partial(_solve_some, solve, settings, init=init)
            first, whole = None, problem
            if stranded is not None and problem.has_limits:
                # Only the simplex finds out for itself whether forbidden pairs leave any plan.
                first = attempt(problem) if method == "simplex" else None
                problem, known, first = unless_infeasible(problem, known, first, call.weight_eps)
            outcome = _mark_failures(first or attempt(problem), known)
            if settings.check:
                refuse_infeasible(outcome.status, whole, batch)
        if monitor.visible and len(problem):
            monitor.report(int(outcome.iterations.max()), float(outcome.certificate.gap.max()), 0)
    except Unsupported as error:
        item = int(problem.live.any(1).nonzero()[error.item])  # Solvers see only the items with live points.
        raise ValueError(f"{error.fault}{locate(item, batch)}: {error.advice}") from None
    finally:
        monitor.close()
    advise(problem, outcome, settings, batch)
    uv, multiplier = _potentials(problem, outcome, stranded, call)
    return publish(outcome, uv, method, problem.n, batch, multiplier)
