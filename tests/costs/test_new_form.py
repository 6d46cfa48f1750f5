"""The recipe of docs/architecture.md for a new form of cost: a list of entries, which is no matrix."""

import math
import pickle
from typing import NamedTuple

import pytest
import torch
from torch.testing import assert_close

from gemuot_torch import solve
from gemuot_torch.costs import sources
from gemuot_torch.costs.base import INVALID, Cost
from gemuot_torch.costs.sources.base import CostSource
from gemuot_torch.costs.sources.matrix import MatrixSource
from gemuot_torch.problem import call
from tests.training_cases import OUTPUTS, draw, each_solver, gradients, probe

N, M = 7, 6


class Entries(NamedTuple):
    """The user's argument: the costs (..., K) of the allowed pairs, and their places in an N × M matrix."""

    values: torch.Tensor
    places: torch.Tensor

    def matrix(self):
        whole = self.values.new_full((*self.values.shape[:-1], N * M), math.inf)
        return whole.scatter(-1, self.places.expand_as(self.values), self.values).unflatten(-1, (N, M))


class Wrapper(Cost):
    def __init__(self, inner):
        self.inner, self.n, self.m = inner, inner.n, inner.m


def _passed_on(name):
    def method(self, *arguments):
        found = getattr(self.inner, name)(*arguments)
        return BareCost(found) if isinstance(found, Cost) else found

    return method


# It has the operations that every cost must have, and nothing else. A stored cost does their work.
BareCost = type("BareCost", (Wrapper,), {name: _passed_on(name) for name in Cost.__abstractmethods__})


class EntriesSource(CostSource):
    labels, tail, shape = ("values", "places"), 1, (N, M)

    def _matrix(self):
        return MatrixSource.of(Entries(*self.tensors).matrix())

    def _pull(self, on_matrix):
        values, places = self.tensors
        return [on_matrix.flatten(-2).gather(-1, places.expand_as(values)), None]

    def build(self, batch):
        return BareCost(self._matrix().build(batch))

    def check(self, live_a, live_b, survey, faults):
        faults.require(survey[:, INVALID] == 0, "values must be finite")

    def pair_costs(self, *arguments):
        return self._matrix().pair_costs(*arguments)

    def pull_pairs(self, *arguments):
        return self._pull(*self._matrix().pull_pairs(*arguments))

    def block(self, rows):
        return self._matrix().block(rows)

    def pull_blocks(self, blocks):
        return self._pull(*self._matrix().pull_blocks(blocks))

    def state(self):
        return None


@pytest.fixture(autouse=True)
def register(monkeypatch):
    def as_source(cost):
        return EntriesSource(cost, "entries") if isinstance(cost, Entries) else sources.as_source(cost)

    monkeypatch.setattr(call, "as_source", as_source)
    monkeypatch.setitem(sources.FORMS, "entries", EntriesSource)


@pytest.fixture
def problem(device):
    places = torch.arange(N * M, device=device)
    places = places[(places % 5 < 3) & (places >= M)]  # The first source has no partner.
    values, a = draw(device, (2, len(places)), (N,))
    return Entries(values, places), a


@each_solver
def test_every_solver_gives_the_outputs_and_gradients_of_the_matrix(solver, problem):
    entries, a = problem

    def outputs(cost):
        solution = solver(cost, a, None, 1.0)
        slopes = gradients(solution.value.sum() + probe(solution.plan), (entries.values, a))
        return (
            [getattr(solution, name) for name in OUTPUTS],
            slopes,
            pickle.loads(pickle.dumps(solution)).plan,
        )

    assert_close(outputs(entries), outputs(entries.matrix()))


@each_solver
def test_it_passes_through_the_operator(solver, problem):
    (values, places), a = problem
    slopes = torch.vmap(torch.func.grad(lambda own: solver(Entries(own, places), a, None, 1.0).value))(values)
    plan = solver(Entries(values, places).matrix(), a, None, 1.0).plan
    assert_close(slopes, plan.flatten(1)[:, places])


def test_its_errors_are_its_own(problem):
    (values, places), _ = problem
    with pytest.raises(ValueError, match="values must be finite at batch index 0"):
        solve(Entries(values * math.nan, places), tau=1.0)
    with pytest.raises(ValueError, match=r"values \(2,\)"):
        solve(Entries(values, places), tau=torch.ones(3, device=values.device))
