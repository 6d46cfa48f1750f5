"""The exact loss between small point sets, whose `Call` is made only if a second derivative needs it.

As in `api.direct`, only arguments that need no conversion are recognised, and no error is raised about them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from gemuot_torch.api.direct import MOST_ENTRIES, as_plain, plain_sides
from gemuot_torch.autodiff.attach import SAVED, pull_value
from gemuot_torch.autodiff.value import Gradients
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.private import in_forward_mode
from gemuot_torch.core.settings import Settings
from gemuot_torch.core.tracing import entry, plain, untraced
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.costs.sources.points import PointSource
from gemuot_torch.problem.call import make_call
from gemuot_torch.solution.result import Result

_TENSORS = Tensor, nn.Parameter
_DTYPES = torch.float32, torch.float64


@plain
def _backward(x: Tensor, y: Tensor, metric: str, others: Any, result: Result, scale: Tensor) -> Gradients:
    if torch.is_grad_enabled():
        call = make_call(PointCloud(x, y, metric), *others)
        return pull_value(call, result, scale, [k < 2 for k in range(len(call.labels()))])[:2]
    plan = Pairs(result.rows, result.cols, result.mass)
    return PointSource((x, y), metric).pull_pairs(plan, result.mass.bool(), scale)


class _Value(torch.autograd.Function):
    """`others` are the arguments of `make_call` that follow the cost."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, metric: str, others: Any, result: Result) -> Tensor:
        ctx.metric, ctx.others, ctx.numbers = metric, others, result[SAVED:]
        ctx.save_for_backward(x, y, *result[:SAVED])
        return result.value.clone()

    @staticmethod
    @entry
    def backward(ctx: Any, scale: Tensor) -> Gradients:
        x, y, *fields = ctx.saved_tensors
        result = Result(*fields, *ctx.numbers)
        return *_backward(x, y, ctx.metric, ctx.others, result, scale), None, None, None


def _are_plain(x: Any, y: Any) -> bool:
    for own in (x, y):
        if type(own) not in _TENSORS or not own.is_cpu or own.layout != torch.strided or own.is_nested:
            return False
        if own.ndim < 2 or own.dtype not in _DTYPES or own.is_inference():
            return False
    alike = x.dtype == y.dtype and x.shape[:-2] == y.shape[:-2] and x.shape[-1] == y.shape[-1]
    return alike and not (in_forward_mode((x, y)) or torch.is_autocast_enabled("cpu"))


@untraced
def _value(
    x: Any, y: Any, a: Any, b: Any, terms: Any, sides: Any, metric: Any, options: Callable[[], Settings]
) -> Tensor | None:
    if not _are_plain(x, y):
        return None
    settings, source = options(), PointSource((x, y), metric)
    rest = as_plain(a, b, *source.shape, sides, settings)
    costs = None if rest is None else source.small_matrices(MOST_ENTRIES)
    if rest is None or costs is None or (result := rest.solve(costs.numpy())) is None:
        return None
    weights = [None if own is None else own.copy() for own in (rest.a, rest.b)]  # The user's may change.
    return _Value.apply(x, y, metric, (*weights, terms[0], 0.0, settings, *terms[1:]), result)


def value_directly(
    x: Any, y: Any, a: Any, b: Any, terms: Any, eta: Any, metric: Any, options: Callable[[], Settings]
) -> Tensor | None:
    """The value of each item, or None if the call must go the general way."""
    sides = plain_sides(terms, eta)
    return None if sides is None else _value(x, y, a, b, terms, sides, metric, options)
