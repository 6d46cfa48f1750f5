"""Runs items to their end, each by itself: the compiled form of `iterate`'s cycle."""

import math

from gemuot_torch.core.compiled.atomics import put
from gemuot_torch.core.compiled.board import CLOSED
from gemuot_torch.core.compiled.jit import kernel, subroutine
from gemuot_torch.core.compiled.lanes import greater
from gemuot_torch.core.compiled.scalars import take_ticket
from gemuot_torch.core.precision import ROUNDING
from gemuot_torch.core.status import Status
from gemuot_torch.solvers.sinkhorn.certificate_cpu import Proof, certify, estimate
from gemuot_torch.solvers.sinkhorn.iteration_cpu import propose, step, take_up
from gemuot_torch.solvers.sinkhorn.passes import assist
from gemuot_torch.solvers.sinkhorn.workspace import (
    BEST,
    BEST_EXPONENTS,
    BEST_MARGINALS,
    BEST_SEEN,
    EXPONENTS,
    MARGINALS,
    SEEN,
    TRIAL,
    Job,
    Rules,
    Workspace,
)

ITERATION_LIMIT, TIME_LIMIT, STALLED = map(int, (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STALLED))
# In place of a number of steps: end every item now; or only help with the passes of the workspace's owner.
EXPIRED, ASSIST = -1, -2


@subroutine()
def _keep(job: Job, space: Workspace, k: int, proof: Proof, proved: bool) -> None:
    """Make the trial potentials the item's best proposal."""
    item, own, trial = job.items[k], job.points[k], space.points
    item.value, item.transport_cost, item.gap, item.tolerance, item.met, _ = proof
    item.proved, item.converged = proved, proved and _converged(proof)
    for point in range(own.shape[1]):
        own[BEST, point], own[BEST_MARGINALS, point] = trial[TRIAL, point], trial[MARGINALS, point]
        own[BEST_SEEN, point], own[BEST_EXPONENTS, point] = trial[SEEN, point], trial[EXPONENTS, point]
    item.multiplier = space.state[0].multiplier


@subroutine(forceinline=True)
def _converged(proof: Proof) -> bool:
    return proof.met and proof.gap <= proof.tolerance and proof.gap < math.inf


@subroutine()
def _judge(job: Job, space: Workspace, k: int, last: bool, hopeful: bool) -> None:
    """Propose, keep the better proposal, and end the item if it is done. An ended item's best is proved.

    A `hopeful` proposal is not worth an estimate.
    """
    item, rules = job.items[k], job.rules
    propose(job, space, k, not hopeful)
    proof = certify(job, space, k) if hopeful else estimate(job, space, k)
    proved = hopeful or not proof.hopeless
    if proved and not hopeful:
        proof = certify(job, space, k)
    if proof.gap <= item.gap or (proved and _converged(proof)):
        _keep(job, space, k, proof, proved)
    if item.gap < rules.progress * item.record:
        item.record, item.record_step = item.gap, item.steps
    item.done = last or item.converged or item.record_step < item.steps - rules.patience
    item.due = (item.steps // rules.interval + 1) * rules.interval
    item.reason = ITERATION_LIMIT if item.steps >= rules.limit else TIME_LIMIT if last else STALLED
    if item.done and not item.proved:
        for point in range(space.points.shape[1]):
            space.points[TRIAL, point] = job.points[k, BEST, point]
        _keep(job, space, k, certify(job, space, k), item.done)


@subroutine()
def _run_item(job: Job, space: Workspace, k: int, steps: int) -> None:
    item, rules = job.items[k], job.rules
    take_up(job, space, k)
    stop = item.steps + steps
    while not item.done:
        last = item.steps >= rules.limit or (steps == EXPIRED and (item.steps > 0 or rules.warm))
        # The gap goes as the square of a step's change, so one of `rtol` leaves it far within the tolerance.
        settling = not item.settled and item.change <= greater(rules.rtol, ROUNDING * space.state[0].eps)
        # A proposal needs the kernel of the final reg, and has little chance before that is reached.
        if last or settling or (item.steps >= item.due and item.anchored <= rules.reg):
            item.settled |= settling
            first = item.record == math.inf and item.change**2 <= rules.rtol
            _judge(job, space, k, last, settling or first)
        elif item.steps < stop or steps == EXPIRED:
            step(job, space, k)
        else:
            break


@kernel(_nrt=False)
def take_items(shared: tuple, rules: tuple, own: tuple, steps: int) -> int:
    """Take items until none is left, and give each up to so many more steps. Counts those that go on.

    It is given the arrays of a `Job`, its `Rules` and a `Workspace` as plain tuples, which are passed sooner.
    """
    job, space, running = Job(*(shared + (Rules(*rules),))), Workspace(*own), 0  # noqa: RUF005
    if steps == ASSIST:
        assist(space, job.costs, job.penalty)
        return 0
    k = take_ticket(job.tickets)
    while k < len(job.items):
        if not job.items[k].done:
            _run_item(job, space, k, steps)
            running += not job.items[k].done
        k = take_ticket(job.tickets)
    put(space.board, CLOSED, 1)
    return running
