"""`listed` for penalties that are curves. Its sweeps are those of a sparse cost, on the listed pairs."""

import math

import numpy as np

from gemuot_torch.core.backend import host
from gemuot_torch.core.compiled.scalars import F
from gemuot_torch.costs.base import ROWS
from gemuot_torch.problem.penalties.curves import least_potentials
from gemuot_torch.solvers.simplex.warmup import bends, sparse_cpu
from gemuot_torch.solvers.simplex.warmup.links import MISS
from gemuot_torch.solvers.simplex.warmup.listed import Annealing, HostPlan, Pace
from gemuot_torch.solvers.simplex.workspace import ARC, Array

# A point that asks for nothing counts with this share of its weight in a mean.
FAINT = 1e-9


class CurvedAnnealing(Annealing):
    repeats = 3  # Points at a kink keep a small error going, which costs the pivots less than it seems to.

    def _read_penalty(self) -> Array:
        self.bends = bends.Bends.of(self.problem.packed[0], host(self.problem.goals[0]))
        self.centred = False
        return self.bends.softness(self.problem.n)

    def shares(self) -> Array:
        if self.sweeps or len(self.plan.flows) == 0:
            return self.bends.shares
        return self._marginals() / self.bends.weights

    def _asked(self, uv: Array, marginals: Array) -> Array:
        """Of the marginals that uv asks for once it is shifted, in place, the nearest to these."""
        asked = marginals.copy()
        bends.centre(self.bends._replace(prices=np.zeros(3)), self.problem.n, uv, asked)
        return asked

    def _log_targets(self, uv: Array) -> Array:
        return np.log(self._asked(uv.copy(), self._marginals()) + FAINT * self.bends.weights)

    def _shift(self, uv: Array) -> None:
        self._asked(uv, self.bends.weights)
        for span, least in zip(
            self.spans, least_potentials(self.bends.curves, host(self.problem.weights).dtype), strict=True
        ):
            np.maximum(uv[span], least, out=uv[span])

    def _miss(self, uv: Array, marginals: Array) -> tuple[float, float]:
        floor, ceiling = (host(own[0]) for own in self.problem.penalty.limits(self.problem.goals))
        miss, mass = np.abs(marginals - marginals.clip(floor, ceiling)).sum(), self.bends.curves["mass"][0]
        if mass >= 0:
            return float(miss + abs(marginals.sum() / 2 - mass)), float(
                mass + FAINT * self.bends.weights.sum()
            )
        return float(miss), float((self._asked(uv.copy(), marginals) + FAINT * self.bends.weights).sum()) / 2

    def _sweep(self, pace: Pace, total: int) -> tuple[Array, Array]:
        arcs, n, own = self.fans[ROWS].arcs, self.problem.n, self.bends
        scratch = (
            np.empty((4, self.nodes), F),
            np.empty((3, len(arcs)), np.uint32),
            np.empty((2, len(arcs)), F),
        )
        for first in range(0, total, pace.sweeps):
            self._keep_linked()
            if not self.centred:  # From then on the sweeps move the kinks.
                bends.centre(own, n, self.uv, np.zeros(self.nodes))
                self.centred = True
            sweeps = min(pace.sweeps, total - first)
            count, _ = sparse_cpu.run(
                arcs, n, own.weights, own, self.uv, *scratch, self.blur, sweeps, pace.overshoot
            )
        self.plan = HostPlan(np.empty(count, ARC), np.empty(count))
        sparse_cpu.carry(arcs, *scratch, *self.plan)
        self.plan.flows[:] *= own.weights.sum() / 2
        duals = scratch[0]
        return math.log(2) * duals[sparse_cpu.LOGS, n:], duals[MISS, n:]
