"""Normalized correlation with templates, fused with finding its peaks.

Torch reference: ``scenes.sweep``. A vector holds neighbouring positions of one row. Templates at
neighbouring angles have nearly the same mask. So four of them share each load of the scene, and a
window's sums are updated from one mask to the next.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import float32, int32, ndarray
from torch import Tensor

from manitorch.kernels import simd
from manitorch.kernels.launch import inner_kernel, kernel, launch, strict_kernel
from manitorch.kernels.simd import LANES

_GROUP = 4  # templates that are correlated at once
_RESTART = 32  # templates after which a window is summed afresh, so that rounding cannot build up
_TAPS_PER_VALUE = 48  # filter taps that cost about as much as one value of the other kernels
_NO_PEAK = (float32(0),) * 10  # gives the list of peaks its type and shape


class Taps(NamedTuple):
    """Sparse filters. Number ``i`` has the entries from ``starts[i]`` up to ``starts[i + 1]``."""

    starts: ndarray
    offsets: ndarray  # in the flattened scene
    weights: ndarray


def local_maxima(
    planes: Tensor, templates: Any, min_score: float, flatness: tuple[float, float]
) -> Tensor:
    masks = templates.masks.numpy()
    channels, height, width = planes.shape
    # A row's last vector reaches into the next row, and the last row's into this padding.
    pixels = np.concatenate([planes.numpy().ravel(), np.zeros(LANES, float32)])
    filters = _grouped_taps(templates.values.numpy(), masks, width, height * width)
    areas = masks.sum((1, 2), dtype=float32)
    scene = pixels, (channels, height, width), masks.shape[1]
    taps = filters, _mask_changes(masks, width), areas
    row_values = width * filters.weights.size // _TAPS_PER_VALUE
    options = templates.neighbours, min_score, flatness
    parts = launch(_sweep_rows, height - masks.shape[1] - 1, row_values, *scene, *taps, *options)
    return torch.from_numpy(np.concatenate(parts))


@strict_kernel
def _grouped_taps(values: ndarray, masks: ndarray, pitch: int, plane_size: int) -> Taps:
    """For each group of templates, the pixels of any of its masks, with a weight for each one."""
    count, channels, side, _ = values.shape
    groups = -(-count // _GROUP)
    starts = np.zeros(groups + 1, np.int64)
    offsets = np.empty(groups * channels * side * side, int32)
    weights = np.empty((len(offsets), _GROUP), float32)
    tap = 0
    for group in range(groups):
        first, last = group * _GROUP, min((group + 1) * _GROUP, count) - 1
        for y in range(side):
            for x in range(side):
                is_used = False
                for t in range(first, last + 1):
                    is_used |= masks[t, y, x]
                for channel in range(channels if is_used else 0):
                    offsets[tap] = channel * plane_size + y * pitch + x
                    for member in range(_GROUP):
                        weights[tap, member] = values[min(first + member, last), channel, y, x]
                    tap += 1
        starts[group + 1] = tap
    return Taps(starts, offsets[:tap], weights[:tap])


@strict_kernel
def _mask_changes(masks: ndarray, pitch: int) -> Taps:
    """For each mask, the pixels that it adds to the one before (1) or drops from it (-1)."""
    count, side, _ = masks.shape
    starts = np.zeros(count + 1, np.int64)
    offsets = np.empty(masks.size, int32)
    signs = np.empty(masks.size, float32)
    tap = 0
    for t in range(count):
        for y in range(side):
            for x in range(side):
                if masks[t, y, x] != (t % _RESTART > 0 and masks[t - 1, y, x]):
                    offsets[tap] = y * pitch + x
                    signs[tap] = 1 if masks[t, y, x] else -1
                    tap += 1
        starts[t + 1] = tap
    return Taps(starts, offsets, signs)


@inner_kernel
def _correlate(pixels: ndarray, position: int, filters: Taps, products: ndarray) -> None:
    """Write a vector of inner products for each template, with windows from ``position`` on."""
    starts, offsets, weights = filters
    for group in range(len(starts) - 1):
        first = second = third = fourth = simd.zeros()
        for tap in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            values = simd.load(pixels, position + offsets[tap])
            first += values * weights[tap, 0]
            second += values * weights[tap, 1]
            third += values * weights[tap, 2]
            fourth += values * weights[tap, 3]
        row = group * _GROUP
        simd.store(products, row * LANES, first)
        simd.store(products, (row + 1) * LANES, second)
        simd.store(products, (row + 2) * LANES, third)
        simd.store(products, (row + 3) * LANES, fourth)


@inner_kernel
def _add_energies(
    pixels: ndarray,
    position: int,
    centre_offset: int,
    changes: Taps,
    areas: ndarray,
    flatness: tuple[float, float],
    energies: ndarray,
) -> None:
    """Add each window's sum of squares about its mean, in one channel."""
    starts, offsets, signs = changes
    min_relative_std, min_relative_energy = flatness
    centre = simd.load(pixels, position + centre_offset)  # subtracting it keeps the sums small
    flat_variance = centre * centre * min_relative_std**2 + np.finfo(float32).tiny
    total = squares = most_squares = simd.zeros()
    for t in range(len(areas)):
        if t % _RESTART == 0:
            total = squares = most_squares = simd.zeros()
        for tap in range(np.uint64(starts[t]), np.uint64(starts[t + 1])):
            values = simd.load(pixels, position + offsets[tap]) - centre
            signed = values * signs[tap]
            total += signed
            squares += signed * values
        most_squares = simd.maximum(most_squares, squares)
        floor = flat_variance * areas[t] + most_squares * min_relative_energy
        energy = simd.maximum(squares - total * total * (1 / areas[t]), floor)
        simd.store(energies, t * LANES, simd.load(energies, t * LANES) + energy)


@kernel
def _append_peaks(
    scores: ndarray, row: int, width: int, neighbours: ndarray, min_score: float, peaks: list[Any]
) -> None:
    """``scores`` is ``(3, T, pitch)``, and holds three rows in turn. ``row`` is the middle one."""
    above, here, below = scores[(row - 1) % 3], scores[row % 3], scores[(row + 1) % 3]
    pitch = scores.shape[2]
    for t in range(len(neighbours)):
        before, after = neighbours[t, 0], neighbours[t, 1]
        for left in range(1, width - 1, LANES):
            index = t * pitch + left
            centre = simd.load(here, index)
            if not simd.is_at_least(centre, min_score):
                continue
            highest = simd.maximum(simd.load(here, before * pitch + left), min_score)
            highest = simd.maximum(highest, simd.load(here, after * pitch + left))
            for shift in range(index - 1, index + 2):
                highest = simd.maximum(highest, simd.load(above, shift))
                highest = simd.maximum(highest, simd.load(here, shift))
                highest = simd.maximum(highest, simd.load(below, shift))
            is_peak = simd.is_at_least(centre, highest)
            for x in range(left, min(left + LANES, width - 1) if is_peak else 0):
                if is_peak >> (x - left) & 1:
                    place = float32(t), float32(row), float32(x)
                    behind = here[before, x], above[t, x], here[t, x - 1]
                    ahead = here[after, x], below[t, x], here[t, x + 1]
                    peaks.append((*place, *behind, *ahead, here[t, x]))


@kernel
def _sweep_rows(
    start: int,
    stop: int,
    pixels: ndarray,
    shape: tuple[int, int, int],
    side: int,
    filters: Taps,
    changes: Taps,
    areas: ndarray,
    neighbours: ndarray,
    min_score: float,
    flatness: tuple[float, float],
) -> ndarray:
    """The peaks in the rows after ``start``, up to and including ``stop``."""
    channels, height, pitch = shape
    width = pitch - side + 1
    count = len(areas)
    products = np.empty((count + _GROUP, LANES), float32)
    energies = np.empty((count, LANES), float32)
    scores = np.zeros((3, count, width + LANES), float32)
    peaks = [_NO_PEAK]
    for row in range(start, stop + 2):
        for left in range(0, width, LANES):
            position = row * pitch + left
            _correlate(pixels, position, filters, products)
            energies[:] = 0
            for channel in range(channels):
                first, centre = position + channel * height * pitch, side // 2 * (pitch + 1)
                _add_energies(pixels, first, centre, changes, areas, flatness, energies)
            for t in range(count):
                score = simd.load(products, t * LANES) * simd.rsqrt(simd.load(energies, t * LANES))
                simd.store(scores, (row % 3 * count + t) * scores.shape[2] + left, score)
        if row >= start + 2:
            _append_peaks(scores, row - 1, width, neighbours, min_score, peaks)
    return np.array(peaks)[1:]
