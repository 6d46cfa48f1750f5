"""One problem across processes: making the ranks' inputs agree, and their gradients add up."""

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gemuot_torch.autodiff.solve import differentiable_solve
from gemuot_torch.core.ranks import GroupRanks
from gemuot_torch.core.settings import Settings
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.problem.call import Inputs
from gemuot_torch.solution import Solution


class Share(NamedTuple):
    """This rank's part of a call."""

    inputs: Inputs
    settings: Settings
    uniform: tuple[bool, bool]  # Whether a, and b, were left to their default.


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
    return torch.cat(
        [whole.narrow(dim, 0, before), share, whole.narrow(dim, sum(counts) - after, after)], dim
    )


def _describe(tensor: Tensor, values: bool) -> str:
    """Enough about a tensor to tell whether two ranks hold the same one, and will both send its gradient."""
    words = f"{tuple(tensor.shape)}{' with a gradient' * (tensor.requires_grad and torch.is_grad_enabled())}"
    if not values:
        return words
    if tensor.ndim == 0:
        return f"{tensor.item()} {words}"
    return f"{words} with checksum {zlib.crc32(tensor.detach().cpu().contiguous().numpy().tobytes()):08x}"


def _gather_targets(share: Share, ranks: GroupRanks) -> Inputs:
    inputs, cloud = share.inputs, share.inputs.cost
    assert isinstance(cloud, PointCloud)
    ranks.agree({
        "the shape of y, its points apart,": _describe(cloud.y.sum(-2), False),
        "the batch shape of b": _describe(inputs.b.sum(-1), False),
    })  # fmt: skip
    counts = ranks.meet(cloud.y.shape[-2])
    b = torch.full_like(inputs.b, 1 / max(sum(counts), 1)) if share.uniform[1] else inputs.b
    cloud = PointCloud(cloud.x, _gathered(cloud.y, -2, counts, ranks), cloud.metric)
    return inputs._replace(cost=cloud, b=_gathered(b, -1, counts, ranks))


def _require_supported(share: Share) -> None:
    settings, inputs = share.settings, share.inputs
    if settings.method not in ("auto", "gem-ruot") or settings.schedule != "adaptive":
        raise ValueError(
            "group needs adaptive GEM-RUOT (method 'auto' or 'gem-ruot'), "
            f"got method={settings.method!r}, schedule={settings.schedule!r}"
        )
    if ((inputs.tau_a == math.inf) & (inputs.tau_b == math.inf)).any():
        raise ValueError("tau must be finite on at least one side with group")


def _agreed(inputs: Inputs, ranks: GroupRanks) -> Inputs:
    """Check that the ranks hold the same targets and numbers, and have their gradients summed."""
    cloud = inputs.cost if isinstance(inputs.cost, PointCloud) else None
    partial = {"tau": inputs.tau_a, "eta": inputs.eta, **({} if cloud is None else {"y": cloud.y})}
    whole = {"b": inputs.b, "tau[1]": inputs.tau_b}
    ranks.agree({name: _describe(tensor, True) for name, tensor in (partial | whole).items()})
    names = [name for name, tensor in partial.items() if tensor.requires_grad]
    if names:
        partial.update(
            zip(names, _SumGradients.apply(ranks, *(partial[name] for name in names)), strict=True)
        )
    cost = inputs.cost if cloud is None else PointCloud(cloud.x, partial["y"], cloud.metric)
    return inputs._replace(cost=cost, tau_a=partial["tau"], eta=partial["eta"])


def _for_averaging(inputs: Inputs, size: int) -> Inputs:
    """Every rank gets the whole gradient of what they all hold: undo the loss's factor for those inputs."""
    shared = ["tau_a", "tau_b", "eta"] + ["b"] * isinstance(inputs.cost, Tensor)
    return inputs._replace(**{name: _scale_gradient(getattr(inputs, name), 1 / size) for name in shared})  # type: ignore[arg-type]


def solve_across(
    group: Any,
    prepare: Callable[[], Share],
    choose_init: Callable[[Inputs], Solution | None],
    *,
    data_parallel: bool = False,
) -> Solution:
    """Solve the problem whose rows the ranks hold. An error in `prepare` on one rank is raised on all.

    With `data_parallel`, target points are shared out too, and gradients are those that give one process's
    once they are averaged over the ranks.
    """
    if torch.compiler.is_compiling():
        return torch.compiler.disable(solve_across)(group, prepare, choose_init, data_parallel=data_parallel)
    ranks = GroupRanks(group)
    with ranks.together():
        share = prepare()
        _require_supported(share)
        inputs, settings = share.inputs, share.settings
        metric = inputs.cost.metric if isinstance(inputs.cost, PointCloud) else "precomputed"
        options = {name: getattr(settings, name) for name in ("rtol", "atol", "max_iter", "check")}
        ranks.agree({
            "the batch shape": inputs.batch_shape(), "the dtype": inputs.a.dtype, **options,
            "metric": metric if isinstance(metric, str) else "a callable",
            "whether a and b are left out": share.uniform if data_parallel else share.uniform[0],
        })  # fmt: skip
        if data_parallel:
            inputs = _for_averaging(
                inputs if metric == "precomputed" else _gather_targets(share, ranks), ranks.size
            )
        init = choose_init(inputs)
        counts, warm = zip(*ranks.meet((inputs.a.shape[-1], init is not None)), strict=True)
        if share.uniform[0]:
            inputs = inputs._replace(a=torch.full_like(inputs.a, 1 / max(sum(counts), 1)))
        settings = replace(
            settings, method="gem-ruot", group=ranks, progress=settings.progress and ranks.index == 0
        )
        solution = differentiable_solve(_agreed(inputs, ranks), settings, init if all(warm) else None)
    return replace(solution, value=_scale_gradient(solution.value, ranks.size)) if data_parallel else solution
