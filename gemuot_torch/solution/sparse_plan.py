"""A plan that is a list of entries."""

from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.sparse import Entries, as_coo
from gemuot_torch.costs.sources.slopes import add_up
from gemuot_torch.solution.features import Features
from gemuot_torch.solution.memory import require_room
from gemuot_torch.solution.pairing import checked_count, draw, match, uniforms
from gemuot_torch.solution.product import multiply


class SparsePlan(NamedTuple):
    """`mass` at (`rows`, `cols`), each (..., K). A pair that is listed twice has the sum of its entries.

    Entries that are not `used` are padding. A used entry can have mass 0 and still carry a gradient.
    """

    rows: Tensor
    cols: Tensor
    mass: Tensor
    used: Tensor
    n: int
    m: int

    def dense(self) -> Tensor:
        batch = self.mass.shape[:-1]
        advice = "use sparse_plan, apply, apply_transpose or barycentric_map"
        require_room((*batch, self.n, self.m), self.mass, advice)
        flat = self.mass.new_zeros((*batch, self.n * self.m))
        return flat.scatter_add_(-1, self.rows * self.m + self.cols, self.mass).view((*batch, self.n, self.m))

    def sparse(self) -> Tensor:
        return as_coo(Entries(self.rows, self.cols, self.mass, self.used, (self.n, self.m)))

    def marginals(self) -> tuple[Tensor, Tensor]:
        mass = self.mass.unsqueeze(-1)
        return add_up(mass, self.rows, self.n).squeeze(-1), add_up(mass, self.cols, self.m).squeeze(-1)

    def apply(self, features: Features) -> Tensor:
        return multiply(Entries(self.rows, self.cols, self.mass, self.used, (self.n, self.m)), features)

    def apply_transpose(self, features: Features) -> Tensor:
        return multiply(Entries(self.cols, self.rows, self.mass, self.used, (self.m, self.n)), features)

    def averages(self, features: Features) -> tuple[Tensor, Tensor]:
        """X f / X1, and which rows have any mass."""
        sums = add_up(self.mass.unsqueeze(-1), self.rows, self.n).squeeze(-1)
        total = sums.gather(-1, self.rows)
        # Dividing by a tiny row sum would turn rounding in the backward pass into huge gradients.
        steady = total > torch.finfo(total.dtype).tiny ** 0.5
        frozen = (self.mass / total.where(total > 0, 1)).detach()
        share = (self.mass / total.where(steady, 1)).where(steady, frozen)
        return self._replace(mass=share).apply(features), sums > 0

    def matches(self) -> Tensor:
        """Each row's first column with the most mass, (..., n), or −1 for a row with none."""
        return match(self.rows, self.cols, self.mass.detach().where(self.used, 0), self.n, self.m)

    def sample(
        self, count: int, generator: torch.Generator | None = None, status: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Rows and columns, each (..., count). An item with no mass, or with a failed `status`, raises."""
        count, mass = checked_count(count, generator), self.mass.detach().where(self.used, 0)
        return draw(self.rows, self.cols, mass, uniforms((*mass.shape[:-1], count), mass, generator), status)
