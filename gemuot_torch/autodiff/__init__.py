"""Runs the engine and attaches gradients to its result."""

import torch

from gemuot_torch.costs.points import PointCloud
from gemuot_torch.engine import run
from gemuot_torch.inputs import Inputs
from gemuot_torch.settings import Settings
from gemuot_torch.solution import Solution


def differentiable_solve(inputs: Inputs, settings: Settings, init: Solution | None) -> Solution:
    cost = inputs.cost
    cost = (
        PointCloud(cost.x.detach(), cost.y.detach(), cost.metric)
        if isinstance(cost, PointCloud)
        else cost.detach()
    )
    with torch.no_grad():
        detached = Inputs(cost, *(t.detach() for t in inputs[1:6]), inputs.weight_eps)
        r, method = run(detached, settings, init and init._warm_start())
    return Solution(
        r.value,
        r.transport_cost,
        r.marginal_a,
        r.marginal_b,
        r.u,
        r.v,
        r.gap,
        r.tolerance,
        r.status,
        r.iterations,
        method,
        r,
    )
