"""Sampling a warped window, fused with its filters. Torch reference: ``scenes.rectified.windows``.

An image is read as one long row with zeros before and after it, so that every loop is long. Its
outermost pixels have no weight, which keeps a filter from reaching round into the next row.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch, with_arrays
from manitorch.kernels.matrices import Matrix, linear_part, read_matrix
from manitorch.kernels.sampling import sample_bilinear, sampling_scratch

_BLOCK = 1024  # points whose work stays in the L1 cache
_EPS, _TINY = float(np.finfo(float32).eps), float(np.finfo(float32).tiny)


def window_features(image: Any, window: Any, matrices: Tensor) -> Tensor:
    channels = 2 if window.edges else len(image.planes)
    features = matrices.new_empty(len(matrices), channels, *window.gains.shape[1:])
    arguments = (with_arrays(image), with_arrays(window), matrices, features)
    launch(_feature_rows, len(matrices), 4 * window.mask.numel(), *arguments)
    return features


@kernel
def _level(image: Any, matrix: Matrix, spacing: float, long_axis_weight: float) -> int:
    a, b, c, d = linear_part(matrix)
    conformal, stretch = math.hypot(a + d, b - c), math.hypot(a - d, b + c)
    short, long = np.log2(abs(conformal - stretch)), np.log2(conformal + stretch)
    level = np.rint(short + long_axis_weight * (long - short) + np.log2(spacing / 2))
    return int(min(level, len(image.boxes) - 1)) if level > 0 else 0


@kernel
def _sample(
    plane: ndarray,
    box: ndarray,
    level: int,
    matrix: Matrix,
    points: ndarray,
    scratch: Any,
    out: ndarray,
) -> None:
    """Write the samples of one level of a mipmap, at ``(2, n)`` points under a homography."""
    positions, sampling = scratch
    xs, ys = positions[0], positions[1]
    shrink = float32(0.5**level)
    a, b, c = float32(matrix[0]), float32(matrix[1]), float32(matrix[2])
    d, e, f = float32(matrix[3]), float32(matrix[4]), float32(matrix[5])
    g, h, i = float32(matrix[6]), float32(matrix[7]), float32(matrix[8])
    left, top, right, bottom = box[0], box[1], box[2], box[3]
    offset = (shrink - float32(1)) * float32(0.5)
    for first in range(0, points.shape[1], _BLOCK):
        count = min(_BLOCK, points.shape[1] - first)
        us, vs = points[0, first:], points[1, first:]
        for k in range(count):
            factor = shrink / max(g * us[k] + h * vs[k] + i, float32(1e-6))
            xs[k] = min(max((a * us[k] + b * vs[k] + c) * factor + (left + offset), left), right)
            ys[k] = min(max((d * us[k] + e * vs[k] + f) * factor + (top + offset), top), bottom)
        sample_bilinear(plane, xs, ys, sampling, out[first : first + count], False)


@kernel
def _smooth_along(padded: ndarray, start: int, step: int, out: ndarray) -> None:
    """Write ``padded[start:]`` under the filter 1, 4, 6, 4, 1, whose taps lie ``step`` apart."""
    a, b, c = padded[start - 2 * step :], padded[start - step :], padded[start:]
    d, e = padded[start + step :], padded[start + 2 * step :]
    for k in range(len(out)):
        total = a[k] + e[k] + float32(4) * (b[k] + d[k]) + float32(6) * c[k]
        out[k] = total * float32(1 / 16)


@kernel
def _add_structure_tensor(
    samples: ndarray, margin: int, width: int, is_first: bool, sums: ndarray
) -> float32:
    """Add the squares and the product of the Sobel gradients to three rows of ``sums``.

    The first channel overwrites them. The result is the sum of the samples' magnitudes.
    """
    a, b, c = (
        samples[margin - width - 1 :],
        samples[margin - width :],
        samples[margin - width + 1 :],
    )
    d, e, f = samples[margin - 1 :], samples[margin:], samples[margin + 1 :]
    g, h, i = (
        samples[margin + width - 1 :],
        samples[margin + width :],
        samples[margin + width + 1 :],
    )
    xx, yy, xy = sums[0, margin:], sums[1, margin:], sums[2, margin:]
    magnitude = float32(0)
    for k in range(len(samples) - 2 * margin):
        falling, rising = i[k] - a[k], c[k] - g[k]
        along_x = falling + rising + float32(2) * (f[k] - d[k])
        along_y = falling - rising + float32(2) * (h[k] - b[k])
        magnitude += abs(e[k])
        if is_first:
            xx[k], yy[k], xy[k] = along_x * along_x, along_y * along_y, along_x * along_y
        else:
            xx[k] += along_x * along_x
            yy[k] += along_y * along_y
            xy[k] += along_x * along_y
    return magnitude


@kernel
def _saturate(window: Any, magnitude: float, margin: int, sums: ndarray, work: ndarray) -> None:
    """Replace the first two rows of ``sums`` by the edge field. ``work`` has three rows too."""
    mask = window.mask.reshape(window.mask.size)
    count = len(mask)
    xx, yy, xy = sums[0, margin:], sums[1, margin:], sums[2, margin:]
    weighted, local_means = work[0, margin:], work[2, :count]
    total = float32(0)
    for k in range(count):
        weighted[k] = energy = (xx[k] + yy[k]) * mask[k]
        total += energy
    _smooth_along(work[0], margin, 1, work[1, margin : margin + count])
    _smooth_along(work[1], margin, window.mask.shape[1], local_means)
    local, whole, rounding = window.saturation
    floor = float32(max(whole * total / count + (rounding * _EPS * magnitude) ** 2, _TINY**0.75))
    for k in range(count):
        gain = mask[k] / (xx[k] + yy[k] + float32(local) * local_means[k] + floor)
        xx[k], yy[k] = (xx[k] - yy[k]) * gain, float32(2) * xy[k] * gain


@kernel
def _filter(window: Any, values: ndarray, margin: int, work: ndarray, out: ndarray) -> None:
    """Write the downsampled values less their local mean, each times its gains.

    ``work`` has three rows. In its last two, an image's rows lie two zeros apart.
    """
    height, width = out.shape
    fine, pitch = 2 * width, width + 2
    columns, small, blurred = work[0], work[1], work[2]
    for y in range(height):
        start = margin + 2 * y * fine - 1
        a, b = values[start - fine :], values[start:]
        c, d = values[start + fine :], values[start + 2 * fine :]
        line = columns[2 * y * pitch :]
        for k in range(fine + 2):
            line[k] = a[k] + d[k] + float32(3) * (b[k] + c[k])
    count = height * pitch
    inner = small[margin:]
    for k in range(count):
        middle = columns[2 * k + 1] + columns[2 * k + 2]
        inner[k] = (columns[2 * k] + columns[2 * k + 3] + float32(3) * middle) * float32(1 / 64)
    for y in range(height):
        inner[y * pitch + width] = inner[y * pitch + width + 1] = 0
    _smooth_along(small, margin, 1, blurred[margin : margin + count])
    _smooth_along(blurred, margin, pitch, columns[:count])
    for y in range(height):
        line, means = inner[y * pitch :], columns[y * pitch :]
        gains, mean_gains, result = window.gains[0, y], window.gains[1, y], out[y]
        for x in range(width):
            result[x] = line[x] * gains[x] - means[x] * mean_gains[x]


@kernel
def _feature_rows(
    start: int, stop: int, image: Any, window: Any, matrices: ndarray, features: ndarray
) -> None:
    height, width = window.mask.shape
    count, spacing = height * width, window.spacing / 2
    mask = window.mask.reshape(count)
    points = np.empty((2, count), float32)
    for y in range(height):
        for x in range(width):
            points[0, y * width + x] = (x - (width - 1) / 2) * spacing
            points[1, y * width + x] = (y - (height - 1) / 2) * spacing
    margin = 2 * width + 4
    length = count + 2 * margin
    padded = np.zeros(length, float32)
    samples = padded[margin : margin + count]
    sums, edge_work = np.zeros((3, length), float32), np.zeros((3, length), float32)
    filter_work = np.zeros((3, length), float32)
    scratch = np.empty((2, _BLOCK), float32), sampling_scratch(image.planes, _BLOCK)
    for row in range(start, stop):
        matrix = read_matrix(matrices, row)
        level = _level(image, matrix, spacing, window.long_axis_weight)
        magnitude = float32(0)
        for channel in range(len(image.planes)):
            _sample(
                image.planes[channel], image.boxes[level], level, matrix, points, scratch, samples
            )
            if window.edges:
                magnitude += _add_structure_tensor(padded, margin, width, channel == 0, sums)
            else:
                centre = samples[height // 2 * width + width // 2]
                for k in range(count):
                    samples[k] = (samples[k] - centre) * mask[k]
                _filter(window, padded, margin, filter_work, features[row, channel])
        if window.edges:
            _saturate(window, magnitude / (count * len(image.planes)), margin, sums, edge_work)
            for channel in range(2):
                _filter(window, sums[channel], margin, filter_work, features[row, channel])
