"""Records what a release stores, and the numbers that its objects give, for `test_released.py`.

With the release first on the path, `python tests/released/record.py FOLDER` writes three files. They are a
promise to users: never write a release's folder again, and never change what `observe` asks of an object.
"""

import math
import pickle
import sys
import warnings
from pathlib import Path

import torch
from torch import nn

import gemuot_torch as got

FIELDS = (
    *("value", "transport_cost", "plan", "marginal_a", "marginal_b", "u", "v"),
    *("gap", "tolerance", "status", "converged", "iterations", "method"),
)


def _wave(*shape, phase=0.0):
    """Irregular numbers in [0.2, 1.2] that depend on no random generator."""
    steps = torch.arange(math.prod(shape), dtype=torch.float64)
    return (0.7 + (phase + 1.3 * steps**1.5).sin() / 2).view(shape)


X, Y, A = _wave(2, 5, 3), _wave(2, 4, 3, phase=1), _wave(2, 5, phase=2) * torch.tensor([1, 0, 1, 1, 1]) / 3
COST = torch.cdist(X, Y)


def solutions():
    cloud, awkward = got.PointCloud(X, Y, "l1"), torch.stack([COST[0], COST[1], COST[0]]).float()
    awkward[0, 0], awkward[1, 1, 1] = math.inf, math.nan
    return {
        "simplex": got.solve(cloud, A, tau=0.5),
        "simplex, balanced, no batch": got.solve(COST[0].float(), tau=math.inf),
        "simplex, failed items": got.solve(awkward, tau=(torch.tensor([math.inf, 1, 1]), 2.0), check=False),
        "gem-ruot": got.gem_ruot(COST, A, tau=(math.inf, 1.0), eta=0.5),
        "gem-ruot, at a limit": got.gem_ruot(COST, tau=5.0, max_iter=3),
        "gem-ruot, paper": got.gem_ruot(COST[0], tau=1.0, atol=0.1, schedule="paper"),
        "gem-uot": got.gem_uot(cloud, A, tau=1.0, eta=0.5),
        "gem-ot": got.gem_ot(COST, atol=1e-3),
        "sinkhorn, matrix": got.sinkhorn(COST.float(), A, tau=1.0, reg=0.1, reference="ones"),
        "sinkhorn, points": got.sinkhorn(cloud, A, tau=1.0, reg=0.1),
        "sinkhorn, callable": got.sinkhorn(got.PointCloud(X, Y, torch.cdist), tau=1.0, reg=0.1),
    }


def losses(tau=0.7):
    """Another `tau` changes only tensors, which a `state_dict` must then restore."""
    learned, each = nn.Parameter(torch.tensor(tau)), tau * torch.tensor([1.0, 2.0])
    return {
        "loss": got.UOTLoss(0.7),
        "loss, learned": got.UOTLoss(learned, metric="cosine", reduction="sum", warm_start=True),
        "loss, per side": got.UOTLoss((each, math.inf), eta=each / 2, reduction="none", rtol=1e-12),
        "loss, divergence": got.UOTLoss(each, method="sinkhorn", reg=0.2, debias=True, rtol=1e-12),
        "adaptation": got.DomainAdaptationLoss((0.7, 2.0), feature_weight=0.5, max_iter=500),
        "adaptation, sinkhorn": got.DomainAdaptationLoss(0.7, method="sinkhorn", reg=0.1, rtol=1e-12),
    }


def others():
    seeded = torch.Generator().manual_seed(3)
    return {
        "point cloud": got.PointCloud(X, Y, "euclidean"),
        "sampler": got.StratifiedBatchSampler([0, 1, 1, 2, 2, 2, 5], 5, generator=seeded),
        "status": got.Status.TIME_LIMIT,
        "warning": got.ConvergenceWarning("1 of 2 problems did not converge."),
    }


def observe(stored):
    """What a user would see of an object."""
    x, seen = X.clone().requires_grad_(), {"type": type(stored).__name__}
    if isinstance(stored, got.Solution):
        moved = stored.barycentric_map(Y[0])
        return seen | {name: getattr(stored, name) for name in FIELDS} | {"map": moved, "repr": repr(stored)}
    if isinstance(stored, nn.Module):
        labelled = (x[0], torch.arange(5) % 3, Y[0], Y[1])
        value = stored(x, Y, A) if isinstance(stored, got.UOTLoss) else stored(*labelled)
        slopes = torch.autograd.grad(value.sum(), [x, *stored.parameters()])
        return seen | {"value": value.detach(), "gradients": list(slopes), "repr": repr(stored)}
    if isinstance(stored, got.PointCloud):
        return seen | {"value": got.solve(stored, tau=1.0).value}
    if isinstance(stored, got.StratifiedBatchSampler):
        return seen | {"batches": list(stored)}
    return seen | {"repr": repr(stored)}


def main(folder):
    warnings.simplefilter("ignore", got.ConvergenceWarning)
    with_state = solutions() | losses()
    with_state["loss, learned"](X, Y, A)  # It now holds a warm start.
    objects = with_state | others()
    folder.mkdir()
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    torch.save({name: stored.state_dict() for name, stored in with_state.items()}, folder / "states.pt")
    torch.save({name: observe(stored) for name, stored in objects.items()}, folder / "numbers.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
