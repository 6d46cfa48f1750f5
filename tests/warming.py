"""Shares out the longest compilations among the workers, which would otherwise each make them."""

import contextlib
import itertools
import math
import warnings
from functools import partial

import torch

from gemuot_torch import PointCloud, gem_ruot, gem_uot, sinkhorn, solve
from gemuot_torch.penalties import TV

FORMS = {"tau": 1.0}, {"tau": math.inf}, {"penalty": TV(0.1)}, {"mass": 0.5}
# The solvers of one family share subroutines, which a process compiles once. The longest comes first.
FAMILIES = {
    "simplex": [solve, lambda cloud, **form: solve(torch.cdist(cloud.x, cloud.y).tril().to_sparse(), **form)],
    "gem": [partial(gem_ruot, rtol=0.01), partial(gem_ruot, eta=1.0), partial(gem_uot, eta=1.0)],
    "sinkhorn": [partial(sinkhorn, reg=0.5)],
}


def compile_unclaimed(folder):
    """Compile each family that no other process has claimed in this folder."""
    points = torch.rand(2, 12, 2, generator=torch.Generator().manual_seed(0))
    for name, solvers in FAMILIES.items():
        try:
            (folder / f"compiling-{name}").touch(exist_ok=False)
        except FileExistsError:
            continue
        for solver, form, dtype in itertools.product(solvers, FORMS, (torch.float32, torch.float64)):
            # Whatever goes wrong here is for a test to report.
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
                solver(PointCloud(*points.to(dtype)), **form)
