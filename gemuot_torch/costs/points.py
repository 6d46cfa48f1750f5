"""The public description of a cost between two point sets."""

from dataclasses import dataclass

from gemuot_torch.core.ragged import Sets
from gemuot_torch.costs.clouds.metrics import Metric


@dataclass(frozen=True, eq=False)
class PointCloud:
    """The cost between points `x` (..., n, d) and `y` (..., m, d), accepted wherever a cost is.

    `metric` is "sqeuclidean" (‖x − y‖², with no ½), "euclidean", "l1", "cosine", or a callable that maps two
    point sets to their cost matrix. Either side may be a list of sets of different sizes, or a nested tensor.
    """

    x: Sets
    y: Sets
    metric: Metric = "sqeuclidean"
