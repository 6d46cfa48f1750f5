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


def _one_way(
    spaces: Spaces, apply: Callable[[Tensor], Tensor], marginals: Tensor, rough: bool, field: Tensor
) -> Tensor:
    """Add A²p ⊕ B²q − 2 A P Bᵀ to the field, where `apply` multiplies by P. Returns `Field.size`."""
    (p, q), half = spaces.sides(marginals.unsqueeze(-2)), torch.empty_like(field)
    on_rows, on_columns = spaces.sides(squares := torch.empty_like(marginals.unsqueeze(-2)))
    for rows, band in spaces.bands(spaces.right, rough):
        if band.shape[-2] == half.shape[-1]:
            half = apply(band.mT)
        else:
            half[..., rows] = apply(band.mT)
        on_columns[..., rows] = _times(q, band.square_().mT)
        del band
    for rows, band in spaces.bands(spaces.left, rough):
        field[..., rows, :].sub_(_times(band, half), alpha=2)
        on_rows[..., rows] = _times(p, band.square_().mT)
        del band
    field.add_(on_rows.mT).add_(on_columns)
    return (squares.squeeze(-2) * marginals).sum(-1)


def field_of(spaces: Spaces, plan: Tensor | Pairs, marginals: Tensor, rough: bool = False) -> Field:
    """The plan is dense or listed, and `marginals` are its own, (..., n + m)."""
    dtype = torch.float32 if rough else spaces.left.dtype
    apply: Callable[[Tensor], Tensor]
    if isinstance(plan, Tensor):
        apply = partial(_times, plan)
    else:
        apply = partial(_sparse_times, _end_to_end(plan, *spaces.shape, dtype))
    marginals = marginals.to(dtype)
    field = marginals.new_zeros((*marginals.shape[:-1], *spaces.shape))
    size = _one_way(spaces, apply, marginals, rough, field)
    if not spaces.symmetric:
        _one_way(spaces._replace(left=spaces.left.mT, right=spaces.right.mT), apply, marginals, rough, field)
        field.div_(2)
    return Field(field, size)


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
