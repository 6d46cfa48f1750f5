"""The one driver of the iterative solvers: stopping, status and progress, item by item."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from gemuot_torch.core.status import Status
from gemuot_torch.problem.certificate import Certificate, certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.outcome import Outcome, concatenate, verdict
from gemuot_torch.solvers.recovery import repaired

# A gap must fall below this share of its last record to count as progress.
PROGRESS = 0.98
# How often an item may seem to have converged, and go on because `Solver.conclude` finds that it has not.
REFUSALS = 20


class Solver(ABC):
    """An iteration on a batch. Its constructor is its start; every tensor it keeps has the batch first."""

    interval = 10  # Steps between certificates.
    max_iter = 20_000  # The default limit.
    patience: float = 3_000  # Steps without progress after which an item has stalled.
    mixes = True  # Whether the plan of one proposal may be certified with the potentials of another.

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def step(self) -> None:
        """One iteration, with fixed shapes and no read of the device."""

    def advance(self, steps: int, monitor: Monitor) -> int:
        """Take that many steps, or fewer if time runs out, and return their number."""
        for taken in range(1, steps + 1):
            self.step()
            if self.problem.ranks.size == 1 and monitor.expired():
                return taken
        return steps

    @abstractmethod
    def propose(self) -> Candidate:
        """The best plan and potentials that the current state offers, in the problem's dtype."""

    def certify(self, candidate: Candidate) -> Certificate:
        return certify(self.problem, candidate)

    def conclude(
        self, candidate: Candidate, certificate: Certificate, ending: Tensor
    ) -> tuple[Candidate, Certificate]:
        """The last word on the items that are `ending`, (B,), if a hard constraint leaves more to prove."""
        return repaired(self.problem, candidate, certificate, ending)

    def adapt(self, certificate: Certificate) -> None:  # noqa: B027
        """React to the certificate of the last proposal, for the items that go on."""

    def select(self, items: Tensor) -> "Solver":
        """Drop all but these items, in place, from every attribute that has a batch."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value.index_select(0, items))
            elif hasattr(value, "select"):
                setattr(self, name, value.select(items))
        return self


def _where(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return chosen.where(mask if chosen.ndim == 1 else mask[:, None], other)


def _improve(
    solver: Solver, best: Outcome, new: Candidate, proof: Certificate
) -> tuple[Candidate, Certificate]:
    """The better plan and the better potentials of the best so far and a new proposal."""
    old = best.certificate
    new_plan = new_uv = proof.improves_on(old)
    if solver.mixes:
        new_plan = proof.converged | (proof.value <= old.value) | old.value.isnan()
        new_uv = proof.converged | (proof.value - proof.gap >= old.value - old.gap) | old.gap.isinf()
    all_new, unmixed = torch.stack([(new_plan & new_uv).all(), (new_plan == new_uv).all()]).tolist()
    if all_new:
        return new, proof
    plan = new.plan.where(new_plan[:, None], best.candidate.plan)
    mixed = Candidate(plan, _where(new_uv, new.uv, best.candidate.uv))
    if unmixed:
        return mixed, Certificate(*(_where(new_plan, *pair) for pair in zip(proof, old, strict=True)))
    return mixed, solver.certify(mixed)


def iterate(solver: Solver, max_iter: int | None, monitor: Monitor, *, warm: bool = False) -> Outcome:
    """Run until each item converges, stalls or meets a limit. A warm solver is certified before it steps."""
    limit = solver.max_iter if max_iter is None else max_iter
    ranks, like = solver.problem.ranks, solver.problem.eta
    items = torch.arange(len(like), device=like.device)
    record, record_step = torch.full_like(like, math.inf), torch.zeros_like(items)
    refusals = torch.zeros_like(items)
    finished: list[tuple[Tensor, Outcome]] = []
    best: Outcome | None = None
    steps = 0
    while True:
        steps += solver.advance(0 if warm and best is None else min(solver.interval, limit - steps), monitor)
        candidate = solver.propose()
        proof = certificate = solver.certify(candidate)
        if best is not None:
            candidate, certificate = _improve(solver, best, candidate, proof)

        progressed = certificate.gap < PROGRESS * record
        record = certificate.gap.where(progressed, record)
        record_step = record_step.masked_fill(progressed, steps)
        done = certificate.converged | (record_step < steps - solver.patience)
        reason = Status.STALLED
        if steps >= limit or ranks.any(monitor.expired(), like):
            reason = Status.ITERATION_LIMIT if steps >= limit else Status.TIME_LIMIT
            done = torch.ones_like(done)
        if solver.problem.has_limits and done.any():
            hoped = certificate.converged & (reason == Status.STALLED)
            candidate, certificate = solver.conclude(candidate, certificate, done)
            # An item whose proof fell short goes on, a few times.
            refusals += hoped & ~certificate.converged
            done = done & ~(hoped & ~certificate.converged & (refusals <= REFUSALS))
        status = verdict(certificate, torch.full_like(items, reason))
        best = Outcome(candidate, certificate, status, torch.full_like(items, steps))

        running = (~done).nonzero()[:, 0]
        if monitor.visible:
            monitor.report(steps, float(certificate.gap.max()), len(running))
        if len(running) == 0:
            return concatenate([*finished, (items, best)]) if finished else best
        if len(running) < len(items):
            stopped = done.nonzero()[:, 0]
            finished.append((items[stopped], best.select(stopped)))
            items, record, record_step = items[running], record[running], record_step[running]
            refusals = refusals[running]
            best, proof = best.select(running), proof.select(running)
            solver.select(running)
        solver.adapt(proof)
