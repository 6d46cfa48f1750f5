"""Where the entries of a block of pairs stand: in whole rows, (..., h, m), or in a list, (..., 1, K)."""

import math
from typing import NamedTuple

from torch import Tensor


class Band(NamedTuple):
    """Every pair of the rows in `span`."""

    span: slice

    def ends(self, sources: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Vectors over the span and over all targets, at each entry's row and column. They broadcast."""
        return sources.unsqueeze(-1), targets.unsqueeze(-2)

    def row_sums(self, entries: Tensor) -> Tensor:
        return entries.sum(-1)

    def column_sums(self, entries: Tensor) -> Tensor:
        return entries.sum(-2)


class Listing(NamedTuple):
    """The same operations on listed pairs of an n × m matrix. The indices have the whole batch shape."""

    rows: Tensor
    cols: Tensor
    n: int
    m: int

    @property
    def span(self) -> slice:
        return slice(self.n)

    def ends(self, sources: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        return sources.gather(-1, self.rows).unsqueeze(-2), targets.gather(-1, self.cols).unsqueeze(-2)

    def row_sums(self, entries: Tensor) -> Tensor:
        return totals(entries.squeeze(-2), self.rows, self.n)

    def column_sums(self, entries: Tensor) -> Tensor:
        return totals(entries.squeeze(-2), self.cols, self.m)


Layout = Band | Listing


def totals(terms: Tensor, owners: Tensor, count: int) -> Tensor:
    """Each of `count` owners' sum of its terms, (..., K)."""
    return terms.new_zeros((*terms.shape[:-1], count)).scatter_add(-1, owners, terms)


def shares(logs: Tensor, owners: Tensor, count: int) -> Tensor:
    """Each term's share of its owner's sum, from their logs, or 0 if all of those are −inf."""
    top = logs.detach().new_full((*logs.shape[:-1], count), -math.inf)
    top = top.scatter_reduce(-1, owners, logs.detach(), "amax").nan_to_num(neginf=0)
    terms = (logs - top.gather(-1, owners)).exp()
    sums = totals(terms, owners, count)
    return terms / sums.where(sums > 0, 1).gather(-1, owners)
