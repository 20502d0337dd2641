"""Replacing hot and dead pixels, and a small blur. Torch reference: ``stacks.levels``."""

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch


def replace_hot_pixels(planes: Tensor, factor: float) -> Tensor:
    result = torch.empty_like(planes, memory_format=torch.contiguous_format)
    launch(_replace_rows, planes.shape[1], planes[:, 0].numel(), planes, factor, result)
    return result


def blur(planes: Tensor) -> Tensor:
    count, height, width = planes.shape
    result = planes.new_empty(count, height - 2, width - 2)
    launch(_blur_rows, height - 2, count * width, planes, result)
    return result


@kernel
def _blur_rows(start: int, stop: int, planes: ndarray, result: ndarray) -> None:
    line = np.empty(planes.shape[2], float32)
    for plane in range(len(planes)):
        for row in range(start, stop):
            above, middle, below = (
                planes[plane, row],
                planes[plane, row + 1],
                planes[plane, row + 2],
            )
            for i in range(len(line)):
                line[i] = above[i] + below[i] + float32(2) * middle[i]
            out = result[plane, row]
            for i in range(len(out)):
                out[i] = (line[i] + line[i + 2] + float32(2) * line[i + 1]) * float32(1 / 16)


@kernel
def _replace_rows(start: int, stop: int, planes: ndarray, factor: float, result: ndarray) -> None:
    count, height, width = planes.shape
    lines = np.empty((3, width + 2), float32)
    above, middle, below = lines[0], lines[1], lines[2]
    for plane in range(count):
        for row in range(start, stop):
            for line, source_row in enumerate((row - 1, row, row + 1)):
                source = planes[plane, height - 1 - abs(height - 1 - abs(source_row))]  # reflected
                for i in range(width):
                    lines[line, i + 1] = source[i]
                lines[line, 0], lines[line, width + 1] = source[1], source[width - 2]
            out = result[plane, row]
            for i in range(width):
                first = _sorted(above[i], above[i + 1], above[i + 2], middle[i])
                second = _sorted(below[i], below[i + 1], below[i + 2], middle[i + 2])
                low = min(max(first[0], second[0]), min(first[1], second[1]))
                high = max(min(first[3], second[3]), max(first[2], second[2]))
                value, margin = middle[i + 1], float32(factor) * (high - low)
                value = high if value > high + margin else value
                out[i] = low if value < low - margin else value


@kernel
def _sorted(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    """Four values in order, by a sorting network, which vectorizes."""
    a, b, c, d = min(a, b), max(a, b), min(c, d), max(c, d)
    a, c, b, d = min(a, c), max(a, c), min(b, d), max(b, d)
    return a, min(b, c), max(b, c), d
