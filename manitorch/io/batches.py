"""Reading signals chunk by chunk, from a tensor, a memory map or an iterable of batches."""

import math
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
    """Consecutive signals of a source."""

    signals: Tensor  # as they were given
    values: Tensor  # their features, or the signals again if the metric has none
    first: int  # the index of the first within the source
    labels: Tensor | None  # class indices on the CPU, if known


class SignalSource:
    """A user's signals, with classes from ``labels`` or else from the batches.

    Without ``class_names``, all labels are ignored.
    """

    def __init__(
        self,
        space: SignalSpace,
        signals: Any,
        labels: Any = None,
        class_names: Sequence[str] | None = None,
        allow_empty: bool = False,
    ) -> None:
        _require_readable(signals)
        self._space = space
        self._signals = signals
        self._class_names = class_names
        self._allow_empty = allow_empty
        self._labels = None
        self.readable_again = not isinstance(signals, Iterator)
        if labels is not None and class_names is not None:
            if isinstance(signals, DataLoader) and not _keeps_order(signals):
                raise ValueError(
                    "labels cannot follow a DataLoader that shuffles; "
                    "let it yield (signals, labels)"
                )
            self._labels = class_positions(labels, class_names)

    def row_batches(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """The ``chunks`` as checked and normalized ``(B, n)`` rows, with their labels."""
        for chunk in self.chunks():
            yield self._space.to_rows(chunk.values, chunk.first), chunk.labels

    def chunks(self) -> Iterator[Chunk]:
        """The signals, in chunks of bounded size."""
        space = self._space
        length = max(space.length, math.prod(space.signal_shape))
        count = 0
        for batch, batch_labels in _batches(space, self._signals):
            # An array may be a memory map, which must not be converted whole.
            if not isinstance(batch, np.ndarray) or batch.shape[1:] != space.signal_shape:
                batch = space.check_signals(batch)
            labels = None
            if self._labels is not None:
                labels = self._labels[count : count + len(batch)]
            elif batch_labels is not None and self._class_names is not None:
                labels = class_positions(batch_labels, self._class_names, count)
            if labels is not None and len(labels) != len(batch):
                raise _label_count_error(count + len(labels), count + len(batch))
            parts = chunking.chunks(len(batch), length, space.device, chunking.BATCH_VALUES)
            for part in parts if len(batch) else ():
                signals = space.check_signals(batch[part])
                first = count + part.start
                values = space.to_values(signals, first)
                yield Chunk(signals, values, first, None if labels is None else labels[part])
                _release_pages(batch)
            count += len(batch)
        if not count and not self._allow_empty:
            raise ValueError("signals is empty; pass at least one signal")
        if self._labels is not None and len(self._labels) != count:
            raise _label_count_error(len(self._labels), count)


def _label_count_error(labels: int, signals: int) -> ValueError:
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
    """Each batch with its own labels, or with ``None``."""
    if isinstance(signals, Tensor | np.ndarray) or _is_list_of_single_signals(space, signals):
        yield signals, None
        return
    for item in signals:
        if isinstance(item, list | tuple) and item and isinstance(item[0], Tensor | np.ndarray):
            yield item[0], item[1] if len(item) > 1 else None
        else:
            yield item, None


def _is_list_of_single_signals(space: SignalSpace, signals: Any) -> bool:
    if not isinstance(signals, list | tuple) or not signals:
        return False
    first = signals[0]
    depth = 0
    while isinstance(first, list | tuple) and first:
        first = first[0]
        depth += 1
    return depth + getattr(first, "ndim", 0) <= len(space.signal_shape)


def _release_pages(array: Any) -> None:
    """Hand a memory map's pages back, or the whole file would count as the process's memory."""
    mapping = getattr(array, "_mmap", None)
    # A copy-on-write map would lose its edits.
    if mapping is not None and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
