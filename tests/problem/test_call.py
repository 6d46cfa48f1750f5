"""The record of a call, on its way through an operator."""

from dataclasses import fields

import pytest
import torch

from gemuot_torch import PointCloud
from gemuot_torch.core.settings import Settings
from gemuot_torch.problem.call import Call, make_call


@pytest.mark.parametrize("metric", [None, "l1"])
def test_every_tensor_and_option_comes_back_from_the_operators_arguments(metric):
    settings = Settings("sinkhorn", "paper", 0.1, 0.2, 3, 4.0, False, True, 0.5, "ones", False, False, True)
    assert [own.name for own in fields(Settings) if getattr(settings, own.name) == own.default] == ["group"]
    x = torch.arange(6.0).view(3, 2)
    cost = PointCloud(x, x[:2] + 1, metric) if metric else x
    call = make_call(cost, [1, 2, 3], None, (torch.ones(4), 2.0), 0.25, settings).widened((4,))
    back = Call.from_arguments(*call.arguments())
    assert (back.settings, back.batch, back.weight_eps) == (settings, (4,), call.weight_eps)
    assert (type(back.cost), back.cost.metric) == (type(call.cost), call.cost.metric)
    torch.testing.assert_close(back.tensors(), call.tensors())
    schema = torch.ops.gemuot.solve.default._schema
    assert len(schema.arguments) == 1 + len(call.arguments())
