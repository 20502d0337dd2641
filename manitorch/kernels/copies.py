"""The sequential similarity test at every position of a scene. Torch reference: ``scenes.copies``.

A block of neighbouring positions takes each test together, until all of them have failed.
"""

from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch

_BLOCK = 256  # positions; a longer block needs more tests before its last position fails


def passing_positions(plane: Tensor, templates: Any, tolerance: float) -> Tensor:
    # The system backs NumPy's zeros with memory only where they are written, which is seldom.
    passed = np.zeros((len(templates.sizes), *plane.shape), bool)
    any_passed = np.zeros(passed.shape[:2], bool)
    tests = (np.array(templates.sizes), templates.test_pixels, templates.test_values, tolerance)
    launch(_test_rows, len(plane), plane.shape[1], plane, *tests, passed, any_passed)
    indices, rows = any_passed.nonzero()
    numbers, columns = passed[indices, rows].nonzero()
    return torch.from_numpy(np.stack([indices[numbers], rows[numbers], columns], axis=1))


@kernel
def _test_rows(
    start: int,
    stop: int,
    plane: ndarray,
    sizes: ndarray,
    test_pixels: ndarray,
    test_values: ndarray,
    tolerance: float,
    passed: ndarray,
    any_passed: ndarray,
) -> None:
    height, width = plane.shape
    values = plane.reshape(plane.size)
    offsets = test_pixels[:, 0] * width + test_pixels[:, 1]
    lows, contrasts = np.empty(_BLOCK, float32), np.empty(_BLOCK, float32)
    limits = np.empty(_BLOCK, float32)  # of each position's errors; zero once it has failed
    for row in range(start, stop):
        for index in range(len(sizes)):
            columns = width - sizes[index, 1] + 1 if row + sizes[index, 0] <= height else 0
            for left in range(0, columns, _BLOCK):
                count = min(_BLOCK, columns - left)
                first = row * width + left
                darkest = values[first + offsets[index, 0] :]
                brightest = values[first + offsets[index, 1] :]
                for i in range(count):
                    lows[i] = darkest[i]
                    contrasts[i] = float32(brightest[i]) - lows[i]
                    limits[i] = float32(tolerance) * contrasts[i]
                for test in range(2, len(test_values)):
                    tested = values[first + offsets[index, test] :]
                    expected = test_values[test]
                    any_left = False
                    for i in range(count):
                        error = abs(float32(tested[i]) - lows[i] - expected * contrasts[i])
                        is_left = error < limits[i]
                        limits[i] = limits[i] if is_left else float32(0)
                        any_left |= is_left
                    if not any_left:
                        break
                else:
                    any_passed[index, row] = True
                    for i in range(count):
                        passed[index, row, left + i] = limits[i] > 0
