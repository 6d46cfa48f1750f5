"""The GEM solvers as a whole: which iteration runs first, and when it hands over to Newton's method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from gemuot_torch.core.backend import load
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.status import Status, require_supported
from gemuot_torch.costs.base import FORBIDDEN
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem.paper import PaperGemOt, PaperGemRuot, PaperGemUot
from gemuot_torch.solvers.gem.ruot import GemRuot, descend, first_cycle
from gemuot_torch.solvers.gem.ruot_start import Beginning, dual_value, start
from gemuot_torch.solvers.gem.uot import GemUot
from gemuot_torch.solvers.loop import iterate
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, concatenate

# GEM-RUOT hands over to GEM-UOT at this relative gap or after this many steps: from there they gain little.
HANDOVER_RTOL, HANDOVER_STEPS = 1e-2, 100
# "auto" on the CPU gives GEM-RUOT this many steps, which cost about as much as Newton's method then does.
BRIEF_STEPS, BRIEF_STREAMED_STEPS = 100, 400
# Otherwise an item has failed after this many steps of GEM-RUOT, or this many without progress, ...
RUOT_STEPS, RUOT_PATIENCE = 2000, 400
# ... or this many of GEM-UOT.
UOT_STEPS = 200
# A few cycles meet a relative tolerance from this one, or an absolute one from this share of the first level
# times the mass, which is about what the first smoothing costs.
ROUGH_RTOL, ROUGH_BIAS = 5e-3, 0.1
# They also remove a bias of this many tolerances. A point that starts near this share of the other side, and
# more than a few, has ties. Its plan will be dense, which makes Newton's steps dear.
BEARABLE, TIED_SHARE, FEW_PARTNERS = 3.0, 0.08, 32
# GEM-RUOT needs more cycles than Newton's method is worth if its first η is this many times the user's:
# on a cost that one thread sweeps, and on a larger one. The second number is for two exact sides, whose
# repair slows every cycle.
SMOOTHED, SMOOTHED_LARGE = (2.0, 0.0), (20.0, 0.05)
# A general problem's plan counts as dense if that first η is under this share of the user's.
DENSE = 0.05


def _is_held(problem: Problem) -> bool:
    """Whether Newton's method can have the whole cost at once."""
    return (problem.cost.matrices() or problem.cost.lists()) is not None


def _finish(problem: Problem, uv: Tensor, level: Tensor, given: Candidate | None, *rest: object) -> Outcome:
    return load("solvers.gem.newton.solver").finish(problem, uv, level, given, *rest)


def _left(limit: int | None, taken: int) -> int | None:
    return None if limit is None else limit - taken


def _by_newton(
    settings: Settings, monitor: Monitor, problem: Problem, init: Candidate | None, first: Beginning
) -> Outcome:
    """Newton's method, from the warm start or else, for a plain problem, from one cycle of GEM-RUOT."""
    if init is not None:
        # A solve for a gradient needs the exact support, which a start that has converged need not have.
        given = None if settings.inner else init
        return _finish(problem, first.potentials(problem), first.level, given, settings.max_iter, monitor)
    if settings.max_iter is not None and settings.max_iter <= GemRuot.interval * problem.plain:
        return descend(problem, None, settings.max_iter, monitor, first=first)
    uv, taken = first_cycle(problem, first, monitor) if problem.plain else (first.potentials(problem), 0)
    outcome = _finish(problem, uv, first.level, None, _left(settings.max_iter, taken), monitor)
    return outcome._replace(iterations=outcome.iterations + taken)


def _in_parts(chosen: Tensor, solvers: tuple[Callable[..., Outcome], ...], *batched: object) -> Outcome:
    """The first solver on the `chosen` items, (B,), and the second on the rest."""
    count = int(chosen.sum())
    if count in (0, len(chosen)):
        return solvers[count == 0](*batched)
    parts = []
    for solver, items in zip(solvers, (chosen.nonzero()[:, 0], (~chosen).nonzero()[:, 0]), strict=True):
        parts.append((items, solver(*(own and own.select(items) for own in batched))))  # type: ignore[attr-defined]
    return concatenate(parts)


def _rescued(problem: Problem, outcome: Outcome, limit: int | None, monitor: Monitor) -> Outcome:
    """The outcome, with Newton's method run on the items that GEM could not finish."""

    def rescue(part: Problem, before: Outcome) -> Outcome:
        (plan, uv), left = before.candidate, _left(limit, int(before.iterations.max()))
        if _is_held(part):
            first = start(part, before.candidate)
            after = _finish(part, first.potentials(part), first.level, before.candidate, left, monitor)
        elif before.certificate.met.all():
            solver = load("solvers.gem.newton.streamed").Listing(part, before.candidate)
            after = iterate(solver, left, monitor, warm=True)
        else:  # No list of pairs is known to hold a plan.
            after = descend(part, Candidate(plan.with_values(plan.values.to(uv.dtype)), uv), left, monitor)
        return after._replace(iterations=before.iterations + after.iterations)

    failed = (outcome.status == Status.STALLED) | (outcome.status == Status.ITERATION_LIMIT)
    failed = failed if limit is None else failed & (outcome.iterations < limit)
    return _in_parts(failed, (rescue, lambda _, before: before), problem, outcome)


def _ruot_first(
    settings: Settings,
    monitor: Monitor,
    steps: int,
    problem: Problem,
    init: Candidate | None,
    first: Beginning | None = None,
) -> Outcome:
    limit = settings.max_iter
    outcome = descend(
        problem, init, steps if limit is None else min(limit, steps), monitor, RUOT_PATIENCE, first
    )
    return _rescued(problem, outcome, limit, monitor)


def _is_demanding(problem: Problem, first: Beginning) -> Tensor:
    """The items, (B,), whose tolerance asks for more than a few cycles of GEM-RUOT give."""
    atol, rtol, regularised_rtol = problem.tolerances
    demanding = torch.where(problem.eta > 0, regularised_rtol < ROUGH_RTOL, rtol < ROUGH_RTOL)
    if atol == 0:
        return demanding
    return demanding & (atol < ROUGH_BIAS * first.level * problem.total(problem.weights) / 2)[:, 0]


def _is_slow(problem: Problem, first: Beginning) -> Tensor:
    """The items, (B,), on which GEM-RUOT would be slower than Newton's method even for three digits."""
    soft, balanced = SMOOTHED_LARGE if problem.cost.compact() is None else SMOOTHED
    bar = torch.where(problem.balanced[:, 0], balanced, soft) if problem.has_exact_side else soft
    return (first.two_eta / problem.two_eta)[:, 0] > bar


def _partners(problem: Problem, first: Beginning) -> tuple[Tensor, Tensor]:
    """How many pairs a point starts near, (B, 1), and whether those are so many that they are ties."""
    partners = problem.total(problem.cost.sweep(first.uv + first.level / 4)[1]) / (2 * problem.larger_side)
    return partners, partners > (TIED_SHARE * problem.larger_side).clamp(min=FEW_PARTNERS)


def _suits_newton(problem: Problem, first: Beginning) -> Tensor:
    """The items, (B,), of a general problem that need no try by GEM-RUOT.

    That is faster only on a large, dense plan, and only if it need not repair the plan to meet limits.
    """
    if problem.cost.compact() is not None:
        return torch.ones_like(problem.eta, dtype=torch.bool)
    floor, ceiling = problem.side_penalty.limits(torch.ones_like(problem.stranded))
    limited = ((floor > 0) | ceiling.isfinite()).any(1)
    if limited.all():
        return limited
    dense = (first.two_eta < DENSE * problem.two_eta) | _partners(problem, first)[1]
    return limited | ~dense[:, 0]


def _is_biased(problem: Problem, first: Beginning) -> Tensor:
    """The items, (B,), whose first smoothing costs more than their tolerance allows.

    It costs little where hardly any mass moves, or where ties spread that mass over many pairs.
    """
    atol, rtol, regularised_rtol = problem.tolerances
    partners, tied = _partners(problem, first)
    bias = first.level * (first.level / first.two_eta) * problem.larger_side / (2 * partners)
    base = problem.side_penalty.base_value(problem.side_sums(problem.goals))[:, None]
    value = (dual_value(problem, first.potentials(problem)) - base).abs()
    tolerance = (max(rtol, regularised_rtol) * value).clamp(min=atol)
    return (~tied & ~(bias < BEARABLE * tolerance))[:, 0]


def _by_the_faster(
    problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor, *, accurate: bool
) -> Outcome:
    """Each item goes to Newton's method at once, or only if a few cycles of GEM-RUOT do not finish it."""
    first = start(problem, init)
    at_once = _is_demanding(problem, first)
    if not accurate:
        at_once = at_once & (_is_slow if problem.plain else _suits_newton)(problem, first)
    if problem.plain and (not accurate or problem.tolerances[0] > 0) and at_once.any():
        at_once = at_once & _is_biased(problem, first)
    solvers = partial(_by_newton, settings, monitor), partial(_ruot_first, settings, monitor, BRIEF_STEPS)
    return _in_parts(at_once, solvers, problem, init, first)


def solve_ruot(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    if settings.schedule == "paper":
        return iterate(PaperGemRuot(problem, init), settings.max_iter, monitor, warm=init is not None)
    if problem.ranks.size > 1:
        return descend(problem, init, settings.max_iter, monitor)
    if not (settings.method == "auto" and problem.fused):
        return _ruot_first(settings, monitor, RUOT_STEPS, problem, init)
    if not _is_held(problem):
        return _ruot_first(settings, monitor, BRIEF_STREAMED_STEPS, problem, init)
    return _by_the_faster(problem, settings, init, monitor, accurate=False)


def solve_uot(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    """GEM-RUOT to a rough answer, then GEM-UOT. `max_iter` and `iterations` count the steps of both."""
    if settings.schedule == "paper":
        return iterate(PaperGemUot(problem, init), settings.max_iter, monitor, warm=init is not None)
    if _is_held(problem) and (problem.fused or settings.inner):
        return _by_the_faster(problem, settings, init, monitor, accurate=True)
    if not problem.plain:  # An inner solve. GEM-UOT's own steps are derived for KL.
        return solve_ruot(problem, settings, init, monitor)
    limit = GemUot.max_iter if settings.max_iter is None else settings.max_iter
    atol, rtol, regularised_rtol = problem.tolerances
    tolerances = (atol, max(rtol, HANDOVER_RTOL), max(regularised_rtol, HANDOVER_RTOL))
    rough = descend(replace(problem, tolerances=tolerances), init, min(limit // 2, HANDOVER_STEPS), monitor)
    left = limit - int(rough.iterations.max())
    solver = GemUot(problem.without_masks(), rough)
    outcome = iterate(solver, min(left, UOT_STEPS), monitor, warm=True)
    outcome = outcome._replace(iterations=rough.iterations + outcome.iterations)
    return _rescued(problem, outcome, settings.max_iter, monitor)


def solve_balanced(problem: Problem, settings: Settings, init: Candidate | None, monitor: Monitor) -> Outcome:
    """GEM-OT: both sides are exact, which the adaptive schedule takes as it is. `recover` rounds the plan."""
    if problem.cost.lists() is None:  # On a list, the rounding is routed along the listed pairs.
        require_supported(
            problem.cost.survey(problem.weights)[:, FORBIDDEN] == 0,
            "cost must be finite for gem_ot, whose rounding may use any pair, but an entry is +inf",
            "use solve(..., tau=math.inf, method='simplex')",
        )
    if settings.schedule == "paper":
        return iterate(PaperGemOt(problem, init), settings.max_iter, monitor, warm=init is not None)
    return solve_uot(problem, settings, init, monitor)
