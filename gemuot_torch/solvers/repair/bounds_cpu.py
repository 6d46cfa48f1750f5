"""Moves mass along a list of pairs until each marginal lies within its bounds, and the total is a given mass.

Nodes, excess and signs are those of `routing_cpu`. That one lets excess pile up on its way, which is quickest
where every node has one marginal to reach. Here most have a range, and a price for leaving it. So a wave asks
before it moves: no node gets more than it has room for, and excess that finds no room stays where it was.
A node that is within its bounds thus stays so, and the three goals can be met one after the other.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.scalars import add_exactly
from gemuot_torch.solvers.repair.routing_cpu import OFF, SPARE, index_entries

# How a flow ends: at its goal, out of waves, or with no path left.
MET, TIRED, STUCK = 0, 1, 2
# Paths are first sought among sinks and entries with this share of the largest excess, then among all, and
# last among the sinks that have no room but their allowance for rounding.
SIZEABLE, ANY, ROUNDING = 0, 1, 2
SLIGHT = 1e-6
# What is left of an entry under this share is the rounding of a flow that emptied it.
EMPTIED = 8 * np.finfo(np.float64).eps
TINY = np.finfo(np.float64).tiny
UNSEEN = -1


class Network(NamedTuple):
    """One item's pairs and bounds, and scratch space."""

    heads: Array
    tails: Array
    mass: Array
    low: Array
    high: Array
    starts: Array
    entries: Array
    marginal: Array
    excess: Array  # Negative at a sink: its room.
    level: Array  # The number of entries between a node and the nearest sink, or UNSEEN.
    queue: Array
    draw: Array  # About how much a node can pass on, by which its neighbours split their requests.
    asked: Array  # How much it is asked to pass on; later, the share of that which it can.
    request: Array  # Of each entry.
    n: int
    rounding: float  # The allowance, as a share of a marginal.


@subroutine()
def _sum_up(net: Network) -> float:
    """Find each marginal afresh. Returns the plan's total."""
    total = total_lost = 0.0
    for node in range(len(net.marginal)):
        own = lost = 0.0
        for place in range(net.starts[node], net.starts[node + 1]):
            own, lost = add_exactly(own, lost, net.mass[net.entries[place]])
        net.marginal[node] = own + lost
        total, total_lost = add_exactly(total, total_lost, own + lost if node < net.n else 0.0)
    return total + total_lost


@subroutine()
def _measure(net: Network, sign: int, bulk: float, spare: bool) -> tuple[float, float]:
    """Set each excess; return their sum and the largest. To change the total by `bulk`, rows offer room."""
    total = largest = 0.0
    for node in range(len(net.marginal)):
        own = net.marginal[node]
        under, over, allowance = net.low[node] - own, own - net.high[node], net.rounding * own
        excess, opposite = (under, over) if (node < net.n) == (sign > 0) else (over, under)
        if bulk > 0 and node < net.n:
            excess = min(-opposite, max(own, bulk)) if -opposite > SPARE * allowance else 0.0
        elif -SPARE * allowance <= excess <= OFF * (allowance + TINY):
            excess = excess - SPARE * allowance if spare and excess < SPARE * allowance / 2 else 0.0
        elif bulk > 0:
            excess = min(excess, 0.0)
        net.excess[node] = excess
        total, largest = total + max(excess, 0.0), max(largest, excess)
    return total, largest


@subroutine()
def _capacity(net: Network, sign: int, node: int, k: int) -> float:
    """How much excess can leave the node through its entry k."""
    return np.inf if (node < net.n) == (sign > 0) else net.mass[k]


@subroutine()
def _search(net: Network, sign: int, least: float, total: float) -> int:
    """Queue the nodes that can pass excess to a sink, nearest first. Returns their number."""
    count = 0
    for node in range(len(net.excess)):
        room, own = -net.excess[node], net.marginal[node]
        net.level[node], net.draw[node], net.asked[node] = UNSEEN, 0.0, max(-room, 0.0)
        if room > least:  # Sinks draw by their size, so that a light one is not swamped.
            net.level[node], net.draw[node], net.queue[count] = 0, min(room, own if own > 0 else total), node
            count += 1
    done = 0
    while done < count:
        node = net.queue[done]
        done += 1
        for place in range(net.starts[node], net.starts[node + 1]):
            k = net.entries[place]
            other = net.heads[k] + net.tails[k] - node
            capacity, net.request[k] = _capacity(net, sign, other, k), 0.0
            if capacity > least and net.level[other] == UNSEEN:
                net.level[other], net.queue[count] = net.level[node] + 1, other
                count += 1
            if net.level[other] == net.level[node] + 1:
                net.draw[other] += min(capacity, net.draw[node])
    return count


@subroutine()
def _ask(net: Network, sign: int, count: int) -> float:
    """Pass requests toward the sinks, from the farthest node on. Returns how much the sinks can take."""
    granted = 0.0
    for turn in range(count - 1, -1, -1):
        node = net.queue[turn]
        asked = net.asked[node]
        if net.level[node] == 0:
            granted += min(asked, -net.excess[node])
        elif asked > 0:
            for place in range(net.starts[node], net.starts[node + 1]):
                k = net.entries[place]
                other = net.heads[k] + net.tails[k] - node
                if net.level[other] == net.level[node] - 1:
                    capacity = _capacity(net, sign, node, k)
                    net.request[k] = min(capacity, asked * (min(capacity, net.draw[other]) / net.draw[node]))
                    net.asked[other] += net.request[k]
    return granted


@subroutine()
def _grant(net: Network, sign: int, count: int, share: float) -> None:
    """Move this share of what the sinks can take. Each node grants all its requests in the same part."""
    for turn in range(count):
        node = net.queue[turn]
        asked, passed = net.asked[node], 0.0
        if net.level[node] == 0:
            passed = share * min(asked, -net.excess[node])
        elif asked > 0:
            for place in range(net.starts[node], net.starts[node + 1]):
                k = net.entries[place]
                other = net.heads[k] + net.tails[k] - node
                if net.level[other] == net.level[node] - 1:
                    amount = net.request[k] * net.asked[other]
                    left = net.mass[k] + (amount if (node < net.n) == (sign > 0) else -amount)
                    net.mass[k], passed = left if left > EMPTIED * net.mass[k] else 0.0, passed + amount
        net.asked[node] = min(passed / asked, 1.0) if asked > 0 else 0.0


@subroutine()
def _flow(net: Network, sign: int, mass: float, waves: int) -> int:
    """Clear all excess of this sign. With a `mass` that is not NaN, move the total toward it instead."""
    paths = SIZEABLE
    while True:
        moved = _sum_up(net)
        bulk = 0.0 if np.isnan(mass) else sign * (mass - moved)
        total, largest = _measure(net, sign, bulk, paths == ROUNDING)
        if total == 0 if np.isnan(mass) else bulk <= 2 * SPARE * net.rounding * mass:
            return MET
        if waves == 0:
            return TIRED
        due = bulk if bulk > 0 else total
        count = _search(net, sign, SLIGHT * min(largest, due) if paths == SIZEABLE else 0.0, due)
        granted = _ask(net, sign, count)
        if granted > 0:
            _grant(net, sign, count, min(due / granted, 1.0))
            waves -= 1
        elif paths == ROUNDING or (paths == ANY and due > net.rounding * moved):
            return STUCK
        else:
            paths += 1


@subroutine()
def _fit_item(net: Network, mass: float, waves: int, cut: Array) -> int:
    """The first goal that is stuck marks the rows and columns between which a new pair would help."""
    ending = MET
    for goal in range(2 if np.isnan(mass) else 4):
        sign = 1 - 2 * (goal % 2)
        own = _flow(net, sign, mass if goal >= 2 else np.nan, waves)
        if own == STUCK and ending != STUCK:
            for node in range(len(cut)):
                cut[node] = (net.level[node] == UNSEEN) == ((node < net.n) == (sign > 0))
        ending = max(ending, own)
    return ending


@kernel()
def fit(
    heads: Array, tails: Array, mass: Array, allowed: Array, low: Array, high: Array, totals: Array,
    rounding: Array, cut: Array, endings: Array, n: int, waves: int,
) -> None:  # fmt: skip
    """Change `mass` in place, which only `allowed` entries have. `totals` is NaN where the mass is free."""
    nodes, width = low.shape[1], heads.shape[1]
    starts, entries, request = np.empty(nodes + 1, np.int64), np.empty(2 * width, np.int64), np.empty(width)
    level, queue = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    marginal, excess, draw, asked = np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes)
    for k in range(len(low)):
        net = Network(
            heads[k], tails[k], mass[k], low[k], high[k], starts, entries,
            marginal, excess, level, queue, draw, asked, request, n, rounding[k],
        )  # fmt: skip
        index_entries(net, allowed[k])
        endings[k] = _fit_item(net, totals[k], waves, cut[k])
