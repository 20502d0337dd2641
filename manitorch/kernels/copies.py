"""The sequential similarity test at every position of a scene. Torch reference: ``scenes.copies``.

A vector of neighbouring positions takes each test together, until all of them have failed.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.kernels import simd
from manitorch.kernels.launch import inner_kernel, kernel, launch
from manitorch.kernels.simd import LANES

_ALL_LANES = 2**LANES - 1
_POSITIONS_PER_VALUE = 3  # positions that cost about as much as one value of the other kernels


def passing_positions(plane: Tensor, templates: Any, tolerance: float) -> Tensor:
    height, width = plane.shape
    pixels = plane.contiguous().numpy().ravel()
    # Rows narrower than a vector are read past their end.
    if width - max(size[1] for size in templates.sizes) < LANES:
        pixels = np.concatenate([pixels, np.zeros(LANES, pixels.dtype)])
    test_rows, test_columns = templates.test_pixels.numpy().swapaxes(0, 1)
    tests = (test_rows * width + test_columns, templates.test_values, tolerance)
    scene = (pixels, (height, width), np.array(templates.sizes))
    found = np.concatenate(
        launch(_test_rows, height, width // _POSITIONS_PER_VALUE, *scene, *tests)
    )
    return torch.from_numpy(found[found[:, 0].argsort(kind="stable")])


@inner_kernel
def _failed_lanes(
    pixels: ndarray, position: int, offsets: ndarray, values: ndarray, tolerance: float
) -> int:
    """A bit for each of the positions from this one on, which is set if that fails a test."""
    lows = simd.load(pixels, position + offsets[0])
    contrasts = simd.load(pixels, position + offsets[1]) - lows
    limits = contrasts * tolerance
    errors = simd.zeros()
    for test in range(np.uint64(2), np.uint64(len(values))):
        error = simd.load(pixels, position + offsets[test]) - lows - contrasts * values[test]
        errors = simd.maximum(errors, simd.maximum(error, simd.zeros() - error))
        # After the first test alone, this branch would often be mispredicted.
        if test > 2 and simd.is_at_least(errors, limits) == _ALL_LANES:
            break
    return simd.is_at_least(errors, limits)


@kernel
def _test_rows(
    start: int,
    stop: int,
    pixels: ndarray,
    shape: tuple[int, int],
    sizes: ndarray,
    offsets: ndarray,
    values: ndarray,
    tolerance: float,
) -> ndarray:
    """The template, row and column of each position that passes."""
    height, width = shape
    found = [(0, 0, 0)]  # gives the list its type and shape
    for row in range(start, stop):
        for index in range(len(sizes)):
            own_offsets = offsets[index]
            columns = width - sizes[index, 1] + 1 if row + sizes[index, 0] <= height else 0
            for first in range(0, columns, LANES):
                left = max(min(first, columns - LANES), 0)  # the last vector ends with the row
                failed = _failed_lanes(pixels, row * width + left, own_offsets, values, tolerance)
                if failed == _ALL_LANES:
                    continue
                for column in range(first, min(first + LANES, columns)):
                    if not failed >> (column - left) & 1:
                        found.append((index, row, column))
    return np.array(found)[1:]
