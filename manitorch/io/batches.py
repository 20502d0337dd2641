"""Reading signals chunk by chunk, from an array, in memory or not, or an iterable of batches."""

import math
import mmap
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler

from manitorch.core import chunking
from manitorch.core.arrays import is_array, is_lazy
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
        count = 0
        for batch, batch_labels in _batches(space, self._signals):
            batch = check_batch(space, batch)
            end = count + batch.shape[0]
            labels = None
            if self._labels is not None:
                labels = self._labels[count:end]
            elif batch_labels is not None and self._class_names is not None:
                labels = class_positions(batch_labels, self._class_names, count)
            if labels is not None and count + len(labels) != end:
                raise _label_count_error(count + len(labels), end)
            for part, signals in _read_chunks(space, batch) if end > count else ():
                first = count + part.start
                values = space.to_values(signals, first)
                yield Chunk(signals, values, first, None if labels is None else labels[part])
            count = end
        if not count and not self._allow_empty:
            raise ValueError("signals is empty; pass at least one signal")
        if self._labels is not None and len(self._labels) != count:
            raise _label_count_error(len(self._labels), count)


def batch_shape(array: Any) -> tuple[int, ...]:
    """The shape that an array has once it is read."""
    if isinstance(array, Tensor):
        return tuple(array.shape)
    # h5py keeps the axes of a record's field in its dtype, until it is read.
    return (*array.shape, *getattr(getattr(array, "dtype", None), "shape", ()))


def check_batch(space: SignalSpace, signals: Any) -> Any:
    """An array of the shape ``(B, *signal_shape)``. A lazy or memory-mapped one is not read."""
    if not is_array(signals):
        return space.check_signals(signals)
    space.check_shape(batch_shape(signals))
    if is_lazy(signals) and not isinstance(signals.shape[0], numbers.Integral):
        raise ValueError("signals has an unknown length; with dask, call .compute_chunk_sizes()")
    return signals


def map_batch(
    space: SignalSpace, signals: Any, function: Callable[[Tensor, int], Tensor]
) -> Tensor:
    """``function(signals, first)`` of a whole tensor, or of any other array a chunk at a time."""
    if isinstance(signals, Tensor):
        return function(space.check_signals(signals), 0)
    chunks = _read_chunks(space, check_batch(space, signals))
    return chunking.concat_stream(function(chunk, part.start) for part, chunk in chunks)


def _read_chunks(space: SignalSpace, batch: Any) -> Iterator[tuple[slice, Tensor]]:
    """Slices of the result of ``check_batch``, each with its signals."""
    count = int(batch.shape[0])
    length = max(space.length, math.prod(space.signal_shape))
    for part in chunking.chunks(count, length, space.device, chunking.BATCH_VALUES):
        start, stop, _ = part.indices(count)  # a lazy array may refuse a slice past its end
        signals = space.check_signals(batch[start:stop])
        if len(signals) != stop - start:
            raise ValueError(
                f"signals[{start}:{stop}] gave {len(signals)} signals; it must slice as an array "
                f"of its shape {tuple(batch.shape)} does"
            )
        yield part, signals
        release_pages(batch)


def _label_count_error(labels: int, signals: int) -> ValueError:
    return ValueError(f"labels has {labels} entries for {signals} signals; give one for each")


def _keeps_order(loader: DataLoader[Any]) -> bool:
    sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
    return isinstance(sampler, SequentialSampler) or isinstance(loader.dataset, IterableDataset)


def _require_readable(signals: Any) -> None:
    if isinstance(signals, str | bytes | os.PathLike):
        raise TypeError("signals is a path; read it first, for example with load_images")
    if isinstance(signals, Mapping) or not (isinstance(signals, Iterable) or is_lazy(signals)):
        raise TypeError(
            "signals must be a tensor, an array or an iterable of batches such as a DataLoader, "
            f"not {type(signals).__name__}"
        )


def _batches(space: SignalSpace, signals: Any) -> Iterator[tuple[Any, Any]]:
    """Each batch with its own labels, or with ``None``."""
    if _is_one_batch(space, signals):
        yield signals, None
        return
    for item in signals:
        if isinstance(item, list | tuple) and item and is_array(item[0]):
            yield item[0], item[1] if len(item) > 1 else None
        else:
            yield item, None


def _is_one_batch(space: SignalSpace, signals: Any) -> bool:
    """Whether this is an array or a list of single signals, and not an iterable of batches."""
    if is_lazy(signals):
        has_axis_of_batches = tuple(signals.shape)[2:] == space.signal_shape
        return not (has_axis_of_batches and isinstance(signals, Iterable))
    if not isinstance(signals, list | tuple) or not signals:
        return is_array(signals)
    first = signals[0]
    depth = 0
    while isinstance(first, list | tuple) and first:
        first = first[0]
        depth += 1
    return depth + len(getattr(first, "shape", ())) <= len(space.signal_shape)


def release_pages(array: Any) -> None:
    """Hand a memory map's pages back, or the whole file would count as the process's memory."""
    mapping = getattr(array, "_mmap", None)
    # A copy-on-write map would lose its edits.
    if mapping is not None and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
