"""Unbalanced optimal transport for PyTorch: sparse plans, true gradients, and a proof of accuracy."""

from gemuot_torch.api import gem_ot, gem_ruot, gem_uot, sinkhorn, solve
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.nn.adaptation import DomainAdaptationLoss
from gemuot_torch.nn.loss import UOTLoss, uot_loss
from gemuot_torch.nn.sampler import StratifiedBatchSampler
from gemuot_torch.solution import Solution
from gemuot_torch.status import ConvergenceWarning, Status

__all__ = [
    "ConvergenceWarning",
    "DomainAdaptationLoss",
    "PointCloud",
    "Solution",
    "Status",
    "StratifiedBatchSampler",
    "UOTLoss",
    "gem_ot",
    "gem_ruot",
    "gem_uot",
    "sinkhorn",
    "solve",
    "uot_loss",
]
