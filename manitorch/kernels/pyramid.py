"""One step down an image pyramid. Torch reference: ``scenes.pyramid.downsample``."""

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch


def downsample(planes: Tensor, size: list[int]) -> Tensor:
    result = planes.new_empty(len(planes), *size, dtype=torch.float32)
    launch(_downsample_rows, size[0], len(planes) * size[1], planes, result)
    return result


@kernel
def _downsample_rows(start: int, stop: int, planes: ndarray, result: ndarray) -> None:
    """Write rows of the result, filtering vertically and then horizontally."""
    channels, height, width = planes.shape
    padded = np.empty(width + 4, float32)
    line = padded[1:]
    for channel in range(channels):
        for row in range(start, stop):
            first = planes[channel, max(2 * row - 1, 0)]
            second = planes[channel, min(2 * row, height - 1)]
            third = planes[channel, min(2 * row + 1, height - 1)]
            fourth = planes[channel, min(2 * row + 2, height - 1)]
            for i in range(width):
                middle = float32(second[i]) + float32(third[i])
                line[i] = float32(first[i]) + float32(fourth[i]) + float32(3) * middle
            padded[0] = line[0]
            line[width:] = line[width - 1]
            out = result[channel, row]
            for i in range(len(out)):
                middle = padded[2 * i + 1] + padded[2 * i + 2]
                out[i] = (padded[2 * i] + padded[2 * i + 3] + float32(3) * middle) * float32(1 / 64)
