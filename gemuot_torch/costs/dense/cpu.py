"""The CPU backend: the functions of `reference`, as fused and threaded Numba kernels."""

import math

import numpy as np
import torch
from torch import Tensor, from_numpy

from gemuot_torch.core.compiled.threads import parallel
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.dense import cpu_kernels as cpu_dense
from gemuot_torch.costs.dense import cpu_softmin
from gemuot_torch.problem import certificate_cpu as cpu_certificate
from gemuot_torch.solvers.gem import ruot_cpu as cpu_gem

# A band of rows is worth a thread from this many entries. The bands depend on n and m alone, so that
# neither the batch nor the thread count changes a result's bits.
BAND_ENTRIES = 1 << 18
MAX_BANDS = 64
# An exponential, or a branch that may go either way, costs about as much as this many simple operations.
HEAVY = 8


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy()


def _tasks(data: Tensor, index: Tensor) -> tuple[int, int, int]:
    """Bands per item, the number of tasks, and the work in all."""
    (_, n, m), (items,) = data.shape, index.shape
    parts = max(1, min(n * m // BAND_ENTRIES, MAX_BANDS, n // 8))
    return parts, items * parts, items * n * m


def lay_out(
    a: Tensor, b: Tensor, tau_a: Tensor, tau_b: Tensor, eta: Tensor, batch: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """In NumPy, whose calls cost a fraction of PyTorch's. A small problem is little but calls."""
    sources, targets = a.numpy(), b.numpy()
    items, n, points = math.prod(batch), sources.shape[-1], sources.shape[-1] + targets.shape[-1]
    weights, taus, etas = np.empty((*batch, points), sources.dtype), np.empty((*batch, 2)), np.empty(batch)
    weights[..., :n], weights[..., n:] = sources, targets
    taus[..., 0], taus[..., 1], etas[...] = tau_a.numpy(), tau_b.numpy(), eta.numpy()
    flat = weights.reshape(items, points), taus.reshape(items, 2), etas.reshape(items)
    return from_numpy(flat[0]), from_numpy(flat[1]), from_numpy(flat[2])


def extremes(weights: Tensor, tau: Tensor, eta: Tensor, survey: Tensor) -> list[float]:
    arrays = weights.numpy(), tau.numpy(), eta.numpy()
    # Like `min` and `max`, these stop at a NaN, but they skip the machinery of a reduction.
    bounds = [array.item(place) for array in arrays for place in (array.argmin(), array.argmax())]
    flags = survey.numpy()[:, 1:]
    return [*bounds, flags.item(flags.argmax())]


def survey(data: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    items = index.shape[0]
    out = np.zeros((items, 6))
    parallel(
        cpu_dense.survey, items, _tasks(data, index)[2], data.numpy(), index.numpy(), _array(weights), out
    )
    return from_numpy(out)


def at(data: Tensor, index: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    costs, places = data.numpy(), _array(rows)
    out = np.empty(places.shape, costs.dtype)
    cpu_dense.at(costs, index.numpy(), places, _array(cols), out)
    return from_numpy(out)


def sweep(data: Tensor, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    _, n, m = data.shape
    parts, tasks, work = _tasks(data, index)
    points = _array(x)
    out = np.zeros((2, len(points), n + parts * m), points.dtype)
    parallel(cpu_dense.sweep, tasks, work, data.numpy(), index.numpy(), points, parts, out)
    if parts > 1:
        out = np.concatenate([out[:, :, :n], out[:, :, n:].reshape(2, -1, parts, m).sum(2)], 2)
    return from_numpy(out[0]), from_numpy(out[1])


def sparse_sweep(costs: Pairs, x: Tensor, n: int) -> tuple[Tensor, Tensor]:
    points = _array(x)
    out = np.zeros((2, *points.shape), points.dtype)
    parallel(
        cpu_dense.sparse_sweep, len(points), HEAVY * costs.rows.numel(), *map(_array, costs), points, n, out
    )
    return from_numpy(out[0]), from_numpy(out[1])


def _minima(data: Tensor, index: Tensor, x: Tensor, side: int, eps: float) -> Tensor:
    _, n, m = data.shape
    parts, tasks, work = _tasks(data, index)
    points = _array(x)
    out = np.empty((len(points), parts * m if side else n), points.dtype)
    minima = cpu_dense.column_minima if side else cpu_dense.row_minima
    parallel(minima, tasks, work, data.numpy(), index.numpy(), points, eps, parts, out)
    return from_numpy(out.reshape(-1, parts, m).min(1) if side and parts > 1 else out)


def c_transform(data: Tensor, index: Tensor, x: Tensor, side: int) -> Tensor:
    return _minima(data, index, x, side, torch.finfo(x.dtype).eps)


def softmin(data: Tensor, index: Tensor, x: Tensor, reg: Tensor, side: int) -> Tensor:
    _, n, m = data.shape
    parts, tasks, work = _tasks(data, index)
    least = _minima(data, index, x, side, 0.0).nan_to_num_(posinf=0)
    out = x.new_zeros((x.shape[0], parts * m if side else n))
    arrays = map(_array, (data, index, x, least, math.log2(math.e) / reg))
    parallel(
        cpu_softmin.column_sums if side else cpu_softmin.row_sums,
        tasks,
        HEAVY * work,
        *arrays,
        parts,
        out.numpy(),
    )
    totals = out.view(-1, parts, m).sum(1) if side and parts > 1 else out
    return torch.addcmul(least, reg[:, None], totals.log_(), value=-1)


def above(data: Tensor, index: Tensor, x: Tensor) -> Pairs:
    _, n, m = data.shape
    parts, tasks, work = _tasks(data, index)
    costs, items = data.numpy(), index.numpy()
    marks, found = np.empty((len(items), n, -(-m // 64)), np.uint64), np.empty(tasks, np.int64)
    parallel(cpu_dense.mark_above, tasks, work, costs, items, _array(x), parts, marks, found)
    shape = (len(items), found.reshape(-1, parts).sum(1).max(initial=0))
    pairs = (np.empty(shape, np.int64), np.empty(shape, np.int64), np.empty(shape, costs.dtype))
    parallel(cpu_dense.list_marked, tasks, HEAVY * pairs[0].size, costs, items, parts, marks, found, pairs)
    return Pairs(*map(from_numpy, pairs))


def nearest(data: Tensor, index: Tensor, x: Tensor, k: int) -> Pairs:
    _, n, m = data.shape
    points = _array(x)
    shape = (len(points), n + m, k)
    surpluses, partners = np.full(shape, -np.inf, points.dtype), np.zeros(shape, np.int64)
    work = HEAVY * m * int((points[:, :n] > -np.inf).sum())
    parallel(cpu_dense.nearest, len(points), work, data.numpy(), index.numpy(), points, surpluses, partners)
    rows, cols = partners.copy(), partners
    rows[:, :n], cols[:, n:] = np.arange(n)[:, None], np.arange(m)[:, None]
    ends = [from_numpy(end).flatten(1) for end in (rows, cols)]
    return Pairs(
        ends[0],
        ends[1],
        at(data, index, *ends).masked_fill_(from_numpy(surpluses == -np.inf).flatten(1), math.inf),
    )


def descend(cost: tuple[Tensor, ...], n: int, steps: int, memory: float, *state: Tensor) -> None:
    """GEM-RUOT's steps, in place on its `state`: see `cpu_gem.descend`."""
    items, points = state[0].shape
    sweep_work = HEAVY * cost[0].numel() if isinstance(cost, Pairs) else items * n * (points - n)
    arrays = [tensor.numpy() for tensor in state]
    totals = np.zeros((2, items, points), arrays[0].dtype)
    work = max(steps, 1) * (sweep_work + HEAVY * items * points)
    parallel(cpu_gem.descend, items, work, tuple(map(_array, cost)), n, steps, memory, totals, *arrays)


def best_shift(x: Tensor, log_weights: Tensor, inverse_tau: Tensor, scale: Tensor, n: int) -> Tensor:
    out = torch.empty_like(scale)
    cpu_gem.best_shift(*map(_array, (x, log_weights, inverse_tau, scale)), n, out.numpy())
    return out


def certify(
    plan: Pairs,
    costs: Tensor,
    x: Tensor,
    weights: Tensor,
    items: tuple[Tensor, ...],
    n: int,
    tolerances: tuple[float, ...],
) -> list[Tensor]:
    """The fields of a `Certificate`. `items` holds τ, η, cost size, stranded mass and ‖Z‖²/4η."""
    points = _array(x)
    count, dtype = len(points), points.dtype
    out = (*(np.empty(count, dtype) for _ in range(4)), np.empty(count, np.bool_), np.empty_like(points))
    arrays = map(_array, (*plan, costs, weights, *items))
    limits = (*tolerances, torch.finfo(x.dtype).eps)
    parallel(cpu_certificate.certify, count, 8 * HEAVY * points.size, points, *arrays, n, limits, *out)
    return [from_numpy(field) for field in out]
