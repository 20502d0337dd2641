"""Reading signals chunk by chunk, from a tensor, a memory map or a source of batches."""

import mmap
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler

from manitorch import runtime
from manitorch.classes import class_positions
from manitorch.manifolds.base import Manifold


def prepared_batches(manifold: Manifold, signals: Any, cpu_values: int) -> Iterator[Tensor]:
    """Prepared ``(B, n)`` rows in bounded chunks."""
    return (rows for rows, _ in labelled_batches(manifold, signals, None, None, cpu_values))


def labelled_batches(
    manifold: Manifold,
    signals: Any,
    labels: Any,
    names: Sequence[str] | None,
    cpu_values: int = runtime.BATCH_VALUES,
    allow_empty: bool = False,
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Prepared rows with their class positions, from ``labels`` or else from the batches.

    Without class ``names``, labels are passed over.
    """
    given = None
    if labels is not None and names is not None:
        if isinstance(signals, DataLoader) and not _keeps_order(signals):
            raise ValueError(
                "labels cannot follow a DataLoader that shuffles; let it yield (signals, labels)"
            )
        given = class_positions(labels, names)
    step, count = runtime.chunk_rows(manifold._length, manifold.device, cpu_values), 0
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
            rows = manifold._prepared(batch[part], count)
            _release_pages(batch)
            count += len(rows)
            yield rows, None if positions is None else positions[part].to(rows.device)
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
