"""A batch of Gromov-Wasserstein problems as the search sees them, and the products with their structures.

Each side's weights sum to 1, and so does every plan P. `energy.py` finds the mass that P is then given.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.private import shortens_products

# A structure is read this many rows at a time: enough for a product at full speed, and no copy of it all.
BAND = 256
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
        for start in range(0, structure.shape[-1], BAND):
            rows = slice(start, start + BAND)
            band = structure[..., rows, :] - shift
            yield rows, band.div_(unit).float() if rough else band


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


def _placed(whole: Tensor | None, part: Tensor, rows: slice, count: int, dim: int) -> Tensor:
    """A step of `torch.cat` over `count` rows, so that the parts are never all held."""
    if part.shape[dim] == count:
        return part
    if whole is None:
        shape = list(part.shape)
        shape[dim] = count
        whole = part.new_empty(shape)
    whole.narrow(dim, rows.start, part.shape[dim]).copy_(part)
    return whole


def _one_way(spaces: Spaces, apply: Callable[[Tensor], Tensor], marginals: Tensor, rough: bool) -> Field:
    """A²p ⊕ B²q − 2 A P Bᵀ, where `apply` multiplies by P."""
    (n, m), (p, q) = spaces.shape, spaces.sides(marginals.unsqueeze(-2))
    half: Any = None
    field: Any = None
    squares = []
    for rows, band in spaces.bands(spaces.right, rough):
        half = _placed(half, apply(band.mT), rows, m, -1)
        squares.append(_times(q, band.square_().mT))
    squares = [torch.cat(squares, -1)]
    for rows, band in spaces.bands(spaces.left, rough):
        part = _times(band, half)
        squares.append(_times(p, band.square_().mT))
        torch.add(squares[0], part, alpha=-2, out=part)
        field = _placed(field, part.add_(squares[-1].mT), rows, n, -2)
    return Field(field, (torch.cat([*squares[1:], squares[0]], -1).squeeze(-2) * marginals).sum(-1))


def field_of(spaces: Spaces, plan: Tensor | Pairs, marginals: Tensor, rough: bool = False) -> Field:
    """The plan is dense or listed, and `marginals` are its own, (..., n + m)."""
    dtype = torch.float32 if rough else spaces.left.dtype
    apply: Callable[[Tensor], Tensor]
    if isinstance(plan, Tensor):
        apply = partial(_times, plan)
    else:
        apply = partial(_sparse_times, _end_to_end(plan, *spaces.shape, dtype))
    marginals = marginals.to(dtype)
    field = _one_way(spaces, apply, marginals, rough)
    if not spaces.symmetric:
        turned = spaces._replace(left=spaces.left.mT, right=spaces.right.mT)
        field.matrix.lerp_(_one_way(turned, apply, marginals, rough).matrix, 0.5)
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
