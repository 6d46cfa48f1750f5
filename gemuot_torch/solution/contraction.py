"""A product with a sparse matrix, and its derivatives, in memory that does not grow with the terms summed.

All of them come from one sum, over terms t, that is linear in each of three matrices:

    Σ  weights[e(t)] · <features[j(t)], result[i(t)]>

Its gradient in `result` is the product. So each gradient of a gradient is another gradient of that same sum.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.operators import composite, operator
from gemuot_torch.core.tensors import flatten_shared

WEIGHTS, FEATURES, RESULT = range(3)
# Numbers, and terms, that are worked on at once. They stay in a core's cache.
CHUNK, CHUNK_TERMS = 2**18, 2**16
# A GPU needs more than that to hide the time of a launch.
DEVICE_FACTOR = 16


class Terms(NamedTuple):
    """Weight e meets `span[e]` rows j of the features, from `first[e]` on.

    Each such term goes to row i = end[e] + shift[j] of the result. `shift` is empty where it is 0 throughout.
    """

    first: Tensor
    span: Tensor
    end: Tensor
    shift: Tensor


def _chunks(terms: Terms, step: int) -> Iterator[list[Tensor]]:
    """Each term's item, then its e, j and i, `step` terms at a time. The fields are (items, ...)."""
    first, span, end = (field.flatten() for field in terms[:3])
    after, length = span.cumsum(0), terms.first.shape[1]
    total, first = int(after[-1]) if len(after) else 0, first + span - after
    for start in range(0, total, step):
        term = torch.arange(start, min(start + step, total), device=after.device)
        entry = torch.searchsorted(after, term, right=True)
        item, j, i = entry // length, first[entry] + term, end[entry]
        yield [item, entry % length, j, i + terms.shift[item, j] if terms.shift.numel() else i]


def _shape(wanted: int, rows: int, left: Tensor, right: Tensor, *_: Tensor) -> Tensor:
    return right.new_empty((*right.shape[:-2], rows, 1 if wanted == WEIGHTS else right.shape[-1]))


# A list of tensors would not pass through a backward pass with is_grads_batched=True.
_TENSORS = ", ".join(f"Tensor {name}" for name in ("left", "right", *Terms._fields))
_ARGUMENTS = f"int wanted, SymInt rows, {_TENSORS}"


@operator(f"contraction({_ARGUMENTS})", 1, _shape)
def _contraction(wanted: int, rows: int, left: Tensor, right: Tensor, *terms: Tensor) -> Tensor:
    """Leading dimensions come only from `vmap`. A matrix that its items share is not copied."""
    total, batch, width = _shape(wanted, rows, left, right).zero_(), right.shape[:-2], right.shape[-1]
    flat = Terms(*(field.reshape(math.prod(batch), field.shape[-1]) for field in terms))
    known = [flatten_shared(matrix.detach(), batch) for matrix in (left, right)]
    step = min(CHUNK_TERMS, max(1, CHUNK // max(width, 1))) * (1 if right.is_cpu else DEVICE_FACTOR)
    for item, *places in _chunks(flat, step):
        target = places.pop(wanted) + item * rows
        one, other = (
            matrices.flatten(0, 1).index_select(0, place + which[item] * matrices.shape[1])
            for (matrices, which), place in zip(known, places, strict=True)
        )
        other.mul_(one)
        total.flatten(0, -2).index_add_(0, target, other.sum(1, keepdim=True) if wanted == WEIGHTS else other)
    return total


class _Contraction(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(wanted: int, rows: int, left: Tensor, right: Tensor, *terms: Tensor) -> Tensor:
        return _contraction(wanted, rows, left, right, *terms)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.wanted, ctx.rows = inputs[:2]
        ctx.save_for_backward(*inputs[2:])
        ctx.save_for_forward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        left, right, *terms = ctx.saved_tensors
        three = [left, right]
        three.insert(ctx.wanted, gradient)

        def towards(role: int) -> Tensor:
            return contract(role, three[role].shape[0], *three[:role], *three[role + 1 :], *terms)

        roles = zip((role for role in range(3) if role != ctx.wanted), ctx.needs_input_grad[2:4], strict=True)
        return (
            None,
            None,
            *(towards(role) if needed else None for role, needed in roles),
            *[None] * len(terms),
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        left, right, *terms = ctx.saved_tensors
        on_left = contract(ctx.wanted, ctx.rows, tangents[2], right, *terms)
        return on_left + contract(ctx.wanted, ctx.rows, left, tangents[3], *terms)


@composite(f"contract({_ARGUMENTS})", 1)
def contract(wanted: int, rows: int, left: Tensor, right: Tensor, *terms: Tensor) -> Tensor:
    """The sum's gradient in the `wanted` matrix, which has so many rows, from the other two in order.

    The weights are (K, 1), and the other two matrices have one width.
    """
    return _Contraction.apply(wanted, rows, left, right, *terms)
