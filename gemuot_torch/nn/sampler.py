"""Batches that hold every class equally often."""

import operator
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Sampler


class StratifiedBatchSampler(Sampler[list[int]]):
    """Draw batches with the same number of samples from each class, for a `DataLoader`'s `batch_sampler`.

    Minibatch transport can only match a target sample to a class that the source batch holds.

    Every batch has `batch_size` indices, in random order. When the classes do not divide it, they take
    turns to give one more. An epoch has `ceil(len(labels) / batch_size)` batches, so it repeats samples of
    rare classes and leaves out some of common ones. Within an epoch a class is used up before any of its
    samples comes again, and a batch repeats a sample only if the class is smaller than its share.

    Args:
        labels: The integer class of each sample, `(N,)`. The classes need not be consecutive.
        batch_size: At least the number of classes.
        generator: A CPU generator. By default each epoch takes its seed from PyTorch's global one.
    """

    def __init__(
        self,
        labels: Tensor | np.ndarray | Sequence[int],
        batch_size: int,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        classes = _checked_labels(labels)
        counts = classes.unique(return_counts=True)[1]
        try:
            self.batch_size = operator.index(batch_size)
        except TypeError:
            raise TypeError(f"batch_size must be an integer, got {batch_size!r}") from None
        if self.batch_size < len(counts):
            raise ValueError(f"batch_size must be at least the {len(counts)} classes, got {batch_size}")
        self.generator = generator
        self._members = classes.argsort(stable=True).split(counts.tolist())
        self._batches = -(-len(classes) // self.batch_size)

    def __len__(self) -> int:
        return self._batches

    def __iter__(self) -> Iterator[list[int]]:
        generator = self.generator
        if generator is None:
            generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))
        decks = [_Deck(members.tolist(), generator) for members in self._members]
        turns = _Deck(list(range(len(decks))), generator)
        share, remainder = divmod(self.batch_size, len(decks))
        for _ in range(len(self)):
            larger = set(turns.deal(remainder))
            batch = [index for k, deck in enumerate(decks) for index in deck.deal(share + (k in larger))]
            yield _shuffled(batch, generator)


class _Deck:
    """Deals its cards in random order, and shuffles them again when they run out."""

    def __init__(self, cards: list[int], generator: torch.Generator) -> None:
        self._cards = cards
        self._generator = generator
        self._pile: list[int] = []

    def deal(self, count: int) -> list[int]:
        hand: list[int] = []
        while len(hand) < count:
            if not self._pile:
                # Cards already in the hand go to the bottom, so that they repeat only when they must.
                held = set(hand)
                self._pile = sorted(_shuffled(self._cards, self._generator), key=lambda c: c not in held)
            hand.append(self._pile.pop())
        return hand


def _shuffled(items: list[int], generator: torch.Generator) -> list[int]:
    return [items[k] for k in torch.randperm(len(items), generator=generator, device="cpu").tolist()]


def _checked_labels(labels: Tensor | np.ndarray | Sequence[int]) -> Tensor:
    array = np.asarray(labels.detach().cpu() if isinstance(labels, Tensor) else labels)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"labels must have shape (N,) with N ≥ 1, got {array.shape}")
    if array.dtype.kind not in "iub":
        raise TypeError(f"labels must be integers, got {array.dtype}")
    return torch.from_numpy(array.astype(np.int64))
