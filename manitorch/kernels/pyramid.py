"""One step down an image pyramid, and resampling. Torch reference: ``scenes.pyramid``."""

import math

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch


def downsample(planes: Tensor, size: list[int]) -> Tensor:
    result = planes.new_empty(len(planes), *size, dtype=torch.float32)
    launch(_downsample_rows, size[0], len(planes) * size[1], planes, result)
    return result


def resample(
    planes: Tensor,
    start: tuple[float, float],
    spacing: float,
    size: tuple[int, int],
    gaussian: list[float],
) -> Tensor:
    result = planes.new_empty(len(planes), *size, dtype=torch.float32)
    arguments = (float(start[0]), float(start[1]), float(spacing), np.array(gaussian, float32))
    launch(_resample_rows, size[0], len(planes) * planes.shape[2], planes, *arguments, result)
    return result


@kernel
def _resample_rows(
    start: int,
    stop: int,
    planes: ndarray,
    top: float,
    left: float,
    spacing: float,
    gaussian: ndarray,
    result: ndarray,
) -> None:
    """Write rows of the result, blurring and interpolating vertically and then horizontally."""
    channels, height, width = planes.shape
    radius = len(gaussian) // 2
    padded = np.empty(width + 4 * radius, float32)
    line = padded[2 * radius : 2 * radius + width]
    blurred = np.empty(width + 2 * radius, float32)  # it is constant beyond these pixels
    positions = left + radius + spacing * np.arange(result.shape[2])
    positions = np.minimum(np.maximum(positions, 0), len(blurred) - 1)
    columns = np.minimum(positions, len(blurred) - 2).astype(np.uint32)
    fractions = (positions - columns).astype(float32)
    for channel in range(channels):
        for row in range(start, stop):
            above = math.floor(top + spacing * row)
            fraction = top + spacing * row - above
            line[:] = 0
            for tap in range(len(gaussian) + 1):
                upper = gaussian[tap] if tap < len(gaussian) else 0.0
                lower = gaussian[tap - 1] if tap else 0.0
                weight = float32(upper + fraction * (lower - upper))
                source = planes[channel, min(max(above - radius + tap, 0), height - 1)]
                for i in range(width):
                    line[i] += weight * float32(source[i])
            padded[: 2 * radius] = line[0]
            padded[2 * radius + width :] = line[width - 1]
            blurred[:] = 0
            for tap in range(len(gaussian)):
                weight, shifted = gaussian[tap], padded[tap:]
                for i in range(len(blurred)):
                    blurred[i] += weight * shifted[i]
            out = result[channel, row]
            for i in range(len(out)):
                value = blurred[columns[i]]
                out[i] = value + fractions[i] * (blurred[columns[i] + np.uint32(1)] - value)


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
