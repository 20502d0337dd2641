"""Reading signals chunk by chunk, from a tensor, a memory map or a source of batches."""

import mmap
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler

from manitorch.core import chunking
from manitorch.core.labels import class_positions
from manitorch.metrics.space import SignalSpace


class Chunk(NamedTuple):
    """Some signals as they were given, the position of the first, and their classes if known."""

    signals: Tensor
    first: int
    labels: Tensor | None  # on the CPU


class SignalSource:
    """A user's signals, with classes from ``labels`` or else from the batches.

    An entry point makes one, and hands it down. Without class ``names``, labels are passed over.
    """

    def __init__(
        self,
        space: SignalSpace,
        signals: Any,
        labels: Any = None,
        names: Sequence[str] | None = None,
        allow_empty: bool = False,
    ) -> None:
        _require_readable(signals)
        self._space, self._signals, self._names = space, signals, names
        self._allow_empty, self._positions = allow_empty, None
        self.readable_again = not isinstance(signals, Iterator)
        if labels is not None and names is not None:
            if isinstance(signals, DataLoader) and not _keeps_order(signals):
                raise ValueError(
                    "labels cannot follow a DataLoader that shuffles; "
                    "let it yield (signals, labels)"
                )
            self._positions = class_positions(labels, names)

    def prepared(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """The ``chunks`` as checked and normalized ``(B, n)`` rows, with their class positions."""
        for chunk in self.chunks():
            yield self._space.prepared(chunk.signals, chunk.first), chunk.labels

    def chunks(self) -> Iterator[Chunk]:
        """The signals as they were given, in chunks of bounded size."""
        space, given, count = self._space, self._positions, 0
        for batch, own in _batches(space, self._signals):
            if not isinstance(batch, np.ndarray) or batch.shape[1:] != space.shape:
                batch = space.batch(batch)
            positions = None
            if given is not None:
                positions = given[count : count + len(batch)]
            elif own is not None and self._names is not None:
                positions = class_positions(own, self._names, count)
            if positions is not None and len(positions) != len(batch):
                raise _miscounted(count + len(positions), count + len(batch))
            parts = chunking.chunks(len(batch), space.length, space.device, chunking.BATCH_VALUES)
            for part in parts if len(batch) else ():
                classes = None if positions is None else positions[part]
                yield Chunk(space.batch(batch[part]), count + part.start, classes)
                _release_pages(batch)
            count += len(batch)
        if not count and not self._allow_empty:
            raise ValueError("signals is empty; pass at least one signal")
        if given is not None and len(given) != count:
            raise _miscounted(len(given), count)


def _miscounted(labels: int, signals: int) -> ValueError:
    return ValueError(f"labels has {labels} entries for {signals} signals; give one for each")


def _keeps_order(loader: DataLoader[Any]) -> bool:
    sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
    return isinstance(sampler, SequentialSampler) or isinstance(loader.dataset, IterableDataset)


def _require_readable(signals: Any) -> None:
    if isinstance(signals, str | bytes | os.PathLike):
        raise TypeError("signals is a path; read it first, for example with load_images")
    if isinstance(signals, Mapping) or not isinstance(signals, Iterable):
        raise TypeError(
            "signals must be a tensor, an array or an iterable of batches such as a DataLoader, "
            f"not {type(signals).__name__}"
        )


def _batches(space: SignalSpace, signals: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(signals, Tensor | np.ndarray) or _lists_single_signals(space, signals):
        yield signals, None
        return
    for item in signals:
        if isinstance(item, list | tuple) and item and isinstance(item[0], Tensor | np.ndarray):
            yield item[0], item[1] if len(item) > 1 else None
        else:
            yield item, None


def _lists_single_signals(space: SignalSpace, signals: Any) -> bool:
    if not isinstance(signals, list | tuple) or not signals:
        return False
    first, depth = signals[0], 0
    while isinstance(first, list | tuple) and first:
        first, depth = first[0], depth + 1
    return depth + getattr(first, "ndim", 0) <= len(space.shape)


def _release_pages(array: Any) -> None:
    """Hand a memory map's pages back, or the whole file would count as the process's memory."""
    mapping = getattr(array, "_mmap", None)
    # A copy-on-write map would lose its edits.
    if mapping is not None and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
