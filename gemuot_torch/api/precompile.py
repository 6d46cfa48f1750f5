"""Compiling every CPU kernel ahead of its first use, by making calls that between them reach them all."""

import math
import warnings
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from gemuot_torch.api import gem_ruot, gem_uot, sinkhorn, solve
from gemuot_torch.core.backend import load
from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.costs.clouds.streamed import STREAM_ABOVE
from gemuot_torch.costs.dense.cost import WORKING_SET_ENTRIES, DenseCost
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.costs.sources.points import PointSource
from gemuot_torch.problem.penalties.public import TV
from gemuot_torch.solution import Solution

# The dtype that each is solved in.
_WORKING = dict.fromkeys((torch.float16, torch.bfloat16, torch.float32), torch.float32)
_WORKING[torch.float64] = torch.float64
# Points a side: a small problem, one that GEM sweeps as a list of pairs, and one that is streamed.
SMALL, LISTED, STREAMED = 12, math.isqrt(WORKING_SET_ENTRIES) + 1, math.isqrt(STREAM_ABOVE) + 2
# Too many dimensions for a tree of boxes.
WIDE = 64
ROUGH = 0.01
# Points a side from which a full sparse cost gets a warm-up.
WARMED = 100


def _working_dtypes(dtypes: torch.dtype | Iterable[torch.dtype]) -> list[torch.dtype]:
    given = list(dtypes) if isinstance(dtypes, Iterable) and not isinstance(dtypes, str) else [dtypes]
    for dtype in given:
        if not isinstance(dtype, torch.dtype):
            raise TypeError(f"dtypes must hold dtypes such as torch.float32, got {dtype!r}")
        if dtype not in _WORKING:
            raise ValueError(f"dtypes must be among {', '.join(map(str, _WORKING))}, got {dtype}")
    return list(dict.fromkeys(_WORKING[dtype] for dtype in given))


def _points(count: int, dimensions: int, dtype: torch.dtype) -> Tensor:
    """Two sets, (2, count, dimensions). The global generator is left alone."""
    generator = torch.Generator("cpu").manual_seed(0)
    return torch.rand(2, count, dimensions, generator=generator, dtype=dtype)


def _differentiate(solution: Solution, points: Tensor) -> None:
    for output in (solution.value, solution.marginal_a.square().sum()):
        torch.autograd.grad(output, points, retain_graph=True)


def _small_solves(dtype: torch.dtype) -> None:
    points = _points(SMALL, 2, dtype).requires_grad_()
    cloud = PointCloud(points[0], points[1])
    rough = partial(gem_ruot, rtol=ROUGH), partial(gem_uot, eta=1.0, rtol=ROUGH), partial(sinkhorn, reg=0.5)
    for solver in (solve, *rough):
        for tau in (1.0, (1.0, math.inf), math.inf):
            _differentiate(solver(cloud, tau=tau), points)
    _differentiate(solve(cloud, mass=0.5), points)
    _differentiate(sinkhorn(cloud, mass=0.5, reg=0.5), points)
    _differentiate(gem_ruot(cloud, tau=1.0, eta=1.0, rtol=ROUGH), points)
    gem_ruot(cloud, penalty=TV(0.1), rtol=ROUGH)
    gem_ruot(cloud, mass=0.5, rtol=ROUGH)
    solve(cloud, penalty=TV(0.1), eta=1e-3)
    gem_uot(points[0, :2].detach(), tau=1.0, atol=1.0, schedule="paper")  # For GEM-UOT's own steps.
    # With a default device set, as here, reading Sinkhorn's plan would leave this kernel out.
    exponents = torch.zeros(SMALL, dtype=torch.float64)
    load("solution.entropic_plan_cpu").dense(exponents, exponents, _points(SMALL, SMALL, dtype)[0], 1.0)


def _fits(dtype: torch.dtype) -> None:
    """The solves of a `TransportMap` on few points."""
    cloud = PointCloud(*_points(SMALL, 2, dtype))
    for eta in (0.0, 1.0):
        for tau in (1.0, (1.0, math.inf), math.inf):
            solve(cloud, tau=tau, eta=eta)
        solve(cloud, mass=0.5, eta=eta)


def _sparse_solves(dtype: torch.dtype) -> None:
    cost = _points(SMALL, SMALL, dtype)[0].tril().to_sparse()
    for solver in (solve, partial(gem_ruot, rtol=ROUGH)):
        solver(cost, tau=math.inf)
    gem_ruot(cost, penalty=TV(0.1), rtol=ROUGH)
    warmed = _points(WARMED, WARMED, dtype)[0].to_sparse()
    solve(warmed, tau=1.0)
    solve(warmed, mass=0.5)


def _large_solves(dtype: torch.dtype) -> None:
    gem_ruot(PointCloud(*_points(LISTED, 2, dtype)), tau=1.0, rtol=ROUGH)
    x, y = _points(STREAMED, 2, dtype)
    x[0] = x[1]  # Copies of a point are merged, and then share out its mass.
    solve(PointCloud(x, y), tau=1.0)


def _on_a_line(dtype: torch.dtype) -> None:
    solve(PointCloud(*_points(STREAMED, 1, dtype)), tau=1.0)


def _searches(dtype: torch.dtype) -> None:
    """Which of these a solve needs depends on its numbers, so they are called directly."""
    (x, y), uv = _points(SMALL, WIDE, dtype), torch.zeros(1, 2 * SMALL, dtype=dtype)
    for metric in ("sqeuclidean", "l1"):
        streamed = PointSource.of(PointCloud(x, y, metric)).stream(())
        for cost in (streamed, DenseCost(streamed.block(0, SMALL))):
            cost.nearest(uv, 1)
            cost.above(uv)
            cost.sweep(uv)
            for side in (ROWS, COLS):
                cost.softmin(uv, torch.ones(1, dtype=dtype), side)


def precompile(dtypes: torch.dtype | Iterable[torch.dtype] = (torch.float32, torch.float64)) -> None:
    """Compile the CPU kernels for inputs of these dtypes, and keep them on disk: for building a container.

    Later processes on the same kind of processor then compile nothing. It warns if the kernels could not be
    kept. docs/install.md says where they go.
    """
    working = _working_dtypes(dtypes)
    with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
        for dtype in working:
            _small_solves(dtype)
        # Whatever the input's dtype, a map is fitted in float64, and so is a plan's gradient found for η > 0.
        for dtype in working and dict.fromkeys([*working, torch.float64]):
            _fits(dtype)
            _sparse_solves(dtype)
            _large_solves(dtype)
            _on_a_line(dtype)
            _searches(dtype)
    if load("core.compiled.notice").unsaved:
        warnings.warn(
            "precompile could not keep the compiled kernels, so later processes will compile them again: "
            "NUMBA_CACHE_DIR can name a folder with room for them",
            RuntimeWarning,
            stacklevel=2,
        )
