"""Runs any solver, in any way, on a seeded batch of `known_optima`, and checks what it claims.

Only the public interface is used, so that earlier releases can be put to the same test.
"""

import contextlib
import dataclasses
import math
import sys
import warnings
from typing import NamedTuple

import numpy as np
import torch

from gemuot_torch import PointCloud, Status, gem_ot, gem_ruot, gem_uot, sinkhorn, solve
from tests.known_optima import Spec, by_planting, oracles
from tests.oracles import to_numpy

SOLVERS = (
    *("simplex",) * 4, *("gem-ruot", "gem-uot", "sinkhorn") * 2,
    "gem-ot", "plain sinkhorn", "paper gem-ruot", "paper gem-uot", "paper gem-ot", "line", "line",
)  # fmt: skip
SIDES = ((True, True),) * 3 + ((True, False), (False, True), (False, False))
LIMITS = ({"max_iter": 0}, {"max_iter": 1}, {"max_iter": 3}, {"max_iter": 25}, {"time_limit": 0}, {}, {}, {})
# Without a limit of its own, an iterative solver gets this one, by which most items have converged.
ENOUGH = 400
# What an answer can get wrong.
FALSE, FAR, UNCONVERGED, USELESS, INCONSISTENT = FAULTS = (
    "false intervals", "CONVERGED far off", "simplex optima not CONVERGED",
    "infinite values", "outputs that disagree",
)  # fmt: skip


class Trial(NamedTuple):
    solver: str
    spec: Spec
    limit: dict
    storage: str  # "stored", "streamed" or "sparse"
    oracle: str
    problems: list


def draw_trial(seed, items, sparse=False):
    """A `sparse` cost stores only its allowed pairs, and most such trials forbid some."""
    rng, solver = np.random.default_rng(seed), SOLVERS[seed % len(SOLVERS)]
    paper, balanced = "paper" in solver, "gem-ot" in solver
    sizes = (1, 2, 3, 5, 8, 13, 21) if rng.random() < 0.8 else (1, 2, 4, 60, 300)
    n, m = map(int, rng.choice(sizes, 2))
    n = 3 if n * m > 3600 else n
    spec = Spec(
        n, m, rng.choice([np.float32, np.float64]),
        exact=(True, True) if balanced else (False, False) if paper else SIDES[rng.integers(len(SIDES))],
        masked=not (paper or balanced) and rng.random() < 0.4, tame=paper,
    )  # fmt: skip
    spec = spec._replace(masked=not paper and rng.random() < 0.85) if sparse else spec
    if solver == "line":  # Points on a line that are streamed are solved in order, however few they are.
        problems = [by_planting(rng, spec._replace(masked=False)) for _ in range(items)]
        limit, storage = LIMITS[rng.integers(len(LIMITS))], "sparse" if sparse else "streamed"
        return Trial(solver, spec, limit, storage, "by_planting", problems)
    if "sinkhorn" in solver:
        reference = "ones" if rng.random() < 0.15 else "product"
        spec = spec._replace(reg=float(10 ** rng.uniform(-2.5, 0)), reference=reference)
    elif solver != "simplex" and not balanced and rng.random() < 0.25:
        spec = spec._replace(eta=float(10 ** rng.uniform(-2, 0.5)))
    oracle = rng.choice(oracles(spec))
    problems = [oracle(rng, spec) for _ in range(items)]
    limit = LIMITS[rng.integers(len(LIMITS))]
    storage = "sparse" if sparse else "streamed" if rng.random() < 0.25 else "stored"
    return Trial(solver, spec, limit, storage, oracle.__name__, problems)


@contextlib.contextmanager
def streaming(active=True):
    """Point clouds of any size are streamed."""
    ours = (own for name, own in list(sys.modules.items()) if name.startswith("gemuot_torch."))
    module = next(own for own in ours if hasattr(own, "STREAM_ABOVE"))  # Its place differs between releases.
    before, module.STREAM_ABOVE = module.STREAM_ABOVE, 0 if active else module.STREAM_ABOVE
    try:
        yield
    finally:
        module.STREAM_ABOVE = before


def _look_up(rows, columns):
    """A metric between rows of the cost, with the largest number for +inf, and column numbers."""
    index = columns.mT.long().clamp(0, rows.shape[-1] - 1)
    cost = rows.gather(-1, index.expand(*rows.shape[:-1], -1))
    return cost.masked_fill(cost == torch.finfo(cost.dtype).max, math.inf)


def _penalties(problems, stacked):
    """The arguments that set the penalty, with each number a tensor over the batch."""
    if problems[0].form is None:
        return {"tau": tuple(stacked((problem.tau for problem in problems), float).unbind(1))}
    sides = zip(*(problem.form["penalty"] for problem in problems), strict=True)
    penalty = tuple(
        type(side[0])(*stacked(map(dataclasses.astuple, side), float).unbind(1)) for side in sides
    )
    masses = [problem.form["mass"] for problem in problems]
    return {"penalty": penalty, "mass": None if None in masses else stacked(masses, float), "check": False}


def run_trial(trial, device="cpu"):
    spec = trial.spec
    name = trial.solver.removeprefix("paper ").removesuffix(", eta").replace("line", "simplex")

    def stacked(arrays, dtype=spec.dtype):
        return torch.from_numpy(np.stack(list(arrays)).astype(dtype)).to(device)

    cost, a, b = (stacked(problem[k] for problem in trial.problems) for k in range(3))
    if trial.storage == "sparse":
        allowed = cost < math.inf
        cost = torch.sparse_coo_tensor(allowed.nonzero().T, cost[allowed], cost.shape, check_invariants=True)
    elif trial.problems[0].points is not None:
        points = (stacked(problem.points[side] for problem in trial.problems) for side in (0, 1))
        cost = PointCloud(*points, trial.problems[0].metric)
    elif trial.storage == "streamed":
        columns = stacked([np.arange(spec.m)[:, None]] * len(cost))
        cost = PointCloud(cost.nan_to_num(), columns, _look_up)
    form = _penalties(trial.problems, stacked) | ({} if spec.padding else {"padding": False})
    options = trial.limit or ({} if name == "simplex" else {"max_iter": ENOUGH})
    options = {**options, "schedule": "paper", "atol": 0.05} if spec.tame else options
    with warnings.catch_warnings(), torch.no_grad(), streaming(trial.storage == "streamed"):
        warnings.simplefilter("ignore")
        if name == "simplex":
            return solve(cost, a, b, **form, method=name, **options)
        if name == "gem-ot":
            return gem_ot(cost, a, b, **{"atol": 1e-4, **options})
        if "sinkhorn" in name:
            options = {
                **options,
                "reg": spec.reg,
                "reference": spec.reference,
                "accelerate": name == "sinkhorn",
            }
            return sinkhorn(cost, a, b, **form, **options)
        return (gem_ruot if name == "gem-ruot" else gem_uot)(cost, a, b, **form, eta=spec.eta, **options)


def _disagreement(problem, spec, plan, spent, marginals):
    """Which other output does not belong to the plan, if any."""
    close, tiny = 64 * np.finfo(spec.dtype).eps + 1e-12, 1e3 * np.finfo(spec.dtype).tiny
    terms = plan[plan != 0] * problem.cost[plan != 0]
    if not abs(spent - terms.sum()) <= close * np.abs(terms).sum() + tiny * np.abs(
        problem.cost[plan != 0]
    ).max(initial=1):
        return f"transport_cost is {spent:.9g}, and the plan's {terms.sum():.9g}"
    for side, (marginal, weights) in enumerate(zip(marginals, (problem.a, problem.b), strict=True)):
        if not np.allclose(marginal, plan.sum(1 - side), close, tiny):
            return f"marginal {side} is not the plan's"
        if spec.exact[side] and spec.reg is None and not np.allclose(marginal, weights, 2 * close, tiny):
            return f"the plan misses exact marginal {side}"
    return None


def _near(trial, problem):
    """The most that a converged value may be off by. A tolerance that grew with a mask would exceed it."""
    size = problem.a.sum() * np.abs(problem.cost[problem.cost < 1e8]).max(initial=1)
    atol = 0.05 if trial.spec.tame else 1e-4 * (trial.solver == "gem-ot")
    return 2e-3 * abs(problem.optimum) + atol + 1e-4 * size + problem.error


def faults(trial, solution):
    """The kind of each fault, and a line that describes it."""
    fields = solution.value, solution.gap, solution.status, solution.plan, solution.transport_cost
    answers = zip(
        trial.problems, *map(to_numpy, (*fields, solution.marginal_a, solution.marginal_b)), strict=True
    )
    for item, (problem, value, gap, status, plan, spent, *marginals) in enumerate(answers):
        claim = f"item {item}: {Status(int(status)).name}, value {value:.15g}, gap {gap:.3g}"
        below = gap == math.inf or value - gap <= problem.optimum + problem.error + 2.3e-16 * gap
        if math.inf in (problem.optimum, value) and (problem.optimum == math.inf) != (
            status == Status.INFEASIBLE
        ):
            yield FALSE, f"{claim}, but the optimum is {problem.optimum:.15g}"
        elif problem.optimum == math.inf:
            continue
        elif not (value >= problem.optimum - problem.error and gap >= 0 and below):
            yield FALSE, f"{claim}, but the optimum is {problem.optimum:.15g}"
        elif status == Status.CONVERGED and value - problem.optimum > _near(trial, problem):
            yield FAR, f"{claim}, but the optimum is {problem.optimum:.15g}"
        elif value == math.inf:
            yield USELESS, claim
        elif trial.solver in ("simplex", "line") and not trial.limit and status != Status.CONVERGED:
            yield UNCONVERGED, claim
        elif text := _disagreement(problem, trial.spec, plan, spent, marginals):
            yield INCONSISTENT, f"{claim}: {text}"


def describe(trial):
    return f"{trial.solver}, {trial.storage}, {trial.limit or 'no limit'}, {trial.oracle}, {trial.spec}"
