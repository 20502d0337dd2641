"""A user's stack, checked without reading it, and then read a chunk of frames at a time."""

import math
import numbers
import os
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.core.arrays import is_array
from manitorch.core.checks import as_tensor, require_finite
from manitorch.io.batches import release_pages

_MAX_CHUNK_FRAMES = 64  # all start from one pose, so more would drift out of its reach


class Frames:
    """``(T, H, W)`` or ``(T, C, H, W)`` frames: an array, in memory or not, or a list of them."""

    def __init__(self, frames: Any) -> None:
        self._frames = frames
        self.shape = _shape_of(frames)
        first = frames[0] if isinstance(frames, list | tuple) else frames
        device = getattr(first, "device", None)  # a lazy array of tensors may have one too
        self.device = device if isinstance(device, torch.device) else torch.device("cpu")

    def __len__(self) -> int:
        return self.shape[0]

    def chunks(self, positions: range, cpu_values: int = chunking.CACHE_VALUES) -> Iterator[range]:
        """The positions, in runs of a bounded number of values."""
        count = chunking.chunk_rows(math.prod(self.shape[1:]), self.device, cpu_values)
        count = min(count, _MAX_CHUNK_FRAMES)
        return (positions[start : start + count] for start in range(0, len(positions), count))

    def read(self, positions: range) -> Tensor:
        """Consecutive frames in the order of ``positions``, as ``check_values`` gives them."""
        start, stop = min(positions), max(positions) + 1
        name = f"frames[{start}:{stop}]"
        release_pages(self._frames)
        frames = as_tensor(self._frames[start:stop], name)
        if frames.shape != (stop - start, *self.shape[1:]):
            raise ValueError(
                f"{name} has the shape {tuple(frames.shape)}, but each frame must have the shape "
                f"{self.shape[1:]}"
            )
        frames = check_values(frames, "frames", start)
        return frames if positions.step > 0 else frames.flip(0)


def check_values(values: Tensor, name: str, first: int = 0) -> Tensor:
    """Finite values, exactly, as floats or as int64."""
    if values.is_floating_point():
        require_finite(values, name, first)
        return values
    # torch has no arithmetic for most unsigned types, and differences would overflow in the others.
    return values.float() if values.element_size() <= 2 else values.long()


def _shape_of(frames: Any) -> tuple[int, ...]:
    if isinstance(frames, str | bytes | os.PathLike):
        raise TypeError("frames is a path; read it first, for example with tifffile.imread")
    if isinstance(frames, list | tuple):
        if not frames:
            raise ValueError("frames is empty; pass at least one frame")
        shape = (len(frames), *as_tensor(frames[0], "frames[0]").shape)
    elif is_array(frames):
        shape = tuple(frames.shape)
    else:
        raise TypeError(
            f"frames must be a tensor, an array or a list of frames, not {type(frames).__name__}"
        )
    if not all(isinstance(length, numbers.Integral) for length in shape):
        raise ValueError("frames has an unknown length; with dask, call .compute_chunk_sizes()")
    if len(shape) not in (3, 4):
        raise ValueError(f"frames must have the shape (T, H, W) or (T, C, H, W), got {shape}")
    if not all(shape):
        raise ValueError(f"frames is empty, with the shape {shape}; pass at least one frame")
    return tuple(map(int, shape))
