"""The CPU backend."""

from gemuot_torch.kernels.reference import *  # noqa: F403
