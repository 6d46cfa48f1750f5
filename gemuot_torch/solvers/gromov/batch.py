"""Checks the values of a call, solves its items in groups of one size, and puts their results together.

An item's padding is taken out first, and its group follows from its own size. So its result depends neither
on its padding nor on the other items.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import ADVICE, Status, has_failed, locate, user_stacklevel, warn_by_status
from gemuot_torch.core.tensors import flatten_shared
from gemuot_torch.core.transfer import moved
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.problem.gromov import GromovCall, Surveyed, screen_gromov
from gemuot_torch.problem.placement import on_host
from gemuot_torch.problem.problem import Problem
from gemuot_torch.solution.alignment import Aligned
from gemuot_torch.solvers.advice import STILL
from gemuot_torch.solvers.feasibility import refuse_infeasible, unless_infeasible
from gemuot_torch.solvers.gromov.descent import End
from gemuot_torch.solvers.gromov.energy import Terms
from gemuot_torch.solvers.gromov.objective import Slopes, concluded, reference_mass
from gemuot_torch.solvers.gromov.room import Room
from gemuot_torch.solvers.gromov.search import search
from gemuot_torch.solvers.gromov.spaces import Spaces
from gemuot_torch.solvers.monitor import Monitor

# Up to this size, a side is filled to a multiple of STRIDE, so that items of like sizes share their calls.
FILLED_UP_TO, STRIDE = 128, 16
# Items are solved together while their structures have at most this many entries in all.
GROUP_ENTRIES = 1 << 17
# In place of what a solve advises.
_ADVICE = ADVICE | {
    Status.ITERATION_LIMIT: "raise max_iter, or loosen rtol",
    Status.TIME_LIMIT: "raise time_limit, or lower starts",
    Status.STALLED: "a round's transport problem was not solved: try float64",
    Status.INFEASIBLE: "no plan meets its exact marginal: use a finite tau",
}


def _part(matrices: DenseCost, items: Tensor, rows: Tensor | None, cols: Tensor | None) -> Tensor:
    """These items' entries at these points, (I, n) and (I, m). None is all. One whole item is no copy."""
    own = matrices.select(items)
    if rows is None and cols is None:
        return own.data[int(own.index)][None] if len(items) == 1 else own.data[own.index]
    rows = torch.arange(own.n)[None] if rows is None else rows
    return own.subset(rows, torch.arange(own.m)[None] if cols is None else cols).data


def _groups(problem: Problem, symmetric: Tensor) -> Iterator[tuple[Tensor, int, int]]:
    """The items that have points on both sides, with the sizes to which they are filled."""
    counts, alike = problem.side_sums(problem.live.double()).long(), defaultdict(list)
    sizes = counts.where(counts > FILLED_UP_TO, (counts + STRIDE - 1) // STRIDE * STRIDE)
    for item, (size, kind) in enumerate(zip(sizes.tolist(), symmetric.tolist(), strict=True)):
        alike[*size, kind].append(item)
    for (n, m, _), items in alike.items():
        for group in torch.tensor(items).split(max(1, GROUP_ENTRIES // (n * n + m * m))) if n and m else ():
            yield group, n, m


def _points(weights: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The points with weight, (I, size), and their shares of it. Copies of the first fill the rest."""
    order = (weights == 0).to(torch.uint8).argsort(dim=1, stable=True)
    places = torch.arange(size)
    own = places < weights.count_nonzero(1)[:, None]
    points = order.gather(1, places * own)
    return points, (weights / weights.sum(1, keepdim=True)).gather(1, points) * own


def _solve_groups(call: GromovCall, problem: Problem, found: Surveyed, monitor: Monitor) -> End:
    """Every item's end, in its own points. One with no point to move has an empty plan."""
    batch, count, (n, m) = call.linear.batch, len(problem), (problem.n, problem.m)
    matrices = *call.structures, call.dense_cost(), call.init
    left, right, cost, init = (
        own if own is None else DenseCost(*flatten_shared(own, batch)) for own in matrices
    )
    assert left is not None and right is not None
    zeros, whole = problem.goals.new_zeros, problem.goals.new_zeros(count, dtype=torch.int64)
    terms = Terms(zeros(count), zeros(count), zeros(count, 2))
    ends = End(Pairs.empty(problem.goals), terms, zeros(count, n + m), whole, whole.clone())
    tau, mass = problem.side_penalty.scale, reference_mass(problem)
    for items, *sizes in _groups(problem, found.symmetric):
        (rows, a), (cols, b) = map(_points, problem.goals[items].split([n, m], 1), sizes)
        i, j = (
            None if own.shape[1] == size and w.all() else own for own, w, size in ((rows, a, n), (cols, b, m))
        )
        parts = _part(left, items, i, i), _part(right, items, j, j)
        fused = None if cost is None else _part(cost, items, i, j)
        shift, unit, symmetric = (own[items] for own in found)
        spaces = Spaces(
            *parts,
            fused,
            torch.cat([a, b], 1),
            tau[items],
            mass[items],
            shift,
            unit,
            bool(symmetric[0]),
            Room(),
        )
        given = None if init is None else _part(init, items, i, j).to(spaces.left.dtype, copy=True)
        end = search(spaces, given, call.starts, call.linear.settings, monitor)
        plan = Pairs(rows.gather(1, end.plan.rows), cols.gather(1, end.plan.cols), end.plan.values)
        own = end.uv.where(spaces.weights > 0, 0)
        uv = zeros(len(items), n + m).scatter_add_(1, torch.cat([rows, cols + n], 1), own)
        ends = ends.replaced(items, end._replace(plan=plan, uv=uv))
    return ends


def _advise(call: GromovCall, problem: Problem, aligned: Aligned) -> None:
    """One warning for the items that did not converge, and one for those that move nothing."""
    codes, batch = aligned.status.tolist(), call.linear.batch
    if any(codes):
        warn_by_status(codes, lambda status, items: f"{locate(items[0], batch)}: {_ADVICE[status]}")
    still = aligned.mass.sum(1) < STILL * problem.side_sums(problem.goals).amin(1)
    if items := (still & (aligned.status == int(Status.CONVERGED))).nonzero()[:1, 0].tolist():
        message = (
            f"tau is so far below the costs that practically no mass moves{locate(items[0], batch)}. So "
            "the value is all but constant. Raise tau toward the size of the cost and of the structures' "
            "squares."
        )
        warnings.warn(message, UserWarning, stacklevel=user_stacklevel())


def _feasible(call: GromovCall) -> tuple[Problem, Tensor, Tensor | None, Surveyed]:
    """`screen_gromov`, less the items that forbidden pairs leave no plan. It lets go of the screened cost."""
    given, known, stranded, found = screen_gromov(call)
    problem, linear = given, call.linear
    if stranded is not None and problem.has_limits:
        problem, known, _ = unless_infeasible(problem, known, None, linear.weight_eps)
    if linear.settings.check:
        refuse_infeasible(known, given, linear.batch)
    blank = DenseCost(problem.weights.new_zeros(()).expand(len(problem), problem.n, problem.m))
    return replace(problem, cost=blank), known, stranded, found


def run(call: GromovCall) -> tuple[Aligned, Slopes]:
    """Solve on the host. The tensors are detached, and the results have the call's batch shape and device."""
    linear, device = call.linear, call.linear.a.device
    if not linear.a.is_cpu:
        others = [own for own in (*call.structures, call.init) if own is not None]
        linear, (left, right, *init) = on_host(linear, others)
        call = call._replace(linear=linear, structures=(left, right), init=init[0] if init else None)
    monitor = Monitor(linear.settings)
    try:
        problem, known, stranded, found = _feasible(call)
        ends = _solve_groups(call, problem, found, monitor)
    finally:
        monitor.close()
    aligned, slopes = concluded(problem, ends._replace(status=ends.status.where(known == 0, known)), stranded)
    if (huge := ~(aligned.value.isfinite() | has_failed(aligned.status))).any():
        place = locate(int(huge.nonzero()[0]), linear.batch)
        advice = "scale down a and b, the structures or a negative cost"
        raise ValueError(f"the value overflows {aligned.value.dtype}{place}: {advice}")
    _advise(call, problem, aligned)
    fields = [own.view((*linear.batch, *own.shape[1:])) for own in (*aligned, *slopes)]
    fields = moved(fields, device) if device.type != "cpu" else fields
    return Aligned._make(fields[: len(aligned)]), Slopes._make(fields[len(aligned) :])
