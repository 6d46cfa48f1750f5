"""A cost as the user gave it, with one class for each form. Only this file tells the forms apart."""

from typing import Any

from gemuot_torch.core.settings import require_choice
from gemuot_torch.costs.clouds.metrics import METRICS
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.costs.sources.base import CostSource
from gemuot_torch.costs.sources.called import CalledSource
from gemuot_torch.costs.sources.matrix import PRECOMPUTED, MatrixSource
from gemuot_torch.costs.sources.points import PointSource
from gemuot_torch.costs.sources.sparse import SPARSE, SparseSource, holds_sparse, sparse_source

# The forms that can pass through an operator, by name.
FORMS: dict[str, type[CostSource]] = {
    PRECOMPUTED: MatrixSource,
    SPARSE: SparseSource,
    **dict.fromkeys(METRICS, PointSource),
}


def as_source(cost: Any) -> CostSource:
    """Convert the `cost` argument of a solver, and check all that can be checked without its values."""
    if isinstance(cost, CostSource):
        return cost
    if not isinstance(cost, PointCloud):
        return sparse_source(cost) if holds_sparse(cost) else MatrixSource.of(cost)
    if callable(cost.metric):
        return CalledSource.of(cost)
    require_choice("metric", cost.metric, METRICS)
    return PointSource.of(cost)
