"""The highest local maxima of each tile. Torch reference: ``scenes.rectified.correlation``.

Few pixels have a score that beats the lowest peak kept so far, and only those are looked into.
"""

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch


def tile_peaks(
    scores: Tensor, templates: int, size: int, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    heights, variances = scores.new_zeros(len(scores), count), scores.new_empty(len(scores))
    indices = torch.zeros_like(heights, dtype=torch.long)
    results = (heights, indices, variances)
    launch(_peak_rows, len(scores), scores[0].numel(), scores, templates, size, *results)
    return results


@kernel
def _score(scores: ndarray, template: int, y: int, x: int) -> float:
    """Unsigned indices spare Numba's check for negative ones."""
    return scores[np.uint64(template >> 1), np.uint64(y), np.uint64(x), np.uint64(template & 1)]


@kernel
def _is_peak(scores: ndarray, templates: int, template: int, y: int, x: int) -> bool:
    before = template - 1 if template > 0 else templates - 1
    after = template + 1 if template < templates - 1 else 0
    highest = max(_score(scores, before, y, x), _score(scores, after, y, x))
    for row in range(y - 1, y + 2):
        for column in range(x - 1, x + 2):
            highest = max(highest, _score(scores, template, row, column))
    return _score(scores, template, y, x) >= highest


@kernel
def _insert(heights: ndarray, indices: ndarray, height: float, index: int) -> None:
    """Put a peak in its place in a sorted list, and drop the last."""
    place = len(heights) - 1
    if height <= heights[place]:
        return
    while place > 0 and heights[place - 1] < height:
        heights[place], indices[place] = heights[place - 1], indices[place - 1]
        place -= 1
    heights[place], indices[place] = height, index


@kernel
def _insert_peaks(
    scores: ndarray, templates: int, y: int, x: int, offset: int, heights: ndarray, indices: ndarray
) -> None:
    """Insert a pixel's two highest peaks, if they beat the lowest in the list."""
    lowest = heights[-1]
    first_height = second_height = float32(0)
    first = second = 0
    for template in range(templates):
        score = _score(scores, template, y, x)
        if score > lowest and _is_peak(scores, templates, template, y, x):
            if score > first_height:
                second_height, second = first_height, first
                first_height, first = score, template
            elif score > second_height:
                second_height, second = score, template
    _insert(heights, indices, first_height, offset + first)
    _insert(heights, indices, second_height, offset + second)


@kernel
def _peak_rows(
    start: int,
    stop: int,
    scores: ndarray,
    templates: int,
    size: int,
    heights: ndarray,
    indices: ndarray,
    variances: ndarray,
) -> None:
    pairs, side = scores.shape[1:3]
    flat_scores = scores.reshape(len(scores), pairs, -1)
    flat_highest = np.empty((size + 1) * side * 2, float32)
    flat_squares = np.empty_like(flat_highest)
    highest, squares = flat_highest.reshape(-1, side, 2), flat_squares.reshape(-1, side, 2)
    for tile in range(start, stop):
        flat_highest[:] = flat_squares[:] = 0
        for pair in range(pairs):
            values = flat_scores[tile, pair]
            for k in range(len(flat_highest)):
                flat_highest[k] = max(flat_highest[k], values[k])
                flat_squares[k] += values[k] * values[k]
        total, count = 0.0, 0
        for y in range(1, size + 1, 3):
            for x in range(1, size + 1, 3):
                total += squares[y, x, 0] + squares[y, x, 1]
                count += templates
        variances[tile] = total / count

        own_scores, own_heights, own_indices = scores[tile], heights[tile], indices[tile]
        for y in range(1, size + 1):
            for x in range(1, size + 1):
                if max(highest[y, x, 0], highest[y, x, 1]) > own_heights[-1]:
                    offset = ((y - 1) * size + x - 1) * templates
                    _insert_peaks(own_scores, templates, y, x, offset, own_heights, own_indices)
