"""Setting the compiled simplex up on a list of arcs, where there is no matrix for it to read."""

import numpy as np

from gemuot_torch.solvers.simplex.batch import job_of_arrays
from gemuot_torch.solvers.simplex.workspace import ARC, Array, Job, allocate, is_curved

# NumPy copies records field by field, and plain numbers of their size many times faster.
_OPAQUE = np.dtype((np.void, ARC.itemsize))


def job_on_arcs(weights: Array, penalty: Array, guess: Array, dtype: np.dtype) -> Job:
    """The arrays are those of `Job`, and `dtype` is that of the costs."""
    no_costs = np.empty((1, 0, 0), dtype)
    return job_of_arrays(no_costs, np.zeros(len(weights), np.int64), weights, penalty)._replace(guess=guess)


class OnArcs:
    """One item, all of whose points are live. It starts from a forest that was found at this blur."""

    def __init__(
        self, job: Job, n: int, forest: Array, arcs: Array, slack: float, blur: float, shares: Array | None
    ) -> None:
        self.job, count = job, len(forest)
        self.space = allocate(n, job.weights.shape[1] - n, count, False, is_curved(job.penalty))
        self.state, links = self.space.state[0], self.space.links
        links["row"], links["column"] = forest["row"], forest["column"]
        links["gibbs"], links["arc"] = 1, np.arange(count)
        self.state["links"], self.state["slack"], self.state["blur"] = count, slack, blur
        if shares is not None:
            self.space.network.shares[:] = shares
        self.list_arcs(forest, arcs)

    def list_arcs(self, *parts: Array) -> None:
        self.space = self.space._replace(arcs=np.concatenate([own.view(_OPAQUE) for own in parts]).view(ARC))
        self.state["arcs"] = len(self.space.arcs)
