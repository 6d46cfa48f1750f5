"""Shares the plan entries of merged points among the points that were merged."""

import numpy as np
from numpy import ndarray as Array

from gemuot_torch.core.compiled.jit import kernel


@kernel(_nrt=False)
def _deal(
    masses: Array, mass_ends: Array, shares: Array, share_ends: Array, pieces: tuple[Array, ...]
) -> int:
    """The north-west-corner rule within each group. Returns the number of pieces, and uses up its input."""
    entries, members, sizes = pieces
    count = entry = member = 0
    for group in range(len(mass_ends)):
        while entry < mass_ends[group]:
            # The group's last member takes whatever rounding has left.
            last = member == share_ends[group] - 1
            size = masses[entry] if last or masses[entry] < shares[member] else shares[member]
            entries[count], members[count], sizes[count] = entry, member, size
            count += size > 0
            masses[entry] -= size
            shares[member] -= size
            entry += masses[entry] <= 0
            member += shares[member] <= 0 and not last
        member = share_ends[group]
    return count


def split(ends: Array, masses: Array, groups: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Cut entries into pieces, so that each point's mass is in proportion to its weight within its group.

    Entry k has `masses[k]` > 0 at group `ends[k]`; point i has `weights[i]` > 0 and is in `groups[i]`.
    Returns each piece's entry, point and mass. A group of p points adds at most p − 1 pieces, and no cycle.
    """
    # Small amounts go first, so that they do not inherit the rounding errors of large ones.
    by_mass, by_weight = np.lexsort((masses, ends)), np.lexsort((weights, groups))
    totals = np.bincount(groups, weights)
    shares = weights / totals[groups] * np.bincount(ends, masses, len(totals))[groups]
    mass_ends, share_ends = (np.bincount(labels, minlength=len(totals)).cumsum() for labels in (ends, groups))
    room = len(ends) + len(groups)
    pieces = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    count = _deal(masses[by_mass], mass_ends, shares[by_weight], share_ends, pieces)
    entries, members, sizes = pieces
    return by_mass[entries[:count]], by_weight[members[:count]], sizes[:count]
