"""The training signals of a fit: all of them as a stream, and as many as fit in memory."""

from __future__ import annotations

import hashlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.context import FitContext
from manitorch.fitting.held_out import positions_in_class
from manitorch.fitting.ranks import Ranks
from manitorch.io.batches import SignalSource
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.projection import nearest_manifold

# What one rank keeps in memory.
HELD_VALUES = 2**26  # a quarter of a gigabyte in float32
HELD_SIGNALS = 2**15  # more would slow the table methods, and tell them little

Batches = Iterator[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class TrainingSet:
    """One rank's signals as prepared rows, with their classes.

    Attributes:
        rows, labels: the signals in memory: all of them, or a random subsample. The labels are
            on the CPU, here and in the stream.
        counts: the signals of each class on all ranks, held or not.
        stream: reads all the signals again, if some are not held.
    """

    rows: Tensor
    labels: Tensor
    counts: list[int]
    stream: Callable[[], Batches] | None = None

    def batches(self) -> Batches:
        """All the signals, in chunks."""
        if self.stream is not None:
            return self.stream()
        parts = chunking.row_chunks(self.rows, chunking.BATCH_VALUES)
        return ((self.rows[part], self.labels[part]) for part in parts)

    def of_class(self, label: int) -> TrainingSet:
        """The signals of one class, as those of a problem with a single manifold."""
        if len(self.counts) == 1:
            return self

        def stream() -> Batches:
            for rows, labels in self.batches():
                yield _select_class(rows, labels, label)

        source = None if self.stream is None else stream
        counts = [self.counts[label]]
        return TrainingSet(*_select_class(self.rows, self.labels, label), counts, source)

    def pooled(self, manifold: ManifoldModel, context: FitContext) -> tuple[Tensor, Tensor]:
        """The same rows and labels on every rank: a subsample of all ranks' that one can hold."""
        if context.ranks.size == 1:
            return self.rows, self.labels
        positions = positions_in_class(self.labels, context.local().order(len(self.labels)))
        fraction = min(
            held_capacity(manifold) / sum(context.ranks.all_gather_object(len(self.rows))), 1
        )
        # Rounding up keeps a rare class.
        kept = (positions < fraction * self.labels.bincount()[self.labels]).to(self.rows.device)
        labels = self.labels.to(self.rows.device)
        return context.ranks.all_gather(self.rows[kept]), context.ranks.all_gather(
            labels[kept]
        ).cpu()


def make_training_set(
    named: dict[str, ManifoldModel], source: SignalSource, context: FitContext
) -> TrainingSet:
    """A user's signals, and with a warning drawn ones for each class that has none."""
    manifolds = list(named.values())
    given = read_training(manifolds, source, context.ranks, context.generator.initial_seed())
    present = [count for count in given.counts if count]
    if len(present) == len(manifolds):
        return given
    for name, count in zip(named, given.counts, strict=True):
        if not count:
            message = f"class {name!r} has no training signals; drawing some from its manifold"
            warnings.warn(message, stacklevel=3)
    # As many as a typical class has, so that the draws do not outweigh real signals.
    typical = max(sum(present) // len(present), 64)
    typical = min(typical, held_capacity(manifolds[0]) // len(manifolds))
    draws = [0 if count else typical for count in given.counts]
    drawn = draw_training(manifolds, draws, context.ranks, context.generator)
    return TrainingSet(
        torch.cat([given.rows, drawn.rows]),
        torch.cat([given.labels, drawn.labels]),
        [count or typical for count in given.counts],
        given.stream and (lambda: itertools.chain(given.batches(), drawn.batches())),
    )


def read_training(
    manifolds: Sequence[ManifoldModel], source: SignalSource, ranks: Ranks, seed: int
) -> TrainingSet:
    """Check and count a user's signals in one pass, keeping as many as fit."""
    cache: dict[bytes, Tensor] = {}

    def stream() -> Batches:
        for rows, positions in source.row_batches():
            if positions is None:
                positions = _cached_labels(manifolds, rows, cache)
            yield rows, positions

    with ranks.propagate_errors():
        rows, held_labels, counts = _reservoir_sample(stream(), manifolds, seed + ranks.rank)
        total = int(counts.sum())
        if total > len(rows) and not source.readable_again:
            raise TypeError(
                "signals is an iterator, which can be read only once, and it is too large to hold; "
                "pass an array, a memory map or a DataLoader"
            )
    all_counts = [
        sum(by_rank) for by_rank in zip(*ranks.all_gather_object(counts.tolist()), strict=True)
    ]
    if not sum(all_counts):
        raise ValueError("signals is empty on every rank; pass at least one signal")

    def checked_stream() -> Batches:
        seen = 0
        for batch in stream():
            seen += len(batch[0])
            yield batch
        if seen != total:
            raise ValueError(f"signals gave {total} signals, then {seen}; it must repeat itself")

    return TrainingSet(
        rows, held_labels, all_counts, None if total == len(rows) else checked_stream
    )


def draw_training(
    manifolds: Sequence[ManifoldModel],
    counts: Sequence[int],
    ranks: Ranks,
    generator: torch.Generator,
) -> TrainingSet:
    """Signals at uniformly random parameters, shared out among the ranks."""
    params = [m.domain.sample(n, generator) for m, n in zip(manifolds, counts, strict=True)]
    first = manifolds[0]

    def stream() -> Batches:
        for label, manifold in enumerate(manifolds):
            shard = params[label][ranks.rank :: ranks.size]
            for part in chunking.chunks(
                len(shard), first.length, first.device, chunking.BATCH_VALUES
            ):
                rows = manifold.points(shard[part])
                yield rows, torch.full((len(rows),), label, device="cpu")

    with ranks.propagate_errors():
        rows, labels, rank_counts = _reservoir_sample(stream(), manifolds, ranks.rank)
    source = None if rank_counts.sum() == len(rows) else stream
    return TrainingSet(rows, labels, list(counts), source)


def held_capacity(manifold: ManifoldModel) -> int:
    """How many signals one rank keeps in memory."""
    return min(HELD_SIGNALS, max(HELD_VALUES // manifold.length, 256))


def _select_class(rows: Tensor, labels: Tensor, label: int) -> tuple[Tensor, Tensor]:
    members = (labels == label).nonzero()[:, 0]
    return rows[members.to(rows.device)], torch.zeros_like(members)


def _reservoir_sample(
    batches: Batches, manifolds: Sequence[ManifoldModel], seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """A uniform subsample of at most ``held_capacity`` signals, and the count of each class.

    The labels and all the bookkeeping are on the CPU.
    """
    low = manifolds[0].domain.low
    capacity = held_capacity(manifolds[0])
    generator = torch.Generator().manual_seed(seed)
    # Untouched pages cost nothing on a CPU, so a small set pays only for what it fills.
    rows = low.new_empty(capacity, manifolds[0].length)
    labels = torch.zeros(capacity, dtype=torch.long, device="cpu")
    keys = torch.full_like(labels, torch.inf, dtype=torch.float64)
    counts = labels.new_zeros(len(manifolds))
    seen = 0
    for batch, batch_labels in batches:
        batch_keys = torch.rand(len(batch), generator=generator, device="cpu", dtype=keys.dtype)
        # A rare class must not vanish from the subsample, so its first signals always stay.
        earlier = positions_in_class(batch_labels, torch.arange(len(batch), device="cpu"))
        batch_keys -= (counts[batch_labels] + earlier < capacity // (16 * len(manifolds))).double()
        counts += batch_labels.bincount(minlength=len(manifolds))
        slots: Any = slice(seen, seen + len(batch))
        entering: Any = slice(None)
        seen += len(batch)
        if seen > capacity:
            kept = torch.cat([keys, batch_keys]).argsort(stable=True).argsort() < capacity
            slots = (~kept[:capacity]).nonzero()[:, 0]
            entering = kept[capacity:].nonzero()[:, 0]
        rows[slots], labels[slots] = batch[entering], batch_labels[entering]
        keys[slots] = batch_keys[entering]
    return rows[:seen], labels[:seen], counts


def _cached_labels(
    manifolds: Sequence[ManifoldModel], rows: Tensor, cache: dict[bytes, Tensor]
) -> Tensor:
    """Each row's nearest manifold. ``cache`` spares a stream's later passes the projections."""
    if len(manifolds) == 1:
        return nearest_manifold(manifolds, rows)
    key = hashlib.sha256(rows.cpu().contiguous().numpy().data).digest()
    if key not in cache:
        cache[key] = nearest_manifold(manifolds, rows)
    return cache[key]
