"""How the losses hold `penalty` and `mass`: as attributes, in their state, and in pickles."""

import copy
import io
import math
import pickle
from collections import OrderedDict

import numpy as np
import pytest
import torch
from torch import nn

from gemuot_torch import DomainAdaptationLoss, UOTLoss, solve, uot_loss
from gemuot_torch.penalties import KL, L2, TV, Between

each_class = pytest.mark.parametrize("kind", [UOTLoss, DomainAdaptationLoss], ids=["loss", "adaptation"])


def bounded(kind, low=0.25, high=2.0, mass=0.5):
    sides = Between(nn.Parameter(torch.tensor(low)), math.inf), Between(0, torch.tensor(high))
    return kind(penalty=sides, mass=nn.Parameter(torch.tensor(mass)))


def through_a_file(stored):
    file = io.BytesIO()
    torch.save(stored, file)
    with torch.serialization.safe_globals([UOTLoss, set, KL, TV, L2, Between]):
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@each_class
def test_tensors_inside_a_penalty_are_registered_and_move(kind):
    module = bounded(kind).to("meta", torch.float64)
    assert [name for name, _ in module.named_parameters()] == ["between_low_a", "mass"]
    assert [name for name, _ in module.named_buffers()] == ["between_high_b"]
    left, right = module.penalty
    assert {(t.device.type, t.dtype) for t in (left.low, right.high, module.mass)} == {
        ("meta", torch.float64)
    }
    assert (left.high, right.low, module.tau) == (math.inf, 0, None)


@each_class
@pytest.mark.parametrize("assign", [False, True])
def test_the_state_dict_restores_a_penalty_and_a_mass(kind, assign):
    state, loaded = through_a_file(bounded(kind).state_dict()), bounded(kind, 0.0, 9.0, 9.0)
    loaded.load_state_dict(state, assign=assign)
    assert state._metadata[""]["version"] == 2
    assert (loaded.penalty, loaded.mass) == ((Between(0.25, math.inf), Between(0, 2)), 0.5)


@each_class
@pytest.mark.parametrize("version", [2, None], ids=["version 2", "stripped of its version"])
def test_a_literal_version_2_state_loads_only_into_the_same_kind_of_penalty(kind, version):
    state = OrderedDict(tv_tau=torch.tensor(0.5))
    if version:
        state._metadata = {"": {"version": version}}
    module = kind(penalty=TV(torch.tensor(9.0)))
    module.load_state_dict(state)
    assert module.penalty == TV(0.5)
    with pytest.raises(RuntimeError, match="l2_tau"):
        kind(penalty=L2(torch.tensor(9.0))).load_state_dict(state)


@each_class
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_a_copy_has_parameters_of_its_own(kind, duplicate):
    module = bounded(kind)
    other = duplicate(module)
    module.penalty[0].low.detach().zero_()
    assert other.penalty[0].low is next(other.parameters())
    assert (other.penalty[0].low, other.mass) == (0.25, 0.5)


def test_penalties_and_a_whole_loss_load_with_weights_only():
    penalties = [KL(1.0), TV(torch.tensor(2.0)), L2(3), Between(0.5, math.inf)]
    assert through_a_file(penalties) == penalties
    assert repr(through_a_file(bounded(UOTLoss))) == repr(bounded(UOTLoss))


def test_a_literal_pickle_of_a_penalty_opens():
    stored = b"cgemuot_torch.penalties\nBetween\n)\x81(Vlow\nF0.5\nVhigh\nF2.0\ndb."
    assert pickle.loads(stored) == Between(0.5, 2.0)
    assert b"gemuot_torch.penalties" in pickle.dumps(UOTLoss(penalty=TV(1.0)))


def test_the_repr_shows_the_arguments():
    sides = "(Between(low=0.25, high=inf), Between(low=0, high=2))"
    assert repr(bounded(UOTLoss)) == f"UOTLoss(penalty={sides}, mass=0.5)"
    assert repr(UOTLoss(penalty=TV(np.float32(2)), eta=0.1)) == "UOTLoss(penalty=TV(tau=2.0), eta=0.1)"
    assert repr(UOTLoss(1.0, mass=[0.1, 0.2])) == "UOTLoss(tau=1.0, mass=tensor(2,))"
    assert repr(DomainAdaptationLoss(mass=0.7)).startswith("DomainAdaptationLoss(mass=0.7, feature_weight")


def test_a_new_penalty_takes_the_place_of_the_old_one_and_a_bad_one_does_not():
    module = bounded(UOTLoss)
    module.penalty = KL(torch.tensor(2.0))
    with pytest.raises(ValueError, match="tau must be > 0"):
        module.penalty = TV(-1.0)
    assert module.penalty == KL(2.0) and set(module.state_dict()) == {"kl_tau", "mass"}


BAD_NUMBERS = [
    ({"penalty": TV(0.0)}, "tau must be > 0"),
    ({"penalty": (KL(1.0), L2(math.nan))}, "tau must be > 0"),
    ({"penalty": Between(-1, torch.tensor(1.0))}, "low must be finite and >= 0"),
    ({"penalty": Between(math.inf, math.inf)}, "low must be finite"),
    ({"penalty": Between(np.float32(2), 1)}, "high must be >= low"),
    ({"penalty": Between(0.5, math.nan)}, "high must be >= low"),
    ({"mass": -0.1}, "mass must be finite and >= 0"),
    ({"mass": math.inf}, "mass must be finite"),
]


@each_class
@pytest.mark.parametrize(("arguments", "message"), BAD_NUMBERS)
def test_a_bad_number_is_refused_at_construction(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(**arguments)


MISTAKES = [
    ({}, TypeError, "tau must be given, or else penalty or mass"),
    ({"tau": 1.0, "penalty": TV(1.0)}, ValueError, "not both"),
    ({"tau": TV(1.0)}, TypeError, "as penalty="),
    ({"tau": (1.0, TV(1.0))}, TypeError, "as penalty="),
    ({"penalty": "tv"}, TypeError, r"write TV\(tau\)"),
    ({"penalty": Between}, TypeError, r"write Between\(low, high\)"),
    ({"penalty": [TV(1.0), KL(1.0)]}, TypeError, "only a tuple"),
    ({"penalty": (TV(1.0),) * 3}, ValueError, "3 entries"),
    ({"penalty": 0.5}, TypeError, "tau=t is short for"),
    ({"penalty": KL((1.0, 2.0))}, TypeError, "tuple of two penalties"),
    ({"penalty": TV("high")}, TypeError, "tau must be"),
    ({"penalty": TV(1.0), "mass": 0.5}, ValueError, "mass needs"),
    ({"mass": (0.5, 0.6)}, TypeError, "mass cannot be a tuple"),
    ({"penalty": Between(0, None)}, TypeError, "math.inf"),
    ({"mass": "half"}, TypeError, "mass must be"),
]


@pytest.mark.parametrize(("arguments", "error", "message"), MISTAKES)
def test_a_mistaken_form_gets_the_same_advice_everywhere(arguments, error, message):
    x = torch.ones(2, 2)
    for make in (UOTLoss, DomainAdaptationLoss, lambda **k: solve(x, **k), lambda **k: uot_loss(x, x, **k)):
        with pytest.raises(error, match=message):
            make(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mass": torch.ones(2)}, "mass must be a number"),
        ({"penalty": (KL(1.0), TV([1.0, 2.0]))}, "tau must be a number"),
        ({"penalty": Between(0, 1)}, "give a mass"),
        ({"mass": 0.0}, "mass must be finite and > 0"),
        ({"tau": math.inf, "mass": 1.0, "method": "gem-ot", "atol": 0.1}, "no mass"),
        ({"penalty": TV(1.0), "method": "gem-ot", "atol": 0.1}, "needs tau=math.inf"),
    ],
)
def test_the_adaptation_loss_refuses_what_has_no_meaning_for_it(arguments, message):
    with pytest.raises(ValueError, match=message):
        DomainAdaptationLoss(**arguments)


def test_the_adaptation_loss_refuses_a_parameter_that_it_could_not_learn():
    loss = DomainAdaptationLoss(mass=nn.Parameter(torch.tensor(0.5)), feature_weight=1.0, label_weight=0.0)
    batch = torch.zeros(1, 1), torch.tensor([0]), torch.full((1, 1), 2.0), torch.zeros(1, 3)
    with pytest.raises(ValueError, match="mass cannot be learned"):
        loss(*batch)
    assert loss.requires_grad_(False)(*batch) == 2


def test_debiasing_needs_one_penalty_for_both_sides():
    with pytest.raises(ValueError, match="one penalty for both sides"):
        UOTLoss(penalty=(TV(1.0), KL(1.0)), method="sinkhorn", reg=0.1, debias=True)
