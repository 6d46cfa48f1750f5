"""The saved form of a `Solution`. Every later release must go on reading formats 1 to 3."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.core.settings import METHODS
from gemuot_torch.core.status import Status
from gemuot_torch.core.tensors import broadcasts_to
from gemuot_torch.costs.clouds.metrics import METRICS
from gemuot_torch.costs.sources.matrix import PRECOMPUTED, MatrixSource
from gemuot_torch.costs.sources.points import PointSource
from gemuot_torch.costs.sources.sparse import SAVED, SparseSource
from gemuot_torch.solution.entropic_plan import EntropicPlan
from gemuot_torch.solution.listed_plan import ListedPlan
from gemuot_torch.solution.memory import require_room
from gemuot_torch.solution.result import Result, method_code

# The second adds a sparse cost, and the third the multiplier of a given mass. A state is written in the
# earliest format that holds it, so that earlier releases read it.
FORMAT, SPARSE_FORMAT, MULTIPLIER_FORMAT = 1, 2, 3
# Each tensor's name, and the tensor whose shape it has.
SHAPED_LIKE = {
    **dict.fromkeys(("value", "transport_cost", "gap", "tolerance", "status", "iterations"), "value"),
    **dict.fromkeys(("mass", "rows", "cols"), "mass"),
    **dict.fromkeys(("u", "marginal_a"), "u"),
    **dict.fromkeys(("v", "marginal_b"), "v"),
}
INTEGERS = ("rows", "cols", "status", "iterations")


def _pack_entropic(plan: EntropicPlan) -> dict[str, Any]:
    """Sinkhorn's plan follows from its cost, so that is saved too: for a callable, as a matrix."""
    packed = {"row_exponent": plan.f, "column_exponent": plan.g, "reg": plan.reg}
    cost = plan.cost.state()
    if cost is None:
        require_room(plan.shape, plan.like, "only a named metric is saved as its points")
        plan = plan.tidied()
        cost = {"cost": torch.cat([plan.cost.block(rows) for rows in plan.spans()], -2)}
    return {**packed, **cost, "format": SPARSE_FORMAT if isinstance(plan, ListedPlan) else FORMAT}


def pack(result: Result, method: str, entropic: EntropicPlan | None) -> dict[str, Any]:
    packed = {"format": FORMAT, "method": method, **{name: getattr(result, name) for name in SHAPED_LIKE}}
    if entropic is not None:
        packed |= _pack_entropic(entropic)
    if not result.multiplier.is_meta and result.multiplier.any():
        packed |= {"format": MULTIPLIER_FORMAT, "multiplier": result.multiplier}
    return packed


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(f"state_dict is not that of a Solution: {fault}")


def _tensor(packed: Mapping[str, Any], name: str, dtype: torch.dtype | None = None) -> Tensor:
    _require(isinstance(packed.get(name), Tensor), f"it has no tensor {name!r}")
    tensor: Tensor = packed[name].detach()
    _require(dtype in (None, tensor.dtype), f"{name!r} is {tensor.dtype}, not {dtype}")
    _require(tensor.device == packed["value"].device, f"{name!r} and 'value' are on different devices")
    return tensor


def _unpack_multiplier(packed: Mapping[str, Any], value: Tensor) -> Tensor:
    """The earlier formats have none, which means 0."""
    if packed["format"] < MULTIPLIER_FORMAT:
        _require("multiplier" not in packed, f"format {packed['format']} has no 'multiplier'")
        return torch.zeros_like(value)
    multiplier = _tensor(packed, "multiplier", value.dtype)
    _require(multiplier.shape == value.shape, f"'multiplier' has the wrong shape, {tuple(multiplier.shape)}")
    return multiplier


def _unpack_result(packed: Mapping[str, Any], method: str) -> Result:
    value = _tensor(packed, "value")
    _require(value.is_floating_point(), f"'value' is {value.dtype}")
    found = {
        name: _tensor(packed, name, torch.int64 if name in INTEGERS else value.dtype) for name in SHAPED_LIKE
    }
    for name, model in SHAPED_LIKE.items():
        shape = found[name].shape
        in_batch = model == "value" or (len(shape) > 0 and shape[:-1] == value.shape)
        _require(in_batch and shape == found[model].shape, f"{name!r} has the wrong shape, {tuple(shape)}")
    # Compiled solvers trust a warm start's indices.
    counts = {"rows": found["u"].shape[-1], "cols": found["v"].shape[-1], "status": len(Status)}
    for name, count in counts.items():
        _require(((found[name] >= 0) & (found[name] < count)).all(), f"{name!r} is out of range")
    _require((found["mass"].isfinite() & (found["mass"] >= 0)).all(), "'mass' is negative or not finite")
    return Result(**found, multiplier=_unpack_multiplier(packed, value), method=method_code(method))


def _require_shape(name: str, tensor: Tensor, batch: tuple[int, ...], tail: tuple[int, ...]) -> None:
    fits = tensor.shape[-2:] == tail and broadcasts_to(tensor.shape[:-2], batch)
    _require(fits, f"{name!r} has the wrong shape, {tuple(tensor.shape)}")


def _unpack_sparse(packed: Mapping[str, Any], value: Tensor, n: int, m: int) -> SparseSource:
    dtypes = torch.int64, torch.int64, value.dtype
    entries = Pairs(*(_tensor(packed, name, dtype) for name, dtype in zip(SAVED, dtypes, strict=True)))
    for name, own in zip(SAVED, entries, strict=True):
        fits = own.ndim > 0 and own.shape == entries.rows.shape and broadcasts_to(own.shape[:-1], value.shape)
        _require(fits, f"{name!r} has the wrong shape, {tuple(own.shape)}")
    for name, own, count in zip(SAVED, entries, (n, m), strict=False):
        _require(((own >= 0) & (own < count)).all(), f"{name!r} is out of range")
    return SparseSource.listing(entries, n, m)


def _unpack_entropic(packed: Mapping[str, Any], result: Result) -> EntropicPlan:
    f, g = (_tensor(packed, name, torch.float64) for name in ("row_exponent", "column_exponent"))
    _require(f.shape == result.u.shape and g.shape == result.v.shape, "its exponents have the wrong shape")
    _require(isinstance(packed.get("reg"), float) and packed["reg"] > 0, "it has no positive 'reg'")
    batch, n, m = result.value.shape, f.shape[-1], g.shape[-1]
    if packed["format"] == SPARSE_FORMAT or (packed["format"] == MULTIPLIER_FORMAT and SAVED[0] in packed):
        return ListedPlan(f, g, _unpack_sparse(packed, result.value, n, m), packed["reg"])
    if "metric" not in packed:
        cost = _tensor(packed, "cost", result.value.dtype)
        _require_shape("cost", cost, batch, (n, m))
        return EntropicPlan(f, g, MatrixSource([cost], PRECOMPUTED), packed["reg"])
    x, y = (_tensor(packed, name, result.value.dtype) for name in "xy")
    _require(packed["metric"] in METRICS, f"its metric is {packed['metric']!r}")
    _require_shape("x", x, batch, (n, *x.shape[-1:]))
    _require_shape("y", y, batch, (m, *x.shape[-1:]))
    return EntropicPlan(f, g, PointSource([x, y], packed["metric"]), packed["reg"])


def unpack(packed: Mapping[str, Any]) -> tuple[Result, str, EntropicPlan | None]:
    if not isinstance(packed, Mapping):
        raise TypeError(
            f"state_dict must be the dict from Solution.state_dict(), got {type(packed).__name__}"
        )
    _require(isinstance(packed.get("format"), int), "it has no 'format'")
    if packed["format"] not in (FORMAT, SPARSE_FORMAT, MULTIPLIER_FORMAT):
        raise ValueError(
            f"state_dict has format {packed['format']}, and this release reads up to {MULTIPLIER_FORMAT}: "
            "upgrade gemuot_torch"
        )
    method = packed.get("method")
    _require(method in METHODS, f"its method is {method!r}")
    result = _unpack_result(packed, str(method))
    return result, str(method), _unpack_entropic(packed, result) if method == "sinkhorn" else None
