"""The memory of one running solve. It holds all that is needed to pause the solve and go on later.

Rows are the nodes `0 .. n-1` and columns the nodes `n .. n+m-1`. `pot` holds u for a row and -v for a
column, so that a tree's potentials move by one common number, and the pair of nodes (i, j) is violated by
`pot[i] - pot[j] - cost`. Indices are unsigned, which spares each access Numba's test for a negative one.
"""

from typing import Any, NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import subroutine
from gemuot_torch.core.compiled.memory import SINGLES, aligned_empty, aligned_zeros
from gemuot_torch.core.compiled.words import as_words
from gemuot_torch.core.status import Status
from gemuot_torch.problem.penalties.curves import CURVE

Array = np.ndarray
Record = Any  # one element of a structured array

NEVER = 1 << 62
EPS = float(np.finfo(np.float64).eps)

# What a workspace does next.
IDLE, BEGIN, WEIGH, SWEEP, PLANT, CHOOSE, LOOSEN, CARRY, PIVOT, STIFFEN, FINISH = range(11)
ITERATION_LIMIT, TIME_LIMIT = int(Status.ITERATION_LIMIT), int(Status.TIME_LIMIT)
STALLED, INFEASIBLE = int(Status.STALLED), int(Status.INFEASIBLE)

# The nodes of each tree form a ring in preorder, so a subtree is a stretch of the ring. A root has no edge.
# In loose rounds its `flow` is the mass that its tree has left over, and its `cost` how fast a shift lowers
# that.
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
        ("spare", "f8"),  # the share of that mass that is left over only by rounding
    ],
    align=True,
)

# A point's place on its penalty's staircase: its marginal, how much more its edge to the hub can add, and the
# potentials between which it asks for that marginal.
RUNG = np.dtype([(name, "f8") for name in ("level", "rise", "floor", "ceiling")], align=True)

# Scratch space for the first forest: a node's number of edges and the XOR of their arcs, which at a leaf is
# its one arc; and while it has none, its best candidate and how far that is violated.
SEED = np.dtype([("degree", "i4"), ("edges", "u4"), ("best", "u4"), ("violation", "f8")], align=True)

# A light point that is left out for now. Its node has no weight meanwhile.
SLEEPER = np.dtype([("node", "u4"), ("weight", "f8")], align=True)

# A candidate pair. Those that carry mass in the warm-up's plan are also listed as links.
ARC = np.dtype([("row", "u4"), ("column", "u4"), ("cost", "f8")], align=True)
LINK = np.dtype([("row", "u4"), ("column", "u4"), ("gibbs", "f4"), ("arc", "u4")], align=True)

# What one part of a pass over the cost found: its tight and near pairs, and its range of the candidates.
TALLY = np.dtype([(name, "i8") for name in ("tight", "near", "first", "stop")])

_COUNTS = (
    "phase", "item", "reason",
    "stored",  # whether there is a cost matrix, and not only a list of candidates
    "whole",  # whether that list has every allowed pair
    "n", "nodes", "live",  # the rows; the rows and columns; and those that have weight and are awake
    "iterations",  # the warm-up's sweeps, and pivots
    "work",  # in candidates priced or the like, since the kernel was called
    "arcs", "links",  # how many are in use
    "reserve",  # where the candidates end that follow those in use, and are looked at less often
    "since_reserve",  # the work since they were
    "room",  # for the candidates that the warm-up finds
    "warm",  # whether the forest starts from an earlier plan
    "dense",  # whether the warm-up still runs over all pairs
    "stage", "tight", "near",  # of the warm-up: its number, and how many pairs were so at its start
    "moving", "idle",  # how many nodes ask for mass in it, and the rows with a tight pair that do not
    "repeats",  # of stages that ended far from their goal
    "sweeps",  # left in this stage
    "planted",  # whether there is a forest yet
    "next_arc", "next_row", "next_column",  # where pricing goes on
    "next_spare",  # which candidate a new one replaces
    "since_rows",  # the work since the rows were last priced
    "row_pivots", "scanned",  # how many pivots that made, and whether only the suspects are priced
    "parked", "parking",  # whether leaves are, and the pivots' work until they next will be
    "since_loosened",  # the work
    "asleep",  # how many points are
    "loose",  # how many more setbacks end the loose rounds; 0 outside them
    "laps", "pivots",  # since the forest was loosened, and in the last of those laps
    "hasty",  # whether they have led straight to the last stage of τ
    "measured",  # whether the dearest pair has set the bound on the reach
    "patience",  # the round at which settling gives way to loose rounds
    "deadline",  # the iteration at which they give way again
    "overdue",  # the iteration by which a later stage of τ should have ended, or 0
    "rounds", "landmark", "landmark_round",  # to notice a forest that comes back
    # The rest serve a `Network`.
    "curved",  # whether there is one
    "hub_a", "hub_b", "ground",  # each side's hub, and the one that gives or takes any mass
    "smooth", "kinked",  # whether a side's targets follow its potentials; a bit for each side with kinks
    "rescaled",  # whether the given mass is met by scaling the plan
    "even",  # whether the last settling left every tree in balance
    "gauged",  # how often the potentials or the hubs were moved back into range
    "stalls",  # the pivots since one moved flow
)  # fmt: skip
_REALS = (
    "wanted_a", "wanted_b", "soft_a", "soft_b",  # 1/τ as given, and as now in force
    "offset", "total",  # what scaling the weights took out of the potentials and of the flows
    "slack",  # a typical reduced cost
    "blur",  # of the warm-up, in units of the cost
    "reach", "longest",  # the longest shift of a tree in a loose round, and its bound
    "tolerance",  # of pricing, relative to the potentials
    "change",  # of the columns' potentials in the last sweep, in blurs
    "effort",  # a running mean of the work of a pivot
    "pliancy",  # in a `Network`, about the share of a tree's mass that a unit of shift makes up
    "row_kink",  # the potential above which a row asks for nothing, or +inf
    "step_a", "step_b", "trend_a", "trend_b",  # as in `Duals`, for each side's kinks
    "plan_mass",  # a given mass, in the warm-up's units
)  # fmt: skip
STATE = np.dtype([(name, "i8") for name in _COUNTS] + [(name, "f8") for name in _REALS], align=True)

BUCKETS, EXPONENTS = 256, 1024  # of the sort of links, and of the sort of sleepers
# A part of a pass has at least so many pairs and rows, which repays its scratch space and its hand-over.
PART_PAIRS, PART_ROWS, MOST_PARTS = 100_000, 64, 16
# A pair is tight, or near enough to be a candidate, within this many blurs.
TIGHT, NEAR = np.float32(3), np.float32(10)


class Duals(NamedTuple):
    """The warm-up's float32 vectors over the nodes, each followed by a vector's length of zeros."""

    weight: Array
    target: Array  # the marginal that the potential asks for
    scaling: Array  # target · 2^step
    step: Array  # how far the potential has moved in this stage, in blurs
    sums: Array  # of the kernel, with the other side's scalings as factors
    trend: Array  # how far it moved in the last stage


class Network(NamedTuple):
    """What penalties that are curves add to a workspace. Its `tree` and `pot` then end with two hubs."""

    curves: Array  # (2,) CURVE, for the scaled weights
    rungs: Array  # (n + m,) RUNG
    weights: Array  # (n + m,) float64, as is the next
    uv: Array  # scratch
    bends: Array  # (2, n + m) float32: see `warmup.curves`
    shares: Array  # (n + m,) float32: a rough plan's marginals as shares of the weights, or NaN


class Job(NamedTuple):
    """The arrays that all threads share: first what they read, then what they write."""

    costs: Array  # (Bc, n, m), or (1, 0, 0) unless the state says `stored`
    matrix: Array  # (B,): which of them each item has
    weights: Array  # (B, n + m), in float64
    penalty: Array  # (B, 2): see `Problem.packed`
    guess: Array  # earlier potentials, (B, n + m) or (B, 0)
    old_rows: Array  # an earlier plan, (B, K)
    old_cols: Array
    old_mass: Array
    rows: Array  # (B, n + m - 1)
    cols: Array
    mass: Array  # in float64
    uv: Array  # (B, n + m)
    report: Array  # (2, B): why each item stopped, and its iterations
    tickets: Array  # (1,): the next item to hand out

    def for_kernel(self) -> "Job":
        """The same job, with types that do not depend on the cost's dtype: the kernel is compiled once."""
        return self._replace(
            costs=as_words(self.costs),
            uv=as_words(self.uv),
            guess=self.guess.astype(np.float64, copy=False),
            old_mass=self.old_mass.astype(np.float64, copy=False),
        )


class Workspace(NamedTuple):
    state: Array  # one STATE
    tree: Array  # (n + m,) NODE
    pot: Array  # (n + m,) float64
    minima: Array  # (parts, width) float64, where width is m rounded up to whole vectors
    order: Array  # uint32: the nodes of the latest walk; while planting, counts and then union-find's sets
    slots: Array  # (n + m,) SLOT
    seeds: Array  # (n + m,) SEED
    sleepers: Array  # (n + m,) SLEEPER, the lightest first
    arcs: Array  # ARC
    links: Array  # LINK
    ranking: Array  # uint32: the links from heaviest to lightest; later a stack of roots
    gibbs: Array  # (⌈n/2⌉, width) float32: the warm-up's kernel over all pairs; or empty
    lines: Array  # (parts, 3, width) float32: scratch space to fill it and to sum its columns
    tallies: Array  # (parts,) TALLY
    suspects: Array  # (n,) bool: the rows in which a scan found violated pairs
    board: Array  # int64: where threads share out the parts of a pass
    duals: Duals
    network: Any  # a `Network`, or None for a plain problem


@subroutine(forceinline=True)
def set_arc(arc: Record, row: int, column: int, cost: float) -> None:
    arc.row, arc.column, arc.cost = row, column, cost


@subroutine(forceinline=True)
def swap_arcs(first: Record, second: Record) -> None:
    row, column, cost = first.row, first.column, first.cost
    set_arc(first, second.row, second.column, second.cost)
    set_arc(second, row, column, cost)


def _padded(count: int) -> int:
    return -(-count // SINGLES) * SINGLES


def part_count(n: int, m: int) -> int:
    """How many parts a pass over the cost has: a power of 2, which most thread counts divide."""
    return 1 << max(min(n * m // PART_PAIRS, n // PART_ROWS, MOST_PARTS).bit_length() - 1, 0)


def _network(nodes: int) -> Network:
    vectors = (
        np.empty(nodes),
        np.empty(nodes),
        np.zeros((2, nodes), np.float32),
        np.full(nodes, np.nan, np.float32),
    )
    return Network(np.empty(2, CURVE), np.empty(nodes, RUNG), *vectors)


def is_curved(penalty: Array) -> bool:
    return penalty.dtype == CURVE


def allocate(n: int, m: int, arcs: int, stored: bool, curved: bool = False) -> Workspace:
    """Room for `arcs` candidates; with `stored` for a warm-up over all pairs; with `curved` for hubs."""
    nodes, width, single = n + m + 2 * curved, _padded(m), np.dtype(np.float32)
    parts = part_count(n, m) if stored else 1
    state = np.zeros(1, STATE)
    state["n"], state["nodes"], state["stored"], state["curved"] = n, n + m, stored, curved
    return Workspace(
        state,
        np.empty(nodes, NODE),
        np.empty(nodes),
        np.empty((parts, width)),
        np.empty(max(nodes, EXPONENTS), np.uint32),
        np.empty(nodes, SLOT),
        np.empty(nodes, SEED),
        np.empty(nodes, SLEEPER),
        np.empty(arcs, ARC),
        np.empty(arcs, LINK),
        np.empty(max(nodes, arcs), np.uint32),
        aligned_empty(((n + 1) // 2 if stored else 0, width), single),
        aligned_zeros((parts, 3, width), single),
        np.empty(parts, TALLY),
        np.empty(n, np.bool_),
        aligned_zeros((16,), np.dtype(np.int64)),
        Duals(*aligned_zeros((len(Duals._fields), _padded(nodes) + SINGLES), single)),
        _network(n + m) if curved else None,
    )
