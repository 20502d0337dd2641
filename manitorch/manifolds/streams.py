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
from manitorch.manifolds.base import Manifold


class Chunk(NamedTuple):
    """Some signals as they were given, the position of the first, and their classes if known."""

    signals: Tensor
    first: int
    labels: Tensor | None


def labelled_batches(
    manifold: Manifold,
    signals: Any,
    labels: Any = None,
    names: Sequence[str] | None = None,
    allow_empty: bool = False,
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """``raw_chunks`` as prepared ``(B, n)`` rows, each with its class positions."""
    for chunk in raw_chunks(manifold, signals, labels, names, allow_empty):
        yield manifold._prepared(chunk.signals, chunk.first), chunk.labels


def raw_chunks(
    manifold: Manifold,
    signals: Any,
    labels: Any = None,
    names: Sequence[str] | None = None,
    allow_empty: bool = False,
) -> Iterator[Chunk]:
    """Signals in bounded chunks, with classes from ``labels`` or else from the batches.

    Without class ``names``, labels are passed over.
    """
    given = None
    if labels is not None and names is not None:
        if isinstance(signals, DataLoader) and not _keeps_order(signals):
            raise ValueError(
                "labels cannot follow a DataLoader that shuffles; let it yield (signals, labels)"
            )
        given = class_positions(labels, names)
    step, count = chunking.chunk_rows(manifold._length, manifold.device, chunking.BATCH_VALUES), 0
    for batch, own in _batches(manifold, signals):
        if not isinstance(batch, np.ndarray) or batch.shape[1:] != manifold.signal_shape:
            batch = manifold._batch(batch)
        positions = None
        if given is not None:
            positions = given[count : count + len(batch)]
        elif own is not None and names is not None:
            positions = class_positions(own, names, count)
        if positions is not None and len(positions) != len(batch):
            raise ValueError(
                f"labels has {count + len(positions)} entries for {count + len(batch)} signals; "
                "give one for each"
            )
        for start in range(0, len(batch), step):
            part = slice(start, start + step)
            classes = None if positions is None else positions[part].to(manifold.device)
            yield Chunk(manifold._batch(batch[part]), count + start, classes)
            _release_pages(batch)
        count += len(batch)
    if not count and not allow_empty:
        raise ValueError("signals is empty; pass at least one signal")
    if given is not None and len(given) != count:
        raise ValueError(f"labels has {len(given)} entries for {count} signals; give one for each")


def _keeps_order(loader: DataLoader[Any]) -> bool:
    sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
    return isinstance(sampler, SequentialSampler) or isinstance(loader.dataset, IterableDataset)


def _batches(manifold: Manifold, signals: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(signals, str | bytes | os.PathLike):
        raise TypeError("signals is a path; read it first, for example with load_images")
    if isinstance(signals, Mapping) or not isinstance(signals, Iterable):
        raise TypeError(
            "signals must be a tensor, an array or an iterable of batches such as a DataLoader, "
            f"not {type(signals).__name__}"
        )
    if isinstance(signals, Tensor | np.ndarray) or _lists_single_signals(manifold, signals):
        yield signals, None
        return
    for item in signals:
        if isinstance(item, list | tuple) and item and isinstance(item[0], Tensor | np.ndarray):
            yield item[0], item[1] if len(item) > 1 else None
        else:
            yield item, None


def _lists_single_signals(manifold: Manifold, signals: Any) -> bool:
    if not isinstance(signals, list | tuple) or not signals:
        return False
    first, depth = signals[0], 0
    while isinstance(first, list | tuple) and first:
        first, depth = first[0], depth + 1
    return depth + getattr(first, "ndim", 0) <= len(manifold.signal_shape)


def _release_pages(array: Any) -> None:
    """Hand a memory map's pages back, or the whole file would count as the process's memory."""
    mapping = getattr(array, "_mmap", None)
    # A copy-on-write map would lose its edits.
    if mapping is not None and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
