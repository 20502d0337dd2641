"""Warping fused with the Gauss-Newton sums, visiting only pixels that the pattern touches.

Twins: ``render.warp.warp`` and ``Manifold._local_model``.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.kernels.launch import kernel

_PAD = 2  # zeros round the pattern, so that no sample has to test for its edge


class Source(NamedTuple):
    """A pattern ready to be sampled."""

    image: ndarray  # its bounding box, with a border of zeros
    pivot: ndarray  # (x, y) within the image
    outline: ndarray
    keep: ndarray  # the canvas's mask
    axes: ndarray  # each parameter's place in (angle, shift_x, shift_y, scale)
    kept: float  # how many values the mask keeps
    unit: bool  # whether signals are scaled to unit norm
    centre: bool  # whether they are centred first
    noise: float  # the share of the energy below which a centred signal is blank


def source_of(
    pattern: ndarray, pivot: ndarray, keep: ndarray, axes: list[int], normalize: str
) -> Source:
    """Prepare a ``(C, H, W)`` pattern."""
    image, pivot = _cropped(pattern, pivot)
    geometry = (image, pivot, _outline(image), np.ascontiguousarray(keep), np.array(axes))
    noise = max(float(np.finfo(pattern.dtype).eps) ** 2, 1e-14)
    kept = float(np.count_nonzero(keep))
    return Source(*geometry, kept, normalize != "none", normalize == "zncc", noise)


@kernel
def scratch_for(source: Source) -> tuple[ndarray, ndarray]:
    """Room for the positions of touched pixels, and for their value, four slopes and target."""
    return np.empty(source.keep.size, np.uint32), np.empty((6, source.keep.size))


@kernel
def _cropped(pattern: ndarray, pivot: ndarray) -> tuple[ndarray, ndarray]:
    channels, height, width = pattern.shape
    top, bottom, left, right = height, 0, width, 0
    for c in range(channels):
        for y in range(height):
            for x in range(width):
                if pattern[c, y, x] != 0:
                    top, bottom = min(top, y), max(bottom, y + 1)
                    left, right = min(left, x), max(right, x + 1)
    rows, columns = max(bottom - top, 0), max(right - left, 0)
    image = np.zeros((channels, rows + 2 * _PAD, columns + 2 * _PAD))
    for c in range(channels):
        for y in range(rows):
            for x in range(columns):
                image[c, y + _PAD, x + _PAD] = pattern[c, top + y, left + x]
    return image, np.array([np.float64(pivot[0]) - left + _PAD, np.float64(pivot[1]) - top + _PAD])


@kernel
def _outline(image: ndarray) -> ndarray:
    """The ranges of x, y, x + y and x - y outside which a bilinear sample of the image is zero."""
    _, height, width = image.shape
    ranges = np.array(
        [[1.0, width - 2.0], [1.0, height - 2.0], [np.inf, -np.inf], [np.inf, -np.inf]]
    )
    for c in range(len(image)):
        for y in range(height):
            for x in range(width):
                if image[c, y, x] != 0:
                    for side, value in ((2, x + y), (3, x - y)):
                        ranges[side, 0] = min(ranges[side, 0], value - 2)
                        ranges[side, 1] = max(ranges[side, 1], value + 2)
    return ranges


@kernel
def _span(origin: float, slope: float, first: float, last: float) -> tuple[float, float]:
    """The steps along a row at which a coordinate lies between ``first`` and ``last``."""
    if abs(slope) < 1e-12:
        return (-np.inf, np.inf) if first <= origin <= last else (1.0, 0.0)
    enter, leave = (first - origin) / slope, (last - origin) / slope
    return min(enter, leave), max(enter, leave)


@kernel
def _sample(source: Source, params: ndarray, where: ndarray, terms: ndarray) -> int:
    """List the touched pixels in ``where``, with value and four slopes in ``terms``."""
    image, (pivot_x, pivot_y), outline, keep, axes = source[:5]
    channels, height, width = keep.shape
    pose = np.array([0.0, 0.0, 0.0, 1.0])
    for place, axis in enumerate(axes):
        pose[axis] = params[place]
    cos, sin, shrink = math.cos(pose[0]) / pose[3], math.sin(pose[0]) / pose[3], 1 / pose[3]
    values, xs, slopes_x, slopes_y, ys = terms[0], terms[1], terms[2], terms[3], terms[4]
    count = np.uint64(0)
    one = np.uint64(1)  # unsigned indices skip Numba's test for negative ones
    for c in range(channels):
        plane = image[c]
        for row in range(height):
            across, down = -(width - 1) / 2 - pose[1], row - (height - 1) / 2 - pose[2]
            x0, y0 = pivot_x + cos * across - sin * down, pivot_y + sin * across + cos * down
            low, high = 0.0, width - 1.0
            lines = ((x0, cos), (y0, sin), (x0 + y0, cos + sin), (x0 - y0, cos - sin))
            for side, (origin, slope) in enumerate(lines):
                enter, leave = _span(origin, slope, outline[side, 0], outline[side, 1])
                low, high = max(low, enter), min(high, leave)
            if not (low <= high and math.isfinite(x0 + y0)):
                continue
            kept = keep[c, row]
            for column in range(math.ceil(low), math.floor(high) + 1):
                x, y = x0 + cos * column, y0 + sin * column
                i, j = np.uint64(np.int64(y)), np.uint64(np.int64(x))
                a, b = plane[i, j], plane[i, j + one]
                p, q = plane[i + one, j], plane[i + one, j + one]
                right, below = x - np.int64(j), y - np.int64(i)
                upper, lower = a + (b - a) * right, p + (q - p) * right
                where[count] = (c * height + row) * width + column
                values[count], xs[count], ys[count] = upper + (lower - upper) * below, x, y
                slopes_x[count], slopes_y[count] = b - a + (q - p - b + a) * below, lower - upper
                count += np.uint64(kept[np.uint64(column)] != 0)
    # A loop of its own vectorizes. It turns positions and image slopes into slopes by pose.
    for k in range(np.int64(count)):
        x, y, slope_x, slope_y = xs[k] - pivot_x, ys[k] - pivot_y, slopes_x[k], slopes_y[k]
        xs[k], ys[k] = slope_y * x - slope_x * y, -(slope_x * x + slope_y * y) * shrink
        slopes_x[k], slopes_y[k] = -(slope_x * cos + slope_y * sin), slope_x * sin - slope_y * cos
    return int(np.int64(count))


@kernel
def _dot(left: ndarray, right: ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += np.float64(left[i]) * right[i]
    return total


@kernel
def warp_rows(start: int, stop: int, source: Source, params: ndarray, out: ndarray) -> None:
    """Write the raw, masked warps to ``out``."""
    where, terms = scratch_for(source)
    for r in range(start, stop):
        out[r] = 0
        for i in range(_sample(source, params[r], where, terms)):
            out[r, where[i]] = terms[0, i]


@kernel
def normal_equations(
    source: Source,
    params: ndarray,
    target: ndarray,
    target_sum: float,
    target_energy: float,
    scratch: tuple[ndarray, ndarray],
    model: ndarray,
) -> None:
    """Write the model of the squared distance from ``target``, by inner products of the warp."""
    (where, terms), size = scratch, len(model)
    count, seen = _sample(source, params, where, terms), terms[5]
    for i in range(count):
        seen[i] = target[where[i]]
    gram, cross, sums = np.empty((size, size)), np.empty(size), np.zeros(size)
    rows = [terms[source.axes[a - 1] + 1 if a else 0] for a in range(size)]
    for a in range(size):
        if source.centre:
            sums[a] = rows[a][:count].sum()
        # Rounding leaves even a centred target a small mean.
        cross[a] = _dot(rows[a], seen, count) - sums[a] * target_sum / source.kept
        for b in range(a + 1):
            product = _dot(rows[a], rows[b], count)
            gram[a, b] = gram[b, a] = product - sums[a] * sums[b] / source.kept
    unit, energy, gain = source.unit, gram[0, 0], 1.0
    if unit:
        gain = 1 / math.sqrt(energy) if energy > source.noise * sums[0] ** 2 / source.kept else 0.0
    model[0, 0] = max(target_energy + (1 if unit else energy) - 2 * cross[0] * gain, 0.0)
    for a in range(1, size):
        # Normalization removes the part of each slope that lies along the signal itself.
        along = gram[0, a] * gain**2 if unit else 0.0
        pull = along * cross[0] if unit else gram[0, a]
        model[0, a] = model[a, 0] = (pull - cross[a]) * gain
        for b in range(1, size):
            model[a, b] = (gram[a, b] - along * gram[0, b]) * gain**2
