"""What users stored with a release opens, and gives the numbers that it gave then."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import gemuot_torch as got
from tests.released.record import COST, losses, observe

RELEASE = Path(__file__).parent / "9bb4413"
STATES, NUMBERS = (torch.load(RELEASE / name, weights_only=True) for name in ("states.pt", "numbers.pt"))


@pytest.fixture
def objects():
    return pickle.loads((RELEASE / "objects.pickle").read_bytes())


def assert_as_recorded(stored, name):
    seen = observe(stored)
    assert seen.keys() == NUMBERS[name].keys()
    # This loss solves again, for η > 0, and the release stopped where a gap of 1e-12 bounded its plan to
    # 1e-6.
    atol = 1e-7 if name == "loss, per side" else 1e-12
    for key, expected in NUMBERS[name].items():
        if isinstance(expected, str):
            assert seen[key] == expected
        else:
            torch.testing.assert_close(seen[key], expected, rtol=1e-6, atol=atol, equal_nan=True)


def test_the_record_has_every_class_and_solver_of_the_release():
    assert len({seen["type"] for seen in NUMBERS.values()} & set(got.__all__)) == 7
    methods = {state["method"] for state in STATES.values() if "method" in state}
    assert methods == {"simplex", "gem-ruot", "gem-uot", "gem-ot", "sinkhorn"}


@pytest.mark.parametrize("name", NUMBERS)
def test_a_pickle_opens(objects, name):
    assert_as_recorded(objects[name], name)


@pytest.mark.parametrize("name", STATES)
def test_a_state_dict_opens(name):
    if NUMBERS[name]["type"] == "Solution":
        stored = got.Solution.from_state_dict(STATES[name])
    else:
        stored = losses(tau=3.0)[name]
        stored.load_state_dict(STATES[name])
    assert_as_recorded(stored, name)


@pytest.mark.parametrize("name", ["simplex", "gem-ruot", "gem-uot", "gem-ot", "sinkhorn, points"])
def test_a_stored_solution_starts_a_solve(objects, name):
    warm, cold = (got.solve(COST, tau=1.0, init=init) for init in (objects[name], None))
    torch.testing.assert_close(warm.value, cold.value)


def test_a_checkpoint_that_allowed_our_classes_by_name_still_does():
    """`torch.load` with `weights_only` compares the names in a file with those of the allowed classes."""
    for name in ("status", "warning", "point cloud", "loss"):
        kind = getattr(got, NUMBERS[name]["type"])
        assert kind.__module__.encode() in (RELEASE / "objects.pickle").read_bytes()


@pytest.mark.standalone
def test_the_pickles_open_before_the_package_is_imported():
    program = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    command = [sys.executable, "-c", program, str(RELEASE / "objects.pickle")]
    run = subprocess.run(command, cwd=RELEASE.parents[2], capture_output=True, text=True)
    assert run.stdout.strip() == str(len(NUMBERS)), run.stderr


def test_a_loss_that_was_stored_before_an_option_existed_gets_its_default(objects):
    del objects["loss"].max_iter
    assert_as_recorded(objects["loss"], "loss")
