"""The best mixture of the last rounds' plans.

Where Q curves upward, as it can for graphs, a minimum may lie between the plans that a solve can return.
Steps toward the newest one would then zigzag for ever. So the plans are kept, and mixed anew.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.costs.sources.slopes import add_up
from gemuot_torch.solvers.gromov.energy import entropies
from gemuot_torch.solvers.gromov.spaces import Spaces, entries_at

# Beyond this many plans, the two with the least shares become one.
MOST_PLANS = 32
NEWTON_STEPS = 2
# The shares of a Newton step that are tried.
TRIALS = (0.0, 1.0, 0.5, 0.125)


class Hull(NamedTuple):
    """Plans of mass 1 on one list of pairs, for each run. A plan with a share of 0 is padding."""

    rows: Tensor  # (R, K)
    cols: Tensor
    plans: Tensor  # (R, S, K), in float64 as are the rest
    shares: Tensor  # (R, S)
    gram: Tensor  # (R, S, S): each plan's inner product with each one's field

    @staticmethod
    def of(plan: Pairs, quadratic: Tensor) -> "Hull":
        whole = torch.ones_like(quadratic)[:, None]
        return Hull(plan.rows, plan.cols, plan.values[:, None], whole, quadratic[:, None, None])

    def select(self, runs: Tensor) -> "Hull":
        return Hull._make(own[runs] for own in self)

    def mixture(self) -> Pairs:
        return Pairs(self.rows, self.cols, (self.shares[:, None] @ self.plans)[:, 0])

    def joined(self, plan: Pairs, field: Tensor, share: Tensor) -> "Hull":
        """With one more plan, which has this field and takes this share, (R,), from the others."""
        m, old = field.shape[-1], self.rows.shape[1]
        both = self.mixture().joined(plan)
        listed = both.coalesced(m)
        # Padding, and pairs that no plan uses any more, have no mass to put anywhere.
        keys = listed.cols.add(listed.rows, alpha=m).where(listed.values > 0, field[0].numel())
        slots = torch.searchsorted(keys, both.cols.add(both.rows, alpha=m)).clamp_(max=keys.shape[1] - 1)
        kept = (self.plans * (self.shares > 0)[:, :, None]).mT
        parts = (kept, slots[:, :old]), (plan.values[:, :, None], slots[:, old:])
        plans = torch.cat([add_up(mass, places, keys.shape[1]) for mass, places in parts], 2).mT
        products = plans @ entries_at(field, listed).double()[:, :, None]
        gram = torch.cat([torch.cat([self.gram, products[:, :-1]], 2), products.mT], 1)
        shares = torch.cat([self.shares * (1 - share[:, None]), share[:, None]], 1)
        return Hull(listed.rows, listed.cols, plans, shares, gram)

    def trimmed(self) -> "Hull":
        shares, order = self.shares.sort(dim=1, descending=True, stable=True)
        count = int(shares.count_nonzero(1).max())
        mix = torch.eye(shares.shape[1], dtype=shares.dtype)[order[:, :count]]
        shares = shares[:, :count]
        if count > MOST_PLANS:
            total = shares[:, -2:].sum(1, keepdim=True)
            last = (shares[:, -2:] / total).nan_to_num(0)[:, None] @ mix[:, -2:]
            mix, shares = torch.cat([mix[:, :-2], last], 1), torch.cat([shares[:, :-2], total], 1)
        return Hull(self.rows, self.cols, mix @ self.plans, shares, mix @ self.gram @ mix.mT)


def _direction(gradient: Tensor, hessian: Tensor, free: Tensor) -> Tensor:
    """Newton's, among the free shares and at a fixed sum. It goes downhill along negative curvature too."""
    free = free.double()
    within = free.diag_embed() - free[:, :, None] * free[:, None] / free.sum(1)[:, None, None]
    values, vectors = torch.linalg.eigh((within @ hessian @ within).nan_to_num(0, 0, 0))
    values, vectors = values.abs(), within @ vectors
    values = values.maximum(1e-12 * values.amax(1, keepdim=True))
    return -(vectors @ ((gradient[:, None] @ vectors)[:, 0] / values)[:, :, None])[:, :, 0].nan_to_num(
        0, 0, 0
    )


def improved(hull: Hull, spaces: Spaces, mass: Tensor) -> Tensor:
    """Shares that lower Q + <cost, P>/mass + 2 (τ_a KL + τ_b KL) of the mixture."""
    (n, m), shares, gram = spaces.shape, hull.shares, hull.gram
    marginals = torch.cat([add_up(hull.plans.mT, hull.rows, n), add_up(hull.plans.mT, hull.cols, m)], 1).mT
    linear = torch.zeros_like(shares)
    if spaces.cost is not None:
        costs = entries_at(spaces.cost, hull.mixture()).double()
        linear = (hull.plans @ costs[:, :, None])[:, :, 0] / mass[:, None]
    tau = spaces.tau.nan_to_num(posinf=0)
    prices, trials = 2 * tau.repeat_interleave(torch.tensor([n, m]), 1), shares.new_tensor(TRIALS)
    each = spaces._replace(weights=spaces.weights[:, None], tau=spaces.tau[:, None])
    for _ in range(NEWTON_STEPS):
        p = (shares[:, None] @ marginals)[:, 0]
        apart, slope = marginals - p[:, None], 2 * (gram @ shares[:, :, None])[:, :, 0] + linear
        pulls = (prices * (p / spaces.weights).log()).nan_to_num(0, 0, 0)
        hessian = 2 * gram + (apart * (prices / p).nan_to_num(0, 0, 0)[:, None]) @ apart.mT
        way = _direction(slope + (apart @ pulls[:, :, None])[:, :, 0], hessian, shares > 0)
        room = (shares / -way).where(way < 0, torch.inf)
        steps = (room.amin(1, keepdim=True).clamp(max=1) * trials)[:, :, None]
        tried = (shares[:, None] + steps * way[:, None]).where(steps < room[:, None], 0)
        tried = tried / tried.sum(2, keepdim=True)
        moves = tried - shares[:, None]
        change = (moves * (slope[:, None] + moves @ gram)).sum(2)
        change += 2 * (entropies(each, tried @ marginals) * tau[:, None]).sum(2)
        shares = tried[torch.arange(len(tried)), change.nan_to_num(torch.inf).argmin(1)]
    return shares
