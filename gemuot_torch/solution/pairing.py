"""From a plan to pairs of indices: each source's heaviest target, and draws in proportion to the mass.

The plans' own `matches` and `sample` are made of these parts. Whatever reads values, or meets a list whose
length depends on them, is an operator, so that `torch.compile` and `vmap` can take it.
"""

import math
from operator import index
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.operators import operator
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import ADVICE, Status, has_failed, locate
from gemuot_torch.core.transfer import HOST, moved

UNMATCHED = -1
# A float32 holds every integer below this, so even a device without float64 draws those evenly.
_NARROW_RANGE = 2**24


def checked_count(count: Any, generator: Any) -> int:
    """The number of draws as an `int`, once both arguments of `sample` are known to be good."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator or None, got {type(generator).__name__}")
    try:
        number = count if isinstance(count, int) else index(count)
    except TypeError:
        number = None
    if number is None or isinstance(count, bool):
        raise TypeError(f"count must be an integer, got {count!r}")
    if number < 0:
        raise ValueError(f"count must be >= 0, got {number}")
    return number


def uniforms(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """float64 numbers in [0, 1), on the device of `like`, or on the host if that is MPS.

    They are drawn where the generator is, so that one on the CPU serves every device alike.
    """
    home = torch.device(HOST) if like.is_mps else like.device
    if generator is None:
        return torch.rand(shape, dtype=torch.float64, device=home)
    if generator.device.type != "mps":
        return torch.rand(shape, dtype=torch.float64, device=generator.device, generator=generator).to(home)
    digits = torch.randint(_NARROW_RANGE, (2, *shape), device=generator.device, generator=generator)
    high, low = digits.to(home).double()
    return (high + low / _NARROW_RANGE) / _NARROW_RANGE


def relative(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Masses (..., K) in units of the greatest, in place of their logs, and the unit's log, (..., 1)."""
    unit = logs.amax(-1, keepdim=True).nan_to_num(neginf=0)
    return logs.sub_(unit).exp_(), unit


def running_sums(mass: Tensor) -> Tensor:
    """In float64. They never fall, and do not rise at a mass of 0."""
    sums = mass.cumsum(-1, dtype=torch.float64)
    # A device's parallel scan rounds each sum in an order of its own.
    return sums if mass.is_cpu else sums.where(mass > 0, 0).cummax(-1).values


def slots_at(sums: Tensor, levels: Tensor) -> Tensor:
    """The entry at which `running_sums` pass each level, a share of their total below 1. Overwrites them."""
    # The last share is exactly 1. A level times the total could round up to it, if that is subnormal.
    return torch.searchsorted(sums.div_(sums[..., -1:].clone()).contiguous(), levels.contiguous(), right=True)


def _require_mass(moving: Tensor, status: Tensor | None) -> None:
    """Raise for the first item that has nothing to draw from."""
    good = moving if status is None else moving & ~has_failed(status)
    if good.all():
        return
    item = good.flatten().tolist().index(False)
    place = locate(item, good.shape)
    if status is not None and has_failed(code := status.flatten()[item]):
        end = Status(int(code))
        raise ValueError(f"cannot sample the plan{place}, whose solve ended as {end.name}: {ADVICE[end]}")
    raise ValueError(
        f"cannot sample the plan{place}, which moves no mass: it has no allowed pair of points with weight, "
        "or its penalty is too small for any to be worth moving"
    )


@operator("vouched(Tensor drawn, Tensor moving, Tensor? status)", 1, lambda own, *_: own.new_empty(own.shape))
def vouched(drawn: Tensor, moving: Tensor, status: Tensor | None) -> Tensor:
    """`drawn`, if every item is `moving` and did not fail. A graph would drop a check with no output."""
    _require_mass(moving, status)
    return drawn.clone(memory_format=torch.contiguous_format)


def _drawn_shapes(rows: Tensor, cols: Tensor, mass: Tensor, levels: Tensor, _: Any) -> tuple[Tensor, Tensor]:
    return rows.new_empty(levels.shape), rows.new_empty(levels.shape)


@operator("draw(Tensor rows, Tensor cols, Tensor mass, Tensor levels, Tensor? status)", 2, _drawn_shapes)
def draw(
    rows: Tensor, cols: Tensor, mass: Tensor, levels: Tensor, status: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The pairs of a list, (..., K), that some `uniforms`, (..., count), select."""
    if levels.numel() == 0:
        return _drawn_shapes(rows, cols, mass, levels, status)
    (mass,) = moved([mass], levels.device) if mass.is_mps else (mass.detach(),)
    sums = running_sums(mass)
    _require_mass((sums[..., -1:] > 0).any(-1).to(rows.device), status)
    slots = slots_at(sums, levels).to(rows.device)
    return rows.gather(-1, slots), cols.gather(-1, slots)


def heaviest(rows: Tensor, cols: Tensor, scores: Tensor, n: int, m: int) -> Tensor:
    """Each row's first column with its highest score, (..., n). A score of −inf marks padding."""
    shape = (*scores.shape[:-1], n)
    best = scores.new_full(shape, -math.inf).scatter_reduce(-1, rows, scores, "amax")
    winners = cols.where(scores == best.gather(-1, rows), m)
    first = winners.new_full(shape, m).scatter_reduce(-1, rows, winners, "amin")
    return first.where(best > -math.inf, UNMATCHED)


def _matched_shape(rows: Tensor, cols: Tensor, mass: Tensor, n: int, m: int) -> Tensor:
    return rows.new_empty((*rows.shape[:-1], n))


@operator("match(Tensor rows, Tensor cols, Tensor mass, SymInt n, SymInt m)", 1, _matched_shape)
def match(rows: Tensor, cols: Tensor, mass: Tensor, n: int, m: int) -> Tensor:
    """`heaviest` for a list of masses, (..., K), in which a pair may stand more than once."""
    if rows.numel() == 0:
        return _matched_shape(rows, cols, mass, n, m).fill_(UNMATCHED)
    # MPS cannot reduce 64-bit integers into slots.
    fields = moved([rows, cols, mass], HOST) if mass.is_mps else (rows, cols, mass.detach())
    plan = Pairs(*(field.reshape(-1, field.shape[-1]) for field in fields)).summed(m)
    found = heaviest(plan.rows, plan.cols, plan.values.where(plan.values > 0, -math.inf), n, m)
    return found.view((*rows.shape[:-1], n)).to(rows.device)
