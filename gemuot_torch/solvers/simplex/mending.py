"""Short of the optimum, a forest is that of a softer problem, and misses the exact marginals."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.certificate import Certificate, certify
from gemuot_torch.problem.problem import Candidate, Problem
from gemuot_torch.solvers.recovery import recovered
from gemuot_torch.solvers.simplex.warmup.listed import HostPlan, as_plan
from gemuot_torch.solvers.simplex.warmup.untangle import untangle


def untangled(problem: Problem, plan: Pairs) -> Pairs:
    """Each item's plan as a forest, with the same marginals and no higher cost."""
    forests = []
    for item in torch.arange(len(problem), device=plan.rows.device).split(1):
        part = problem.select(item)
        forest = HostPlan(*untangle(*as_plan(part, plan.select(item)), part.n + part.m))
        forests.append([field[0] for field in forest.as_pairs(part)])
    return Pairs(*(pad_sequence(list(field), batch_first=True) for field in zip(*forests, strict=True)))


def mended(
    problem: Problem, candidate: Candidate, certificate: Certificate, wanted: Tensor
) -> tuple[Candidate, Certificate]:
    """`repaired`, with plans that are forests again."""
    items = (wanted & ~certificate.met).nonzero()[:, 0]
    if len(items) == 0:
        return candidate, certificate
    plan, uv = recovered(problem, candidate, items)
    candidate = Candidate(plan.replaced(items, untangled(problem.select(items), plan.select(items))), uv)
    return candidate, certify(problem, candidate)
