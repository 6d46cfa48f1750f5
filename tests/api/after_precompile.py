"""A program that prints the kernels which ordinary calls still need after `precompile`, for each dtype."""

import itertools
import json
import math
import warnings
from functools import partial

import torch

from gemuot_torch import (
    DomainAdaptationLoss,
    PointCloud,
    TransportMap,
    UOTLoss,
    gem_ot,
    gem_ruot,
    gem_uot,
    gromov_wasserstein,
    precompile,
    sinkhorn,
    solve,
)
from gemuot_torch.costs.clouds import streamed
from tests.core.kernels import compiled_functions

FEW = {"max_iter": 10}
SOLVERS = [
    solve,
    partial(solve, max_iter=1),
    partial(gem_ruot, **FEW),
    partial(gem_uot, eta=2.0, **FEW),
    partial(sinkhorn, reg=0.5, **FEW),
]
METRICS = [("sqeuclidean", 2), ("euclidean", 12), ("l1", 12), ("cosine", 3), ("euclidean", 1)]
MAP_TERMS = [
    {"tau": 0.5, "eta": 1.0},
    {"tau": math.inf},
    {"mass": 0.5},
    {"mass": 0.5, "eta": 1.0},
    {"tau": 0.5},
]


def _kernels():
    """Without subroutines and inlined functions, which are compiled only as part of a caller."""
    options = {own: own.targetoptions for own in compiled_functions()}
    return [own for own, given in options.items() if given.get("nogil") and given.get("inline") != "always"]


def _signatures():
    return {f"{own.py_func.__name__}{signature}" for own in _kernels() for signature in own.signatures}


def _solves(dtype):
    taus = [0.5, math.inf, (math.inf, 2.0), (torch.tensor(1.0), math.inf)]
    for shift, solver in enumerate(SOLVERS):
        for place, (metric, width) in enumerate(METRICS):
            x, y = torch.rand(9, width, dtype=dtype), torch.rand(7, width, dtype=dtype)
            x[0] = x[1]
            call = partial(solver, PointCloud(x.requires_grad_(), y, metric), tau=taus[(shift + place) % 4])
            solution = call(init=call())
            (solution.value + solution.barycentric_map(y).square().sum()).backward()


def _sparse_solves(dtype):
    for solver, tau in itertools.product(SOLVERS, (0.5, math.inf)):
        cost = torch.rand(2, 9, 9, dtype=dtype).triu().to_sparse().requires_grad_()
        solution = solver(cost, tau=tau, init=solver(cost, tau=tau))
        (solution.value.sum() + solution.marginal_a.square().sum()).backward()


def _losses(dtype):
    x, y = torch.rand(2, 3, 8, 2, dtype=dtype, requires_grad=True)
    weights = torch.arange(8, dtype=dtype).requires_grad_()
    UOTLoss(1.0)(x, y, weights).backward()
    UOTLoss(1e-3, metric=torch.cdist)(x, y[0]).backward()
    assert sinkhorn(torch.cdist(x, y).detach(), tau=math.inf, reg=0.5).plan.isfinite().all()
    UOTLoss(1.0, metric="precomputed")((x @ y.mT).mT).backward()
    gem_ot(torch.cdist(x, y), atol=0.1, **FEW).value.sum().backward()
    for tau, cost in ((1.0, PointCloud(x, y)), (math.inf, 1 / torch.ones(8, 8, dtype=dtype).triu())):
        gromov_wasserstein(x @ y.mT, y @ x.mT, tau=tau, cost=cost, starts=1, **FEW).value.sum().backward()
    DomainAdaptationLoss(1.0)(x[0], torch.arange(8) % 2, y[0], y[1]).backward()


def _maps(dtype):
    for (metric, width), terms in zip(METRICS, MAP_TERMS, strict=True):
        x, y = torch.rand(2, 12, width, dtype=dtype)
        transport = TransportMap(metric=metric, **terms).fit(x, y)
        transport(y), transport.kept(y)


def _needed_after_precompile(dtype):
    precompile([dtype])
    before, threshold = _signatures(), streamed.STREAM_ABOVE
    with warnings.catch_warnings(action="ignore"):
        _losses(dtype)
        _maps(dtype)
        _sparse_solves(dtype)
        for streamed.STREAM_ABOVE in (16, threshold):
            _solves(dtype)
    return sorted(_signatures() - before)


def _never_reached():
    """A kernel that another calls is loaded as part of that one."""
    called = {name for own in compiled_functions() for name in own.py_func.__code__.co_names}
    return [own.__name__ for own in _kernels() if not own.signatures and own.__name__ not in called]


if __name__ == "__main__":
    torch.manual_seed(0)
    needed = [_needed_after_precompile(dtype) for dtype in (torch.float32, torch.float64)]
    print(json.dumps([*needed, _never_reached()]))
