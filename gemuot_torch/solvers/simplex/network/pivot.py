"""The pivot in a forest with hubs, whose edges have capacities. It mirrors `forest.pivot`."""

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import scramble
from gemuot_torch.solvers.simplex.forest import Path, regraft
from gemuot_torch.solvers.simplex.leaves import refresh, unpark
from gemuot_torch.solvers.simplex.network.hubs import LOWER, UPPER, capacity, hub_of, rises, set_rung
from gemuot_torch.solvers.simplex.workspace import EPS, Array, Network, Record, Workspace

# After this many pivots a node that moved no flow, chance breaks ties, so that they cannot go in circles.
STALLING = 4


@subroutine(forceinline=True)
def _climb(
    state: Record, tree: Array, rungs: Array, tail: int, head: int, cost: float
) -> tuple[Path, Path, bool, int]:
    """Walk up from both ends. Flow would come down to the tail, and go up from the head."""
    from_at, to_at = np.uint32(tail), np.uint32(head)
    from_weakest, to_weakest, from_room, to_room = from_at, to_at, np.inf, np.inf
    # The kinks are summed apart, since they can be far larger than the costs, and then cancel exactly.
    change, kinks = (0.0, cost) if greater(tail, head) >= state.nodes else (cost, 0.0)
    magnitude, steps, shuffled = abs(change), 1, state.stalls > STALLING * state.nodes
    while from_at != to_at:
        node, other = tree[from_at], tree[to_at]
        before = node.parent != from_at and (node.size < other.size or other.parent == to_at)
        k = from_at if before else to_at
        node = tree[k]
        if node.parent == k:
            break
        against = rises(state, k, node.parent) == before
        room = node.flow if against else capacity(state, rungs, k, node.parent) - node.flow
        last = scramble(state.iterations + k) & 1 == 0 if shuffled else not before
        if before:
            if room < from_room or (last and room == from_room):
                from_weakest, from_room = k, room
            from_at = node.parent
        else:
            if room < to_room or (last and room == to_room):
                to_weakest, to_room = k, room
            to_at = node.parent
        if greater(k, node.parent) >= state.nodes:
            kinks += -node.cost if against else node.cost
        else:
            change, magnitude = change + (-node.cost if against else node.cost), magnitude + abs(node.cost)
        steps += 1
    paths = Path(tail, from_at, from_weakest, from_room), Path(head, to_at, to_weakest, to_room)
    return paths[0], paths[1], change + kinks < -EPS * (magnitude + abs(kinks)), steps


@subroutine()
def _push(state: Record, tree: Array, first: int, stop: int, flow: float, growth: int) -> None:
    """Send `flow` up from `first` to `stop`, and add `growth` to the sizes on the way."""
    k = np.uint32(first)
    while k != stop:
        node = tree[k]
        node.flow += flow if rises(state, k, node.parent) else -flow
        node.size += growth
        k = node.parent


@subroutine(forceinline=True)
def _yielding(state: Record, tree: Array, source: int, sink: int, violation: float) -> tuple[bool, float]:
    """Whether the tail's tree is the first to come into balance, and after what flow, which may be +inf."""
    giver, taker = tree[source], tree[sink]
    gives = giver.flow + giver.cost * violation if giver.flow >= 0 and source != state.ground else np.inf
    takes = taker.cost * violation - taker.flow if taker.flow <= 0 and sink != state.ground else np.inf
    first = gives < takes or (gives == takes and (giver.size < taker.size or sink == state.ground))
    first &= source != state.ground
    return first, np.inf if lesser(gives, takes) == np.inf else giver.flow if first else -taker.flow


@subroutine()
def pivot(network: Network, state: Record, space: Workspace, tail: int, head: int, cost: float) -> int:
    """Send flow from `tail` to `head`, at this cost a unit. Returns the nodes visited, or 0 if refused.

    With a hub at one end, a point leaves its rung. If the flow takes it to the next, the forest stays as is.
    """
    tree, pot, point, forward = space.tree, space.pot, lesser(tail, head), rises(state, tail, head)
    if not forward:
        set_rung(network, state.n, point, LOWER)
    limit, violation = capacity(state, network.rungs, tail, head), pot[tail] - pot[head] - cost
    before, after, lowers_cost, steps = _climb(state, tree, network.rungs, tail, head, cost)
    flow, apart = greater(lesser(lesser(before.room, after.room), limit), 0.0), before.last != after.last
    from_tail, clearing = _yielding(state, tree, before.last, after.last, greater(violation, 0.0))
    if clearing == np.inf and state.smooth:  # Flow would only add to both imbalances.
        clearing = 0.0
    merging = apart and clearing <= flow
    passing = not merging and flow == limit
    if merging:
        flow = clearing if clearing < np.inf else 0.0
    else:
        from_tail = before.room < after.room
    moved, kept, way = (before, after, -1.0) if from_tail else (after, before, 1.0)
    top = np.int64(moved.last if merging or passing else moved.weakest)
    idle = flow == 0 and tree[top].fresh and state.smooth and not (state.loose or merging)
    refused = not (apart or lowers_cost) or idle or flow == np.inf
    if (not forward) if refused else (forward and passing):
        set_rung(network, state.n, point, UPPER)
    if refused:
        return 0
    state.stalls = state.stalls + 1 if flow == 0 else 0
    size, above = 0 if passing else np.int64(tree[top].size), np.int64(tree[top].parent)
    if not (merging or passing) and rises(state, top, above) != from_tail:
        set_rung(network, state.n, lesser(top, above), UPPER)  # The edge that leaves is full.
    _push(state, tree, moved.first, top, way * flow, np.int64(0))
    _push(state, tree, top if passing else above, np.int64(moved.last), way * flow, -size)
    _push(state, tree, kept.first, np.int64(kept.last), -way * flow, size)
    if apart:
        tree[before.last].flow -= flow
        tree[after.last].flow += flow
        tree[before.last].fresh = tree[after.last].fresh = 1
        tree[kept.last].size += size
        if merging:
            tree[kept.last].cost += tree[top].cost
        else:
            tree[moved.last].size -= size
    node = tree[moved.first]
    if not passing:
        regraft(tree, pot, space.order, top, moved.first, kept.first, way * violation)
        node.cost, node.flow = (cost, flow) if forward else (-cost, limit - flow)
    node.fresh = 1
    return steps + size


@subroutine()
def price_points(network: Network, state: Record, space: Workspace, limit: int) -> int:
    """Pivot on each point whose potential has passed a kink. Returns the number of pivots."""
    tree, pot, pivots = space.tree, space.pot, 0
    for side in range(2):
        first, stop, way = (state.n, state.nodes, -1.0) if side else (0, state.n, 1.0)
        hub = hub_of(state, first)
        for k in range(first, stop if state.kinked >> side & 1 else first):
            refresh(tree, pot, state.n, k)
            rung = network.rungs[k]
            over = way * (pot[k] - (pot[hub] + way * rung.ceiling))
            under = way * ((pot[hub] + way * rung.floor) - pot[k])
            if not (over > 0 or under > 0) or tree[k].parent == hub or tree[hub].parent == k:
                continue
            if greater(over, under) > 2 * state.tolerance * abs(pot[k]) and state.iterations < limit:
                tail, head = (k, hub) if (over > 0) == (way > 0) else (hub, k)
                unpark(tree, k)
                work = pivot(network, state, space, tail, head, rung.ceiling if over > 0 else -rung.floor)
                pivots, state.iterations = pivots + (work > 0), state.iterations + (work > 0)
                state.work += work
    state.work += state.nodes
    return pivots
