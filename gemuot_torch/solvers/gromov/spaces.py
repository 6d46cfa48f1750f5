"""A batch of Gromov-Wasserstein problems as the search sees them, and the products with their structures.

Each side's weights sum to 1, and so does every plan P. `energy.py` finds the mass that P is then given.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.private import shortens_products
from gemuot_torch.solvers.gromov.room import Room

# A structure is copied in bands of rows: at least this many for a product at full speed, and this share.
BAND_ROWS, BAND_SHARE = 160, 0.2
# Terms of `distortion` that are held at once.
TERMS = 1 << 14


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
    room: Room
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

    def bands(
        self, structure: Tensor, rough: bool, by_columns: bool = False
    ) -> Iterator[tuple[slice, Tensor]]:
        """Copies of a structure's rows, less the shift, each in the memory of the one before.

        Rough ones are in float32, and in units. `by_columns` asks that their transposes be contiguous.
        """
        shift, unit = (own[..., None, None].to(structure.dtype) for own in (self.shift, self.unit))
        n, by_columns = structure.shape[-1], by_columns or structure.stride(-1) != 1
        height = -(-n // max(1, n // max(BAND_ROWS, int(BAND_SHARE * min(self.shape)))))
        for start in range(0, n, height):
            rows = slice(start, start + height)
            given = structure[..., rows, :]
            band = torch.sub(given, shift, out=self.room.lend(given, given.dtype, by_columns))
            if self.hollow:
                band.diagonal(start, -2, -1).zero_()
            if rough and band.div_(unit).dtype != torch.float32:
                band = self.room.lend(band, torch.float32, by_columns).copy_(band)
            yield rows, band


def entries_at(matrix: Tensor, plan: Pairs) -> Tensor:
    """Those of (B, n, m) at the plan's pairs, and 0 at its padding, which may be a forbidden pair."""
    places = plan.cols.add(plan.rows, alpha=matrix.shape[-1])
    return matrix.flatten(1).gather(1, places).where(plan.values > 0, 0)


def _times(left: Tensor, right: Tensor) -> Tensor:
    """With all the digits of float32, even where the user has allowed PyTorch to drop some."""
    return (left.double() @ right.double()).to(left.dtype) if shortens_products(left) else left @ right


def _add_product(left: Tensor, right: Tensor, out: Tensor, kept: int = 0, scale: float = 1) -> None:
    """`out` becomes `kept` · out + `scale` · left @ right, in place, and with the digits of `_times`."""
    left, right = (own.expand(*out.shape[:-2], -1, -1).flatten(0, -3) for own in (left, right))
    out = out.view(-1, *out.shape[-2:])
    if shortens_products(left):
        out.copy_(out.double().baddbmm_(left.double(), right.double(), beta=kept, alpha=scale))
    else:
        out.baddbmm_(left, right, beta=kept, alpha=scale)


def _end_to_end(plan: Pairs, n: int, m: int, dtype: torch.dtype) -> Tensor:
    """The plans as the diagonal blocks of one matrix. Its product is quicker than a `SparsePlan`'s."""
    count = len(plan.rows)
    items = torch.arange(count)[:, None]
    places = torch.stack([plan.rows.add(items, alpha=n), plan.cols.add(items, alpha=m)]).flatten(1)
    mass = plan.values.flatten().to(dtype)
    return torch.sparse_coo_tensor(places, mass, (count * n, count * m), check_invariants=False)


def _sparse_product(plans: Tensor, features: Tensor, out: Tensor) -> None:
    out.view(-1, out.shape[-1]).addmm_(plans, features.flatten(0, 1), beta=0)


def _field(
    spaces: Spaces, apply: Callable[[Tensor, Tensor], None], marginals: Tensor, rough: bool, out: Tensor
) -> Field:
    """A²p ⊕ B²q − 2 A P Bᵀ, where `apply` writes the product of P and its first argument into its second.

    Without symmetry it is the mean of that and the same for Aᵀ and Bᵀ.
    """
    left, right, half = spaces.left, spaces.right, spaces.room.take(out)
    ways = [(left, right.mT)] if spaces.symmetric else [(left, right), (left.mT, right.mT)]
    p, q = spaces.sides(marginals.unsqueeze(-2) / len(ways))
    on_rows, on_columns = spaces.sides(squares := torch.zeros_like(marginals.unsqueeze(-2)))
    for way, (left, right) in enumerate(ways):
        for rows, band in spaces.bands(right, rough, by_columns=not rough):
            apply(band.mT, half[..., rows])
            on_columns[..., rows] += _times(q, band.square_().mT)
        for rows, band in spaces.bands(left, rough):
            _add_product(band, half, out[..., rows, :], way, -2 / len(ways))
            on_rows[..., rows] += _times(p, band.square_().mT)
    spaces.room.give(half)
    return Field(out.add_(on_columns).add_(on_rows.mT), (squares.squeeze(-2) * marginals).sum(-1))


def listed_field(spaces: Spaces, plan: Pairs, out: Tensor) -> Field:
    apply = partial(_sparse_product, _end_to_end(plan, *spaces.shape, out.dtype))
    return _field(spaces, apply, plan.sums(*spaces.shape).to(out.dtype), False, out)


def marginals_of(plan: Tensor) -> Tensor:
    return torch.cat([plan.sum(-1), plan.sum(-2)], -1)


def dense_field(spaces: Spaces, plan: Tensor, rough: bool) -> Field:
    """The plan's memory goes to the room, so it can be read only until the next `take`."""
    field = _field(spaces, partial(_add_product, plan), marginals_of(plan), rough, spaces.room.take(plan))
    spaces.room.give(plan)
    return field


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
