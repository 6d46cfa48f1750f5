"""What a solver returns, and how the results of parts of a batch are put together."""

from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.status import Status
from gemuot_torch.problem.certificate import Certificate, PairTerms, assemble
from gemuot_torch.problem.problem import Candidate, Problem


class Outcome(NamedTuple):
    candidate: Candidate
    certificate: Certificate
    status: Tensor  # (B,), int64
    iterations: Tensor  # (B,), int64
    settled: bool = False  # Whether Newton's method ran to its end on every item, so the support is final.

    def select(self, items: Tensor) -> "Outcome":
        candidate, certificate = self.candidate.select(items), self.certificate.select(items)
        return Outcome(candidate, certificate, self.status[items], self.iterations[items], self.settled)


def verdict(certificate: Certificate, reason: Tensor) -> Tensor:
    """Only the certificate can say CONVERGED. A solver that sees nothing left to do gives STALLED."""
    return reason.masked_fill_(certificate.converged, int(Status.CONVERGED))


def idle(problem: Problem, reg: float = 0.0) -> Outcome:
    """The outcome of moving nothing, which is optimal for items with no live point.

    `reg` is the weight of KL(X ‖ abᵀ), the only regulariser that is not 0 for an empty plan.
    """
    candidate = Candidate(Pairs.empty(problem.weights), problem.origin)
    nothing = torch.zeros_like(problem.eta)
    terms = PairTerms(nothing, reg * problem.stranded.prod(1), nothing.clone(), nothing.clone())
    proof = assemble(problem, candidate.uv, torch.zeros_like(candidate.uv, dtype=torch.float64), terms)
    return Outcome(candidate, proof, nothing.long(), nothing.long(), settled=True)


def concatenate(parts: list[tuple[Tensor, Outcome]]) -> Outcome:
    """One outcome from parts, each with the numbers of its items. Together they cover the batch once."""
    order = torch.cat([items for items, _ in parts]).argsort()
    outcomes = (outcome for _, outcome in parts)
    candidates, certificates, statuses, iterations, settled = zip(*outcomes, strict=True)
    width = max(candidate.plan.rows.shape[1] for candidate in candidates)
    plans = [candidate.plan.widened(width) for candidate in candidates]

    def join(fields: tuple[Tensor, ...]) -> Tensor:
        return torch.cat(fields).index_select(0, order)

    plan = Pairs(*map(join, zip(*plans, strict=True)))
    candidate = Candidate(plan, join(tuple(candidate.uv for candidate in candidates)))
    certificate = Certificate(*map(join, zip(*certificates, strict=True)))
    return Outcome(candidate, certificate, join(statuses), join(iterations), all(settled))
