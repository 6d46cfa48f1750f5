from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from gemuot_torch import StratifiedBatchSampler


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def shuffled_labels(sizes):
    labels = torch.tensor([label for label, size in sizes.items() for _ in range(size)])
    return labels[torch.randperm(len(labels), generator=seeded())]


@pytest.mark.parametrize("batch_size", [3, 6, 7, 11, 200])
def test_batches_are_full_and_hold_each_class_equally(batch_size, device):
    labels = shuffled_labels({-4: 50, 7: 9, 100: 2})
    sampler = StratifiedBatchSampler(labels.to(device), batch_size, generator=seeded())
    batches = list(sampler)
    assert len(batches) == len(sampler) == int(np.ceil(61 / batch_size))
    for batch in [*batches, sum(batches, [])]:  # noqa: RUF017
        counts = Counter(labels[batch].tolist())
        assert len(counts) == 3
        assert max(counts.values()) - min(counts.values()) <= 1
    assert {len(batch) for batch in batches} == {batch_size}


def test_an_epoch_of_equal_classes_visits_every_sample_once():
    sampler = StratifiedBatchSampler(shuffled_labels({0: 12, 1: 12, 2: 12}), 9)
    assert sorted(index for batch in sampler for index in batch) == list(range(36))


def test_a_batch_repeats_no_sample_while_its_class_has_others():
    labels = shuffled_labels({0: 500, 1: 5})
    batches = list(StratifiedBatchSampler(labels, 8, generator=seeded()))
    assert all(len(set(batch)) == 8 for batch in batches)
    uses = Counter(index for batch in batches for index in batch if labels[index] == 1)
    assert max(uses.values()) - min(uses.values()) <= 1


def test_a_seed_fixes_the_batches_and_epochs_differ():
    labels = shuffled_labels({0: 20, 1: 20})
    state = torch.get_rng_state()
    first, second = (StratifiedBatchSampler(labels, 4, generator=seeded(1)) for _ in range(2))
    epoch = list(first)
    assert epoch == list(second) != list(first)
    assert torch.equal(torch.get_rng_state(), state)


def test_without_a_generator_the_global_seed_decides():
    sampler = StratifiedBatchSampler(shuffled_labels({0: 20, 1: 20}), 4)
    epochs = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        epochs.append(list(sampler))
    assert epochs[0] == epochs[1] != epochs[2]


@pytest.mark.parametrize("labels", [[0, 1] * 4, np.array([1, 0] * 4, np.uint8)[::-1], [False, True] * 4])
def test_it_serves_a_data_loader(labels):
    dataset = TensorDataset(torch.arange(8) % 2)
    loader = DataLoader(dataset, batch_sampler=StratifiedBatchSampler(labels, np.int64(4)))
    assert [sorted(batch.tolist()) for (batch,) in loader] == [[0, 0, 1, 1]] * 2


@pytest.mark.parametrize(
    ("labels", "batch_size", "error", "message"),
    [
        ([], 2, ValueError, "labels must have shape"),
        ([[0, 1]], 2, ValueError, "labels must have shape"),
        ([0.5, 1.0], 2, TypeError, "labels must be integers"),
        (["cat", "dog"], 2, TypeError, "labels must be integers"),
        ([0, 1, 2], 2, ValueError, "batch_size must be at least the 3 classes"),
        ([0, 1], 2.0, TypeError, "batch_size must be an integer"),
    ],
)
def test_bad_arguments_are_named(labels, batch_size, error, message):
    with pytest.raises(error, match=message):
        StratifiedBatchSampler(labels, batch_size)
