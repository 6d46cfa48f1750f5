"""The memory of one running solve. It holds all that is needed to pause the solve and go on later.

Rows are the nodes `0 .. n-1` and columns the nodes `n .. n+m-1`. `pot` holds u for a row and -v for a
column, so that a tree's potentials move by one common number, and the pair of nodes (i, j) is violated by
`pot[i] - pot[j] - cost`. Indices are unsigned, which spares each access Numba's test for a negative one.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Record = Any  # one element of a structured array

EPS = float(np.finfo(np.float64).eps)

# What a workspace does next.
IDLE, BEGIN, WEIGH, SMOOTH, PLANT, PIVOT, STIFFEN, FINISH = range(8)

# The nodes of each tree form a ring in preorder, so a subtree is a stretch of the ring.
NODE = np.dtype(
    [
        ("parent", "u4"),  # a root is its own parent
        ("size", "u4"),  # of the subtree
        ("next", "u4"),
        ("previous", "u4"),
        ("cost", "f8"),  # of the edge to the parent, as are the next two
        ("flow", "f8"),
        ("fresh", "u4"),  # whether it entered since the tree was last settled
        ("place", "u4"),  # in the latest walk that passed this node
        ("weight", "f8"),  # scaled so that each side sums to 1
    ],
    align=True,
)

# Scratch space for the tree being settled, in preorder.
SLOT = np.dtype(
    [
        ("node", "u4"),
        ("up", "u4"),  # the parent's slot
        ("piece", "u4"),  # the root that the node has after the cuts
        ("verdict", "i4"),  # +1 where mass is left over, -1 where it is lacking, 0 as the parent
        ("sign", "f8"),  # +1 for a row, -1 for a column
        ("excess", "f8"),  # row mass less column mass, of the node and all that drains through it
        ("mass", "f8"),  # their sum, which sets the size of rounding errors
    ],
    align=True,
)

# A candidate pair. Those that carry mass in the smoothed plan are also listed as links.
ARC = np.dtype([("row", "u4"), ("column", "u4"), ("cost", "f8")], align=True)
LINK = np.dtype([("row", "u4"), ("column", "u4"), ("gibbs", "f4"), ("arc", "u4")], align=True)

_COUNTS = (
    "phase", "item", "reason", "n",
    "iterations",  # smoothing sweeps and pivots
    "work",  # in nodes or arcs visited, since the kernel was called
    "arcs", "links",  # how many are in use
    "covering",  # how many of the first arcs are there only to give each node an edge
    "dense",  # whether smoothing still runs over all pairs
    "stage", "tight",  # of smoothing: its number, and how many pairs were nearly tight in the last one
    "sweeps",  # left in this stage
    "last_stage",  # for a streamed cost: hand back after this one, for better candidates
    "next_arc", "next_row", "next_spare",  # where pricing goes on, and where it stores a new candidate
    "rounds", "landmark", "landmark_round",  # to notice a forest that comes back
)  # fmt: skip
_REALS = (
    "soft_a", "soft_b",  # 1/τ as now in force
    "offset", "total",  # what scaling the weights took out of the potentials and the flows
    "slack",  # a typical reduced cost
    "blur",  # of smoothing, in units of the cost
    "tolerance",  # of pricing, relative to the potentials
    "effort",  # a running mean of the work of a pivot
)  # fmt: skip
STATE = np.dtype([(name, "i8") for name in _COUNTS] + [(name, "f8") for name in _REALS] + [("P","f8",(16,)),("T","i8",(16,))], align=True)

# The rows of `Workspace.duals`.
TARGET, SCALING, SUM, STEP = range(4)
BUCKETS = 256


class Workspace(NamedTuple):
    state: Array  # one STATE
    tree: Array  # (n + m,) NODE
    pot: Array  # (n + m,) float64
    order: Array  # uint32: the nodes of the latest walk
    slots: Array  # (n + m,) SLOT
    arcs: Array  # ARC
    links: Array  # LINK
    ranking: Array  # uint32: the links from heaviest to lightest
    gibbs: Array  # (n, m) uint16: the upper halves of the float32 smoothing kernel; or empty
    duals: Array  # (4, n + m) float32


def allocate(n: int, m: int, arcs: int, dense: bool) -> Workspace:
    """Room for `arcs` candidates, and with `dense` for smoothing over all pairs."""
    nodes = n + m
    return Workspace(
        np.zeros(1, STATE),
        np.empty(nodes, NODE),
        np.empty(nodes),
        np.empty(max(nodes, BUCKETS), np.uint32),
        np.empty(nodes, SLOT),
        np.empty(arcs, ARC),
        np.empty(arcs, LINK),
        np.empty(max(nodes, arcs), np.uint32),
        np.empty((n, m) if dense else (0, 0), np.uint16),
        np.empty((4, nodes), np.float32),
    )
