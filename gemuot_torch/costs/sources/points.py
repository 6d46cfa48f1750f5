"""A cost given as two point sets and the name of a metric."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from gemuot_torch.core.backend import load, on_fused_cpu
from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.ragged import Sizes, device_of, is_ragged, present, stack
from gemuot_torch.core.status import Faults
from gemuot_torch.core.tensors import as_real_tensor, cast, flatten_shared, unexpanded, widen, working_dtype
from gemuot_torch.core.tracing import has_storage, transformed
from gemuot_torch.core.transfer import HOST, moved
from gemuot_torch.costs.base import FORBIDDEN, INVALID, Cost, Side
from gemuot_torch.costs.clouds.metrics import CODES, on_sphere, pairwise
from gemuot_torch.costs.clouds.streamed import StreamedCost, worth_streaming
from gemuot_torch.costs.dense.cost import DenseCost
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.costs.sources import slopes
from gemuot_torch.costs.sources.base import Blocks, CostSource
from gemuot_torch.costs.sources.matrix import PRECOMPUTED, MatrixSource
from gemuot_torch.costs.sources.slopes import add_up, filled, take

# With fewer pairs in all, points on a line are solved as soon from their matrices as in order.
SORTED_FROM = 1 << 16
# From this dimension, the host takes about as long over the costs as over the solve, so a device finds them,
WIDE_FROM = 512
# ... if there are so many differences of coordinates that the host would outlast a few launches.
WIDE_DIFFERENCES = 1 << 23


def _points(name: str, value: Any, other: Any) -> tuple[Tensor, Sizes]:
    """One side's points, and the sizes of its sets. Arrays go to the device of the `other` side."""
    if isinstance(value, Tensor) and not value.is_nested:
        return as_real_tensor(name, value), None
    points, (sizes, widths) = stack(name, value, ("points", "d"), device_of(value) or device_of(other))
    if is_ragged(widths):
        raise ValueError(f"the sets of {name} must have one dimension d, got {sorted(set(widths or ()))}")
    # A callable metric may have no finite value at a zero vector. A graph must serve equal sizes too.
    if sizes is not None and (torch.compiler.is_compiling() or is_ragged(sizes)):
        points = filled(points, present(sizes, points.shape[-2], points.device))
    return points, sizes


def _distances(x: Tensor, y: Tensor, metric: str) -> Tensor:
    """`pairwise` up to rounding, and from direct differences too, but in one launch."""
    if metric == "cosine":
        x, y, metric = on_sphere(x), on_sphere(y), "sqeuclidean"
    lengths = torch.cdist(x, y, 1.0 if metric == "l1" else 2.0, "donot_use_mm_for_euclid_dist")
    return lengths.square_() if metric == "sqeuclidean" else lengths


class PointSource(CostSource):
    """Points x (..., n, d) and y (..., m, d)."""

    labels = ("x", "y")
    is_distance = True
    same_width = True  # Whether x and y must have the same d.

    @classmethod
    def of(cls, cloud: PointCloud) -> Self:
        x, rows = _points("x", cloud.x, cloud.y)
        y, cols = _points("y", cloud.y, x)
        if y.device != x.device:
            raise ValueError(f"y is on {y.device}, but x is on {x.device}")
        if x.ndim < 2 or y.ndim < 2 or (cls.same_width and x.shape[-1] != y.shape[-1]):
            shapes = f"{tuple(x.shape)} and {tuple(y.shape)}"
            raise ValueError(f"x and y must have shapes (..., n, d) and (..., m, d), got {shapes}")
        dtype = working_dtype(x, y)
        return cls((cast(x, dtype), cast(y, dtype)), cloud.metric).sized(rows, cols)

    @property
    def shape(self) -> tuple[int, int]:
        return self.tensors[0].shape[-2], self.tensors[1].shape[-2]

    def _distinct(self) -> tuple[Tensor, Tensor, int]:
        """The sets of points without their repeats, and how many costs they make."""
        x, y = map(unexpanded, self.tensors)
        left, right = x.shape[:-2], y.shape[:-2]
        return x, y, math.prod(left if left == right else torch.broadcast_shapes(left, right))

    def build(self, batch: tuple[int, ...]) -> Cost:
        x, y, items = self._distinct()
        if worth_streaming(items, *self.shape) and 0 not in batch:
            return self.stream(batch)
        if items * math.prod(self.shape) >= SORTED_FROM and 0 not in batch and self._on_line():
            return load("costs.clouds.line").StoredLine(x, y, self.metric, batch)
        return DenseCost(*flatten_shared(self._matrices(x, y), batch))

    def small_matrices(self, most: int) -> Tensor | None:
        """The costs of sets with one batch shape, if there are 1 to `most` and `build` just stores them."""
        (x, y), (n, m) = self.tensors, self.shape
        items = math.prod(x.shape[:-2])
        stored = self.name in CODES and not (worth_streaming(items, n, m) or self._on_line())
        return pairwise(x, y, self.metric) if stored and 0 < items * n * m <= most else None

    def _on_line(self) -> bool:
        x = self.tensors[0]
        return x.shape[-1] == 1 and self.name in CODES and on_fused_cpu(x)

    def _matrices(self, x: Tensor, y: Tensor) -> Tensor:
        """All the costs, given the distinct sets of points."""
        return pairwise(x, y, self.metric)

    def stream(self, batch: tuple[int, ...]) -> StreamedCost:
        """The flat batch of costs, streamed whatever its size."""
        (x, y), metric = [Side(*flatten_shared(points, batch)) for points in self.tensors], self.metric
        if self._on_line() and 0 not in self.shape:
            return load("costs.clouds.line").StreamedLine(x, y, metric)
        if metric == "cosine":
            x, y, metric = Side(on_sphere(x.sets), x.which), Side(on_sphere(y.sets), y.which), "sqeuclidean"
        kind = load("costs.clouds.searched").SearchedCost if on_fused_cpu(x.sets) else StreamedCost
        return kind(x, y, metric)

    def cargo(self, batch: tuple[int, ...]) -> Sequence[Tensor]:
        """The points, from which the host finds the CPU's own bits; or the costs, if the points are wide."""
        (x, y, items), (n, m) = self._distinct(), self.shape
        wide = x.shape[-1] >= WIDE_FROM and items * n * m * x.shape[-1] >= WIDE_DIFFERENCES
        # MPS shares the host's memory, and its `cdist` may hold every difference at once.
        if not wide or worth_streaming(items, n, m) or x.is_mps:
            return self.tensors
        return [_distances(x.detach(), y.detach(), self.metric)]

    def landed(self, cargo: Sequence[Tensor]) -> CostSource:
        if len(cargo) == len(self.tensors):
            return self.over(cargo)
        if cargo[0].amax() < math.inf:
            return MatrixSource(cargo, PRECOMPUTED)
        return self.over(moved(self.tensors, HOST))  # Only they can tell padding from an error, and name it.

    def check(self, live_a: Tensor, live_b: Tensor, survey: Tensor, faults: Faults) -> None:
        for name, points, live in zip(self.labels, self.tensors, (live_a, live_b), strict=True):
            points = widen(points, faults.batch, 2).reshape(*live.shape, points.shape[-1])
            faults.require_all(name, points, points.isfinite() | ~live[:, :, None], "finite")
        if self.is_distance:
            overflow = f"x and y are so far apart that their cost overflows {points.dtype}"
            faults.require(survey[:, FORBIDDEN] == 0, overflow)
        faults.require(survey[:, INVALID] == 0, "metric must give no NaN or -inf, but it does")

    def pair_costs(self, rows: Tensor, cols: Tensor, used: Tensor) -> Tensor:
        x, y = self.tensors
        if self._can_fuse(rows):
            points = (
                (on_sphere(x), on_sphere(y), "sqeuclidean")
                if self.metric == "cosine"
                else (x, y, self.metric)
            )
            return load("costs.sources.points_cpu").pair_costs(*points, rows, cols, used)
        return slopes.paired(take(x, rows, used), take(y, cols, used), self.metric)

    def _can_fuse(self, entries: Tensor) -> bool:
        """Whether a kernel may serve a list of this shape, (..., K)."""
        if torch.is_grad_enabled() or transformed() or not on_fused_cpu(entries):
            return False
        return (
            has_storage(entries)
            and entries.numel() * self.tensors[0].shape[-1] > 0
            and all(own.shape[:-2] == entries.shape[entries.ndim + 1 - own.ndim : -1] for own in self.tensors)
        )

    def _pull_fused(self, pairs: Pairs, scale: Tensor) -> list[Tensor]:
        pull = load("costs.sources.points_cpu").pull_points
        if self.metric != "cosine":
            return pull(*self.tensors, self.metric, pairs, scale)
        forces = pull(*map(slopes.direction, self.tensors), "sqeuclidean", pairs, scale / 2)
        sides = zip(self.tensors, forces, strict=True)  # A point that nothing pulls may be NaN or infinite.
        return [
            slopes.pull_direction(own.where(force.any(-1, keepdim=True), 0), force) for own, force in sides
        ]

    def pull_pairs(self, pairs: Pairs, used: Tensor, scale: Tensor) -> list[Tensor]:
        (x, y), (rows, cols, mass) = self.tensors, pairs
        if self._can_fuse(mass) and on_fused_cpu(scale) and has_storage(scale):
            return self._pull_fused(pairs, scale)
        weights = (mass * scale.unsqueeze(-1)).where(used, 0).unsqueeze(-1)
        if self.metric == "cosine":
            p, q = take(x, rows, used), take(y, cols, used)
            force = weights * (slopes.direction(p) - slopes.direction(q))
            on_p, on_q = slopes.pull_direction(p, force), slopes.pull_direction(q, -force)
        else:
            on_p = weights * slopes.slope(slopes.differences(x, y, rows, cols, used), self.metric)
            on_q = -on_p
        on_x, on_y = add_up(on_p, rows, x.shape[-2]), add_up(on_q, cols, y.shape[-2])
        return [on_x.sum_to_size(x.shape), on_y.sum_to_size(y.shape)]

    def block(self, rows: slice) -> Tensor:
        return slopes.cost_block(self.tensors[0][..., rows, :], self.tensors[1], self.metric)

    def pull_blocks(self, blocks: Blocks) -> list[Tensor]:
        x, y = self.tensors
        parts, on_y = [], torch.zeros_like(y)
        for rows, weights in blocks:
            on_rows, on_columns = slopes.pull_block(x[..., rows, :], y, self.metric, weights)
            parts.append(on_rows)
            on_y = on_y + on_columns
        return [torch.cat(parts, -2), on_y]

    def depth(self) -> int:
        """The slopes of these two metrics are not linear, so they need each coordinate of each difference."""
        return self.tensors[0].shape[-1] if self.metric in ("euclidean", "l1") else 1

    def without_padding(self, live_a: Tensor, live_b: Tensor) -> Self:
        return self.over([filled(self.tensors[0], live_a), filled(self.tensors[1], live_b)])

    def state(self) -> dict[str, Any] | None:
        return {"x": self.tensors[0], "y": self.tensors[1], "metric": self.metric}
