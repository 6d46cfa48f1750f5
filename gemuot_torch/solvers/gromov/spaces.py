"""A batch of Gromov-Wasserstein problems as the search sees them, and the products with their structures.

Each side's weights sum to 1, and so does every plan P. `energy.py` finds the mass that P is then given.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.private import shortens_products

# A structure is copied in bands of rows: at least this many for a product at full speed, and this share.
BAND_ROWS, BAND_SHARE = 160, 0.2
# Terms of `distortion` that are held at once.
TERMS = 1 << 15


class Field(NamedTuple):
    """G: half the gradient of Q(P) = Σ (A_ik − B_jl)² P_ij P_kl. It is linear in P, and <G, P> is Q."""

    matrix: Tensor  # (..., n, m)
    size: Tensor  # (...): pᵀA²p + qᵀB²q, which sets the rounding of its entries


class Spaces(NamedTuple):
    """The leading dimensions are the items', (B,), or (B, 1) beside several starts for each."""

    left: Tensor  # (..., n, n): A
    right: Tensor  # (..., m, m): B
    cost: Tensor | None  # (..., n, m)
    weights: Tensor  # (..., n + m), in float64 as are the rest
    tau: Tensor  # (..., 2)
    mass: Tensor  # (...): that of the best plan if the structures and the cost were 0
    shift: Tensor  # (...): taken off both structures, which changes no difference and saves digits
    unit: Tensor  # (...): the size of their entries after that
    symmetric: bool  # Whether all the structures are.
    hollow: bool = False  # Whether their diagonals count as the shift.

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[-1], self.right.shape[-1]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Spaces":
        return Spaces._make(change(own) if isinstance(own, Tensor) else own for own in self)

    def select(self, items: Tensor) -> "Spaces":
        return self.map(lambda own: own.index_select(0, items))

    def sides(self, vector: Tensor) -> tuple[Tensor, ...]:
        return vector.split_with_sizes(self.shape, -1)

    def bands(self, structure: Tensor, rough: bool) -> Iterator[tuple[slice, Tensor]]:
        """Fresh copies of a structure's rows, less the shift. Rough ones are in float32, and in units."""
        shift, unit = (own[..., None, None].to(structure.dtype) for own in (self.shift, self.unit))

        def copy(rows: slice) -> Tensor:
            band = structure[..., rows, :] - shift
            if self.hollow:
                band.diagonal(rows.start, -2, -1).zero_()
            return band.div_(unit).float() if rough else band

        n = structure.shape[-1]
        height = -(-n // max(1, n // max(BAND_ROWS, int(BAND_SHARE * min(self.shape)))))
        for start in range(0, n, height):
            rows = slice(start, start + height)
            yield rows, copy(rows)


def entries_at(matrix: Tensor, plan: Pairs) -> Tensor:
    """Those of (B, n, m) at the plan's pairs, and 0 at its padding, which may be a forbidden pair."""
    places = plan.cols.add(plan.rows, alpha=matrix.shape[-1])
    return matrix.flatten(1).gather(1, places).where(plan.values > 0, 0)


def _times(left: Tensor, right: Tensor) -> Tensor:
    """With all the digits of float32, even where the user has allowed PyTorch to drop some."""
    return (left.double() @ right.double()).to(left.dtype) if shortens_products(left) else left @ right


def _end_to_end(plan: Pairs, n: int, m: int, dtype: torch.dtype) -> Tensor:
    """The plans as the diagonal blocks of one matrix. Its product is quicker than a `SparsePlan`'s."""
    count = len(plan.rows)
    items = torch.arange(count)[:, None]
    places = torch.stack([plan.rows.add(items, alpha=n), plan.cols.add(items, alpha=m)]).flatten(1)
    mass = plan.values.flatten().to(dtype)
    return torch.sparse_coo_tensor(places, mass, (count * n, count * m), check_invariants=False)


def _sparse_times(plans: Tensor, features: Tensor) -> Tensor:
    return torch.mm(plans, features.contiguous().flatten(0, 1)).unflatten(0, (len(features), -1))


class Room:
    """Keeps tensors of a plan's size between rounds. Fresh ones would fragment the heap by several more."""

    def __init__(self) -> None:
        self.free: list[Tensor] = []

    def take(self, like: Tensor) -> Tensor:
        self.free = [own for own in self.free if own.shape == like.shape]
        return self.free.pop() if self.free else torch.empty_like(like, memory_format=torch.contiguous_format)

    def give(self, *tensors: Tensor) -> None:
        self.free += tensors


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Of two batches of matrices, in float64."""
    return (left.flatten(-2).unsqueeze(-2) @ right.flatten(-2).unsqueeze(-1))[..., 0, 0].double()


def _field(
    spaces: Spaces, apply: Callable[[Tensor], Tensor], marginals: Tensor, rough: bool, out: Tensor, room: Room
) -> tuple[Field, Tensor]:
    """A²p ⊕ B²q − 2 A P Bᵀ, where `apply` multiplies by P, and if it is rough, its product with `out`.

    Without symmetry it is the mean of that and the same for Aᵀ and Bᵀ.
    """
    ways = [(spaces.left, spaces.right), (spaces.left.mT, spaces.right.mT)][: 1 if spaces.symmetric else 2]
    (p, q), halves = spaces.sides(marginals.unsqueeze(-2) / len(ways)), [room.take(out) for _ in ways]
    on_rows, on_columns = spaces.sides(squares := torch.zeros_like(marginals.unsqueeze(-2)))
    for (_, right), half in zip(ways, halves, strict=True):
        for rows, band in spaces.bands(right, rough):
            torch.mul(apply(band.mT), -2 / len(ways), out=half[..., rows])
            on_columns[..., rows] += _times(q, band.square_().mT)
            del band
    crossed = 0 * spaces.mass
    for bands in zip(*(spaces.bands(left, rough) for left, _ in ways), strict=True):
        rows, part = bands[0][0], reduce(Tensor.add_, map(_times, (band for _, band in bands), halves))
        for _, band in bands:
            on_rows[..., rows] += _times(p, band.square_().mT)
        crossed = crossed + inner(part, out[..., rows, :]) if rough else crossed
        torch.add(part.add_(on_columns), on_rows[..., rows].mT, out=out[..., rows, :])
        del bands, band, part
    room.give(*halves)
    size = (squares.squeeze(-2) * marginals).sum(-1)
    return Field(out, size), size + crossed


def listed_field(spaces: Spaces, plan: Pairs, out: Tensor, room: Room) -> Field:
    apply = partial(_sparse_times, _end_to_end(plan, *spaces.shape, out.dtype))
    return _field(spaces, apply, plan.sums(*spaces.shape).to(out.dtype), False, out, room)[0]


def dense_field(spaces: Spaces, plan: Tensor, rough: bool, room: Room) -> tuple[Field, Tensor, Tensor]:
    """The field, in the plan's own memory; Q(P), if it is `rough`; and the plan's marginals."""
    marginals = torch.cat([plan.sum(-1), plan.sum(-2)], -1)
    return *_field(spaces, partial(_times, plan), marginals, rough, plan, room), marginals


def distortion(spaces: Spaces, plan: Pairs) -> Tensor:
    """Q(P), (B,), as its own sum over each two pairs, in float64. A field's terms would cancel in it."""
    (items, count), total = plan.rows.shape, plan.values.new_zeros(len(plan.rows))
    batch, height = torch.arange(items)[:, None], max(1, TERMS // max(items * count, 1))
    for start in range(0, count, height):
        some = slice(start, start + height)
        left, right = (
            own[batch, points[:, some]].take_along_dim(points[:, None], 2).double()
            for own, points in ((spaces.left, plan.rows), (spaces.right, plan.cols))
        )
        total += (plan.values[:, None, some] @ left.sub_(right).square_() @ plan.values[:, :, None]).flatten()
    return total
