"""Unbalanced optimal transport for PyTorch: sparse plans, true gradients, and a proof of accuracy."""

import sys

from gemuot_torch import penalties
from gemuot_torch.api import gem_ot, gem_ruot, gem_uot, sinkhorn, solve
from gemuot_torch.api.gromov import gromov_wasserstein
from gemuot_torch.api.precompile import precompile
from gemuot_torch.core import settings, status
from gemuot_torch.core.status import ConvergenceWarning, Status
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.nn.adaptation import DomainAdaptationLoss
from gemuot_torch.nn.loss import UOTLoss, uot_loss
from gemuot_torch.nn.sampler import StratifiedBatchSampler
from gemuot_torch.nn.transport_map import TransportMap
from gemuot_torch.solution import Solution
from gemuot_torch.solution.alignment import Alignment

__version__ = "0.1.0"  # pyproject.toml reads it from here.

__all__ = [
    "Alignment",
    "ConvergenceWarning",
    "DomainAdaptationLoss",
    "PointCloud",
    "Solution",
    "Status",
    "StratifiedBatchSampler",
    "TransportMap",
    "UOTLoss",
    "gem_ot",
    "gem_ruot",
    "gem_uot",
    "gromov_wasserstein",
    "penalties",
    "precompile",
    "sinkhorn",
    "solve",
    "uot_loss",
]


# Stored pickles name these classes by these modules, and `torch.load` allows a class by that name.
sys.modules[f"{__name__}.settings"], sys.modules[f"{__name__}.status"] = settings, status
settings.Settings.__module__ = f"{__name__}.settings"
Status.__module__ = ConvergenceWarning.__module__ = f"{__name__}.status"
