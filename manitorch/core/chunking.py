"""Splits a batch into chunks that fit the cache or the GPU, and concatenates their results.

Sizes are counted in values (tensor elements), not in bytes.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.core.tracing import is_recorded

CACHE_VALUES = 2**20  # a CPU chunk that stays in cache between its operations
BATCH_VALUES = 2**23  # a CPU chunk large enough to amortize the overhead of an iterative method
_GPU_VALUES = 2**27  # fills any GPU, and keeps indices within 32 bits


def chunk_rows(row_values: int, device: torch.device, cpu_values: int = CACHE_VALUES) -> int:
    """How many rows of ``row_values`` numbers to work on at once."""
    values = cpu_values
    if device.type == "cuda":
        free = devices.free_cuda_memory(device)
        # Leave room for 32 float64 temporaries. Rounding down to a power of two keeps the chunks
        # the same when the free memory changes a little.
        values = min(_GPU_VALUES, 2 ** (max(free // 256, 1).bit_length() - 1))
    elif device.type != "cpu":
        values = BATCH_VALUES
    return max(1, values // max(1, row_values))


def chunks(
    count: int, row_values: int, device: torch.device, cpu_values: int = CACHE_VALUES
) -> list[slice]:
    """Slices that cover ``count`` rows. There is at least one, even for an empty batch."""
    if is_recorded() or count * row_values <= CACHE_VALUES:
        return [slice(0, None)]
    step = chunk_rows(row_values, device, cpu_values)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def row_chunks(rows: Tensor, cpu_values: int = CACHE_VALUES) -> list[slice]:
    """``chunks`` of ``(B, n)`` rows."""
    return chunks(rows.shape[0], rows.shape[1], rows.device, cpu_values)


def concat(parts: list[Tensor], dim: int = 0) -> Tensor:
    """``torch.cat`` that does not copy a single part. See also ``concat_stream``."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def concat_fields(parts: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    """Concatenate each field of a stream of tuples, copying every part as soon as it arrives.

    Keeping the small result of every chunk until the end would fragment the heap by gigabytes.
    Types are promoted, as by ``torch.cat``.
    """
    buffers: list[Tensor] = []
    count = 0
    for fields in parts:
        end = count + len(fields[0])
        if not buffers:
            buffers = list(fields)
        else:
            if end > len(buffers[0]):
                buffers = [torch.cat([old, old.new_empty(end, *old.shape[1:])]) for old in buffers]
            for position, field in enumerate(fields):
                if field.dtype != buffers[position].dtype:
                    dtype = torch.promote_types(buffers[position].dtype, field.dtype)
                    buffers[position] = buffers[position].to(dtype)
                buffers[position][count:end] = field
        count = end
    return [buffer if len(buffer) == count else buffer[:count].clone() for buffer in buffers]


def concat_stream(parts: Iterable[Tensor]) -> Tensor:
    """``concat_fields`` for a stream of single tensors."""
    return concat_fields([part] for part in parts)[0]
