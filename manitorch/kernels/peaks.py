"""The highest local maxima of each tile's scores. Torch reference: ``scenes.rectified.sweep``.

Few scores beat the lowest peak that is kept so far, and only those meet their neighbours.
"""

import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch


def tile_peaks(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    heights = scores.new_zeros(len(scores), count)
    indices = torch.zeros_like(heights, dtype=torch.long)
    launch(_peak_rows, len(scores), scores[0].numel(), scores, heights, indices)
    return heights, indices


@kernel
def _is_peak(scores: ndarray, y: int, x: int, template: int) -> bool:
    own = scores[y, x, template]
    if scores[y, x, template - 1] > own or scores[y, x, (template + 1) % scores.shape[2]] > own:
        return False
    for row in range(y - 1, y + 2):
        for column in range(x - 1, x + 2):
            if scores[row, column, template] > own:
                return False
    return True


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
def _peak_rows(start: int, stop: int, scores: ndarray, heights: ndarray, indices: ndarray) -> None:
    _, height, width, templates = scores.shape
    for tile in range(start, stop):
        own_scores, own_heights, own_indices = scores[tile], heights[tile], indices[tile]
        for y in range(1, height - 1):
            for x in range(1, width - 1):
                lowest = own_heights[-1]
                first_height = second_height = float32(0)
                first = second = 0
                for template in range(templates):
                    score = own_scores[y, x, template]
                    if score > lowest and _is_peak(own_scores, y, x, template):
                        if score > first_height:
                            second_height, second = first_height, first
                            first_height, first = score, template
                        elif score > second_height:
                            second_height, second = score, template
                if first_height > 0:
                    offset = ((y - 1) * (width - 2) + x - 1) * templates
                    _insert(own_heights, own_indices, first_height, offset + first)
                    _insert(own_heights, own_indices, second_height, offset + second)
