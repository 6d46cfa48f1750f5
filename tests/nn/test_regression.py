"""`DomainAdaptationLoss` with real-valued labels."""

import math
import pickle

import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from gemuot_torch import ConvergenceWarning, DomainAdaptationLoss
from gemuot_torch.core.private import TRACEABLE
from tests.oracles import to_numpy
from tests.simulated_device import DEVICE, simulated_device
from tests.training_cases import draw, step


def regression(tau=math.inf, **options):
    return DomainAdaptationLoss(tau, feature_weight=0.3, label_weight=0.2, label_cost="squared", **options)


def make_batch(device="cpu", labels=(), predictions=(), **options):
    return draw(device, (6, 2), (6, *labels), (6, 2), (6, *predictions), **options)


def best_assignment(batch):
    source, labels, target, predictions = (to_numpy(own.double()).reshape(6, -1) for own in batch)
    cost = 0.3 * cdist(source, target, "sqeuclidean") + 0.2 * cdist(labels, predictions, "sqeuclidean")
    return cost[linear_sum_assignment(cost)].mean()


@pytest.mark.parametrize("widths", [((), ()), ((), (1,)), ((1,), ()), ((3,), (3,))])
def test_the_loss_is_the_best_assignment_and_its_gradients_match_finite_differences(widths, device):
    """A balanced plan stays as it is under a small change, so holding it fixed gives the true gradient."""
    batch = make_batch(device, *widths)
    assert regression()(*batch).item() == pytest.approx(best_assignment(batch), rel=1e-12)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(regression(), batch, fast_mode=True)


def test_a_target_whose_prediction_fits_no_label_is_dropped(device):
    batch = make_batch(device)
    batch[3].data[0] = 50
    regression(0.7)(*batch).backward()
    assert batch[3].grad[0].abs() < 1e-9 < batch[3].grad[1:].abs().min()


@pytest.mark.parametrize("width", [1, 20])
@pytest.mark.parametrize("dtype", [torch.int64, torch.float32, torch.float64])
def test_large_labels_that_lie_far_apart_keep_their_digits(width, dtype, device):
    source, _, target, noise = make_batch(device, (width,), (width,), dtype=torch.float32)
    prices = (2001 + 7 ** torch.arange(4, 10, device=device))[:, None].expand(
        6, width
    )  # The last exceeds 2²⁴.
    batch = source, prices.to(dtype), target, (prices + noise).flip(0)
    with torch.autocast(device.type, torch.bfloat16):
        loss = regression()(*batch)
    assert loss.dtype == torch.float32
    assert loss.item() == pytest.approx(best_assignment(batch), rel=1e-6)


@pytest.mark.parametrize(
    ("index", "spoil", "message"),
    [
        (1, lambda y: y[:, 0], r"one prediction for each .* \(6, 2\) .* source_labels \(6,\)"),
        (3, lambda p: p[:, :1], r"one prediction for each .* \(6, 1\) .* source_labels \(6, 2\)"),
        (1, lambda y: y[None], "source_labels must be 1-D or 2-D"),
        (1, lambda y: y.cfloat(), "source_labels must be real"),
        (3, lambda p: p[:1], "target_logits has 1 rows"),
        (0, lambda x: x / 0, "source_features must be finite"),
        (1, lambda y: y.index_fill(0, torch.tensor(4), math.nan), "source_labels must be finite.* row 4"),
        (3, lambda p: p.index_fill(0, torch.tensor(2), -math.inf), "finite predictions.* row 2"),
    ],
)
def test_bad_tensors_are_named(index, spoil, message):
    batch = make_batch("cpu", (2,), (2,))
    batch[index] = spoil(batch[index])
    with pytest.raises((ValueError, TypeError), match=message):
        regression()(*batch)


def test_errors_point_to_the_option():
    for widths in ((), (2,)):
        with pytest.raises((ValueError, TypeError), match=r"^source_labels.*label_cost='squared'"):
            DomainAdaptationLoss(1.0)(*make_batch("cpu", widths, widths))
    with pytest.raises(ValueError, match="label_cost must be one of 'cross_entropy', 'squared', got 'mse'"):
        DomainAdaptationLoss(1.0, label_cost="mse")


def test_an_unchecked_infinity_reaches_the_loss():
    batch = make_batch()
    batch[3].data[1] = math.inf
    with pytest.warns(ConvergenceWarning, match="INVALID"):
        assert regression(0.7, check=False)(*batch).isnan()


def test_pickled_compiled_mapped_and_on_mps_it_gives_the_eager_gradients():
    loss, batch = regression(0.7), make_batch(dtype=torch.float32)
    expected, restored = step(loss, *batch), pickle.loads(pickle.dumps(loss))
    assert "label_cost='squared'" in repr(restored)
    compiled = torch.compile(restored, fullgraph=TRACEABLE, backend="eager")
    assert_close(step(compiled, *batch), expected)
    with pytest.raises(ValueError, match="source_labels must be finite"):
        compiled(batch[0], batch[1] / 0, *batch[2:])
    assert_close(step(lambda *own: torch.vmap(loss)(*(part[None] for part in own))[0], *batch), expected)
    with simulated_device(mps=True):
        value, slopes = step(loss, *(own.detach().to(DEVICE).requires_grad_() for own in batch))
        assert_close((value.cpu(), [own.cpu() for own in slopes]), expected)
