"""Finds the optimal staircase as a chain of brackets, each inside the one before.

A shot may run far beyond the tree that it decides. Where trees are that short, a *trial* first solves the
problem up to a nearby cell, with shots that end there. A few full shots then tell how many of the trial's
brackets are true ones. Trials nest, and change nothing but the time.
"""

from typing import NamedTuple

import numpy as np

from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater, lesser
from gemuot_torch.core.compiled.scalars import take_ticket
from gemuot_torch.solvers.line.bracket import Bracket, narrow_mass, narrow_potentials, turn, widest
from gemuot_torch.solvers.line.job import SKIPPED, Array, Job, Record, write_plan
from gemuot_torch.solvers.line.potentials import relieve, tighten, write
from gemuot_torch.solvers.line.shots import (
    Cell,
    Course,
    Shot,
    blend,
    descends,
    is_high,
    leaves,
    parting,
    shares,
    step,
)

# A trial is made where shots run this many times as far as brackets move, and goes this share of their way.
CROWDED, TRIAL_SHARE = 24.0, 0.3
# A trial fails if it is over this many times as long as the part of it that holds.
FAILURE = 4
DEEPEST = 32
IDLE = -1

STATE = np.dtype(
    [
        ("item", "i8"),  # or IDLE
        ("count", "i8"),  # of the brackets that are done; the next is the present one
        ("depth", "i8"),
        ("shots", "i8"),
        ("steps", "i8"),
        ("stride", "f8"),  # how far brackets have moved of late
        ("reach", "f8"),  # and how far shots have run
    ],
    align=True,
)
LINK = np.dtype(
    [
        ("i", "i8"),
        ("j", "i8"),
        ("way", "i8"),  # 0 where a tree begins; else 1 after a step down, and −1 after one across
        ("shots", "f8", (2, 4)),  # the low one and the high one
        ("spare", "f8", 2),  # each one's row less its column, where they part
    ],
    align=True,
)
LEVEL = np.dtype(
    [
        ("i", "i8"),  # its last cell
        ("j", "i8"),
        ("first", "i8"),  # the number of its first bracket
        ("wait", "i8"),  # brackets to go before it may make a trial
        ("patience", "i8"),  # the wait after a trial that fails
        ("longest", "f8"),  # the most that its next trial may cover
        ("stride", "f8"),  # the state's, when its last trial began
    ],
    align=True,
)


class Room(NamedTuple):
    """One thread's memory, with all that it needs to pause and go on."""

    state: Array
    links: Array  # The chain of brackets.
    levels: Array  # The whole problem, then the trials under way.
    starts: Array  # The bracket with which each trial began.


def allocate(nodes: int) -> Room:
    state = np.zeros(1, STATE)
    state["item"] = IDLE
    return Room(state, np.empty(nodes, LINK), np.empty(DEEPEST, LEVEL), np.empty(DEEPEST, LINK))


@subroutine()
def _store(link: Record, bracket: Bracket) -> None:
    link.i, link.j, numbers = bracket[0].i, bracket[0].j, link.shots
    for k in range(2):
        _, _, numbers[k, 0], numbers[k, 1], numbers[k, 2], numbers[k, 3] = bracket[k]


@subroutine()
def _fetch(link: Record) -> Bracket:
    i, j, own = link.i, link.j, link.shots
    return (
        Shot(i, j, own[0, 0], own[0, 1], own[0, 2], own[0, 3]),
        Shot(i, j, own[1, 0], own[1, 1], own[1, 2], own[1, 3]),
    )


@subroutine()
def _open_level(level: Record, i: int, j: int, first: int) -> None:
    level.i, level.j, level.first, level.wait, level.patience, level.longest = i, j, first, 0, 1, np.inf


@subroutine()
def _adapt(level: Record, length: int, gain: int) -> None:
    """A trial fails if it ends far off the true staircase. Then try a shorter one, or else wait."""
    shortest, failed = TRIAL_SHARE * CROWDED * level.stride, FAILURE * gain < length
    level.longest = greater(length / FAILURE if failed else 2.0 * length, shortest)
    level.wait = level.patience = 2 * level.patience if failed and length < 2 * shortest else 1


@subroutine()
def _cross(course: Course, shot: Shot, diagonal: int) -> tuple[Shot, int]:
    """A shot at a diagonal, and its row there. One that leaves the course goes on along its edge."""
    while shot.i + shot.j < diagonal and not leaves(course, shot, descends(shot)):
        shot = step(course, shot, descends(shot))
        course.tally.steps += 1
    return shot, shot.i if descends(shot) or shot.i + shot.j == diagonal else diagonal - shot.j


@subroutine()
def _trial_end(course: Course, low: Shot, high: Shot, length: int) -> Cell:
    """A cell between the two shots, of points that are close if there is one; or (−1, −1)."""
    nodes, nearest = course.nodes, low.i + low.j + length
    for diagonal in range(nearest, nearest + length):  # Shots that keep close share many of their cells.
        (low, first), (high, stop) = _cross(course, low, diagonal + 1), _cross(course, high, diagonal + 1)
        if first < stop:
            for i in range(first, stop):
                j = diagonal - i
                if nodes[i].place <= nodes[j + 1].place and nodes[j].place <= nodes[i + 1].place:
                    return i, j
            return (first + stop - 1) // 2, diagonal - (first + stop - 1) // 2
    return -1, -1


@subroutine()
def _begin_trial(course: Course, room: Room) -> bool:
    state = room.state[0]
    level, link = room.levels[state.depth], room.links[state.count]
    reach = lesser(state.reach, np.float64(level.i + level.j - link.i - link.j))
    level.wait -= 1
    if level.wait >= 0 or reach < CROWDED * state.stride or state.depth + 1 == DEEPEST:
        return False
    low, high = bracket = _fetch(link)
    level.stride, length = state.stride, np.int64(lesser(TRIAL_SHARE * reach, level.longest))
    i, j = _trial_end(course, low, high, length)
    if i < 0:
        _adapt(level, length, np.int64(0))
        return False
    state.depth += 1
    _open_level(room.levels[state.depth], i, j, state.count)
    _store(room.starts[state.depth], bracket)
    return True


@subroutine()
def _end_trial(inner: Course, room: Room) -> None:
    """Go back to the last bracket that holds on the outer course. Those before it then hold too."""
    state = room.state[0]
    trial, level, links = room.levels[state.depth], room.levels[state.depth - 1], room.links
    course = Course(inner.nodes, inner.squared, inner.soft_a, inner.soft_b, (level.i, level.j), state)
    good, bad, stride, shots, steps = trial.first - 1, state.count + 1, 2, state.shots, state.steps
    while bad - good > 1:
        middle = greater(bad - stride, (good + bad) // 2)
        low, high = _fetch(links[middle])
        holds = not is_high(course, low) and is_high(course, high)
        good, bad, stride = (middle, bad, stride) if holds else (good, middle, 4 * stride)
    if good < trial.first:
        _store(links[trial.first], _fetch(room.starts[state.depth]))
    start, state.count = room.starts[state.depth], greater(good, trial.first)
    gain = links[state.count].i + links[state.count].j - start.i - start.j
    _adapt(level, trial.i + trial.j - start.i - start.j, gain)
    state.depth -= 1
    state.reach = (state.steps - steps) / (state.shots - shots)


@subroutine()
def _advance(course: Course, room: Room) -> int:
    """Narrow the present bracket and make the next. Returns 1 at the course's end, and −1 if it is lost."""
    state = room.state[0]
    link, shots, steps = room.links[state.count], state.shots, state.steps
    low, high = _fetch(link)
    if link.way == 0:
        low, high = narrow_potentials(course, low, high)
    else:
        low, high = narrow_mass(course, low, high, link.way > 0)
    _store(link, (low, high))
    low, high, _, _ = parting(course, low, high)
    link.spare[0], link.spare[1] = low.row - low.column, high.row - high.column
    crossed = descends(low) and (leaves(course, low, descends(low)) or leaves(course, high, descends(high)))
    if crossed or descends(low) == descends(high):  # Their verdicts were wrong, which takes an overflow.
        return -1
    if low.i == course.end[0] and low.j == course.end[1]:
        return 1
    bracket, following = turn(course, low, high), room.links[state.count + 1]
    _store(following, bracket)
    following.way = (following.i - low.i) - (following.j - low.j)
    state.count += 1
    state.stride += (following.i + following.j - link.i - link.j - state.stride) / 2
    state.reach += ((state.steps - steps) / greater(state.shots - shots, 1) - state.reach) / 2
    return 0


@subroutine()
def _trace(course: Course, n: int, links: Array) -> None:
    """The staircase and its flows. From each bracket comes the blend that ends as the next one begins."""
    nodes, carried = course.nodes, 0.0
    for slot in range(len(nodes)):
        nodes[slot].row = SKIPPED
    for number in range(len(links) - 1, -1, -1):
        link = links[number]
        (low, high), (of_low, of_high) = _fetch(link), shares(link.spare[0], link.spare[1], carried)
        first = blend(low, high, of_low, of_high)
        nodes[first.i].high, nodes[first.j].high = first.u, first.v
        while True:
            own, cell, down = blend(low, high, of_low, of_high), nodes[low.i + low.j - n], descends(low)
            cell.row = low.i
            if down != descends(high):
                break
            cell.flow = own.row if down else own.column
            low, high = step(course, low, down), step(course, high, down)
        cell.flow = own.column if carried > 0 else own.row if carried < 0 else lesser(own.row, own.column)
        carried = 0.0 if link.way == 0 else -first.column if link.way > 0 else first.row


@subroutine()
def _take_item(job: Job, room: Room, tickets: Array) -> bool:
    state = room.state[0]
    while True:
        number = take_ticket(tickets)
        if number >= len(job.items):
            return False
        item = job.items[number]
        if item.open:
            state.item, state.count, state.depth, state.shots = number, 0, 0, 0
            state.stride, state.reach = item.nodes / CROWDED, 0.0
            _open_level(room.levels[0], item.n - 1, item.nodes - 1, state.count)
            return True


@kernel(_nrt=False)
def search(job: Job, room: Room, tickets: Array, limit: int, steps: int) -> bool:
    """Work on open items for about this many steps. Returns whether none is left.

    An item stays open if its search is lost, or has fired `limit` shots.
    """
    state, links = room.state[0], room.links
    state.steps = 0
    while state.steps < steps:
        new = state.item == IDLE
        if new and not _take_item(job, room, tickets):
            return True
        item, level = job.items[state.item], room.levels[state.depth]
        nodes = job.nodes[state.item][: item.nodes]
        course = Course(nodes, job.squared, item.soft_a, item.soft_b, (level.i, level.j), state)
        if new:
            _store(links[0], widest(course, item.n))
            links[0].way = 0
        ending = -1 if state.shots >= limit else 0 if _begin_trial(course, room) else _advance(course, room)
        item.shots = lesser(state.shots, limit)
        if ending != 0 and state.depth > 0 and state.shots < limit:
            _end_trial(course, room)
        elif ending != 0:
            if ending > 0 and state.depth == 0:
                _trace(course, item.n, links[: state.count + 1])
                tighten(item, nodes, job.squared)
                relieve(item, nodes)
                write(job, state.item, np.float64(1))
                write_plan(job, state.item)
                item.open = 0
            state.item = IDLE
    return False
