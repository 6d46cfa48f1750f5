"""The arguments of `gromov_wasserstein`: their record, and the checks of their values."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.ragged import Sizes, device_of, is_ragged, stack
from gemuot_torch.core.ranks import ALONE
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.sparse import as_dense, is_sparse
from gemuot_torch.core.status import Faults, Status
from gemuot_torch.core.tensors import broadcast_batch, cast, flatten_shared, unexpanded, working_dtype
from gemuot_torch.costs.base import NEGATIVE
from gemuot_torch.costs.sources import as_source
from gemuot_torch.costs.sources.base import CostSource
from gemuot_torch.problem.call import Call, make_call
from gemuot_torch.problem.problem import Problem
from gemuot_torch.problem.screening import screen

NAMES = "structure_a", "structure_b"
# Entries of a structure that are surveyed at once.
SURVEYED = 1 << 14
# A structure counts as symmetric within this many machine epsilons of its entries' size.
ASYMMETRY = 64.0


class GromovCall(NamedTuple):
    """Its tensors agree in dtype and device, and their batch shapes broadcast to `linear.batch`."""

    structures: tuple[Tensor, ...]  # (..., n, n) and (..., m, m)
    linear: Call  # The weights, τ and options, with the cost, or with zeros in its place.
    fused: bool  # Whether there is a cost.
    starts: int  # Those to make, besides `init`.
    init: Tensor | None  # (..., n, m)

    def dense_cost(self) -> Tensor | None:
        """(..., n, m), with +inf at the pairs that a sparse cost does not store."""
        source = self.linear.cost
        if not self.fused:
            return None
        if (entries := source.entries()) is None:
            return source.block(slice(None))
        (n, m), (rows, cols, values) = source.shape, Pairs(*torch.broadcast_tensors(*entries))
        dense = values.new_full((*values.shape[:-1], n * m), math.inf)
        return dense.scatter_reduce_(-1, rows * m + cols, values, "amin").unflatten(-1, (n, m))


def matrices(name: str, value: Any, device: torch.device | None) -> tuple[Tensor, tuple[Sizes, ...]]:
    """A batch of matrices as one dense tensor, and the sizes of its items. What is not stored is 0."""
    if is_sparse(value):
        value = as_dense(name, value, device)
    elif isinstance(value, list | tuple) and any(map(is_sparse, value)):
        value = [
            as_dense(f"{name}[{k}]", own, device) if is_sparse(own) else own for k, own in enumerate(value)
        ]
    if device is not None and device_of(value) not in (None, device):
        raise ValueError(f"{name} is on {device_of(value)}, but the other arguments are on {device}")
    return stack(name, value, ("rows", "columns"), device)


def _structure(name: str, value: Any, device: torch.device | None) -> tuple[Tensor, Sizes]:
    structure, (heights, widths) = matrices(name, value, device)
    for item, shape in enumerate(zip(heights or (), widths or (), strict=True)):
        if shape[0] != shape[1]:
            raise ValueError(f"{name}[{item}] must be square, got the shape {shape}")
    if structure.ndim < 2 or structure.shape[-1] != structure.shape[-2]:
        raise ValueError(
            f"{name} must be square, of shape (..., n, n), got {tuple(structure.shape)}: it holds a number "
            "for each two points of one set, as torch.cdist(x, x) does"
        )
    return structure, heights


def _match_sizes(cost: CostSource, shape: tuple[int, int], sizes: list[Sizes]) -> None:
    if cost.shape != shape:
        raise ValueError(
            f"cost must have shape (..., {shape[0]}, {shape[1]}), as the structures do, got {cost.shape}"
        )
    for name, size, own, theirs in zip(NAMES, shape, sizes, cost.sizes, strict=True):
        for item in range(max(len(own or ()), len(theirs or ())) if is_ragged(theirs) else 0):
            have, need = (size if one is None else one[item % len(one)] for one in (theirs, own))
            if have != need:
                raise ValueError(f"cost[{item}] has {have} points on the side of {name}, which has {need}")


def make_gromov_call(
    structures: tuple[Any, Any],
    a: Any,
    b: Any,
    tau: Any,
    cost: Any,
    settings: Settings,
    starts: int,
    init: Any,
) -> GromovCall:
    """Convert the arguments, and check all that can be checked without their values."""
    if tau is None:
        raise TypeError("tau must be given: a positive number, or math.inf for exact marginals")
    source = None if cost is None else as_source(cost)
    others = () if source is None else source.tensors[:1]
    device = next(filter(None, map(device_of, (*others, *structures))), None)
    (left, rows), (right, cols) = (
        _structure(*named, device) for named in zip(NAMES, structures, strict=True)
    )
    dtype, shape = working_dtype(left, right, *others), (left.shape[-1], right.shape[-1])
    left, right = (cast(own, dtype) for own in (left, right))
    if source is None:
        source = as_source(left.new_zeros(()).expand(shape))
    else:
        _match_sizes(source, shape, [rows, cols])
        source = source.map(lambda own: cast(own, dtype) if own.is_floating_point() else own)
    linear = make_call(source.sized(rows, cols), a, b, tau, 0.0, settings)
    shapes = {name: tuple(own.shape[:-2]) for name, own in zip(NAMES, (left, right), strict=True)}
    shapes["cost, a, b and tau"] = linear.batch
    if init is not None:
        init = matrices("init", init, None)[0].detach().to(left.device)
        if init.shape[-2:] != shape:
            raise ValueError(
                f"init must be a plan of shape (..., {shape[0]}, {shape[1]}), got {tuple(init.shape)}"
            )
    batch = broadcast_batch(shapes)
    if init is not None and broadcast_batch({"the problem": batch, "init": init.shape[:-2]}) != batch:
        raise ValueError(f"init has the batch shape {tuple(init.shape[:-2])}, but the problem's is {batch}")
    return GromovCall((left, right), linear._replace(batch=batch), cost is not None, starts, init)


class Surveyed(NamedTuple):
    """What the search must know of each item's two structures, (B,). See `Spaces`."""

    shift: Tensor
    unit: Tensor
    symmetric: Tensor


def _extremes(structure: Tensor, live: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The least and the greatest entry between live points, and the greatest asymmetry: (3, B), or NaN."""
    (distinct, which), n = flatten_shared(structure, batch), live.shape[1]
    found = distinct.new_tensor([[math.inf], [-math.inf], [0]]).repeat(1, len(live))
    height, whole = max(1, SURVEYED // max(n, 1)), bool(live.all())
    for first in range(0, len(live), max(1, height // max(n, 1))):
        items = slice(first, first + max(1, height // max(n, 1)))
        for start in range(0, n, height):
            rows = slice(start, start + height)
            band = distinct[:, rows].index_select(0, which[items])
            skew = distinct[:, :, rows].index_select(0, which[items]).mT.sub(band).abs_()
            parts = band, band, skew
            if not whole:
                used = live[items, rows, None] & live[items, None]
                parts = band.where(used, math.inf), band.where(used, -math.inf), skew.where(used, 0)
            found[0, items] = found[0, items].minimum(parts[0].amin((1, 2)))
            found[1:, items] = found[1:, items].maximum(torch.stack([own.amax((1, 2)) for own in parts[1:]]))
    return found.double()


def _check_structure(name: str, structure: Tensor, live: Tensor, found: Tensor, faults: Faults) -> None:
    # Four such squares are summed, and a step's curvature is the sum of a few of those.
    largest = math.sqrt(torch.finfo(structure.dtype).max) / 16

    def first_beyond(bound: float, item: int) -> str:
        place = torch.unravel_index(torch.tensor(item), faults.batch)
        matrix = structure.expand(*faults.batch, -1, -1)[place]
        row, col = (~(matrix.abs() < bound) & live[item, :, None] & live[item]).nonzero()[0].tolist()
        return f"{name}[{row}, {col}] is {matrix[row, col].item():g}"

    size = torch.maximum(-found[0], found[1])
    faults.require(size < math.inf, f"{name} must be finite", lambda item: first_beyond(math.inf, item))
    rule = f"{name} must be small enough for its square to fit in {structure.dtype}"
    faults.require(size < largest, rule, lambda item: first_beyond(largest, item))


def screen_gromov(call: GromovCall) -> tuple[Problem, Tensor, Tensor | None, Surveyed]:
    """The fields of `Screened`, with a status for every item, and the survey of the structures."""
    linear, batch = call.linear, call.linear.batch
    cost, weights = linear.cost.build(batch), linear.flat(linear.a, linear.b)
    survey = cost.survey(weights)
    survey[:, NEGATIVE] = 0  # The other terms grow with the square of the mass, and so outgrow any cost.
    problem, status, stranded = screen(linear, cost, survey)
    faults = Faults(problem.eta, batch, linear.settings.check, ALONE)
    found = []
    for name, own, live in zip(
        NAMES, call.structures, (weights > 0).split(linear.cost.shape, 1), strict=True
    ):
        found.append(_extremes(own, live, batch))
        _check_structure(name, own, live, found[-1], faults)
    if call.init is not None:
        plan = unexpanded(call.init)
        good = ((plan >= 0) & plan.isfinite()).flatten(-2).all(-1)
        faults.require(good.expand(batch).flatten(), "init must be a plan, whose entries are finite and >= 0")
    least, most, skew = torch.stack(found, 1)
    least, most = least.amin(0), most.amax(0)
    shift = torch.zeros_like(least).clamp(least, most)
    unit = torch.maximum(shift - least, most - shift)
    limits = torch.finfo(weights.dtype)
    symmetric = skew.amax(0) <= ASYMMETRY * limits.eps * unit
    status = torch.zeros_like(least, dtype=torch.int64) if status is None else status
    status = status.masked_fill(faults.invalid, int(Status.INVALID))
    failed = status[:, None] != 0
    weights, goals = (own.masked_fill(failed, 0) for own in (problem.weights, problem.goals))
    problem = replace(problem, weights=weights, unrounded=goals)
    return problem, status, stranded, Surveyed(shift, unit.clamp(min=limits.tiny**0.25), symmetric)
