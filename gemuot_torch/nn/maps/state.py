"""The stored format of a fitted map, which docs/maps.md describes: a flat dict of tensors."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gemuot_torch.core.tensors import widest_dtype
from gemuot_torch.nn.maps.fitted import PROBED, Fitted
from gemuot_torch.problem.penalties.public import PENALTIES

VERSION = 1
CALLABLE = "a callable"
# A state holds the places of its metric and its sources' penalty in these, so they may only grow at the end.
METRIC_CODES = (CALLABLE, "sqeuclidean", "euclidean", "l1", "cosine")
PENALTY_CODES = ("KL", "TV", "L2", "Between")
# The items' fields stand end to end. This is the column of `counts` that has each one's lengths.
JOINED = {"sources": 0, "weights": 0, "shares": 0, "images": 1, "reaches": 1, "matches": 1}
JOINED |= {"targets": 2, "potentials": 2}
STACKED = ("slope", "box", "probe", "terms")
# These need more digits than the points, so each is the sum of two numbers, which survives a cast to float32.
PAIRED = ("potentials", "terms")
INTEGERS = ("version", "codes", "counts", "matches")
KEYS = ("version", "codes", "counts", *JOINED, *STACKED)


class Layout(NamedTuple):
    """What a state's integers say, as Python's own, so that using a map reads none of them."""

    metric: str
    penalty: str
    batch: tuple[int, ...]
    starts: list[list[int]]  # For each item and then for the end: the sum of the `counts` before it.


def _in_two(values: Tensor) -> Tensor:
    fraction, exponent = values.frexp()
    high = fraction.float().double().ldexp(exponent).where(values.isfinite(), values)
    return torch.stack([high, (values - high).nan_to_num(0)], -1)


def pack(items: Sequence[Fitted], batch: tuple[int, ...], metric: str, penalty: str) -> dict[str, Tensor]:
    """In float64, on the host."""
    counts = [[len(own.sources), len(own.images), len(own.targets), own.partners] for own in items]
    codes = [METRIC_CODES.index(metric), PENALTY_CODES.index(penalty)]
    integers = items[0].matches.new_tensor
    state = {
        "version": integers(VERSION),
        "codes": integers(codes),
        "counts": integers(counts).view(*batch, 4),
    }
    state |= {key: torch.cat([getattr(own, key) for own in items]) for key in JOINED}
    state |= {key: torch.stack([getattr(own, key) for own in items]) for key in STACKED}
    return state | {key: _in_two(state[key]) for key in PAIRED}


def unpack(state: Mapping[str, Tensor], layout: Layout, item: int) -> Fitted:
    start, stop = layout.starts[item : item + 2]
    fields = {key: state[key][start[column] : stop[column]] for key, column in JOINED.items()}
    fields |= {key: state[key][item] for key in STACKED}
    for key in PAIRED:
        high, low = fields[key].to(widest_dtype(fields[key])).unbind(-1)
        fields[key] = high + low
    return Fitted(**fields, partners=stop[3] - start[3])


def require_version(version: int) -> None:
    if version > VERSION:
        raise RuntimeError(
            f"the state_dict of TransportMap has version {version}, and this release reads up to {VERSION}: "
            "upgrade gemuot_torch"
        )


def _require(good: object, fault: str) -> None:
    if not good:
        raise RuntimeError(f"the state_dict of TransportMap is damaged: {fault}")


def layout_of(state: Mapping[str, Tensor]) -> Layout:
    """Raises unless the state is whole, and its parts agree."""
    for key in KEYS:
        _require(isinstance(state.get(key), Tensor), f"it has no tensor {key!r}")
        whole = state[key].dtype == torch.int64
        _require(whole if key in INTEGERS else state[key].is_floating_point(), f"{key} is {state[key].dtype}")
        _require(state[key].itemsize >= 4, f"{key} is {state[key].dtype}, which has lost the fit's digits")
    codes, counts = state["codes"].flatten().tolist(), state["counts"].cpu()
    known = len(codes) == 2 and 0 <= codes[0] < len(METRIC_CODES) and 0 <= codes[1] < len(PENALTY_CODES)
    _require(known, f"codes is {codes}")
    _require(counts.shape[-1:] == (4,) and counts.numel(), f"counts has shape {tuple(counts.shape)}")
    batch, counts = tuple(counts.shape[:-1]), counts.reshape(-1, 4)
    _require((counts >= 0).all() and (counts[:, 1::2] <= counts[:, ::2]).all(), "counts is out of range")
    starts = [[0] * 4, *counts.cumsum(0).tolist()]
    layout = Layout(METRIC_CODES[codes[0]], PENALTY_CODES[codes[1]], batch, starts)
    d, e = state["sources"].shape[1:2], state["targets"].shape[1:2]
    tails: dict[str, tuple[int, ...]] = {"sources": d, "images": e, "targets": e, "potentials": (2,)}
    tails |= {"slope": (1, 1) if d == e and state["slope"].shape[1:] == (1, 1) else (*d, *e), "box": (2, *e)}
    tails |= {"probe": (PROBED, PROBED), "terms": (3 + len(PENALTIES[layout.penalty].labels), 2)}
    for key in (*JOINED, *STACKED):
        shape = (starts[-1][JOINED[key]] if key in JOINED else len(counts), *tails.get(key, ()))
        _require(state[key].shape == shape, f"{key} has shape {tuple(state[key].shape)}, and not {shape}")
    matches = state["matches"].cpu()
    inside = (matches >= 0) & (matches < counts[:, 2].repeat_interleave(counts[:, 1]))
    _require(inside.all(), "matches is out of range")
    return layout
