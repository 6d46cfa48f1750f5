"""The host's part of resident GEM-RUOT: it lays out the state, launches the cycles, and reads the result."""

import math
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import Status
from gemuot_torch.costs.dense.triton_kernels import launch
from gemuot_torch.problem.certificate import Certificate
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.gem.resident import proposal, records, slots, steps
from gemuot_torch.solvers.gem.ruot import STRIDE, GemRuot
from gemuot_torch.solvers.gem.ruot_start import Beginning, start
from gemuot_torch.solvers.loop import REFUSALS
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, verdict
from gemuot_torch.solvers.recovery import is_stiff, repaired

NEW, BEST = slots.NEW.value, slots.BEST.value
# When a repair costs more than was estimated, the item goes on with its price this many times higher.
DOUBT = 8.0


class ResidentGemRuot:
    """`GemRuot` under `iterate`, for a stored cost. An item that stops keeps its place, and is skipped."""

    def __init__(
        self,
        problem: Problem,
        init: Candidate | None,
        limit: int,
        patience: float,
        first: Beginning | None = None,
    ) -> None:
        self.problem, self.warm, self.limit = problem, init is not None, limit
        matrices, like = problem.cost.matrices(), problem.weights
        assert matrices is not None
        self.data, self.index = (own.contiguous() for own in matrices)
        items, size = like.shape
        self.pulled = self.data.index_select(0, self.index)
        self.plans = problem.eta.new_zeros(items, 2, problem.n, problem.m)
        self.vectors = like.new_zeros(items, slots.VECTORS.value, size)
        self.wide = problem.eta.new_zeros(items, slots.WIDE_VECTORS.value, size)
        self.numbers = problem.eta.new_zeros(items, slots.NUMBERS.value)
        self._lay_out_problem()
        self._lay_out_start(init, first or start(problem, init))
        self.set(
            (slots.LIMIT, limit), (slots.PATIENCE, patience), (slots.RUNNING, 1), (slots.RECORD, math.inf)
        )
        self._proof(BEST).narrow(1, 0, slots.GAP.value + 1).fill_(math.inf)

    def number(self, slot: Any) -> Tensor:
        """A view, (B,)."""
        return self.numbers.select(1, slot.value)

    def vector(self, slot: Any) -> Tensor:
        """A view, (B, n + m)."""
        return self.vectors.select(1, slot.value)

    def set(self, *entries: tuple[Any, Tensor | float]) -> None:
        """Fill slots of `numbers`, each from a number or from a (B, width) tensor."""
        for slot, value in entries:
            if isinstance(value, Tensor):
                self.numbers.narrow(1, slot.value, value.shape[1]).copy_(value)
            elif value:
                self.number(slot).fill_(float(value))

    def _lay_out_problem(self) -> None:
        problem, like = self.problem, self.problem.weights
        self.vector(slots.WEIGHTS).copy_(like)
        self.vector(slots.LOG_WEIGHTS).copy_(problem.log_weights)
        self.wide[:, slots.GOALS.value] = problem.goals
        penalty, size, stiff = problem.side_penalty, problem.cost_size[:, None], is_stiff(problem)
        self.set((slots.PENALTY, penalty.packed()), (slots.STEP_PENALTY, penalty.packed(like)))
        self.set((slots.ETA, problem.eta[:, None]), (slots.STRANDED, problem.stranded))
        self.set((slots.COST_SIZE, size), (slots.PRICE, size), (slots.EPS, torch.finfo(like.dtype).eps))
        self.set(*zip((slots.ATOL, slots.RTOL, slots.REGULARISED_RTOL), problem.tolerances, strict=True))
        self.rounds = bool(stiff.any())
        if self.rounds:
            self.set((slots.STIFF, stiff), (slots.MASK_LEVEL, problem.mask_level))

    def _lay_out_start(self, init: Candidate | None, first: Beginning) -> None:
        problem = self.problem
        two_eta, highest = first.two_eta.maximum(problem.two_eta), first.highest.maximum(problem.two_eta)
        x = first.uv.clamp(min=-torch.finfo(first.uv.dtype).max / 4)
        self.vector(slots.X).copy_(x)
        self.vector(slots.X_BAR).copy_(x)
        self.set((slots.OFFSET, first.offset), (slots.TWO_ETA, two_eta), (slots.HIGHEST, highest))
        self.set((slots.T, 1), (slots.STRIDE, STRIDE))
        if init is not None:
            rows, cols, mass = init.plan
            places, two_sigma = (
                cols.add(rows, alpha=problem.m),
                (two_eta - problem.two_eta).where(first.warm, 0),
            )
            self.pulled.flatten(1).scatter_add_(1, places, (-mass * two_sigma).to(x.dtype))
            self.plans[:, NEW].flatten(1).scatter_add_(1, places, mass.double())
            self.set((slots.CENTRED, first.warm), (slots.GIVEN, 1))

    def _launch(self, kernel: Any, *arguments: int) -> None:
        state = self.pulled, self.plans, self.vectors, self.wide, self.numbers
        launch(kernel, len(self.index), self.data, self.index, *state, *self.data.shape[1:], *arguments)

    def cycle(self, interval: int) -> None:
        """One turn of `iterate`, with fixed shapes and no read of the device."""
        self._launch(steps.steps_kernel, interval)
        self._launch(proposal.propose_kernel)
        self._launch(proposal.fit_kernel, 0)
        if self.rounds:
            self._launch(proposal.round_kernel)
            self._launch(proposal.fit_kernel, 1)
        self._launch(records.certify_kernel, NEW)
        self._launch(records.keep_kernel)
        self._launch(records.certify_kernel, BEST)
        self._launch(steps.adapt_kernel)
        self._launch(records.stop_kernel)

    def _proof(self, which: int) -> Tensor:
        return self.numbers.narrow(1, slots.PROOFS.value + which * slots.FIELDS.value, slots.FIELDS.value)

    def listed(self, which: int) -> tuple[Candidate, Certificate]:
        """The NEW or the BEST candidate. Its certificate is only an estimate where a marginal is not met."""
        problem, mass = self.problem, self.plans[:, which].flatten(1)
        places, dtype = torch.arange(mass.shape[1], device=mass.device), problem.weights.dtype
        rows, cols = (own.expand_as(mass) for own in (places // problem.m, places % problem.m))
        candidate = Candidate(
            Pairs(rows, cols, mass).filtered(mass != 0), self.vectors[:, slots.UV.value + which].clone()
        )
        *numbers, converged, met = self._proof(which).unbind(1)
        marginals = self.wide[:, slots.MARGINALS.value + which]
        value, spent, gap, tolerance, marginals = (own.to(dtype, copy=True) for own in (*numbers, marginals))
        return candidate, Certificate(value, spent, gap, tolerance, converged != 0, met != 0, marginals)

    def _turn(self, interval: int, monitor: Monitor) -> bool:
        """Take a cycle and read the device, once. Returns whether any item goes on."""
        self.cycle(interval)
        running = self.number(slots.RUNNING).sum()
        if not monitor.visible:
            return bool(running)
        gap = self._proof(BEST)[:, slots.GAP.value].max()
        taken, worst, count = torch.stack([self.number(slots.STEPS).max(), gap, running]).tolist()
        monitor.report(int(taken), worst, int(count))
        return count > 0

    def resume(self, items: Tensor) -> None:
        """Go on with these items, (B,), and trust their estimates less."""
        price = self.number(slots.PRICE)
        price.copy_((price * DOUBT).where(items, price))
        self.number(slots.RECORD).masked_fill_(items, math.inf)
        for slot in (slots.RUNNING, slots.STALE):
            self.number(slot).copy_(items)
        self._launch(records.certify_kernel, BEST)

    def solve(self, monitor: Monitor) -> Outcome:
        """Run until each item converges, stalls or meets a limit, and repair the plans that need it."""
        interval = 0 if self.warm else GemRuot.interval
        for refusals in range(REFUSALS + 1):
            while self._turn(interval, monitor) and not monitor.expired():
                interval = GemRuot.interval
            interval = GemRuot.interval
            candidate, certificate = self.listed(BEST)
            taken = self.number(slots.STEPS).long()
            spent, late = taken >= self.limit, self.number(slots.RUNNING) != 0
            if not self.problem.has_exact_side:
                break
            hoped = certificate.converged
            candidate, certificate = repaired(self.problem, candidate, certificate)
            refused = hoped & ~certificate.converged & ~spent
            if monitor.expired():
                late |= refused
                break
            if refusals == REFUSALS or certificate.converged is hoped or not refused.any():
                break
            self.resume(refused)
        reason = torch.full_like(taken, Status.STALLED).masked_fill_(late, int(Status.TIME_LIMIT))
        status = verdict(certificate, reason.masked_fill_(spent, int(Status.ITERATION_LIMIT)))
        return Outcome(candidate, certificate, status, taken)
