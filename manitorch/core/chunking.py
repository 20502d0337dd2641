"""Cutting work into chunks that fit the device, and joining their results."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from manitorch.core import devices

CACHE_VALUES = 2**20  # a CPU chunk that stays in cache between its operations
BATCH_VALUES = 2**23  # a CPU chunk that spreads the overhead of an iterative method
_GPU_VALUES = 2**27  # fills any GPU, and keeps indices within 32 bits


def chunk_rows(row_values: int, device: torch.device, cpu_values: int = CACHE_VALUES) -> int:
    """How many rows of ``row_values`` numbers to work on at once."""
    values = cpu_values
    if device.type == "cuda":
        free = devices.free_cuda_memory(device)
        # Room for 32 temporaries of 8 bytes a value; a power of two keeps chunks repeatable.
        values = min(_GPU_VALUES, 1 << max(free // 256, 1).bit_length() - 1)
    elif device.type != "cpu":
        values = BATCH_VALUES
    return max(1, values // max(1, row_values))


def chunks(
    count: int, row_values: int, device: torch.device, cpu_values: int = CACHE_VALUES
) -> list[slice]:
    """Slices that cover ``count`` rows. There is always one, so that results can be joined."""
    if torch.compiler.is_compiling() or count * row_values <= CACHE_VALUES:
        return [slice(0, None)]
    step = chunk_rows(row_values, device, cpu_values)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def row_chunks(rows: Tensor, cpu_values: int = CACHE_VALUES) -> list[slice]:
    """``chunks`` of ``(B, n)`` rows."""
    return chunks(len(rows), rows.shape[1], rows.device, cpu_values)


def concat(parts: list[Tensor], dim: int = 0) -> Tensor:
    """``torch.cat`` that does not copy a single part. See also ``concat_stream``."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def concat_fields(parts: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    """Each field of a stream of results, joined along its rows as the results arrive.

    Small tensors that outlive each large chunk would fragment the heap by gigabytes.
    """
    stores: list[Tensor] = []
    count = 0
    for fields in parts:
        end = count + len(fields[0])
        if not stores:
            stores = list(fields)
        else:
            if end > len(stores[0]):
                stores = [torch.cat([s, s.new_empty(end, *s.shape[1:])]) for s in stores]
            for store, field in zip(stores, fields, strict=True):
                store[count:end] = field
        count = end
    return [store if len(store) == count else store[:count].clone() for store in stores]


def concat_stream(parts: Iterable[Tensor]) -> Tensor:
    """``concat_fields`` for results of one field."""
    return concat_fields([part] for part in parts)[0]
