"""One problem across processes: making the ranks' inputs agree, and their gradients add up.

A cost's first tensor has a row for each of this rank's sources. Any other has a row for each target.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.autodiff.solve import differentiable_solve
from gemuot_torch.core.ragged import device_of
from gemuot_torch.core.ranks import GroupRanks
from gemuot_torch.core.tensors import widen
from gemuot_torch.problem.call import REAL, Call
from gemuot_torch.problem.weights import uniform
from gemuot_torch.solution import Solution

# Picks the warm start, once the sizes of the whole problem are known.
ChooseInit = Callable[[Call], Solution | None]


class _SumGradients(torch.autograd.Function):
    """The identity on tensors that every rank holds, and of whose gradient each rank finds only a part."""

    @staticmethod
    def forward(ctx: Any, ranks: GroupRanks, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.ranks = ranks
        return tuple(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *parts: Tensor) -> tuple[Tensor | None, ...]:
        # The sums replace the parts' values but keep their graph, through which a second derivative raises.
        return None, *(part + (ctx.ranks.sum(part.detach()) - part.detach()) for part in parts)


def _scale_gradient(tensor: Tensor, factor: float) -> Tensor:
    """The same values, whose gradient is multiplied by the factor on its way back."""
    if not (tensor.requires_grad and torch.is_grad_enabled()):
        return tensor
    tensor = tensor.view_as(tensor)
    tensor.register_hook(lambda gradient: None if gradient is None else gradient * factor)
    return tensor


def _gathered(share: Tensor, dim: int, counts: list[int], ranks: GroupRanks) -> Tensor:
    """All ranks' shares side by side along the negative `dim`. This rank's share keeps its gradient."""
    before, after = sum(counts[: ranks.index]), sum(counts[ranks.index + 1 :])
    whole = ranks.sum(pad(share.detach(), (0, 0) * (-dim - 1) + (before, after)))
    earlier, _, later = whole.split([before, counts[ranks.index], after], dim)
    return torch.cat([earlier, share, later], dim)


def _describe(tensor: Tensor, values: bool) -> str:
    """Enough about a tensor to tell whether two ranks hold the same one, and will both send its gradient."""
    words = f"{tuple(tensor.shape)}{' with a gradient' * (tensor.requires_grad and torch.is_grad_enabled())}"
    if not values:
        return words
    if tensor.ndim == 0:
        return f"{tensor.item()} {words}"
    return f"{words} with checksum {zlib.crc32(tensor.detach().cpu().contiguous().numpy().tobytes()):08x}"


def _spread_evenly(weights: Tensor, batch: tuple[int, ...], ranks: GroupRanks) -> Tensor:
    """A rank's default weights, made uniform over all ranks' points. The filling of ragged sets keeps 0."""
    own = widen(weights > 0, batch, 1)
    return uniform(own, ranks.sum(own.sum(-1, keepdim=True)), weights.dtype)


def _gather_targets(call: Call, ranks: GroupRanks) -> Call:
    """Every rank's targets side by side. A cost with no tensor over the targets covers them all already."""
    rows, *shares = call.cost.tensors
    if not shares:
        return call._replace(b=_scale_gradient(call.b, 1 / ranks.size))
    named = zip(call.cost.labels[1:], shares, strict=True)
    facts = {f"the shape of {name}, its points apart,": _describe(own.sum(-2), False) for name, own in named}
    ranks.agree({**facts, "the batch shape of b": _describe(call.b.sum(-1), False)})
    counts = ranks.meet(call.b.shape[-1])
    b = _spread_evenly(call.b, call.batch, ranks) if call.uniform[1] else call.b
    if call.real:
        real = _gathered(widen(call.real[1], call.batch, 1).to(torch.uint8), -1, counts, ranks)
        call = call._replace(real=(call.real[0], real.bool()))
    cost = call.cost.over([rows, *(_gathered(own, -2, counts, ranks) for own in shares)])
    return call._replace(cost=cost, b=_gathered(b, -1, counts, ranks))


def _for_averaging(call: Call, ranks: GroupRanks) -> Call:
    """Each rank gets the whole gradient of what they all hold, so undo the loss's factor for those inputs."""
    undo = partial(_scale_gradient, factor=1 / ranks.size)
    left, right = call.penalty_a.map(undo), call.penalty_b.map(undo)
    return _gather_targets(call._replace(eta=undo(call.eta), penalty_a=left, penalty_b=right), ranks)


def _require_supported(call: Call) -> None:
    if call.settings.method not in ("auto", "gem-ruot") or call.settings.schedule != "adaptive":
        raise ValueError(
            "group needs adaptive GEM-RUOT (method 'auto' or 'gem-ruot'), "
            f"got method={call.settings.method!r}, schedule={call.settings.schedule!r}"
        )
    if call.a.is_mps:
        raise ValueError("group cannot be used on mps, which lacks float64: pass the tensors as .cpu()")
    if not call.cost.divisible:
        raise ValueError(f"group cannot be used with a {call.cost.name} cost: solve it in one process")
    if call.mass is not None:
        raise ValueError("group cannot be used with mass: solve it in one process, or use penalty=TV(tau)")
    # Ranks can only scale rows and columns, which cannot meet a floor on one side and a ceiling on the other.
    one = call.eta.new_ones(())
    (floor_a, ceiling_a), (floor_b, ceiling_b) = call.penalty_a.limits(one), call.penalty_b.limits(one)
    if (((floor_a > 0) & (ceiling_b < math.inf)) | ((floor_b > 0) & (ceiling_a < math.inf))).any():
        raise ValueError(
            "tau must be finite on at least one side with group"
            if call.plain
            else "group cannot take a penalty that bounds one side from below and the other from above, "
            "as Between and an infinite tau do: solve it in one process, or give one side a finite tau"
        )


def _agreed(call: Call, ranks: GroupRanks) -> Call:
    """Check that the ranks hold the same targets and numbers, and have their gradients summed."""
    tensors = dict(zip(call.labels(), call.tensors(), strict=True))
    common = [name for name in tensors if name not in (call.cost.labels[0], "a", *REAL)]
    ranks.agree({name: _describe(tensors[name], True) for name in common})
    # Every rank finds the whole gradient of b and of its penalty, but of these only its own rows' part.
    partly = *call.penalty_a.labels, "eta", *call.cost.labels[1:]
    wanted = {name: tensors[name] for name in partly if tensors[name].requires_grad}
    if wanted:
        tensors.update(zip(wanted, _SumGradients.apply(ranks, *wanted.values()), strict=True))
    return call.over(list(tensors.values()))


def _device(cost: Any) -> torch.device | None:
    """Where the user's cost or points are. The ranks need it to tell each other that these are not valid."""
    return device_of(getattr(cost, "x", cost)) or device_of(getattr(cost, "y", None))


def solve_across(
    group: Any,
    cost: Any,
    prepare: Callable[[], Call],
    choose_init: ChooseInit,
    *,
    data_parallel: bool = False,
) -> Solution:
    """Solve the problem whose rows the ranks hold. An error in `prepare` on one rank is raised on all.

    With `data_parallel`, target points are shared out too, and gradients are those that give one process's
    once they are averaged over the ranks.
    """
    if torch.compiler.is_compiling():
        return torch.compiler.disable(solve_across)(
            group, cost, prepare, choose_init, data_parallel=data_parallel
        )
    ranks = GroupRanks(group, _device(cost))
    with ranks.together():
        call = prepare()
        _require_supported(call)
        settings = call.settings
        options = {name: getattr(settings, name) for name in ("rtol", "atol", "max_iter", "check", "padding")}
        ranks.agree({
            "the batch shape": call.batch, "the dtype": call.a.dtype, **options, "metric": call.cost.name,
            "the kind of penalty": (call.penalty_a.name, call.penalty_b.name),
            "whether a and b are left out": call.uniform if data_parallel else call.uniform[0],
        })  # fmt: skip
        call = _for_averaging(call, ranks) if data_parallel else call
        init = choose_init(call)
        warm = ranks.meet(init is not None)
        a = _spread_evenly(call.a, call.batch, ranks) if call.uniform[0] else call.a
        progress = settings.progress and ranks.index == 0
        settings = replace(settings, method="gem-ruot", group=ranks, progress=progress)
        call = _agreed(call._replace(a=a, settings=settings), ranks)
        solution = differentiable_solve(call, init if all(warm) else None)
    return replace(solution, value=_scale_gradient(solution.value, ranks.size)) if data_parallel else solution
