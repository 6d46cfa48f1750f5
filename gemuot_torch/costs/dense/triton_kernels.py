"""The sweep, the c-transform and the soft minimum of `reference`, as Triton kernels.

A program owns a few points of one side and walks over all their partners. Nothing is added across
programs, so there are no atomics and every run gives the same bits. The price is that the sweep reads the
cost twice, once for each side, in its one launch.
"""

import inspect
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

# A tile is a warp wide either way, so both sides read whole cache lines. Not tuned: see docs/kernels.md.
OWN = tl.constexpr(32)
PARTNERS = tl.constexpr(64)
INF = tl.constexpr(float("inf"))
# With fewer, a thread's share of a tile of float64 exponentials does not fit its registers.
WARPS = 8
# Unless it is told that it may use all the registers, NVIDIA's assembler spills to fit in one more program.
OPTIONS = {"num_warps": WARPS} | ({} if torch.version.hip else {"maxnreg": 255})


def kernel(function: Any) -> Any:
    """One binary for every size and alignment, so that the one checked on first use is the one that runs."""
    arguments = inspect.signature(function).parameters.values()
    return triton.jit(do_not_specialize=[own.name for own in arguments if own.annotation is own.empty])(
        function
    )


def launch(program: Any, count: int, data: Tensor, *arguments: Any, **fixed: Any) -> None:
    """Start `count` programs on the device of the first argument."""
    if count:
        with torch.cuda.device_of(data):  # Triton launches on the current device.
            program[(count,)](data, *arguments, **OPTIONS, **fixed)


@triton.jit
def _locate(data, index, n, m, blocks):
    """This program's matrix, its item's offset in uv, its item and its block. Offsets may pass 2³¹."""
    item = tl.program_id(0).to(tl.int64) // blocks
    return data + tl.load(index + item) * n * m, item * n + item * m, item, tl.program_id(0) % blocks


@triton.jit
def _tile(matrix, uv, own, start, n, m, side: tl.constexpr):
    """The costs from `own` to the partners from `start` on, and their potentials. Edges act as removed."""
    partners = start + tl.arange(0, PARTNERS)[None, :]
    if side == 0:
        rows, cols = own[:, None], partners
        potentials = tl.load(uv + n + cols, cols < m, -INF)
    else:
        rows, cols = partners, own[:, None]
        potentials = tl.load(uv + rows, rows < n, -INF)
    return tl.load(matrix + rows.to(tl.int64) * m + cols, (rows < n) & (cols < m), INF), potentials


@triton.jit
def sweep_block(matrix, uv, out, counts, block, n, m, side: tl.constexpr):
    own = block * OWN + tl.arange(0, OWN)
    real, place = own < (m if side else n), own + side * n
    mine = tl.load(uv + place, real, -INF)[:, None]
    total = tl.zeros((OWN, PARTNERS), mine.dtype)
    count = tl.zeros((OWN, PARTNERS), tl.int32)
    for start in range(0, n if side else m, PARTNERS):
        cost, theirs = _tile(matrix, uv, own, start, n, m, side)
        surplus = mine + theirs - cost
        total += tl.where(surplus <= 0, 0, surplus)  # This way round, a NaN is passed on.
        count += (surplus > 0).to(tl.int32)
    tl.store(out + place, tl.sum(total, 1), real)
    tl.store(counts + place, tl.sum(count, 1).to(mine.dtype), real)


@kernel
def sweep_kernel(data, index, uv, out, counts, n, m):
    row_blocks = tl.cdiv(n, OWN)
    matrix, offset, _, block = _locate(data, index, n, m, row_blocks + tl.cdiv(m, OWN))
    if block < row_blocks:
        sweep_block(matrix, uv + offset, out + offset, counts + offset, block, n, m, 0)
    else:
        sweep_block(matrix, uv + offset, out + offset, counts + offset, block - row_blocks, n, m, 1)


@triton.jit
def round_down(values, eps):
    size = tl.abs(values)
    return values - tl.where(size < INF, size, 0) * eps


@triton.jit
def least_reduced(matrix, uv, own, n, m, side: tl.constexpr):
    """The c-transform at the points `own`, before it is rounded down."""
    minima = tl.full((OWN, PARTNERS), INF, uv.dtype.element_ty)
    for start in range(0, n if side else m, PARTNERS):
        cost, theirs = _tile(matrix, uv, own, start, n, m, side)
        minima = tl.minimum(minima, cost - theirs)
    return tl.min(minima, 1)


@kernel
def c_transform_kernel(data, index, uv, out, n, m, side: tl.constexpr, eps: tl.constexpr):
    size = m if side else n
    matrix, offset, item, block = _locate(data, index, n, m, tl.cdiv(size, OWN))
    own = block * OWN + tl.arange(0, OWN)
    least = least_reduced(matrix, uv + offset, own, n, m, side)
    tl.store(out + item * size + own, round_down(least, eps), own < size)


@kernel
def softmin_kernel(data, index, uv, reg, out, n, m, side: tl.constexpr):
    """One pass: the sum of exponentials is kept relative to the least entry so far."""
    size = m if side else n
    matrix, offset, item, block = _locate(data, index, n, m, tl.cdiv(size, OWN))
    own = block * OWN + tl.arange(0, OWN)
    scale = tl.load(reg + item)
    least = tl.full((OWN,), INF, scale.dtype)
    total = tl.zeros((OWN,), scale.dtype)
    for start in range(0, n if side else m, PARTNERS):
        cost, theirs = _tile(matrix, uv + offset, own, start, n, m, side)
        reduced = cost - theirs
        lower = tl.minimum(least, tl.min(reduced, 1))
        origin = tl.where(lower < INF, lower, 0)
        total *= tl.exp((origin - least) / scale)
        total += tl.sum(tl.exp((origin[:, None] - reduced) / scale), 1)
        least = lower
    tl.store(out + item * size + own, least - scale * tl.log(total), own < size)


def _launch(
    program: Any, sizes: list[int], data: Tensor, index: Tensor, *tensors: Tensor, **fixed: Any
) -> None:
    """Start a program for each block of each item, on the sides that have these sizes."""
    programs = len(index) * sum(-(-size // OWN.value) for size in sizes)
    arguments = [tensor.contiguous() for tensor in (index, *tensors)]
    launch(program, programs, data.contiguous(), *arguments, *data.shape[1:], **fixed)


def sweep(data: Tensor, index: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
    sums, counts = uv.new_empty(uv.shape), uv.new_empty(uv.shape)
    _launch(sweep_kernel, list(data.shape[1:]), data, index, uv, sums, counts)
    return sums, counts


def c_transform(data: Tensor, index: Tensor, uv: Tensor, side: int) -> Tensor:
    out = uv.new_empty((len(index), data.shape[1 + side]))
    eps = torch.finfo(uv.dtype).eps
    _launch(c_transform_kernel, [out.shape[1]], data, index, uv, out, side=side, eps=eps)
    return out


def softmin(data: Tensor, index: Tensor, uv: Tensor, reg: Tensor, side: int) -> Tensor:
    out = uv.new_empty((len(index), data.shape[1 + side]))
    _launch(softmin_kernel, [out.shape[1]], data, index, uv, reg, out, side=side)
    return out
