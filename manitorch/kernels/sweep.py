"""Normalized correlation with small templates, fused with finding its peaks.

Torch reference: ``scenes.sweep``. A band of rows is read as one long row, so that every loop is
long and has a unit stride. ``pitch`` is the distance from one image row to the next within it.
"""

from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch

_BAND_PIXELS = 8192  # so that a band stays in the L2 cache
_MIN_BAND_ROWS = 16  # so that bands overlap little
_BLOCK_PIXELS = 1024  # so that a block's sums stay in the L1 cache
_TAPS_PER_VALUE = 64  # filter taps that cost about as much as one value of the other kernels


def peak_template_indices(
    planes: Tensor, templates: Any, min_score: float, min_relative_std: float, count: int
) -> Tensor:
    # The valid part of the correlation, less the 1-pixel border that 3 x 3 peaks need.
    height, width = (side - templates.masks.shape[1] - 1 for side in planes.shape[1:])
    indices = planes.new_full((height, width, count), -1, dtype=torch.int32)
    arguments = (planes, templates.values, templates.masks, min_score, min_relative_std, indices)
    row_values = width * templates.values.numel() // _TAPS_PER_VALUE
    launch(_sweep_rows, height, row_values, *arguments)
    return indices


@kernel
def _filter_taps(values: ndarray, mask: ndarray, pitch: int, plane: int) -> tuple[ndarray, ndarray]:
    """A template's offsets within a band and its weights, padded to a multiple of eight."""
    offsets = np.zeros(values.size + 8, np.int64)
    weights = np.zeros(values.size + 8, float32)
    count = 0
    for channel in range(len(values)):
        for y in range(len(mask)):
            for x in range(len(mask)):
                if mask[y, x]:
                    offsets[count] = channel * plane + y * pitch + x
                    weights[count] = values[channel, y, x]
                    count += 1
    return offsets[: (count + 7) // 8 * 8], weights


@kernel
def _mask_runs(mask: ndarray, pitch: int) -> tuple[ndarray, int]:
    """The start and stop of each of a mask's runs, padded to a multiple of four, and its area."""
    limits = np.zeros(mask.size + len(mask) + 4, np.int64)
    count = area = 0
    for y in range(len(mask)):
        in_run = False
        for x in range(len(mask) + 1):
            if in_run != (x < len(mask) and mask[y, x]):
                limits[count] = y * pitch + x
                count += 1
                in_run = not in_run
            area += in_run
    return limits[: (count + 3) // 4 * 4], area


@kernel
def _correlate(band: ndarray, offsets: ndarray, weights: ndarray, out: ndarray) -> None:
    """Eight taps in each pass, which saves loads and stores of the result."""
    out[:] = 0
    for t in range(0, len(offsets), 8):
        a, b = band[offsets[t] :], band[offsets[t + 1] :]
        c, d = band[offsets[t + 2] :], band[offsets[t + 3] :]
        e, f = band[offsets[t + 4] :], band[offsets[t + 5] :]
        g, h = band[offsets[t + 6] :], band[offsets[t + 7] :]
        w0, w1, w2, w3 = weights[t], weights[t + 1], weights[t + 2], weights[t + 3]
        w4, w5, w6, w7 = weights[t + 4], weights[t + 5], weights[t + 6], weights[t + 7]
        for i in range(len(out)):
            first_four = w0 * a[i] + w1 * b[i] + w2 * c[i] + w3 * d[i]
            out[i] += first_four + w4 * e[i] + w5 * f[i] + w6 * g[i] + w7 * h[i]


@kernel
def _sum_runs(prefix_sums: ndarray, limits: ndarray, out: ndarray) -> None:
    out[:] = 0
    for t in range(0, len(limits), 4):
        a, b = prefix_sums[limits[t] :], prefix_sums[limits[t + 1] :]
        c, d = prefix_sums[limits[t + 2] :], prefix_sums[limits[t + 3] :]
        for i in range(len(out)):
            out[i] += (b[i] - a[i]) + (d[i] - c[i])


@kernel
def _signed_squared_scores(
    band: ndarray,
    prefix_sums: ndarray,
    values: ndarray,
    mask: ndarray,
    pitch: int,
    min_relative_std: float,
    scores: ndarray,
) -> None:
    """Write each correlation times its absolute value, which ranks alike and needs no root."""
    offsets, weights = _filter_taps(values, mask, pitch, band.shape[1])
    limits, area = _mask_runs(mask, pitch)
    sums = np.empty(_BLOCK_PIXELS)
    energies = np.empty(_BLOCK_PIXELS)
    pixels = band.reshape(band.size)
    mean_weight = (1 + min_relative_std**2) / area
    for first in range(0, len(scores), _BLOCK_PIXELS):
        block = scores[first : first + _BLOCK_PIXELS]
        _correlate(pixels[first:], offsets, weights, block)
        _sum_runs(prefix_sums[-1, first:], limits, energies[: len(block)])
        for channel in range(len(band)):
            _sum_runs(prefix_sums[channel, first:], limits, sums[: len(block)])
            for i in range(len(block)):
                energies[i] -= sums[i] * sums[i] * mean_weight
        rounding = 1e-14 * prefix_sums[-1, first + len(block) + limits.max() - 1]
        for i in range(len(block)):
            signed_square = block[i] * abs(block[i])
            block[i] = (
                signed_square / float32(energies[i]) if energies[i] > rounding else float32(0)
            )


@kernel
def _sweep_rows(
    start: int,
    stop: int,
    planes: ndarray,
    values: ndarray,
    masks: ndarray,
    min_score: float,
    min_relative_std: float,
    indices: ndarray,
) -> None:
    """Write the indices of the best templates that peak at each pixel of some rows."""
    channels, _, pitch = planes.shape
    _, width, count = indices.shape
    threshold = float32(min_score * abs(min_score))
    bands = -(-(stop - start) // max(_BAND_PIXELS // pitch, _MIN_BAND_ROWS))
    for number in range(bands):
        top = start + (stop - start) * number // bands
        rows = start + (stop - start) * (number + 1) // bands - top
        length = (rows + masks.shape[1] + 1) * pitch
        band = np.empty((channels, length), float32)
        prefix_sums = np.zeros((channels + 1, length + 1))  # of each channel, and of all squares
        for channel in range(channels):
            plane = planes[channel].reshape(planes[channel].size)[top * pitch :]
            total = squares = 0.0
            for i in range(length):
                band[channel, i] = plane[i]
                total += plane[i]
                squares += np.float64(plane[i]) ** 2
                prefix_sums[channel, i + 1] = total
                prefix_sums[-1, i + 1] += squares
        scores = np.empty((rows + 1) * pitch + width + 2, float32)
        best = np.full((rows, width, count), threshold)
        for t in range(len(masks)):
            _signed_squared_scores(
                band, prefix_sums, values[t], masks[t], pitch, min_relative_std, scores
            )
            for y in range(rows):
                above = scores[y * pitch :]
                here = scores[(y + 1) * pitch :]
                below = scores[(y + 2) * pitch :]
                for x in range(width):
                    score = here[x + 1]
                    if (
                        score > threshold
                        and score >= max(here[x], here[x + 2])
                        and score >= max(above[x], above[x + 1], above[x + 2])
                        and score >= max(below[x], below[x + 1], below[x + 2])
                    ):
                        weakest = best[y, x].argmin()
                        if score > best[y, x, weakest]:
                            best[y, x, weakest] = score
                            indices[top + y, x, weakest] = t
