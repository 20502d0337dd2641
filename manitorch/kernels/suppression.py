"""Non-maximum suppression of poses. Torch reference: ``scenes.suppression``.

``shapes`` is the reference's ``Shapes`` as arrays. ``rule`` is its ``SuppressionRule``.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import float32, int32, ndarray
from torch import Tensor

from manitorch.kernels.launch import inner_kernel, kernel, with_arrays
from manitorch.kernels.matrices import Matrix, invert, linear_part, multiply, read_matrix

_HASH_PRIME = 7919


def suppress_non_maxima(
    shapes: Any, rule: Any, matrices: Tensor, scores: Tensor, labels: Tensor
) -> Tensor:
    order = (-scores.numpy()).argsort(kind="stable")
    arrays = (values.numpy().take(order, 0) for values in (matrices, scores, labels))
    is_kept = np.empty(len(order), bool)
    _mark_kept(with_arrays(shapes), rule, *arrays, is_kept)
    return torch.from_numpy(order[is_kept])


@inner_kernel
def _overlaps(shapes: Any, rule: Any, relative: Matrix, source: int, target: int) -> bool:
    """Whether ``relative`` maps more than ``max_overlap`` of the source shape into the target."""
    a, b, c, d, e, f, g, h, i = relative
    us, vs = shapes.points[source, 0], shapes.points[source, 1]
    width, height = shapes.sizes[target, 0], shapes.sizes[target, 1]
    pixels = shapes.pixels[shapes.offsets[target] :]
    limit = rule.max_overlap * rule.point_count
    inside = 0
    for k in range(rule.point_count):
        if inside > limit or inside + rule.point_count - k <= limit:  # the answer is settled
            break
        inverse_depth = 1 / max(g * us[k] + h * vs[k] + i, 1e-6)
        x = (a * us[k] + b * vs[k] + c) * inverse_depth + shapes.pivots[target, 0]
        y = (d * us[k] + e * vs[k] + f) * inverse_depth + shapes.pivots[target, 1]
        if (x >= 0) & (x < width) & (y >= 0) & (y < height):
            inside += pixels[int32(y) * int32(width) + int32(x)]
    return inside > limit


@inner_kernel
def _suppresses(
    shapes: Any,
    rule: Any,
    matrices: ndarray,
    scores: ndarray,
    labels: ndarray,
    better: int,
    worse: int,
) -> bool:
    first, second = read_matrix(matrices, better), read_matrix(matrices, worse)
    motion = (first[2] - second[2]) ** 2 + (first[5] - second[5]) ** 2
    if motion > rule.radius**2:
        return False
    a, b, c, d = linear_part(first)
    e, f, g, h = linear_part(second)
    first_label, second_label = labels[better], labels[worse]
    deformation = (a - e) ** 2 + (b - f) ** 2 + (c - g) ** 2 + (d - h) ** 2
    motion += deformation * shapes.rms_radii[first_label] ** 2 / 2
    if first_label == second_label and motion < rule.duplicate_distance**2:
        return True
    margin = rule.relative_margin * (float32(1) - scores[better]) + rule.absolute_margin
    if scores[better] - scores[worse] < margin:
        return False
    first_area = shapes.areas[first_label] * abs(a * d - b * c)
    if first_area >= shapes.areas[second_label] * abs(e * h - f * g):
        first, second = second, first
        first_label, second_label = second_label, first_label
    return _overlaps(shapes, rule, multiply(invert(second), first), first_label, second_label)


@kernel
def _mark_kept(
    shapes: Any, rule: Any, matrices: ndarray, scores: ndarray, labels: ndarray, is_kept: ndarray
) -> None:
    """Write which poses stay. They come best first."""
    # The kept poses form linked lists, one for each bucket of a spatial hash.
    bucket_count = 4 * len(scores) + 1
    heads = np.full(bucket_count, -1)
    links = np.empty(len(scores), np.int64)
    for row in range(len(scores)):
        x = math.floor(matrices[row, 0, 2] / rule.radius)
        y = math.floor(matrices[row, 1, 2] / rule.radius)
        is_kept[row] = True
        for cell in range(9):
            better = heads[(x + cell % 3 - 1 + _HASH_PRIME * (y + cell // 3 - 1)) % bucket_count]
            while better >= 0 and is_kept[row]:
                is_kept[row] = not _suppresses(shapes, rule, matrices, scores, labels, better, row)
                better = links[better]
        if is_kept[row]:
            bucket = (x + _HASH_PRIME * y) % bucket_count
            links[row] = heads[bucket]
            heads[bucket] = row
