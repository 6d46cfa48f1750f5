"""The simplex on a cost that is too large to store: it runs on a list of candidates, which searches extend."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.costs.base import COLS, ROWS
from gemuot_torch.costs.dense import DenseCost
from gemuot_torch.costs.streamed import StreamedCost
from gemuot_torch.objective import certify
from gemuot_torch.pairs import Pairs
from gemuot_torch.problem import Candidate, Problem
from gemuot_torch.solvers.monitor import Monitor
from gemuot_torch.solvers.simplex.batch import answer, host, new_job, slices, solve_stored
from gemuot_torch.solvers.simplex.layout import ARC, LINK, PIVOT, STIFFEN, Array, allocate

K = dict(cell=4, k=12, refresh=2, rblur=.25, rsweeps=20, rstages=1, blur=.15, sweeps=30, viol=4, base=1000, verbose=0, coarse_stages=3)
T0 = [time.process_time()]
def log(*a):
    if K["verbose"]:
        t = time.process_time(); print(f"  +{t-T0[0]:.2f}", *a, flush=True); T0[0] = t


class Budget(NamedTuple):
    limit: int
    monitor: Monitor
    early: bool  # whether to stop at the problem's tolerance, short of the optimum


def _as_arcs(pairs: Pairs, n: int) -> Array:
    """One item's allowed pairs, each once, in row-major order."""
    rows, cols, costs = (host(field[0]) for field in pairs)
    allowed = np.flatnonzero(costs < np.inf)
    keep = allowed[np.unique((rows[allowed] << 32) | cols[allowed], return_index=True)[1]]
    arcs = np.empty(len(keep), ARC)
    arcs["row"], arcs["column"], arcs["cost"] = rows[keep], cols[keep] + n, costs[keep]
    return arcs


class Search:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget, self.iterations = problem, budget, 0
        self.job = new_job(problem, np.empty((1, 0, 0), host(problem.weights).dtype), np.zeros(1, np.int64), None)

    def run(self, limit):
        for iterations, _ in slices(self.job, [self.space], limit, self.budget.monitor):
            pass
        return answer(self.job, self.problem.weights.device)

    def smooth(self, x, blur, sweeps, stages, limit=1<<60):
        problem = self.problem
        arcs = _as_arcs(problem.cost.nearest(x, K["k"]), problem.n)
        log("nearest", len(arcs) / x.shape[1])
        self.space = allocate(problem.n, problem.m, len(arcs), False)._replace(arcs=arcs)
        self.state = state = self.space.state[0]
        state["arcs"], state["first_blur"], state["stage_sweeps"], state["last_stage"] = len(arcs), blur, sweeps, stages
        self.job = self.job._replace(guess=host(x).copy())
        self.job.tickets[0] = 0
        out = self.run(limit)
        d=(out.x-x)[0,problem.n:]
        log("smooth", problem.n, "stages", state["stage"], "its", state["iterations"], "slack %.2g blur %.2g moved %.2g" % (state["slack"], state["blur"], d.std()), "rounds", state["rounds"], "links", state["links"]/x.shape[1])
        return out


def rough(problem, budget, top=False):
    n, m = problem.n, problem.m
    if isinstance(problem.cost, DenseCost) and n*m <= K["base"]**2:
        return answer(solve_stored(problem, problem.cost, None, 1<<60, budget.monitor), problem.weights.device).x
    picks, weights = [], []
    for w in problem.weights.split([n, m], 1):
        cell = K["cell"] if w.shape[1] > K["base"] else 1
        cells = torch.nn.functional.pad(w, (0, -w.shape[1] % cell)).view(1, -1, cell)
        picks.append(cells.argmax(2) + cell * torch.arange(cells.shape[1]))
        weights.append(cells.sum(2))
    coarse = replace(problem, cost=problem.cost.subset(*picks), weights=torch.cat(weights, 1))
    xc = rough(coarse, budget)
    log("coarse", coarse.n)
    x = torch.full_like(problem.weights, -math.inf).scatter_(1, torch.cat([picks[0], picks[1] + n], 1), xc)
    x = problem.tightened(problem.tightened(x, ROWS), COLS) if K.get("ct",0) else torch.cat([problem.cost.c_transform(x, s) for s in (ROWS, COLS)], 1)
    log("extend")
    search = Search(problem, budget)
    for _ in range(K["refresh"]):
        x = search.smooth(x, K["rblur"], K["rsweeps"], K["rstages"]).x.clone()
    if not top:
        x = search.smooth(x, K["blur"], K["sweeps"], K["coarse_stages"]).x.clone()
    return x


def solve_streamed(problem: Problem, budget: Budget):
    n = problem.n
    orders = [problem.cost.order(side) for side in (ROWS, COLS)]
    orders = [o[live.gather(1, o)][None] for o, live in zip(orders, problem.live.split([n, problem.m], 1))]
    places = torch.cat([orders[0], orders[1] + n], 1)
    inner = replace(problem, cost=problem.cost.subset(*orders), weights=problem.weights.gather(1, places))
    log("order")
    x = rough(inner, budget, True)
    search = Search(inner, budget)
    out = search.smooth(x, K["blur"], K["sweeps"], 0)
    state = search.state
    while True:
        new = _as_arcs(inner.cost.nearest(out.x, K["viol"], 0.0), inner.n)
        pot = search.space.pot
        u, v = pot[new["row"]], pot[new["column"]]
        new = new[u - v - new["cost"] > state["tolerance"] * (abs(u) + abs(v))]
        log("violated", len(new))
        before = state["iterations"]
        search.space = search.space._replace(arcs=np.concatenate([search.space.arcs, new]))
        state["arcs"], state["item"], state["phase"] = len(search.space.arcs), 0, PIVOT
        out = search.run(1<<60)
        log("pivots", state["iterations"] - before, "rounds", state["rounds"], "effort", state["effort"])
        if state["iterations"] == before:
            break
    print(certify(inner, Candidate(out.plan, inner.tightened(out.x, COLS)))[:5])
